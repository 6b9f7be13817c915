"""The control that chooses steps to meet a tolerance.

A step's error is taken to be the highest Legendre coefficient of its polynomial, which is also what
is read between steps. Early in a segment, where u behaves like t**alpha, no polynomial fits; but
what the linear part of the equation gets wrong there dies away by the first time that matters.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxfrac._core.numerics import dot, epsilon, real, single_precision
from jaxfrac._core.status import Inspector, Status

from .loop import Decision, Trial
from .schedule import Span
from .scouts import Scouts, rounding_in_time
from .stages import StageSystem
from .step import Dynamics
from .tableau import last_coefficient, tableau

_SAFETY, _MOST_GROWTH = 0.85, 8.0
# Sizes are powers of 2**(1 / _GRADES), so that nearby problems get the very same mesh.
_GRADES = 4
# The tolerance follows max|u| down to this part of its peak.
_DEPTH = 1e-6


def least_rtol() -> float:
    return 1e-5 if single_precision() else 1e-11


class Memo(NamedTuple):
    segment: Array
    start: Array
    share: Array  # Of the next step.
    peaks: Array  # Of each member's max|u| so far.
    growth: Array  # The most by which a step may exceed the last. It recovers after a rejection.


class ErrorControl(eqx.Module):
    dynamics: Dynamics
    rtol: Array
    atol: Array
    first_shares: Array  # Of each segment, before the first time that matters.
    longest: Array
    scouts: Scouts | None
    # For each member, a size below which u need not be followed as it rises from zero.
    negligible: Array
    is_forced: bool = eqx.field(static=True)  # By more than steady, linear terms.
    capacity: int = eqx.field(static=True)

    def start(self) -> Memo:
        return Memo(
            jnp.int32(0), real(0), self._opening(0), 0 * self.negligible, real(_MOST_GROWTH)
        )

    def _opening(self, segment: Array | int) -> Array:
        """A wall's value may jump inside a segment's first step, so that step is never read."""
        return self.first_shares[segment] / 4

    def propose(self, memo: Memo, index: Array) -> Span:
        edges, rest = self.dynamics.edges, 1 - memo.start
        share = jnp.minimum(memo.share, self.longest / jnp.diff(edges)[memo.segment])
        share = jnp.exp2(jnp.floor(_GRADES * jnp.log2(share) + 1e-3) / _GRADES)
        share = jnp.maximum(share, _least_share(memo.start))
        share = jnp.where(rest < 1.1 * share, rest, jnp.minimum(share, rest / 2))
        return Span.inside(edges, memo.segment, memo.start, share)

    def differentiable(self, taken: Span) -> Span:
        return taken

    def judge(self, memo: Memo, trial: Trial) -> Decision:
        span, (error, sizes) = trial.span, self._error(memo, trial)
        error = jnp.where(trial.verdict.ok & ~jnp.isnan(error), error, 1e3)
        accepted = error <= 1
        factor = jnp.clip(_SAFETY * error ** (-1 / tableau().stages), 0.1, memo.growth)
        # A first step's error hardly falls with its size, until it precedes the times that matter.
        is_first = span.start == 0
        factor = jnp.where(is_first & ~accepted, factor**2, factor)
        ends = accepted & (span.start + span.share >= 1 - epsilon())
        finished = ends & (span.segment == len(self.first_shares) - 1)
        growth = jnp.where(accepted, jnp.minimum(1.4 * memo.growth, _MOST_GROWTH), 1)
        following = Memo(
            memo.segment + ends,
            jnp.where(ends, 0, span.start + jnp.where(accepted, span.share, 0)),
            jnp.where(ends, self._opening(memo.segment + 1), span.share * factor),
            jnp.where(accepted, jnp.maximum(memo.peaks, sizes), memo.peaks),
            jnp.where(is_first | ends, _MOST_GROWTH, growth),
        )

        inspector, when = Inspector(), span.time(self.dynamics.edges, 0.0)[None]
        attainable = self.atol + self.rtol * sizes >= 0.999 * least_rtol() * sizes
        inspector.require(attainable | ~accepted, Status.PRECISION)
        status = trial.verdict.status
        grows = trial.verdict.ok | ((status == int(Status.NEWTON)) & jnp.any(sizes >= memo.peaks))
        can_go_on = accepted | (span.share > 1.1 * _least_share(span.start))
        inspector.require(can_go_on[None], jnp.where(grows, int(Status.BLOW_UP), status), when)
        has_room = finished | (trial.number + accepted < self.capacity)
        inspector.require(has_room[None], Status.MAX_STEPS, when)
        return Decision(accepted, finished, inspector.verdict, following)

    def _error(self, memo: Memo, trial: Trial) -> tuple[Array, Array]:
        """As a multiple of the tolerance; and each member's max|u|."""
        method, span, system, edges = tableau(), trial.span, trial.system, self.dynamics.edges
        views, size = system.views(trial.changes), span.size(edges)
        rises = [m.rise(change) for m, change in zip(system.members, trial.changes, strict=True)]
        sizes = self._maxima([view.u for view in views])
        tails = self._tails(last_coefficient(method.all_nodes)[1:], rises)
        lateness = (span.start + span.share) / self.first_shares[span.segment]
        tolerances = self._tolerances(sizes, jnp.maximum(memo.peaks, sizes), lateness < 1)
        if self.scouts:
            blurred = rounding_in_time(span.time(edges, 1.0), size)
            tails = jnp.maximum(tails - blurred * self._maxima(rises), 0)
            tails = jnp.maximum(
                tails, jnp.maximum(sizes, self.negligible) * self.scouts.error(edges, span)
            )
        highest = jnp.stack(
            [order.max() for a in self.dynamics.assemblies for order in a.orders]
        ).max()
        lasting = tails * jnp.minimum(lateness, 1) ** (method.stages * jnp.minimum(2 - highest, 1))
        if self.is_forced:
            first = self.first_shares[span.segment] * span.length(edges)
            impulse = self._missed_impulse(system, trial, first) * size / first
            # The forcing may be singular where a segment starts, and its stages do not see that.
            lasting = jnp.maximum(lasting, impulse * jnp.where(span.start == 0, 64, 1))
        return jnp.max(jnp.minimum(tails, lasting) / tolerances), sizes

    def _tolerances(self, sizes: Array, peaks: Array, is_early: Array) -> Array:
        floor = jnp.where(peaks < self.negligible, self.negligible, _DEPTH * peaks)
        # At first, a member that only the others drive is nothing beside them.
        floor = jnp.maximum(floor, jnp.where(is_early, _DEPTH * peaks.max(), 0))
        rounding = epsilon() * (30 * peaks + peaks.max()) + jnp.finfo(sizes.dtype).tiny
        # The errors at the steps' ends are about the square of the tolerance, but they add up, as
        # in a front's position or a wave's phase. This keeps hundreds of them within a loose one.
        rtol = jnp.minimum(self.rtol, 2e-3 * jnp.sqrt(self.rtol))
        return jnp.maximum(self.atol + rtol * jnp.maximum(sizes, floor), rounding)

    def _missed_impulse(self, system: StageSystem, trial: Trial, first: Array) -> Array:
        """How far u would move by the time `first`, if the forcing's last coefficient lasted."""
        views, responses = system.views(trial.changes), []
        for member, view, change, drive, derivatives in zip(
            system.members,
            views,
            trial.changes,
            system.drive(views),
            self.dynamics.derivatives,
            strict=True,
        ):
            forcing = drive + view.frozen.act(member.basis.extend(member.c + change))
            responses.append(forcing / derivatives.symbol(self.dynamics.rates, first)[None])
        return self._tails(last_coefficient(tableau().nodes), responses)

    def _tails(self, weights: jax.typing.ArrayLike, stages: list[Array]) -> Array:
        return self._maxima([dot(real(weights), values) for values in stages])

    def _maxima(self, fields: list[Array]) -> Array:
        pairs = zip(self.dynamics.assemblies, fields, strict=True)
        return jnp.concatenate([assembly.maxima(values) for assembly, values in pairs])


def _least_share(start: Array) -> Array:
    return jnp.maximum(2 * epsilon() * start, 1e-14 if single_precision() else 1e-40)
