"""Steps chosen to meet a tolerance, as users ask for them."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxfrac._core.arguments import as_count, as_scalar, is_traced
from jaxfrac._core.display import Specification
from jaxfrac._core.numerics import epsilon, real, single_precision
from jaxfrac._core.pytrees import Record
from jaxfrac._core.status import Inspector, Rule, Status, not_negative, positive
from jaxfrac._model.equation import Model
from jaxfrac._stepping.interface import Timeline
from jaxfrac._stepping.meshes.breaks import (
    as_breaks,
    inner_breaks,
    known_times,
    new_times,
    segment_edges,
    with_times,
)

from .control import ErrorControl, least_rtol
from .kernels import longest_step
from .plan import Frame
from .rates import Needs
from .schedule import margin
from .scouts import Scouts
from .step import Dynamics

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
    millionth of its peak or to rounding, so tails are right too. The error from the grid is
    another matter, which `estimate_error` shows.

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

    t_end: Any
    rtol: Any
    atol: Any
    breaks: tuple[Any, ...]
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
        xp: Any = jnp if is_traced(self.rtol) else np
        rtol = xp.maximum(self.rtol / factor**5, xp.minimum(self.rtol, least_rtol()))
        atol = self.atol / (factor if single_precision() else factor**5)
        most = self.max_steps and 2 * factor * self.max_steps
        return dataclasses.replace(self, rtol=rtol, atol=atol, max_steps=most)


class ToTolerance(Record):
    time: Adaptive
    new_breaks: Any
    room: int = eqx.field(static=True, default=1)  # Times the usual.

    @staticmethod
    def of(time: Adaptive, model: Model) -> "ToTolerance":
        known = [*inner_breaks(time.breaks), time.t_end]
        return ToTolerance(time, new_times(model.jump_times + model.kink_times, known))

    @property
    def t_end(self) -> Any:
        return self.time.t_end

    @property
    def breaks(self) -> Any:
        return self.time.breaks, self.new_breaks

    def timeline(self, highest_order: float) -> Timeline:
        return Timeline(known_times(self.breaks, self.t_end))

    def refined(self, factor: int) -> "ToTolerance":
        return ToTolerance(self.time._refined(factor), self.new_breaks, self.room)

    def after_failure(self, status: int) -> "ToTolerance | None":
        may_grow = self.time.max_steps is None and self.room * _ENOUGH < _MOST
        if status == Status.MAX_STEPS and may_grow:
            return dataclasses.replace(self, room=4 * self.room)
        return None

    def frame(self, highest_order: Array, save_at: Array | None, inspector: Inspector) -> Frame:
        edges = with_times(segment_edges(self.t_end, self.time.breaks, inspector), self.new_breaks)
        rtol = inspector.admit(_RTOL, real(self.time.rtol))
        atol = inspector.admit(_ATOL, real(self.time.atol))
        lengths = jnp.diff(edges)
        first = real(1e-6)
        if save_at is not None:
            is_inside = save_at[None] > edges[:-1, None] * (1 + 2 * margin())
            since = jnp.where(is_inside, save_at[None] - edges[:-1, None], jnp.inf)
            first = jnp.minimum(since.min(1) / lengths, 1e-2)
        # What follows a short pulse is far smaller than the pulse.
        first = jnp.minimum(first, jnp.append(1, lengths[:-1] / lengths[1:]))
        first = jnp.exp2(jnp.floor(jnp.log2(first) + 0.3))
        earliest, resolution = (
            -jnp.log((first * lengths).min() / edges[-1]),
            jnp.maximum(rtol, least_rtol()),
        )
        rates = Needs(
            64 if single_precision() else 96, resolution, earliest, earliest - jnp.log(resolution)
        )
        accuracy = jnp.clip(1e-3 * rtol, max(20 * epsilon(), 1e-13), max(20 * epsilon(), 1e-7))
        details = lax.stop_gradient((rtol, atol, first))
        return Frame(edges, rates, accuracy, 12, details)

    def control(
        self, model: Model, frame: Frame, dynamics: Dynamics, row_bytes: int, inspector: Inspector
    ) -> ErrorControl:
        (rtol, atol, first), (model, dynamics) = frame.details, lax.stop_gradient((model, dynamics))
        edges, (_, resolution, earliest, _) = dynamics.edges, lax.stop_gradient(frame.rates)
        inspector.require(dynamics.rates.error_at(earliest) <= resolution, Status.TIME_SCALES)
        longest = edges[-1]
        for assembly in dynamics.assemblies:
            for term in assembly.memories:
                own = longest_step(term, assembly.grid.basis.points(), edges[-1], resolution)
                inspector.require(~jnp.isnan(own), Status.KERNEL)
                inspector.require(own > 0, Status.ROUGH_KERNEL)
                longest = jnp.minimum(longest, jnp.where(own > 0, own, longest))
        scouts = Scouts.build(model, dynamics.assemblies[0].grid.reader().domain, edges)
        negligible = _negligible(dynamics, scouts)
        capacity = self.time.max_steps or self._capacity(row_bytes, len(edges) - 2)
        return ErrorControl(
            dynamics, rtol, atol, first, longest, scouts, negligible, dynamics.is_forced, capacity
        )

    def _capacity(self, row_bytes: int, breaks: int) -> int:
        if not row_bytes:
            return _MOST + _STEPS_PER_SEGMENT * breaks
        usual = min(max(_ROOM_BYTES // row_bytes, _FEWEST), _ENOUGH)
        return self.room * (usual + _STEPS_PER_SEGMENT * breaks)


def _negligible(dynamics: Dynamics, scouts: Scouts | None) -> Array:
    """A thousandth of the least that the strongest forcing can be expected to make of u."""
    if scouts is None:
        return real([0] * sum(assembly.count for assembly in dynamics.assemblies))
    times, sizes = scouts.peak_times, []
    for assembly, derivatives in zip(dynamics.assemblies, dynamics.derivatives, strict=True):
        basis, operator = assembly.grid.basis, assembly.operator
        lifted = basis.lift(assembly.grid.boundary_data(times, Inspector()))
        at_rest = basis.extend(jnp.zeros(times.shape + basis.shape, times.dtype), lifted)
        forcing = assembly.maxima(assembly.source(times, Inspector()) - operator.act(at_rest))
        inertia = derivatives.symbol(dynamics.rates, jnp.diff(dynamics.edges).min() / 100)
        sizes.append(1e-3 * forcing / (operator.norm + assembly.maxima(inertia)))
    return jnp.concatenate(sizes)
