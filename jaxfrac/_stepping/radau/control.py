"""The controller that chooses steps to meet a tolerance.

The run is cut into *segments* at the times where the data jump, and a step's start and size are
shares of its segment. With `error` as a multiple of the tolerance (see `accuracy`), a step is
accepted if that is at most one, and the next is `0.85 * error**(-1 / stages)` times as long.

If the solve is differentiated, one derivative of u in the inputs, the *probe*, is advanced beside u
and must meet the tolerance too. `ErrorController` implements the protocol `selection.Controller`.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxfrac._core.aliases import PyTree
from jaxfrac._core.numerics import epsilon, real, single_precision
from jaxfrac._core.status import Inspector, Status, Verdict

from .accuracy import ErrorEstimator, ErrorHistory, StepError, Tolerance, least_rtol
from .probe import Probe, ProbeState, advanced
from .samples import DataScales
from .schedule import Span
from .selection import Decision, Discretise, Trial
from .step import State
from .tableau import tableau
from .watched import Watched, choose

_SAFETY, _MOST_GROWTH = 0.85, 8.0
# Sizes are powers of 2**(1 / _GRADES), so that nearby problems get the very same mesh.
_GRADES = 4
# The error estimate, a step's highest Legendre coefficient, is larger for the probe than for u. It
# overstates the true error by more than this factor, which the probe may therefore use up.
_PROBE_SLACK = 10.0
# A step may be stretched by this factor, so as not to leave a sliver at the end of its segment.
_STRETCH = 1.1
# The error given to a step whose equations could not be solved, which shrinks it by about three.
_FAILED = 1e3


class Position(NamedTuple):
    segment: Array
    start: Array
    share: Array  # Of the next step.
    growth: Array  # The most by which a step may exceed the last: 1 after a rejection, then more.


class ControllerState(NamedTuple):
    position: Position
    histories: tuple[ErrorHistory, ...]  # Of u, and of the probe if there is one.
    probe: ProbeState | None


class ErrorController(eqx.Module):
    estimator: ErrorEstimator
    first: State  # At t = 0.
    data: DataScales | None  # The sizes of whatever depends on time.
    rtol: Array
    atol: Array
    longest: Array  # Of a step.
    capacity: int = eqx.field(static=True)  # The most steps.
    probe: Probe | None = None

    def for_derivatives(
        self, discretise: Discretise, inputs: PyTree, moving: PyTree
    ) -> "ErrorController":
        """With a probe. `moving` marks the leaves of `inputs` that are being differentiated."""
        dynamics, samples = self.estimator.dynamics, self.estimator.samples
        probe = Probe.build(discretise, inputs, moving, dynamics, self.first, samples, self.data)
        return dataclasses.replace(self, probe=probe)

    def start(self) -> ControllerState:
        dynamics, probe = self.estimator.dynamics, self.probe
        position = Position(jnp.int32(0), real(0), self._opening(0), real(_MOST_GROWTH))
        history = ErrorHistory.at_start(dynamics, self.first, self.data)
        if probe is None:
            return ControllerState(position, (history,), None)
        histories = history, ErrorHistory.at_start(dynamics, probe.first, probe.data)
        return ControllerState(position, histories, probe.start(dynamics, self.capacity))

    def _opening(self, segment: Array | int) -> Array:
        """The share of a segment's first step, which ends well before the tolerance must hold.

        A wall's value jumps inside that step, so its polynomial is not fit for users to read.
        """
        return self.estimator.first_shares[segment] / 4

    def propose(self, state: ControllerState, number: Array) -> Span:
        edges, (segment, start, share, _) = self.estimator.dynamics.edges, state.position
        share = jnp.minimum(share, self.longest / jnp.diff(edges)[segment])
        # Rounded down to a grade. The offset keeps a share that is on one from slipping below it.
        share = jnp.exp2(jnp.floor(_GRADES * jnp.log2(share) + 1e-3) / _GRADES)
        share, rest = jnp.maximum(share, _least_share(start)), 1 - start
        share = jnp.where(rest < _STRETCH * share, rest, jnp.minimum(share, rest / 2))
        return Span.inside(edges, segment, start, share)

    def differentiable(self, taken: Span) -> Span:
        """Derivatives hold the chosen shares fixed."""
        return taken

    def judge(self, state: ControllerState, trial: Trial) -> Decision:
        span, estimator, probe_state = trial.span, self.estimator, state.probe
        # A step with the estimate e errs by about e**2 at its end, and such errors add up, as in a
        # front's position or a wave's phase. With e <= 2e-3 sqrt(rtol), that is 4e-6 rtol a step,
        # times a constant. It tightens any rtol above 4e-6.
        tolerance = Tolerance(jnp.minimum(self.rtol, 2e-3 * jnp.sqrt(self.rtol)), self.atol)
        watched = Watched(trial.system, trial.changes)  # The step's equations, and their solution.
        value = estimator.assess(span, watched, tolerance, self.data, state.histories[0])
        error = value.error
        histories: tuple[ErrorHistory, ...] = (value.history,)
        if self.probe and probe_state:
            # The probe's own equations, its next state, and its stages for the memory kernels.
            watched, end, remembered = self.probe.step(estimator.dynamics, probe_state, trial)
            probed = estimator.assess(
                span, watched, self._of_probe(value), self.probe.data, state.histories[1]
            )
            # A derivative that is not finite, or that no step resolves, must not stop the run.
            counts = jnp.isfinite(probed.error) & (span.share > 1e3 * _least_share(span.start))
            error = jnp.maximum(error, jnp.where(counts, probed.error, 0))
            histories += (probed.history,)
        error = jnp.where(trial.verdict.ok & ~jnp.isnan(error), error, _FAILED)
        accepted = error <= 1
        position, finished = self._following(state.position, span, error)
        histories = choose(accepted, histories, state.histories)
        if probe_state:
            probe_state = advanced(probe_state, trial.number, accepted, end, remembered)

        # Where the equation can amplify u, errors that were allowed while u was negligible may come
        # to matter. The run then starts again from t = 0, with that allowance lowered or removed
        # for the member concerned.
        restarts = None
        if estimator.can_grow:
            needs, fresh = zip(*(own.for_restart(finished) for own in histories), strict=True)
            restarts, first = jnp.stack(needs).any() & trial.is_running, self.start()
            position, histories = choose(restarts, (first.position, fresh), (position, histories))
            finished &= ~restarts
            if probe_state and first.probe:
                own = choose(restarts, first.probe.state, probe_state.state)
                probe_state = probe_state._replace(state=own)
        verdict = self._verdict(state, trial, value.sizes, accepted, finished)
        position = choose(trial.is_running & ~finished, position, state.position)
        following = ControllerState(position, histories, probe_state)
        return Decision(accepted, finished, verdict, following, restarts)

    def _of_probe(self, value: StepError) -> Tolerance:
        """The probe is about as large as u, and inherits the errors of u's iterations."""
        return Tolerance(
            rtol=_PROBE_SLACK * value.rtol,
            atol=real(0),
            noise=100 * epsilon() * value.sizes,
            floor=self.estimator.dynamics.newton_tolerance * value.sizes,
        )

    def _following(self, position: Position, span: Span, error: Array) -> tuple[Position, Array]:
        """Where the next step lies, and whether the run is finished."""
        accepted, is_first = error <= 1, span.start == 0
        factor = jnp.clip(_SAFETY * error ** (-1 / tableau().stages), 0.1, position.growth)
        # A first step's error hardly falls with its size, until it ends before the first time at
        # which the tolerance must hold. So it shrinks faster.
        factor = jnp.where(is_first & ~accepted, factor**2, factor)
        ends = accepted & (span.start + span.share >= 1 - epsilon())
        growth = jnp.where(accepted, jnp.minimum(1.4 * position.growth, _MOST_GROWTH), 1)
        following = Position(
            segment=position.segment + ends,
            start=jnp.where(ends, 0, span.start + jnp.where(accepted, span.share, 0)),
            share=jnp.where(ends, self._opening(position.segment + 1), span.share * factor),
            growth=jnp.where(is_first | ends, _MOST_GROWTH, growth),
        )
        return following, ends & (span.segment == len(self.estimator.first_shares) - 1)

    def _verdict(
        self, state: ControllerState, trial: Trial, sizes: Array, accepted: Array, finished: Array
    ) -> Verdict:
        span, status, inspector = trial.span, trial.verdict.status, Inspector()
        when = span.time(self.estimator.dynamics.edges, 0.0)[None]
        attainable = self.atol + self.rtol * sizes >= 0.999 * least_rtol() * sizes
        inspector.require(attainable | ~accepted, Status.PRECISION)
        # A step that fails at the least size means blow-up if its equations were solved, or if
        # Newton's method failed while u is at its largest so far. Any other failure is its own.
        is_at_peak = jnp.any(sizes >= state.histories[0].peaks)
        grows = trial.verdict.ok | ((status == int(Status.NEWTON)) & is_at_peak)
        can_go_on = accepted | (span.share > _STRETCH * _least_share(span.start))
        inspector.require(can_go_on[None], jnp.where(grows, int(Status.BLOW_UP), status), when)
        has_room = finished | (trial.number + accepted < self.capacity)
        inspector.require(has_room[None], Status.MAX_STEPS, when)
        return inspector.verdict


def _least_share(start: Array) -> Array:
    """That which still moves the time; or at a segment's start, whose powers stay in range."""
    return jnp.maximum(2 * epsilon() * start, 1e-14 if single_precision() else 1e-40)
