"""The method in time, and the times at which the error is watched."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxfrac._core.aliases import ArrayLeaf
from jaxfrac._core.numerics import epsilon, single_precision
from jaxfrac._core.status import Status
from jaxfrac._model.equation import Model
from jaxfrac._model.fields import Formula, Table
from jaxfrac._stepping.laplace import sizing
from jaxfrac._stepping.laplace.laplace import Laplace
from jaxfrac._stepping.meshes.breaks import known_times
from jaxfrac._stepping.radau.adaptive import Adaptive

from .division import representable
from .features import Datum, Profile, reads

# Without save_at, the tolerance holds from this share of the run after the start and each jump.
PROMISED_SHARE = 1e-3
_MOST_BREAKS, _MOST_STEPS = 512, 16384
# Above this order the poles of a wave lie too near the imaginary axis for any contour.
_HIGHEST_ORDER_FOR_LAPLACE = 1.8


def least_rtol() -> float:
    """Of both methods in time."""
    return 1e-5 if single_precision() else 1e-11


class Timing(NamedTuple):
    model: Model
    t_end: float
    save_at: ArrayLeaf | None
    breaks: np.ndarray  # The jumps in time inside formulas.
    segments: np.ndarray  # 0, every jump in time, and t_end.
    t_first: float  # The error is watched from this long after the start of each segment.
    nodes: int | None  # Laplace's, for each decade. None stands for Adaptive.
    max_steps: int | None = None
    has_retried: bool = False

    @staticmethod
    def of(
        model: Model, data: Sequence[Datum], t_end: float, save_at: ArrayLeaf | None, rtol: float
    ) -> "Timing":
        stated = known_times(model.jump_times, np.asarray(t_end))
        breaks = _jumps_in_formulas(data, stated)
        segments, uses_laplace = np.union1d(stated, breaks), _suits_laplace(model)
        # On one axis, a further decade costs little, and Laplace saves u there by default.
        share = PROMISED_SHARE / (
            10 if uses_laplace and model.rank == 1 and not single_precision() else 1
        )
        t_first = min(share * t_end, np.diff(segments).min() / 2)
        timing = Timing(model, t_end, save_at, breaks, segments, t_first, None)
        if save_at is not None:
            times = np.asarray(save_at, float)
            t_first = timing.ages(times[times > 0]).min(initial=t_end)
            if not timing.forgets:
                t_first = min(t_first, t_end / 100, np.diff(segments).min() / 2)
            timing = timing._replace(t_first=t_first)
        return timing._replace(nodes=timing._nodes(rtol)) if uses_laplace else timing

    @property
    def forgets(self) -> bool:
        """Whether u is plain diffusion from steady data, in which early errors die away."""
        structures = [s for member in self.model.members for s in member.structures.values()]
        is_carried = any(any(m.velocity) or m.initial_rate for m in self.model.members)
        return all(s.is_linear and s.is_autonomous for s in structures) and not is_carried

    def time(self, rtol: float) -> Adaptive | Laplace:
        if self.nodes is not None:
            return Laplace(self.t_end, rtol, t_first=self.t_first, nodes=self.nodes)
        return Adaptive(self.t_end, rtol, breaks=self.breaks, max_steps=self.max_steps)

    def _nodes(self, rtol: float) -> int:
        """Enough for any tolerance that the search may come to, so that it compiles once."""
        starts_at_rest = all(
            isinstance(field, Table) and not field.values
            for member in self.model.members
            for field in member.initial
        )
        if self.model.rank == 1 and not (starts_at_rest and self.forgets):
            rtol = least_rtol()  # u may decay, or vary little about a large level.
        time = Laplace(self.t_end, max(rtol, least_rtol()), t_first=self.t_first)
        decades = math.ceil(math.log10(self.t_end / self.t_first) - 1e-6) + 1
        return sizing.nodes(time, self.model, self.save_at) // decades

    def after_failure(self, status: int) -> "Timing | None":
        """Another choice that may succeed, if this one is to blame."""
        if self.nodes is not None and status in (
            Status.CONTOUR,
            Status.ROUNDING,
            Status.PRECISION,
            Status.LINEAR_SOLVER,
        ):
            if status == Status.CONTOUR and self.model.rank == 1 and not self.has_retried:
                return self._replace(nodes=3 * self.nodes, has_retried=True)
            return self._replace(nodes=None)
        stores_steps = self.save_at is None or any(m.kernels for m in self.model.members)
        if status == Status.MAX_STEPS and stores_steps and (self.max_steps or 0) < _MOST_STEPS:
            usual = 1024 + 48 * sum(map(len, self.model.jump_times + self.model.kink_times))
            return self._replace(max_steps=4 * (self.max_steps or usual // self.model.rank**2))
        return None

    def ages(self, times: np.ndarray) -> np.ndarray:
        """The time since the start or the last jump. At a jump, it is since the one before."""
        before = np.searchsorted(self.segments[1:-1] * (1 + 8 * epsilon()), times)
        return times - self.segments[before]

    def watched(self, even: int, steps: np.ndarray | None = None) -> np.ndarray:
        """Sorted times after 0: early in segments, after kinks, at `even` others, and at `steps`.

        Their number does not depend on how many `steps` there are.
        """
        starts, lengths = self.segments[:-1], np.diff(self.segments)
        chosen = np.union1d(_spread(np.arange(len(starts)), 12), np.argsort(lengths)[:4])
        times = [self.segments[1:][_spread(np.arange(len(starts)), even)]]
        for start, length in zip(starts[chosen], lengths[chosen], strict=True):
            count = math.ceil(3 * math.log10(max(length / self.t_first, 1))) + 1
            times.append(start + np.geomspace(min(self.t_first, length), length, count))
        times.append(
            self.t_end * (np.arange(even) + (0.618034 * np.arange(1, even + 1)) % 1) / even
        )
        for knots in map(np.asarray, self.model.kink_times):
            gaps = np.diff(knots, append=self.t_end)
            chosen = np.union1d(_spread(np.arange(len(knots)), even // 4), np.argsort(gaps)[:8])
            times += [knots[chosen] + share * gaps[chosen] for share in (0, 0.03, 0.3)]
        if self.save_at is not None:
            times.append(_spread(np.unique(np.asarray(self.save_at, float)), 4 * even))
        if steps is not None:
            times.append(steps[np.linspace(0, len(steps) - 1, even).round().astype(int)])
        merged = representable(np.concatenate(times))
        is_watched = (merged <= self.t_end) & (merged > 0)
        is_watched &= self.ages(merged) + 4 * epsilon() * merged >= self.t_first
        return np.sort(np.where(is_watched, merged, self.t_end))

    @property
    def shortest(self) -> float:
        """The time over which the thinnest layer that matters has grown."""
        gaps = [np.diff(np.asarray(knots)) for knots in self.model.kink_times]
        return min([self.t_first, *(gap[gap > 0].min(initial=np.inf) / 10 for gap in gaps)])


def _spread(values: np.ndarray, most: int) -> np.ndarray:
    """All of them, or `most` at even strides from the first to the last."""
    return values[
        np.unique(np.linspace(0, len(values) - 1, min(most, len(values))).round()).astype(int)
    ]


def _suits_laplace(model: Model) -> bool:
    structures = [s for member in model.members for s in member.structures.values()]
    orders = [order for member in model.members for order in member.orders]
    highest = max((float(order.values) for order in orders if isinstance(order, Table)), default=1)
    is_linear = all(s.has_symbol and s.is_local for s in structures)
    return is_linear and highest <= _HIGHEST_ORDER_FOR_LAPLACE


def _jumps_in_formulas(data: Sequence[Datum], stated: np.ndarray) -> np.ndarray:
    found = stated
    for datum in data:
        last = len(datum.ranges) - 1
        if datum.is_timed and isinstance(datum.function, Formula) and reads(datum, last):
            for time in representable(Profile.of(datum, last).jumps()):
                if abs(found - time).min() > 1e-10 * stated[-1] + 64 * epsilon() * time:
                    found = np.append(found, time)
    new = np.sort(found[len(stated) :])
    if len(new) > _MOST_BREAKS:
        raise ValueError(
            f"a function jumps more than {_MOST_BREAKS} times during the run. State that schedule "
            'as Piecewise(times, values, along="t").'
        )
    return new
