"""Jumps, kinks and narrow peaks in the data, found in NumPy before any solve.

A solve sees its data only at its nodes, so no solution tells of a source that falls between them.
Each function is therefore read along each axis at thousands of places, and ever closer to the zeros
of its terms. The elements are split until their polynomials follow those samples.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from jaxfrac._core.numerics import epsilon
from jaxfrac._model.fields import Function, Interpolant, Layers
from jaxfrac._solve.advice.values import finite, landmarks, scattered, values_of

from .division import Division

_EVEN_SAMPLES, _MOST_LINES, _MOST_JUMPS = 2048, 96, 1024
# Distances from a landmark at which a function is also read, as shares of the axis.
_APPROACH = np.geomspace(1e-13, 1e-3, 41)
# Smaller jumps, as a share of a function's range, are left to the control of the error.
_LEAST_JUMP = 1e-7


class Datum(NamedTuple):
    """A function in an equation, with the range of each of its arguments."""

    function: Function
    ranges: Sequence[tuple[float, float]]
    axes: Sequence[int]  # The position among its arguments of each coordinate.
    is_timed: bool  # Whether the last argument is the time.
    # A source matters by its variation, a coefficient by its size, and a diffusion by its inverse.
    role: str


class Profile(NamedTuple):
    """A function along one of its arguments, on several lines."""

    datum: Datum
    argument: int
    lines: np.ndarray  # (arguments, lines)
    places: np.ndarray
    values: np.ndarray  # (places, lines)
    corners: np.ndarray  # Likely places of a kink or a peak.

    @staticmethod
    def of(datum: Datum, argument: int) -> "Profile":
        low, high = datum.ranges[argument]
        corners = _corners(datum, argument)
        near = (
            corners if isinstance(datum.function, Interpolant) else _approaching(corners, low, high)
        )
        even = low + (high - low) * (np.arange(_EVEN_SAMPLES) + 0.382) / _EVEN_SAMPLES
        places = np.unique(np.concatenate([even, near]))
        places = places[(places > low) & (places < high)]
        profile = Profile(datum, argument, _lines(datum, argument), places, places, corners)
        return profile._replace(values=profile.read(places[:, None]))

    def read(self, places: np.ndarray, lines: np.ndarray | None = None) -> np.ndarray:
        """`places` broadcasts against the lines, which are on the last axis."""
        lines = self.lines if lines is None else lines
        arguments = [line.reshape((1,) * (places.ndim - 1) + (-1,)) for line in lines]
        arguments[self.argument] = places
        shape = np.broadcast_shapes(places.shape, lines.shape[1:])
        return np.broadcast_to(finite(values_of(self.datum.function, arguments)), shape)

    def jumps(self) -> np.ndarray:
        """The places of jumps that stay put as the other arguments change."""
        if isinstance(self.datum.function, Interpolant):
            return np.zeros(0)
        rises, gaps = np.diff(self.values, axis=0), np.diff(self.places)[:, None]
        # A smooth rise is like one of its neighbours.
        unlike = abs(np.diff(rises / gaps, axis=0, prepend=0, append=0))
        sizes = np.minimum(abs(rises), np.minimum(unlike[1:], unlike[:-1]) * gaps)
        least = _LEAST_JUMP * np.ptp(self.values) + 64 * epsilon() * abs(self.values).max()
        line, sizes = sizes.argmax(1), sizes.max(1)
        chosen = np.argsort(-sizes, kind="stable")[:_MOST_JUMPS]
        chosen = chosen[sizes[chosen] > least]
        low, high, lines = self.places[chosen], self.places[chosen + 1], self.lines[:, line[chosen]]
        least = np.maximum(sizes[chosen] / 4, least)
        for _ in range(16):
            if not len(low):
                return low
            cuts = low + (high - low) * np.linspace(0, 1, 17)[:, None]
            steps = abs(np.diff(self.read(cuts, lines), axis=0))
            steepest, each, persists = steps.argmax(0), np.arange(len(low)), steps.max(0) > least
            low, high = cuts[steepest, each][persists], cuts[steepest + 1, each][persists]
            lines, least = lines[:, persists], least[persists]
        spans = np.ptp(self.datum.ranges, axis=1)
        margin = 1e-12 * spans[self.argument] + 8 * epsilon() * abs(high)
        sides = self.read(np.stack([low - margin, high + margin]), lines + 1e-3 * spans[:, None])
        other = self.read(np.stack([low - margin, high + margin]), lines - 1e-3 * spans[:, None])
        return np.unique(high[np.maximum(np.ptp(sides, axis=0), np.ptp(other, axis=0)) > least / 4])

    def misfits(self, division: Division, degree: int, depth: float) -> np.ndarray:
        """For each element, the share of the function's effect on u that its polynomial misses.

        Diffusion averages the function over the length `depth`.
        """
        nodes = legendre.leggauss(degree + 1)[0]
        at_nodes = self.read((division.centres + division.widths * nodes[:, None] / 2)[..., None])
        index = division.parents(self.places)
        local = 2 * (self.places - division.centres[index]) / division.widths[index]
        weights = legendre.legvander(local, degree) @ np.linalg.inv(
            legendre.legvander(nodes, degree)
        )
        lengths = np.gradient(self.places)[:, None]
        forms = [(self.values, at_nodes)]
        if self.datum.role == "diffusion" and min(self.values.min(), at_nodes.min()) > 0:
            forms.append((1 / self.values, 1 / at_nodes))
        misfits = np.zeros(division.count)
        for values, given in forms:
            missed = abs(np.einsum("pn,npl->pl", weights, given[:, index]) - values)
            missed = np.maximum(missed - 64 * epsilon() * abs(values), 0)
            level = np.median(values, 0) if self.datum.role == "source" else 0
            varying = abs(values - level)
            size = min(varying.max(), (varying * lengths).sum(0).max() / depth)
            if self.datum.role != "source":  # A small coefficient matters as much as a large one.
                size = np.minimum(size, abs(values) + 1e-3 * size) if values.min() > 0 else size
            missed = (missed / np.maximum(size, np.finfo(float).tiny)).max(1)
            summed = np.bincount(index, missed * lengths[:, 0], division.count)
            largest = np.zeros(division.count)
            np.maximum.at(largest, index, missed)
            misfits = np.maximum(misfits, np.minimum(largest, summed / depth))
        return misfits


def following_data(
    division: Division,
    profiles: Sequence[Profile],
    degree: int,
    depth: float,
    tolerance: float,
    most: int,
) -> Division:
    """Split the elements until they follow every profile, or are `most` in number."""
    corners = np.unique(np.concatenate([[], *(profile.corners for profile in profiles)]))
    while profiles and division.count < most:
        misfits = np.max([profile.misfits(division, degree, depth) for profile in profiles], 0)
        worst = np.argsort(-misfits, kind="stable")[: most - division.count]
        worst = worst[misfits[worst] > max(tolerance, 1e-3 * misfits.max())]
        finer = division.with_edges(np.array([_cut(division, k, corners) for k in worst]))
        if finer.count == division.count:
            break
        division = finer
    return division


def _cut(division: Division, k: int, corners: np.ndarray) -> float:
    """The corner nearest to the middle of an element, or else that middle."""
    centre, width = division.centres[k], division.widths[k]
    reach = min(0.4999999 * width, width / 2 - 2 * division.least_width(centre))
    inside = corners[abs(corners - centre) < reach]
    return inside[abs(inside - centre).argmin()] if len(inside) else centre


def _corners(datum: Datum, argument: int) -> np.ndarray:
    function, (low, high) = datum.function, datum.ranges[argument]
    if not isinstance(function, Interpolant | Layers):
        return landmarks(function, argument, low, high, _EVEN_SAMPLES)
    position = -1 if datum.is_timed and argument == len(datum.ranges) - 1 else argument
    if isinstance(function, Layers):
        return np.asarray(function.edges, float)
    return np.asarray(function.nodes[function.along.index(position)], float)


def _approaching(corners: np.ndarray, low: float, high: float) -> np.ndarray:
    marks = np.concatenate([corners, [low, high]])[:, None]
    distances = np.maximum(
        (high - low) * _APPROACH[:: 1 + min(len(marks) // 32, 7)], 64 * epsilon() * abs(marks)
    )
    return np.concatenate([marks - distances, marks + distances]).ravel()


def reads(datum: Datum, argument: int) -> bool:
    is_time = datum.is_timed and argument == len(datum.ranges) - 1
    return datum.function.reads(-1 if is_time else argument)


def _lines(datum: Datum, argument: int) -> np.ndarray:
    """Values of the other arguments: spread through their ranges, and at and between corners."""
    ranges = np.array(datum.ranges)
    others = [
        k
        for k, (low, high) in enumerate(ranges)
        if k != argument and low < high and reads(datum, k)
    ]
    spread = scattered(24 if others else 1, 3)
    lines = np.repeat(ranges[:, :1], len(spread), 1)
    for position, k in enumerate(others):
        lines[k] += np.ptp(ranges[k]) * np.roll(spread[:, position % 3], position // 3)
    marks = []
    for k in others:
        inside = np.unique(np.clip(np.append(_corners(datum, k), ranges[k].mean()), *ranges[k]))
        both = np.sort(np.concatenate([inside, (inside[1:] + inside[:-1]) / 2]))
        marks.append(both[: round(1e5 ** (1 / len(others)))])
    if not others or len(others) > 4:
        return lines
    through = np.array(list(itertools.product(*marks))).T
    through = through[:, np.random.default_rng(0).permutation(through.shape[1])[:_MOST_LINES]]
    chosen = np.repeat(ranges[:, :1], through.shape[1], 1)
    chosen[others] = through
    return np.concatenate([lines, chosen], 1)
