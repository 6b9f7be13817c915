"""Finite volumes, as users ask for them."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfrac._core.arguments import known
from jaxfrac._core.display import Specification
from jaxfrac._core.numerics import subdivided
from jaxfrac._core.status import Inspector
from jaxfrac._model.equation import Equation
from jaxfrac._space.edges import (
    Counts,
    Edges,
    EdgesLike,
    as_division,
    cell_counts,
    check_edges,
    placed_edges,
)
from jaxfrac._space.interface import Outline
from jaxfrac._space.sampling import refuse_infinite_domain

from .cells import Cells
from .grid import VolumeGrid
from .quadrature import PANELS


class FiniteVolume(Specification):
    """Cell-centred finite volumes on one to three axes: the space for layers, wells and densities.

    Coefficients, sources and initial data are averaged over each cell, and a face's conductance is
    the inverse of the integral of `1 / (p * area)` between the centres. So transport conserves
    mass, steady layers and steady radial flow are exact, and no flux makes u negative. The order
    is 2, and the diffusion may vanish.

    `solution.x` holds the centres, and `solution.u` a value for each cell.

    Args:
        cells: The number of equal cells along every axis, or a number for each.
        edges: In place of `cells`, the cells' edges from one end of the domain to the other: an
            array, or a tuple with one for each axis. They may be traced.

    >>> FiniteVolume((64, 32))
    FiniteVolume(cells=(64, 32))
    >>> near_a_well = FiniteVolume(edges=jnp.geomspace(0.2, 1e4, 201))
    """

    cells: Counts = eqx.field(static=True)
    edges: Edges

    def __init__(
        self, cells: int | Sequence[int] | None = None, *, edges: EdgesLike = None
    ) -> None:
        self.cells, self.edges = as_division("FiniteVolume", cells, edges, least=2, usual=100)

    def _cells(self, rank: int) -> tuple[int, ...]:
        return cell_counts("FiniteVolume", self.cells, self.edges, rank)

    _shape = _cells

    @property
    def _accuracy_order(self) -> int:
        return 2

    def _check(self, equation: Equation) -> None:
        refuse_infinite_domain(equation, "FiniteVolume")
        check_edges(self.edges, equation)
        if equation.is_immobile and any(kernel.on_laplacian for kernel in equation.kernels):
            raise ValueError("a memory on the Laplacian needs walls; give a diffusion")

    def _outline(self, domain: np.ndarray) -> Outline:
        edges = Outline.of_equal_cells(domain, self._cells(len(domain))).edges
        edges = [known(line).astype(float) for line in self.edges] if self.edges else edges
        return Outline(edges, [(line[1:] + line[:-1]) / 2 for line in edges], PANELS, upwinds=True)

    def _discretise(self, equation: Equation, inspector: Inspector) -> VolumeGrid:
        cells = Cells(
            placed_edges(self._cells(equation.rank), self.edges, equation, inspector),
            tuple(pair is None for pair in equation.sides),
            equation.reservoirs,
            equation.geometry.checked(inspector),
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
