"""One solve during the search, read in NumPy, since JAX would compile each new operation."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxfrac._core.numerics import real, real_dtype
from jaxfrac._solve import reading
from jaxfrac._solve.solution import Solution
from jaxfrac._space.elements.reference import interpolation, reference
from jaxfrac._space.interface import Snapshot, Stencil
from jaxfrac._stepping.interface import Trajectory
from jaxfrac._stepping.saved import SavedTimes

from .division import Division


class Rows(NamedTuple):
    """A `Snapshot` in NumPy."""

    u: np.ndarray
    walls: Sequence[np.ndarray | None]


class Trial(NamedTuple):
    """Arrays of values have an axis of times, and then those of the domain."""

    solutions: tuple[Solution, ...]
    divisions: tuple[Division, ...]
    degree: int | None  # None for finite volumes.
    times: np.ndarray
    snapshots: list[Rows]  # For each member, at those times.
    starts: list[np.ndarray]  # u at t = 0.

    @staticmethod
    def of(
        solutions: tuple[Solution, ...],
        divisions: Sequence[Division],
        degree: int | None,
        times: np.ndarray,
    ) -> "Trial":
        snapshots, starts, times = [], [], times.astype(real_dtype())
        in_time = jax.tree.map(
            np.asarray, reading.on_devices(_stencil, solutions[0]._trajectory, times)
        )
        for solution in solutions:
            rows = solution._trajectory.rows(Snapshot(solution.u, solution._walls))
            snapshots.append(Rows(*jax.tree.map(functools.partial(_combined, in_time), rows)))
            starts.append(np.asarray(rows.u)[0])
        return Trial(solutions, tuple(divisions), degree, times, snapshots, starts)

    def points(self) -> list[np.ndarray]:
        """The coordinates of the snapshots' values."""
        shares = np.array([0.5]) if self.degree is None else reference(self.degree).nodes
        return [places_in(division, shares) for division in self.divisions]

    def tails(self, member: int, axis: int) -> np.ndarray:
        """In each element, how much of u it fails to resolve along one axis.

        That is the size of its last two Legendre coefficients, or of the mismatch at its ends. In
        a finite volume it is the error of a straight line between the centres.
        """
        (u, walls), rank = self.snapshots[member], len(self.divisions)
        lines = np.moveaxis(u, axis + 1, -1)
        if self.degree is None:
            division = self.divisions[axis]
            slopes = np.diff(lines) / np.diff(division.centres)
            bends = np.pad(abs(np.diff(slopes)), [(0, 0)] * rank + [(1, 1)], "edge")
            return np.moveaxis(bends * division.widths / 8, -1, axis + 1)
        lines = lines.reshape(*lines.shape[:-1], -1, self.degree + 1)
        sizes = abs((lines - lines[..., :1]) @ reference(self.degree).tail).max(-1)
        if (offsets := walls[axis]) is not None:
            offsets = abs(np.moveaxis(offsets, axis + 1, -1))
            sizes = np.maximum(sizes, offsets.reshape(*sizes.shape, 2).max(-1))
        counts = [division.count for division in self.divisions]
        return block_maxima(np.moveaxis(sizes, -1, axis + 1), counts)

    def values(self, member: int, places: Sequence[np.ndarray]) -> np.ndarray:
        """On the product of these coordinates, as `Solution` would read them."""
        if self.degree is None:
            time, *point = np.ix_(self.times, *places)
            return np.asarray(self.solutions[member](*point, time), float)
        (u, walls), element = self.snapshots[member], reference(self.degree)
        inside, ends = [], []
        for division, own in zip(self.divisions, places, strict=True):
            index = division.parents(own)
            shares = (own - division.edges[index]) / division.widths[index]
            inside.append((index, interpolation(element.nodes, shares)))
            ends.append((index, interpolation(element.nodes_and_ends, shares)[[0, -1]]))
        total = _interpolated(u, inside)
        for axis, offsets in enumerate(walls):
            if offsets is not None:
                total += _interpolated(offsets, [*inside[:axis], ends[axis], *inside[axis + 1 :]])
        return total


def last_rows(solution: Solution, count: int) -> Solution:
    """Of one that was kept at chosen times."""
    rows = {name: getattr(solution, name) for name in ("t", "u", "_walls")}
    rows = jax.tree.map(lambda leaf: jax.device_put(np.asarray(leaf)[-count:]), rows)
    return dataclasses.replace(solution, **rows, _trajectory=SavedTimes(rows["t"]))


def places_in(division: Division, shares: np.ndarray) -> np.ndarray:
    return (division.edges[:-1, None] + division.widths[:, None] * shares).ravel()


def block_maxima(values: np.ndarray, counts: Sequence[int]) -> np.ndarray:
    """Over equal blocks of each axis after the first, which leave `counts` along them."""
    for axis, count in enumerate(counts, 1):
        shape = (*values.shape[:axis], count, -1, *values.shape[axis + 1 :])
        values = np.ascontiguousarray(np.moveaxis(values.reshape(shape), axis + 1, 0)).max(0)
    return values


def _interpolated(
    array: np.ndarray, stencils: Sequence[tuple[np.ndarray, np.ndarray]]
) -> np.ndarray:
    """A stencil has the element of each place, and weights of the shape (entries, places)."""
    for axis, (index, weights) in enumerate(stencils, 1):
        rows = np.ascontiguousarray(np.moveaxis(array, axis, 0))
        blocks = rows.reshape(-1, len(weights), rows[0].size)
        parts = np.split(weights.T, np.searchsorted(index, np.arange(1, len(blocks))))
        result = np.concatenate([part @ block for part, block in zip(parts, blocks, strict=True)])
        array = np.moveaxis(result.reshape(-1, *rows.shape[1:]), 0, axis)
    return array


def _stencil(trajectory: Trajectory, times: Array) -> Stencil | Array:
    return trajectory.stencil(real(times))[0]


def _combined(in_time: Stencil | np.ndarray, rows: Array) -> np.ndarray:
    if isinstance(in_time, Stencil):
        chosen = np.asarray(rows)[np.asarray(in_time.indices)]
        return np.einsum("tk,tk...->t...", in_time.weights, chosen).astype(float)
    return np.tensordot(in_time, np.asarray(rows), 1).astype(float)
