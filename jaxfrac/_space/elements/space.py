"""Spectral elements, as users ask for them."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfrac._core.arguments import as_count, known
from jaxfrac._core.display import Specification
from jaxfrac._core.numerics import subdivided
from jaxfrac._core.status import Inspector, Status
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

from .far_walls import check_far_walls
from .grid import ElementGrid
from .layers import fitted, layer_edges
from .line import real_product
from .mesh import ElementMesh
from .nodal import keep_positive
from .reference import interpolation, reference

_HIGHEST_DEGREE = 32


class Elements(Specification):
    """Spectral elements on one to three axes: the space for many digits from few unknowns.

    In each element u is a polynomial of the given degree along every axis. The flux is continuous
    between elements, so mass is conserved to rounding. Where u is smooth within each element, the
    error falls like `width**(degree + 1)`, and exponentially with the degree. `solution.x` holds
    the `degree + 1` Gauss nodes of each element, and `solution.u` the values there.

    The inner edge nearest to each edge of a `Piecewise` moves onto it, so layers cost no accuracy.
    Put an edge on any other jump or kink, and on each `Point`. Elements do not keep u positive.

    Args:
        cells: The number of equal elements along every axis, or a number for each.
        edges: In place of `cells`, the elements' edges from one end of the domain to the other: an
            array, or a tuple with one for each axis. They may be traced. Towards an infinite end,
            the outermost is a far wall, which the solution must not reach.
        degree: Of the polynomials, from 2 to 32.

    >>> problem = Problem((0, 1), alpha=0.5, initial=lambda x: jnp.sin(jnp.pi * x))
    >>> solution = solve(problem, Adaptive(1.0), Elements(2))
    >>> solution.x.shape, f"{solution(0.5, 1.0):.3f}"
    ((18,), '0.057')
    """

    cells: Counts = eqx.field(static=True)
    edges: Edges
    degree: int = eqx.field(static=True)

    def __init__(
        self, cells: int | Sequence[int] | None = None, *, edges: EdgesLike = None, degree: int = 8
    ) -> None:
        self.cells, self.edges = as_division("Elements", cells, edges, least=1, usual=8)
        self.degree = as_count("degree", degree, least=2)
        if self.degree > _HIGHEST_DEGREE:
            raise ValueError(
                f"degree must be at most {_HIGHEST_DEGREE}; got {degree}. Use more elements."
            )

    def _cells(self, rank: int) -> tuple[int, ...]:
        return cell_counts("Elements", self.cells, self.edges, rank)

    def _shape(self, rank: int) -> tuple[int, ...]:
        return tuple(count * (self.degree + 1) for count in self._cells(rank))

    @property
    def _accuracy_order(self) -> int:
        return self.degree + 1

    def _check(self, equation: Equation) -> None:
        if not self.edges and any(map(any, equation.far_walls)):
            raise ValueError(
                "Elements(cells) cannot know where to end an infinite domain. Use solve(problem, "
                "t_end), which finds that out, or Elements(edges=...) up to undisturbed u."
            )
        check_edges(self.edges, equation)
        if not all(equation.diffusion) and not equation.is_member:
            raise ValueError("Elements needs a positive diffusion. For none, use FiniteVolume.")
        if equation.is_immobile and any(kernel.on_laplacian for kernel in equation.kernels):
            raise ValueError("a memory on the Laplacian needs walls; give this member a diffusion")

    def _outline(self, domain: np.ndarray) -> Outline:
        """With the edges as given, before any moves onto a layer."""
        edges = Outline.of_equal_cells(domain, self._cells(len(domain))).edges
        edges = [known(line).astype(float) for line in self.edges] if self.edges else edges
        element, widths = reference(self.degree), [np.diff(line)[:, None] for line in edges]
        pairs = zip(edges, widths, strict=True)
        points = [(line[:-1, None] + own * element.nodes).ravel() for line, own in pairs]
        return Outline(edges, points, weights=[(own * element.weights).ravel() for own in widths])

    def _discretise(self, equation: Equation, inspector: Inspector) -> ElementGrid:
        edges = list(placed_edges(self._cells(equation.rank), self.edges, equation, inspector))
        for axis in range(equation.rank):
            if layers := layer_edges(equation, axis):
                edges[axis], is_valid = fitted(edges[axis], layers)
                inspector.require(is_valid, Status.LAYERS)
        mesh = ElementMesh(
            edges=tuple(edges),
            periodic=tuple(sides is None for sides in equation.sides),
            reservoirs=equation.reservoirs,
            geometry=equation.geometry.checked(inspector),
            reaches_axis=equation.reaches_axis,
            degree=self.degree,
            far_walls=equation.far_walls,
        )
        check_far_walls(mesh, equation, inspector)
        return ElementGrid.build(equation, mesh, inspector)

    def _refined(self, factor: int) -> "Elements":
        if self.edges:
            edges = tuple(subdivided(line, factor) for line in self.edges)
            return Elements(edges=edges, degree=self.degree)
        return Elements((np.array(self.cells) * factor).tolist(), degree=self.degree)

    @property
    def _comparison_factor(self) -> int:
        return 2

    def _resample(self, values: Array, factor: int) -> Array:
        nodes = reference(self.degree).nodes
        matrix = interpolation(nodes, ((np.arange(factor)[:, None] + nodes) / factor).ravel())
        for axis in range(values.ndim):
            lines = jnp.moveaxis(values, axis, -1)
            lines = lines.reshape(*lines.shape[:-1], -1, len(nodes))
            lines = keep_positive(real_product(lines, matrix), lines.min(-1, keepdims=True))
            values = jnp.moveaxis(lines.reshape(*lines.shape[:-2], -1), -1, axis)
        return values
