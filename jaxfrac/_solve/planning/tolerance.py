"""How large an error may be at each time and place, and by how much a trial exceeds that.

The promise is `atol + rtol * max|u|`, with max|u| at that time, down to a millionth of its peak.
The search aims lower if u varies little about a large level, since the flux follows the variation.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxfrac._core.numerics import single_precision
from jaxfrac._model.equation import Equation, Model
from jaxfrac._model.fields import Delta, nodes_of_kind

from .division import Division
from .trial import Trial, block_maxima, places_in

# max|u| is followed down to this part of its peak, and a variation down to this part of max|u|.
_DEPTH = 1e-6


def _rounding() -> tuple[float, float]:
    """No error can be held below these parts of max|u| and of its peak."""
    return (2e-5, 5e-6) if single_precision() else (1e-10, 1e-12)


def _smallest() -> float:
    return 1e-33 if single_precision() else 1e-280


class Excess(NamedTuple):
    """Errors, as multiples of what is allowed."""

    elements: list[np.ndarray]  # For each axis, the largest in each of its elements.
    largest: float
    of_promise: float  # The largest as a multiple of what is promised, which may be more.
    relative: float  # That error over max|u|,
    place: tuple[float, ...]  # and its (x[, y, z], t).
    member: int


class Allowance(NamedTuple):
    """Arrays are (members, times)."""

    aim: np.ndarray
    promise: np.ndarray
    sizes: np.ndarray  # max|u|, outside the zones.
    peaks: np.ndarray
    zones: np.ndarray

    @staticmethod
    def of(trial: Trial, model: Model, zones: np.ndarray, rtol: float, atol: float) -> "Allowance":
        is_clear, (of_size, of_peak) = outside(zones, trial.points()), _rounding()
        sizes, peaks, variations, roundings = [], [], [], []
        for equation, first, (u, _) in zip(
            model.members, trial.starts, trial.snapshots, strict=True
        ):
            u = u[:, is_clear]
            low, high = u.min(1), u.max(1)
            size, start = (
                np.maximum(-low, high),
                _start_size(equation, trial.divisions, first[is_clear]),
            )
            so_far = np.maximum(np.maximum.accumulate(size), start)
            overall = np.full_like(so_far, so_far[-1])
            # A pulse, or what another member drives, may rise from next to nothing.
            rises = equation.functions_of_time or (equation.terms and not start)
            peaks.append(overall if rises else so_far)
            sizes.append(np.maximum(size, _DEPTH * peaks[-1] + _smallest()))
            variations.append([high.max() - low.min()])
            roundings.append(of_peak * (peaks[-1] if start else overall))
        size, peak = np.array(sizes), np.array(peaks)
        floor = np.maximum(of_size * size, np.array(roundings) + 1e-15 * peak.max(0))
        variation = np.where(np.array(variations) > of_size * size, variations, size)
        aim = atol + rtol * np.clip(variation, _DEPTH * size, size)
        promise = np.maximum(atol + rtol * size, floor)
        return Allowance(np.maximum(aim, floor), promise, size, peak, zones)

    def rtol_in_time(self, depth: float) -> float:
        """For a method whose tolerance follows max|u| down to `depth` times its peak."""
        return float((self.aim / np.maximum(self.sizes, depth * self.peaks)).min())

    def of_tails(self, trial: Trial, divisions: Sequence[Division]) -> list[np.ndarray]:
        """For each axis and each element of `divisions`, which the trial's own subdivide."""
        counts = [division.count for division in trial.divisions]
        is_clear = outside(self.zones, [division.centres for division in trial.divisions])
        found = [np.zeros(division.count) for division in divisions]
        for member, (u, _) in enumerate(trial.snapshots):
            allowed = self._allowed(self.aim, member, u, counts)
            for axis, (division, own) in enumerate(zip(divisions, trial.divisions, strict=True)):
                excess = (trial.tails(member, axis) / allowed).max(0) * is_clear
                np.maximum.at(found[axis], division.parents(own.centres), _along(excess, axis))
        return found

    def reaches(self, trial: Trial, axis: int, end: int, is_whole_line: bool) -> bool:
        """Whether u still varies over the outer quarter of an axis, towards a far wall."""
        edges, points = trial.divisions[axis].edges, trial.points()[axis]
        is_outer = abs(points - edges[-end]) <= np.ptp(edges) / (8 if is_whole_line else 4)
        for aim, (u, _) in zip(self.aim, trial.snapshots, strict=True):
            spread = np.ptp(u.compress(is_outer, axis + 1), axis=axis + 1)
            # A wide element's own error shows there too, and is within the allowed tail.
            if np.any(spread.reshape(len(u), -1).max(1) > aim):
                return True
        return False

    def of_difference(self, one: Trial, other: Trial, divisions: Sequence[Division]) -> Excess:
        """Between the nodes too, and on both sides of every edge."""
        count = 4 if one.degree is None else one.degree + (5 if len(divisions) == 1 else 2)
        shares = np.clip((1 - np.cos(np.linspace(0, np.pi, count))) / 2, 1e-9, 1 - 1e-9)
        places = [places_in(division, shares) for division in divisions]
        is_clear, counts = outside(self.zones, places), [division.count for division in divisions]
        excess, worst = np.zeros(counts), Excess([], 0.0, -1.0, 0.0, (), 0)
        for member in range(len(one.snapshots)):
            u = one.values(member, places) * is_clear
            gaps = abs(other.values(member, places) * is_clear - u)
            errors = block_maxima(gaps, counts)
            excess = np.maximum(
                excess, (errors / self._allowed(self.aim, member, u, counts)).max(0)
            )
            broken = errors / self._allowed(self.promise, member, u, counts)
            if broken.max() > worst.of_promise:
                when, *cell = np.unravel_index(broken.argmax(), broken.shape)
                block = gaps[when][tuple(slice(k * count, (k + 1) * count) for k in cell)]
                within = np.unravel_index(block.argmax(), block.shape)
                point = [p[k * count + j] for p, k, j in zip(places, cell, within, strict=True)]
                relative = broken.max() * self.promise[member, when] / self.sizes[member, when]
                worst = Excess([], 0.0, broken.max(), relative, (*point, one.times[when]), member)
        along = [_along(excess, axis) for axis in range(len(counts))]
        return worst._replace(elements=along, largest=float(excess.max()))

    def _allowed(
        self, limits: np.ndarray, member: int, u: np.ndarray, counts: Sequence[int]
    ) -> np.ndarray:
        """In each element. Beside a singular point, it grows with u."""
        limit, size = (
            part[member].reshape(-1, *[1] * len(counts)) for part in (limits, self.sizes)
        )
        if not len(self.zones):
            return limit
        return limit * np.maximum(block_maxima(abs(u), counts) / size, 1)


def outside(zones: np.ndarray, places: Sequence[np.ndarray]) -> np.ndarray:
    """On the product of these coordinates, whether a point is in no zone."""
    is_clear = np.ones(tuple(map(len, places)), bool)
    for zone in zones:
        within = [(own > low) & (own < high) for own, (low, high) in zip(places, zone, strict=True)]
        is_clear[np.ix_(*within)] = False
    return is_clear


def _along(values: np.ndarray, axis: int) -> np.ndarray:
    return values.max(tuple(k for k in range(values.ndim) if k != axis))


def _start_size(equation: Equation, divisions: Sequence[Division], first: np.ndarray) -> float:
    """max|u| at t = 0. Point masses count as if they were spread over the domain."""
    if not (deltas := nodes_of_kind(equation.initial, Delta)):
        return float(abs(first).max())
    volume = np.prod([np.ptp(division.edges) for division in divisions])
    volume *= (2 * divisions[0].edges[-1]) ** float(equation.radial_power)
    return float(sum(abs(np.asarray(delta.amount)).sum() for delta in deltas) / volume)
