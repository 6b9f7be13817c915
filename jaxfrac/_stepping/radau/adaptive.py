"""Steps chosen to meet a tolerance, as users ask for them."""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxfrac._core.aliases import ArrayLeaf, PyTree
from jaxfrac._core.arguments import Absent, as_count, as_scalar, is_traced
from jaxfrac._core.display import Specification
from jaxfrac._core.numerics import epsilon, real, single_precision
from jaxfrac._core.pytrees import Record
from jaxfrac._core.status import Inspector, Rule, Status, not_negative, positive
from jaxfrac._model.equation import Model
from jaxfrac._space.linear.solve import LinearSolver
from jaxfrac._stepping.assembly import Assembly
from jaxfrac._stepping.interface import Timeline
from jaxfrac._stepping.meshes.breaks import (
    as_breaks,
    inner_breaks,
    known_times,
    new_times,
    segment_edges,
    with_times,
)

from .accuracy import ErrorEstimator, least_rtol
from .control import ErrorController
from .kernels import longest_step
from .rates import RateRequirements, Rates
from .samples import DataSamples, at_one_time
from .schedule import margin
from .selection import dynamics_of
from .step import Dynamics
from .watched import Watched

_RTOL = Rule(Status.TOLERANCE, lambda rtol: (rtol >= 0) & (rtol < 1), 1e-3)
_ATOL = not_negative(Status.TOLERANCE)
# Without max_steps, a run that keeps every step gets room for what fits in this memory, within
# these bounds. One that keeps none gets the last number.
_ROOM_BYTES, _FEWEST, _ENOUGH, _MOST = 2**28, 160, 1024, 16384
_STEPS_PER_SEGMENT = 48


class Adaptive(Specification):
    """Steps chosen so that the error from time stepping is below `atol + rtol * max|u|`.

    That holds at the times in `save_at`, or else at every time later than a millionth of a segment
    after its start; so `save_at` also saves steps. max|u| is over the grid at that time, down to a
    millionth of its peak or to rounding, so tails are right too. A derivative is held to the same
    tolerance, on its own scale. Where errors grow faster than u, as in chaos, the tolerance holds
    for each step only. `estimate_error` shows that, and the error from the grid.

    Args:
        t_end: The final time.
        rtol: The relative tolerance: at least 1e-11 in float64, and 1e-5 in float32.
        atol: The absolute tolerance.
        breaks: Times at which the data jump. They end the segments. The edges of a `Piecewise` and
            the times of a `Gridded` need not be listed.
        max_steps: The solve fails beyond this. None is 16384 with `save_at`. Without it, or with a
            memory kernel, every step is stored, and None starts from 1024 or what fits in 256 MiB;
            outside a transformation it then grows as needed.

    >>> Adaptive(t_end=8.0, rtol=1e-6, breaks=(3.1,))
    Adaptive(t_end=8, rtol=1e-06, breaks=(3.1,))
    """

    t_end: ArrayLeaf
    rtol: ArrayLeaf
    atol: ArrayLeaf
    breaks: tuple[ArrayLeaf | Absent, ...]
    max_steps: int | None = eqx.field(static=True)

    def __init__(
        self,
        t_end: ArrayLike,
        rtol: ArrayLike = 1e-5,
        *,
        atol: ArrayLike = 0.0,
        breaks: Sequence[ArrayLike] | ArrayLike = (),
        max_steps: int | None = None,
    ) -> None:
        self.t_end = as_scalar("t_end", t_end, positive(Status.T_END))
        hint = (
            ". The second argument of Adaptive is a tolerance; for a number of steps, use Graded."
        )
        self.rtol = as_scalar("rtol", rtol, _RTOL._replace(hint=hint))
        self.atol = as_scalar("atol", atol, _ATOL)
        self.breaks = as_breaks(breaks, self.t_end)
        self.max_steps = None if max_steps is None else as_count("max_steps", max_steps)

    def _refined(self, factor: int) -> "Adaptive":
        """About `factor` times the steps, as far as the precision allows."""
        xp = jnp if is_traced(self.rtol) else np
        rtol = xp.maximum(self.rtol / factor**5, xp.minimum(self.rtol, least_rtol()))
        atol = self.atol / (factor if single_precision() else factor**5)
        most = self.max_steps and 2 * factor * self.max_steps
        return dataclasses.replace(self, rtol=rtol, atol=atol, max_steps=most)


class ToTolerance(Record):
    """The `StepSelection` of an `Adaptive`."""

    time: Adaptive
    new_breaks: ArrayLeaf | None  # The data's jumps and kinks that the user did not name.
    room: int = eqx.field(static=True, default=1)  # For stored steps, as a multiple of the usual.

    @staticmethod
    def of(time: Adaptive, model: Model) -> "ToTolerance":
        known = [*inner_breaks(time.breaks), time.t_end]
        return ToTolerance(time, new_times(model.jump_times + model.kink_times, known))

    @property
    def t_end(self) -> ArrayLeaf:
        return self.time.t_end

    @property
    def breaks(self) -> PyTree:
        return self.time.breaks, self.new_breaks

    def timeline(self, highest_order: float) -> Timeline:
        return Timeline(known_times(self.breaks, self.t_end), is_padded=True)

    def refined(self, factor: int) -> "ToTolerance":
        return ToTolerance(self.time._refined(factor), self.new_breaks, self.room)

    def after_failure(self, status: int) -> "ToTolerance | None":
        may_grow = self.time.max_steps is None and self.room * _ENOUGH < _MOST
        if status == Status.MAX_STEPS and may_grow:
            return dataclasses.replace(self, room=4 * self.room)
        return None

    def prepare(
        self,
        model: Model,
        assemblies: tuple[Assembly, ...],
        solver: LinearSolver,
        save_at: Array | None,
        step_bytes: int,
        inspector: Inspector,
    ) -> tuple[Dynamics, ErrorController]:
        edges = with_times(segment_edges(self.t_end, self.time.breaks, inspector), self.new_breaks)
        rtol = lax.stop_gradient(inspector.admit(_RTOL, real(self.time.rtol)))
        atol = inspector.admit(_ATOL, real(self.time.atol))
        first_shares = _first_shares(*lax.stop_gradient((edges, save_at)))
        shortest = lax.stop_gradient((first_shares * jnp.diff(edges)).min() / edges[-1])
        log_s, resolution = -jnp.log(shortest), jnp.maximum(rtol, least_rtol())
        requirements = RateRequirements(
            size=64 if single_precision() else 96,
            tolerance=resolution,
            exact_to=log_s,
            fastest=log_s - jnp.log(resolution),
        )
        rates = Rates.build(requirements, edges[-1])
        inspector.require(rates.error_at(log_s) <= resolution, Status.TIME_SCALES)
        accuracy = jnp.clip(1e-3 * rtol, max(20 * epsilon(), 1e-13), max(20 * epsilon(), 1e-7))
        dynamics = dynamics_of(
            assemblies, rates, edges, solver, newton_tolerance=accuracy, newton_iterations=12
        )

        model, fixed = lax.stop_gradient((model, dynamics))
        first, samples, data = fixed.start(), DataSamples.build(model, fixed.edges), None
        if samples and samples.has_formulas:
            system = at_one_time(fixed, first, samples.times[0])
            data = samples.scales(fixed, Watched(system, system.zeros()))
        return dynamics, ErrorController(
            estimator=ErrorEstimator(fixed, samples, first_shares),
            first=first,
            data=data,
            rtol=rtol,
            atol=atol,
            longest=_longest_step(fixed, resolution, inspector),
            capacity=self.time.max_steps or self._capacity(step_bytes, len(edges) - 2),
        )

    def _capacity(self, step_bytes: int, breaks: int) -> int:
        if not step_bytes:
            return _MOST + _STEPS_PER_SEGMENT * breaks
        usual = min(max(_ROOM_BYTES // step_bytes, _FEWEST), _ENOUGH)
        return self.room * (usual + _STEPS_PER_SEGMENT * breaks)


def _first_shares(edges: Array, save_at: Array | None) -> Array:
    """Of each segment, the share before the first time that matters, as a power of two."""
    lengths, first = jnp.diff(edges), real(1e-6)
    if save_at is not None:
        is_inside = save_at[None] > edges[:-1, None] * (1 + 2 * margin())
        since = jnp.where(is_inside, save_at[None] - edges[:-1, None], jnp.inf)
        first = jnp.minimum(since.min(1) / lengths, 1e-2)
    # What follows a short pulse is far smaller than the pulse.
    first = jnp.minimum(first, jnp.append(1, lengths[:-1] / lengths[1:]))
    return jnp.exp2(jnp.floor(jnp.log2(first) + 0.3))


def _longest_step(dynamics: Dynamics, tolerance: Array, inspector: Inspector) -> Array:
    """On which the quadrature of every memory kernel meets the tolerance."""
    longest = t_end = dynamics.edges[-1]
    for assembly in dynamics.assemblies:
        for term in assembly.memories:
            own = longest_step(term, assembly.grid.basis.points(), t_end, tolerance)
            inspector.require(~jnp.isnan(own), Status.KERNEL)
            inspector.require(own > 0, Status.ROUGH_KERNEL)
            longest = jnp.minimum(longest, jnp.where(own > 0, own, longest))
    return longest
