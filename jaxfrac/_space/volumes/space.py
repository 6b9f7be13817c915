"""Finite volumes, as users ask for them."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfrac._core.arguments import as_count, is_sequence, is_traced, known
from jaxfrac._core.display import Specification
from jaxfrac._core.numerics import real, subdivided
from jaxfrac._core.status import Inspector, Status, describe
from jaxfrac._model.equation import Equation
from jaxfrac._model.media import AXES, as_increasing
from jaxfrac._space.interface import Outline
from jaxfrac._space.sampling import checked_domain

from .cells import Cells
from .grid import VolumeGrid
from .quadrature import PANELS

# The outer edges may miss the domain's ends by this part of their size, as rounding makes them.
_SLACK = 1e-5


class FiniteVolume(Specification):
    """Cell-centred finite volumes on one to three axes: the space for layers, wells and densities.

    Coefficients, sources and initial data are averaged over each cell, and a face's conductance is
    the inverse of the integral of `1 / (p * area)` between the centres. So mass is conserved to
    rounding, steady layers and steady radial flow are exact, and no flux makes u negative. The
    order is 2. `solution.x` holds the centres, and `solution.u` a value for each cell.

    Args:
        cells: The number of equal cells along every axis, or a number for each.
        edges: In place of `cells`, the cells' edges from one end of the domain to the other: an
            array, or a tuple with one for each axis. They may be traced.

    >>> FiniteVolume((64, 32))
    FiniteVolume(cells=(64, 32))
    >>> near_a_well = FiniteVolume(edges=jnp.geomspace(0.2, 1e4, 201))
    """

    cells: int | tuple[int, ...] | None = eqx.field(static=True)
    edges: tuple[Any, ...] | None

    def __init__(self, cells: int | Sequence[int] | None = None, *, edges: Any = None) -> None:
        if (cells is None) == (edges is None):
            raise ValueError("give FiniteVolume either cells or edges, as in FiniteVolume(100)")
        self.cells = self.edges = None
        if edges is not None:
            nested = isinstance(edges, list | tuple) and any(map(is_sequence, edges))
            self.edges = tuple(map(_as_edges, edges if nested else [edges]))
        elif is_sequence(cells):
            if np.asarray(cells).dtype.kind == "f" and len(np.asarray(cells)) > len(AXES):
                raise TypeError(
                    "cells must be integers. Pass edges by name, as FiniteVolume(edges=)"
                )
            self.cells = tuple(as_count("cells", count, least=2) for count in cells)  # type: ignore[union-attr]
        else:
            self.cells = as_count("cells", cells, least=2)

    def _cells(self, rank: int) -> tuple[int, ...]:
        if isinstance(self.cells, int):
            return (self.cells,) * rank
        counts = self.cells or tuple(len(edges) - 1 for edges in self.edges or ())
        if len(counts) != rank:
            raise ValueError(
                f"FiniteVolume needs a tuple of {'cells' if self.cells else 'edges'} with an entry "
                f"for each axis of the {rank}D domain; got {len(counts)}"
            )
        return counts

    _shape = _cells

    @property
    def _accuracy_order(self) -> int:
        return 2

    def _check(self, equation: Equation) -> None:
        for name, edges, ends in zip(AXES, self.edges or (), equation.domain, strict=False):
            if is_traced((edges, ends)):
                continue
            given, (low, high) = np.asarray(edges), map(float, ends)
            if not _spans(given, low, high):
                raise ValueError(
                    f"{describe(Status.EDGES)}; along {name} they run from {given[0]:g} to "
                    f"{given[-1]:g}, and the domain from {low:g} to {high:g}. Make them agree."
                )
        if equation.is_immobile and any(kernel.on_laplacian for kernel in equation.kernels):
            raise ValueError("a memory on the Laplacian needs walls; give this member a diffusion")

    def _outline(self, domain: np.ndarray) -> Outline:
        edges = Outline.of_equal_cells(domain, self._cells(len(domain))).edges
        edges = [known(line).astype(float) for line in self.edges] if self.edges else edges
        return Outline(edges, [(line[1:] + line[:-1]) / 2 for line in edges], PANELS, upwinds=True)

    def _discretise(self, equation: Equation, inspector: Inspector) -> VolumeGrid:
        domain, every_edge = checked_domain(equation, inspector), []
        for axis, count in enumerate(self._cells(equation.rank)):
            low, high = domain[axis]
            inner = low + (high - low) * real(np.arange(1, count) / count)
            if self.edges:
                given = real(self.edges[axis])
                valid = _spans(given, low, high) & jnp.all(jnp.diff(given) > 0)
                inspector.require(valid, Status.EDGES)
                inner = jnp.where(valid, given[1:-1], inner)
            every_edge.append(jnp.concatenate([low[None], inner, high[None]]))
        cells = Cells(
            tuple(every_edge),
            tuple(pair is None for pair in equation.sides),
            tuple(
                (bool(pair[0].storage), bool(pair[1].storage)) if pair else (False, False)
                for pair in equation.sides
            ),
            equation.radial_power,
            equation.reaches_axis,
            equal=self.edges is None,
        )
        return VolumeGrid.build(equation, cells, inspector)

    def _refined(self, factor: int) -> "FiniteVolume":
        if self.edges:
            return FiniteVolume(edges=tuple(subdivided(edges, factor) for edges in self.edges))
        return FiniteVolume((np.array(self.cells) * factor).tolist())

    @property
    def _comparison_factor(self) -> int:
        """An odd factor keeps the centres."""
        return 3

    def _resample(self, values: Array, factor: int) -> Array:
        for axis in range(values.ndim):
            values = jnp.repeat(values, factor, axis)
        return values


def _as_edges(edges: Any) -> Any:
    array = as_increasing("edges", edges, Status.EDGES)
    if len(array) < 3:
        raise ValueError(f"edges must hold at least 3 numbers, for 2 cells; got {len(array)}")
    return array


def _spans(edges: Any, low: Any, high: Any) -> Any:
    near_low = abs(edges[0] - low) <= _SLACK * (abs(low) + edges[1] - edges[0])
    near_high = abs(edges[-1] - high) <= _SLACK * (abs(high) + edges[-1] - edges[-2])
    return near_low & near_high & (low < edges[1]) & (edges[-2] < high)
