"""What a space offers to the steppers and to `Solution`.

Arrays have one trailing axis for each axis of the domain, and any number before, such as time. A
coefficient has length one along the axes on which it does not vary.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, Self

import numpy as np
from jax import Array

from jaxfrac._core.aliases import ArrayLeaf, PyTree
from jaxfrac._core.status import Inspector
from jaxfrac._model.equation import Equation
from jaxfrac._model.fields import Field

# For each axis, the data of its two walls along that axis, or None if both are zero.
Data = tuple[Array | None, ...]
LinearMap = Callable[[Array], Array]
# The unknowns joined with the walls' data, in a form that only the space itself reads.
Extended = PyTree


class Snapshot(NamedTuple):
    """What is kept of a state. Snapshots may be interpolated in time."""

    u: Array  # As users see it.
    walls: PyTree  # What else the reader needs, in a form of the space's own.


class Stencil(NamedTuple):
    """For each of many points, the entries that it is read from: (points, entries) each."""

    indices: Array
    weights: Array


class LineErrors(NamedTuple):
    """Snapshots on the lines of one axis, which is moved to the end."""

    u: ArrayLeaf  # With its values on the walls, if the space knows them.
    errors: ArrayLeaf  # An estimate of the grid's error in u near each of `places`.
    places: ArrayLeaf


class Basis(Protocol):
    """How the unknowns c and the walls' data give u. Every map is linear."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the unknowns."""

    @property
    def values_use_walls(self) -> bool:
        """Whether `values` depends on the walls' data."""

    def points(self) -> tuple[Array, ...]:
        """The coordinates of the unknowns, shaped to broadcast."""

    def lift(self, data: Data) -> Data:
        """From `Grid.boundary_data` to the form that `extend` takes."""

    def extend(self, c: Array, lifted: Data | None = None) -> Extended:
        """Join the unknowns with the walls' data. None is zero data."""

    def values(self, extended: Extended) -> Array:
        """u at `points`."""

    def coefficients(self, values: Array, lifted: Data | None = None) -> Array:
        """The inverse of `values`."""


class Diagonal(NamedTuple):
    """An operator A in its own modes. For a uniform z and zero data,

        (A + z)**-1 rhs = synthesise(analyse(rhs) / (eigenvalues + z)).

    The maps act on one real field, and none of the three carries a gradient.
    """

    analyse: LinearMap
    synthesise: LinearMap
    eigenvalues: Array


class Operator(Protocol):
    """Transport plus `shift * u`, with its walls. The shift may be complex."""

    @property
    def basis(self) -> Basis: ...

    @property
    def shift(self) -> Array: ...

    def act(self, extended: Extended) -> Array:
        """Transport plus `shift * u`, at the basis's points."""

    def laplacian(self, extended: Extended) -> Array:
        """lap u at the basis's points, for an equation with a memory on the Laplacian."""

    def shifted(self, shift: Array, laplacian: Array | None = None) -> Self:
        """This operator plus `shift * u + laplacian * lap u`."""

    def at(self, index: Array | int) -> Self:
        """The operator at one of the times that lead its coefficients, if any do."""

    @property
    def is_separable(self) -> bool:
        """Whether `approximate_inverse` is exact."""

    def approximate_inverse(self, transposed: bool) -> LinearMap:
        """A fast solve with zero data, which need not be differentiable."""

    def diagonal(self) -> Diagonal | None:
        """None in 1D, or unless modes along every axis diagonalise it exactly."""

    @property
    def has_even_rows(self) -> bool:
        """Whether its rows are near enough in size for a plain residual to measure an error."""

    def fallback(self, transposed: bool) -> LinearMap | None:
        """A slower, surer solve for when an iteration stalls."""

    @property
    def norm(self) -> Array:
        """A rough bound in the maximum norm, for judging rounding errors."""

    @property
    def stiffness(self) -> Array:
        """About the largest eigenvalue of minus the Laplacian."""

    @property
    def least_diffusion(self) -> Array:
        """Negative if a memory on the Laplacian has outweighed the diffusion anywhere."""

    @property
    def growth_sites(self) -> Array:
        """Where u drives its own growth, as at a negative shift."""

    @property
    def is_monotone(self) -> Array:
        """Whether transport keeps the sign of u."""


class Reader(Protocol):
    """Reads u and the flux J at any points, given as one flat array for each axis.

    `rows` are snapshots along a leading axis, and `in_time` picks and weighs them for each point.
    """

    @property
    def domain(self) -> Array:
        """The low and the high end of each axis, as (..., axes, 2)."""

    def grid_points(self) -> list[Array]:
        """The coordinates of `Snapshot.u`."""

    def nodes(self) -> list[Array]:
        """The coordinates of `Snapshot.u` and of the walls, along each axis."""

    def interpolate(
        self, rows: Snapshot, in_time: Stencil, position: Sequence[Array], time: Array
    ) -> Array: ...

    def flux(
        self, rows: Snapshot, in_time: Stencil, position: Sequence[Array], time: Array
    ) -> tuple[Array, ...]: ...

    def integral(self, u: Array, in_time: LinearMap) -> Array:
        """The integral of u over the volume. `in_time` combines rows into one for each time."""

    def haar_coefficients(self, rows: Snapshot) -> Array | None:
        """The Haar series of each row's highest derivative, or None on any other space."""

    def errors(self, rows: Snapshot, axis: int, times: ArrayLeaf | None = None) -> LineErrors:
        """How well the grid resolves each row. For rows in NumPy, it computes in NumPy.

        The rows' `times` let it read the medium too, if it follows that. This needs JAX.
        """

    def near_far_walls(self, u: ArrayLeaf, axis: int) -> list[tuple[ArrayLeaf, ArrayLeaf]]:
        """For each wall that stands for infinity: its place, and how much u varies near it.

        That is along each line of this axis, as (rows, lines..., 1). Like `errors`, it takes NumPy.
        """

    @property
    def follows_medium(self) -> bool:
        """Whether the scheme follows a steady state through its layers, geometry or flow."""


class Start(NamedTuple):
    """The state at t = 0. All have a leading axis of length one."""

    c: Array
    data: Data
    snapshot: Snapshot


class Grid(Protocol):
    """One equation on one space. Methods that take an inspector check what they sample."""

    @property
    def basis(self) -> Basis: ...

    @property
    def can_grow(self) -> bool:
        """Whether transport and the walls alone might make u grow."""

    @property
    def workspace(self) -> int:
        """How many fields an iterative linear solve holds, with its fallback."""

    def sample(self, field: Field, *last: Array) -> Array:
        """A field at the unknowns. `last` is its time or lag, whose axes lead the result."""

    def storage(self, inspector: Inspector) -> Array | None:
        """The capacity for du/dt that the walls add."""

    def boundary_data(self, times: Array, inspector: Inspector) -> Data:
        """The values of the walls' conditions, led by `times`."""

    def start(self, inspector: Inspector) -> Start: ...

    def operator(self, times: Array, c: Array, data: Data, inspector: Inspector) -> Operator:
        """Transport and reaction. Only coefficients that depend on `times` or u are led by them."""

    def snapshot(self, values: Array, data: Data, times: Array) -> Snapshot:
        """What to keep of u at the unknowns' points, at each of `times`."""

    def expand(self, values: Array, data: Data) -> Array:
        """Map values at the unknowns' points to the output grid, that of `solution.u`."""

    def restrict(self, u: Array) -> Array:
        """Map values on the output grid to the unknowns' points: the inverse of `expand`."""

    def reader(self) -> Reader: ...


class Outline(NamedTuple):
    """A grid in NumPy, for judging it before a solve. What is traced is NaN."""

    edges: list[np.ndarray]  # Of the cells, along each axis.
    points: list[np.ndarray]  # The coordinates of `solution.u`.
    # Two-point Gauss panels across a cell, for the mean of a function that varies in time, or that
    # is steady or on a wall and varies along one, two or three axes. None if read at the points.
    panels: tuple[int, ...] | None = None
    upwinds: bool = False
    stiffness: float = 4.0  # The largest eigenvalue of -d^2/dx^2 on cells of width one.
    # Of each point in Gauss's rule, if the cells are spectral elements.
    weights: list[np.ndarray] | None = None

    @property
    def is_spectral(self) -> bool:
        return self.weights is not None

    @property
    def averages(self) -> bool:
        return self.panels is not None

    @staticmethod
    def of_equal_cells(domain: np.ndarray, counts: Sequence[int]) -> "Outline":
        """With the points at their centres."""
        pairs = zip(domain, counts, strict=True)
        edges = [low + (high - low) * (np.arange(n + 1) / n) for (low, high), n in pairs]
        return Outline(edges, [(line[1:] + line[:-1]) / 2 for line in edges])


class Space(Protocol):
    """What users pass to `solve`. These names are private because the classes are public."""

    def _cells(self, rank: int) -> tuple[int, ...]:
        """The cells along each axis. Raises if the space does not suit a domain of this rank."""

    def _shape(self, rank: int) -> tuple[int, ...]:
        """The shape of `solution.u[0]`."""

    @property
    def _accuracy_order(self) -> int: ...

    def _check(self, equation: Equation) -> None:
        """Refuse what this space cannot do right, and name one that can."""

    def _outline(self, domain: np.ndarray) -> Outline: ...

    def _discretise(self, equation: Equation, inspector: Inspector) -> Grid: ...

    def _refined(self, factor: int) -> Self:
        """With each cell cut into `factor` along each axis."""

    @property
    def _comparison_factor(self) -> int:
        """The least refinement whose solution is read at this grid's points almost exactly."""

    def _resample(self, values: Array, factor: int) -> Array:
        """Carry an array on this grid over to the grid that `_refined(factor)` gives."""
