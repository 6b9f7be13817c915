"""The error of one step in one watched quantity, against its tolerance.

The error is taken to be the highest Legendre coefficient of the step's polynomial, which is also
what is read between steps. For each member it must be below

    atol + rtol * max|u|,

with max|u| taken on that step, and with these amendments:

- Early in a segment u behaves like t**alpha, which no polynomial fits. What the linear part of the
  equation gets wrong there dies away, so it is discounted until the first time that matters.
- A small wave on a large offset would be damped within that tolerance. So the error must also be a
  small part of the step's own change.
- max|u| is followed down to a floor, or a decay would be followed for ever. Errors made below the
  floor are multiplied by the growth of the linearised equation, exp(integral of <v, J v> / <v, v>).
  If they come to matter, the run starts again with no floor.
- Where a reaction can multiply u many times within the step, the error must be a small part of the
  change at that very place, so that a seed there is followed beside a larger u elsewhere.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfrac._core.internals import unvmap_any
from jaxfrac._core.numerics import dot, epsilon, real, scaled, single_precision

from .samples import DataSamples, DataScales, rounding_in_time
from .schedule import Span
from .selection import highest_order
from .stages import Changes, StageSystem
from .step import Dynamics, State
from .tableau import last_coefficient, tableau
from .watched import Watched, inertias, inherited, maxima, on_grids

# The floor, as a part of the peak of max|u|.
_DEPTH = 1e-6
# The error may be this part of the step's change, but need not be below this part of the tolerance.
_OF_CHANGE, _SHARPEST = 3e-4, 3e-3


def least_rtol() -> float:
    return 1e-5 if single_precision() else 1e-11


class ErrorHistory(NamedTuple):
    """What the control remembers of one quantity. Each array has an entry for each member."""

    peaks: Array  # Of max|u| so far.
    negligible: Array  # A size below which u need not be followed as it rises from zero.
    starts_at_zero: Array
    log_doubt: Array  # Of the largest error made below the floor, as it has grown since.
    has_floor: Array

    @staticmethod
    def at_start(dynamics: Dynamics, first: State, data: DataScales | None) -> "ErrorHistory":
        sizes = maxima(dynamics.assemblies, [member.c for member in first])
        negligible = 0 * sizes if data is None else data.negligible
        # A member that the others drive rises from zero with them.
        negligible = jnp.maximum(negligible, jnp.where(sizes == 0, _DEPTH * negligible.max(), 0))
        no_doubt = jnp.full_like(sizes, -jnp.inf)
        return ErrorHistory(0 * sizes, negligible, sizes == 0, no_doubt, jnp.ones(len(sizes), bool))

    def for_restart(self, finished: Array) -> tuple[Array, "ErrorHistory"]:
        """Whether the run must start again, and with what."""
        # A nonlinear term may hold u far below what the forcing was expected to make of it.
        stayed_small = finished & (self.peaks > 0) & (self.peaks < self.negligible)
        regrew = self.log_doubt == jnp.inf
        return jnp.any(stayed_small | regrew), self._replace(
            peaks=0 * self.peaks,
            negligible=jnp.where(stayed_small, 1e-3 * self.peaks, self.negligible),
            log_doubt=jnp.full_like(self.peaks, -jnp.inf),
            has_floor=self.has_floor & ~regrew,
        )


class Tolerance(NamedTuple):
    rtol: Array
    atol: Array
    # For each member, errors that come from outside the quantity: those in u, for its derivative.
    noise: Array | float = 0.0
    floor: Array | float = 0.0


class StepError(NamedTuple):
    error: Array  # As a multiple of the tolerance.
    sizes: Array  # max|u| of each member.
    rtol: Array  # With atol as a part of the size.
    history: ErrorHistory  # If the step is accepted.


class _Stages(NamedTuple):
    """Arrays for each assembly."""

    unknowns: list[Array]
    u: list[Array]
    rises: list[Array]  # The change of u.
    forcings: list[Array] | None  # All that drives u beside frozen, linear transport.


class ErrorEstimator(eqx.Module):
    dynamics: Dynamics
    samples: DataSamples | None
    first_shares: Array  # Of each segment, the share before the first time that matters.

    @property
    def can_grow(self) -> bool:
        return any(assembly.can_grow for assembly in self.dynamics.assemblies)

    def assess(
        self,
        span: Span,
        watched: Watched,
        tolerance: Tolerance,
        data: DataScales | None,
        history: ErrorHistory,
    ) -> StepError:
        dynamics, method = self.dynamics, tableau()
        assemblies, edges, size = dynamics.assemblies, dynamics.edges, span.size(dynamics.edges)
        stages = watched.read(self._stages)
        sizes, changes = maxima(assemblies, stages.u), maxima(assemblies, stages.rises)
        weights = real(last_coefficient(method.all_nodes)[1:])
        tails = maxima(assemblies, [dot(weights, rise) for rise in stages.rises])
        samples = self.samples if self.samples and self.samples.has_formulas else None
        if samples:
            tails = jnp.maximum(tails - rounding_in_time(span.time(edges, 1.0), size) * changes, 0)
        lateness = (span.start + span.share) / self.first_shares[span.segment]
        power = method.stages * jnp.minimum(2 - highest_order(assemblies), 1)
        discount = jnp.minimum(lateness, 1) ** power

        peaks, (rtol, atol) = jnp.maximum(history.peaks, sizes), tolerance[:2]
        least = jnp.where(peaks < history.negligible, history.negligible, 0)
        # At first, a member that only the others drive is nothing beside them.
        least = jnp.maximum(least, _DEPTH * peaks.max() * (history.starts_at_zero & (lateness < 1)))
        rounding = 30 * epsilon() * sizes + jnp.finfo(sizes.dtype).tiny + tolerance.noise
        own = jnp.maximum(atol + rtol * jnp.maximum(sizes, least), rounding)
        floor = rtol * _DEPTH * peaks + tolerance.floor
        inertia, others = inertias(dynamics, size), real(0)
        slopes = self._slopes(watched) if self.can_grow or len(sizes) > 1 else []
        if len(sizes) > 1:
            resistances = [m + abs(slope) for m, slope in zip(inertia, slopes, strict=True)]
            others = 10 * inherited(watched.system, watched.changes, peaks, resistances)
            others = jnp.minimum(others, peaks.max())
        floor = jnp.maximum(floor, epsilon() * (30 * peaks + others)) * history.has_floor
        allowed = jnp.maximum(own, floor)
        sharpened = jnp.maximum(atol + rtol * least, jnp.maximum(floor, rounding))
        sharpened = jnp.maximum(sharpened, self._for_waves(size, rtol, sizes, changes))

        errors = tails * discount / jnp.minimum(allowed, sharpened)
        if stages.forcings is not None:
            impulse = self._missed_impulse(span, stages.forcings)
            errors = jnp.maximum(errors, jnp.minimum(tails, impulse) / allowed)
        error = errors.max()
        relative = rtol + jnp.minimum(atol / jnp.maximum(peaks.max(), rounding.max()), 1e-3)
        relative = jnp.maximum(relative, 30 * epsilon())
        if samples and data:
            missed = samples.error(
                dynamics, span, watched, data, relative, allowed, sizes, discount
            )
            error = jnp.maximum(error, missed)

        log_doubt = history.log_doubt
        if self.can_grow:
            noise = jnp.maximum(rounding + atol, tolerance.floor)
            if not watched.system.structure.is_linear:
                noise = jnp.maximum(noise, dynamics.newton_tolerance * sizes)
            seeds = self._at_seeds(stages.rises, slopes, inertia, rtol, noise)
            error = jnp.maximum(error, seeds * discount)
            made = jnp.where(tails * discount > own, jnp.log(tails * discount), -jnp.inf)
            log_doubt = jnp.maximum(log_doubt, made)
            doubted = (log_doubt > -jnp.inf) & history.has_floor
            log_doubt += lax.cond(
                unvmap_any(doubted.any()),
                lambda: self._growth(size, watched, stages, doubted, sizes, peaks),
                lambda: real(0),
            )
            matters = doubted & (log_doubt > jnp.log(3 * allowed))
            log_doubt = jnp.where(doubted & (floor > own), log_doubt, -jnp.inf)
            log_doubt = jnp.where(matters, jnp.inf, log_doubt)
        return StepError(error, sizes, relative, history._replace(peaks=peaks, log_doubt=log_doubt))

    def _stages(self, system: StageSystem, changes: Changes) -> _Stages:
        members, views, forcings = system.members, system.views(changes), None
        unknowns = [member.c + change for member, change in zip(members, changes, strict=True)]
        if self.dynamics.is_forced:
            parts = zip(members, views, unknowns, system.drive(views), strict=True)
            forcings = [drive + view.frozen.act(m.basis.extend(c)) for m, view, c, drive in parts]
        rises = [member.rise(change) for member, change in zip(members, changes, strict=True)]
        return _Stages(unknowns, [view.u for view in views], rises, forcings)

    def _slopes(self, watched: Watched) -> list[Array]:
        """For each assembly, the rate at which its reactions feed each member's own u."""
        system = watched.system
        views = system.views(watched.changes)
        return [
            system.terms(k).own_slope(system.seen_by(k, views)) - view.frozen.shift
            for k, view in enumerate(views)
        ]

    def _at_seeds(
        self,
        rises: list[Array],
        slopes: list[Array],
        inertia: list[Array],
        rtol: Array,
        noise: Array,
    ) -> Array:
        """The error at each place where u can grow, against that place's own change."""
        method, assemblies = tableau(), self.dynamics.assemblies
        weights, errors = real(last_coefficient(method.all_nodes)[1:]), []
        for rise, slope, own, least in zip(
            rises, slopes, inertia, on_grids(assemblies, noise), strict=True
        ):
            # A step's end errs by about the square of its last coefficient.
            allowed = 0.1 * jnp.sqrt(rtol) * abs(rise).max(0) + least
            # A step shorter than the time of growth follows any seed.
            growth = jnp.maximum(slope / own, 0) ** method.stages
            errors.append(jnp.minimum(abs(dot(weights, rise)) / allowed, growth).max())
        return jnp.stack(errors).max()

    def _for_waves(self, size: Array, rtol: Array, sizes: Array, changes: Array) -> Array:
        """The error that is a small part of the step's change, unless rounding hides that."""
        assemblies = self.dynamics.assemblies
        pairs = zip(assemblies, inertias(self.dynamics, size), strict=True)
        condition = maxima(assemblies, [a.operator.norm / inertia for a, inertia in pairs])
        least = jnp.maximum(jnp.maximum(_SHARPEST * rtol, least_rtol()), epsilon() * condition)
        return jnp.maximum(jnp.maximum(_OF_CHANGE, 30 * rtol) * changes, least * sizes)

    def _missed_impulse(self, span: Span, forcings: list[Array]) -> Array:
        """How far the forcing's last coefficient moves u, at the first time that matters."""
        dynamics, weights = self.dynamics, real(last_coefficient(tableau().nodes))
        first = self.first_shares[span.segment]
        pairs = zip(forcings, inertias(dynamics, first * span.length(dynamics.edges)), strict=True)
        moved = maxima(dynamics.assemblies, [dot(weights, f) / inertia for f, inertia in pairs])
        # The forcing may be singular where a segment starts, and its stages do not see that.
        return moved * span.share / first * jnp.where(span.start == 0, 64, 1)

    def _growth(
        self,
        size: Array,
        watched: Watched,
        stages: _Stages,
        doubted: Array,
        sizes: Array,
        peaks: Array,
    ) -> Array:
        """The logarithm of the factor by which the doubted members would grow, by themselves.

        It is the integral of the Rayleigh quotient, which is right even if the step is too long to
        follow that growth.
        """
        system, assemblies, tiny = (
            watched.system,
            self.dynamics.assemblies,
            jnp.finfo(size.dtype).tiny,
        )
        units = jnp.where(doubted, 1 / jnp.maximum(peaks, tiny), 0)
        share = jnp.maximum(jnp.max(sizes * units), tiny)
        kept = on_grids(assemblies, real(doubted))
        v = tuple(scaled(k, c) / share for k, c in zip(kept, stages.unknowns, strict=True))
        driven = jax.jvp(lambda c: system.drive(system.views(c)), (watched.changes,), (v,))[1]
        above = below = real(0)
        for member, c, drive, inertia, unit in zip(
            system.members,
            v,
            driven,
            inertias(self.dynamics, size),
            on_grids(assemblies, units),
            strict=True,
        ):
            values = scaled(
                unit * member.assembly.medium, member.basis.values(member.basis.extend(c))
            )
            grid = tuple(range(1, values.ndim))
            above += jnp.sum(values * scaled(unit / inertia, drive), grid)
            below += jnp.sum(values**2, grid)
        growth = dot(real(tableau().weights), above / below)
        return jnp.where(jnp.isfinite(growth), growth, 0)
