"""The result of a solve."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfrac._core.arguments import as_array, is_traced
from jaxfrac._core.extras import require
from jaxfrac._core.numerics import epsilon, real
from jaxfrac._core.sharding import REPLICATED, with_compiler_layout
from jaxfrac._core.status import describe
from jaxfrac._space.collocation.basis import Data, Grid
from jaxfrac._space.collocation.interpolation import cubic_stencil
from jaxfrac._space.haar.wavelets import haar_coefficients
from jaxfrac._stepping.meshes.graded import Mesh

from .plot import plot_field

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import DataArray


class Solution(eqx.Module):
    """What `solve` returns: a pytree that can be read anywhere in the domain.

    Attributes:
        t: The saved times: every node of the mesh, or `save_at`.
        x: The grid points along x. Finite differences include both ends; Haar has cell midpoints.
        y: The grid points along y, or None in 1D.
        u: The values, of shape `(t, x)` or `(t, x, y)`. All NaN if the solve failed.
        status: An integer, 0 for success. `message` puts it in words.

    >>> solution = solve(Problem((0, 1), 0.5, source=1.0), Graded(1.0, 16), FiniteDifference(32))
    >>> solution.u.shape, solution(jnp.array([0.25, 0.5]), 1.0).shape
    ((17, 33), (2,))
    """

    t: Array
    x: Array
    y: Array | None
    u: Array
    status: Array
    _failure_time: Array
    _data: Data
    _grid: Grid
    _mesh: Mesh | None  # None if only some times were saved.

    @property
    def ok(self) -> Array:
        """Whether the solve succeeded."""
        return self.status == 0

    @property
    def message(self) -> str:
        """The status in words; for a batch, that of its first failure. Not for traced values."""
        status, times = np.ravel(self.status), np.ravel(self._failure_time)
        first = np.argmax(status != 0)
        return describe(int(status[first]), float(times[first]))

    @property
    def domain(self) -> Array:
        """The `(low, high)` of each axis, of shape `(dimensions, 2)`."""
        return jnp.stack([jnp.stack([axis.low, axis.high], -1) for axis in self._grid.axes], -2)

    def __call__(self, *point: ArrayLike) -> Array:
        """u at `(x[, y], t)`, which broadcast together.

        Interpolation is cubic in space and quadratic in time. After `save_at`, t must be one of the
        saved times. A point out of range raises, or under a transformation gives NaN.
        """
        self._require_single()
        names = (*"xy"[: self._grid.rank], "t")
        if len(point) != len(names):
            raise TypeError(f"call this solution as solution({', '.join(names)})")
        arrays = [as_array(name, value) for name, value in zip(names, point, strict=True)]
        values, inside = _on_devices(_interpolate, self, arrays)
        if not is_traced(inside) and not np.all(inside):
            axis, place = np.argwhere(~np.asarray(inside))[0]
            value = np.broadcast_to(arrays[axis], values.shape).flat[place]
            raise ValueError(f"{names[axis]} = {value:g} {self._out_of_range(axis)}")
        return values

    def haar_coefficients(self) -> Array:
        """The paper's unknowns D at each saved time, shaped like `u`.

        They are the Haar coefficients of `u_xx` in 1D and of `u_xxyy` in 2D. Along each axis come
        the constant and then the wavelets, of height one, from coarse to fine and left to right.
        """
        self._require_single()
        if not self._grid.axes[0].spline:
            raise ValueError("haar_coefficients needs a solution computed with space=Haar(points)")
        return _on_devices(_haar_coefficients, self)

    def plot(self, t: ArrayLike | None = None, ax: "Axes | None" = None) -> "Axes":
        """Draw profiles in 1D or a colour map in 2D, and return the axes. Needs the extra `plot`.

        Args:
            t: The times to show. The default is a spread of times in 1D and the last in 2D.
            ax: Matplotlib axes to draw on; by default, those of a new figure.
        """
        self._require_single()
        saved = np.sort(self.t)
        if t is not None:
            times = np.atleast_1d(as_array("t", t))
        elif self.y is not None:
            times = saved[-1:]
        elif self._mesh is None:
            times = saved[np.unique(np.linspace(0, len(saved) - 1, 6).round().astype(int))]
        else:
            times = saved[-1] * np.array([0, 0.001, 0.01, 0.1, 0.3, 1])
        nodes = [np.asarray(axis.nodes()) for axis in self._grid.axes]
        when, *where = np.ix_(times, *nodes)
        return plot_field(times, nodes, np.asarray(self(*where, when)), ax)

    def to_xarray(self) -> "DataArray":
        """`u` with the coordinates `t`, `x` and, in 2D, `y`. Needs the extra `data`."""
        self._require_single()
        axes = {"t": self.t, "x": self.x, "y": self.y}
        coordinates = {name: np.array(axis) for name, axis in axes.items() if axis is not None}
        return require("xarray", "data").DataArray(
            np.array(self.u), coordinates, tuple(coordinates), name="u"
        )

    def __repr__(self) -> str:
        shape = getattr(self.u, "shape", None)
        if not isinstance(self.status, jax.Array | np.ndarray) or is_traced(self.status):
            return f"Solution(u: {shape})"
        failed = np.count_nonzero(self.status)
        count = f"{failed} " if self.status.ndim else ""
        verdict = f"{count}failed: {self.message}" if failed else "ok"
        return f"Solution(u: {shape}, {verdict})"

    def _require_single(self) -> None:
        if self.status.ndim:
            raise ValueError(
                "this Solution holds a batch. Use it inside jax.vmap, or pick one member with "
                "jax.tree.map(lambda leaf: leaf[i], solution)."
            )

    def _out_of_range(self, axis: int) -> str:
        if axis < self._grid.rank:
            low, high = self.domain[axis]
            return f"lies outside the domain [{low:g}, {high:g}]"
        if self._mesh is None:
            return "was not saved; add it to save_at, or solve without save_at"
        return f"lies outside the solved times [0, {self.t[-1]:g}]; check t_end"


@functools.partial(jax.jit, static_argnums=0)
def _on_devices(function: Callable[..., Any], *arguments: Any) -> Any:
    return with_compiler_layout(function, *arguments, results=REPLICATED)


def _haar_coefficients(solution: Solution) -> Array:
    return haar_coefficients(solution._grid, _at_all_nodes(solution))


def _at_all_nodes(solution: Solution) -> Array:
    grid = solution._grid
    return grid.with_walls(solution.u, solution._data) if grid.axes[0].spline else solution.u


def _interpolate(solution: Solution, point: list[Any]) -> tuple[Array, Array]:
    """The values, and for each coordinate of each point whether it is in range."""
    arrays = jnp.broadcast_arrays(*map(real, point))
    *positions, time = (array.ravel() for array in arrays)
    stencils, inside = [], []
    for axis, position in zip(solution._grid.axes, positions, strict=True):
        slack = 8 * epsilon() * (abs(axis.low) + abs(axis.high))
        inside.append((position >= axis.low - slack) & (position <= axis.high + slack))
        stencils.append(cubic_stencil(axis, jnp.where(inside[-1], position, axis.low)))
    if solution._mesh is None:
        order = jnp.argsort(solution.t)
        ordered = solution.t[order]
        nearest = order[jnp.searchsorted((ordered[1:] + ordered[:-1]) / 2, time)]
        inside.append(abs(solution.t[nearest] - time) <= 8 * epsilon() * time)
        stencils.insert(0, (nearest[:, None], _undifferentiable_one(time)[:, None]))
    else:
        inside.append(solution._mesh.contains(time))
        stencils.insert(0, solution._mesh.interpolation(jnp.where(inside[-1], time, 0)))
    indices, weights = [], real(1)
    for k, (index, weight) in enumerate(stencils):
        others = [1 + j for j in range(len(stencils)) if j != k]
        indices.append(jnp.expand_dims(index, others))
        weights = weights * jnp.expand_dims(weight, others)
    valid = jnp.stack(inside)
    terms = weights * _at_all_nodes(solution)[tuple(indices)]
    values = terms.sum(tuple(range(1, terms.ndim))) * jnp.where(valid.all(0), 1, jnp.nan)
    return values.reshape(arrays[0].shape), valid


@jax.custom_jvp
def _undifferentiable_one(time: Array) -> Array:
    """A saved time has no neighbours, so du/dt is unknown there: NaN, where zero would mislead."""
    return jnp.ones_like(time)


_undifferentiable_one.defjvps(lambda tangent, *_: tangent * jnp.nan)
