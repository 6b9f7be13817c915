"""The result of a solve."""

import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NoReturn, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfrac._core.aliases import PyTree
from jaxfrac._core.arguments import as_array, is_traced
from jaxfrac._core.extras import require
from jaxfrac._core.numerics import real
from jaxfrac._core.status import describe
from jaxfrac._model.media import AXES
from jaxfrac._space.interface import Reader, Snapshot
from jaxfrac._stepping.interface import Trajectory

from . import reading
from .plot import plot_field
from .resolution import Saved, is_resolved

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import DataArray

Values = TypeVar("Values", Array, tuple[Array, ...])


class Solution(eqx.Module):
    """What `solve` returns: a pytree that can be read anywhere in the domain.

    Attributes:
        t: The saved times: every node of the mesh, or `save_at`. Under a transformation shapes are
            fixed, so `Adaptive` fills the rows beyond `steps` with its last time and value.
        x: The grid points along x. Finite differences include both ends; Haar and finite volumes
            have the cells' centres.
        y, z: The grid points along the other axes, or None.
        u: The values, of shape `(t, x[, y, z])`. All NaN if the solve failed.
        status: An integer, 0 for success. `message` puts it in words.
        steps: The number of steps taken.
        error: With `estimate_error=True`, the size of the error of each entry of `u`; else None.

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
    _walls: PyTree  # What the space keeps of its walls at each saved time; see `Snapshot`.
    _reader: Reader
    _trajectory: Trajectory
    z: Array | None
    steps: Array
    error: Array | None = None
    _has_save_at: bool = eqx.field(static=True, default=False)

    @property
    def ok(self) -> Array:
        """Whether the solve succeeded."""
        return self.status == 0

    @property
    def resolved(self) -> Array:
        """Whether the grid resolves u at the times in `save_at`, or without those at the end.

        It is False where u changes so sharply that it, or its flux, may be off by 5% or more of its
        variation. That is judged from the saved values, with no second solve, and says nothing of
        the steps. It works under `jit` and `vmap`; outside them, `solve` also warns.

        >>> heated = Problem((0, 1), 1.0, boundary=Dirichlet(1.0))
        >>> check = jax.jit(lambda t: solve(heated, Adaptive(t), FiniteVolume(50)).resolved)
        >>> bool(check(0.1)), bool(check(1e-5))
        (True, False)
        """
        if self.status.ndim:
            return jax.vmap(lambda member: member.resolved)(self)
        return is_resolved(*self._to_judge)

    @property
    def message(self) -> str:
        """The status in words; for a batch, that of its first failure. Not for traced values."""
        status, times = np.ravel(self.status), np.ravel(self._failure_time)
        first = np.argmax(status != 0)
        return describe(int(status[first]), float(times[first]))

    @property
    def domain(self) -> Array:
        """The `(low, high)` of each axis, of shape `(dimensions, 2)`."""
        return self._reader.domain

    def __call__(self, *point: ArrayLike) -> Array:
        """u at `(x[, y, z], t)`, which broadcast together.

        Interpolation keeps the order of the methods in space and in time. After `save_at`, t must
        be one of the saved times. A point out of range raises, or under a transformation gives NaN.
        """
        return self._read(reading.read_value, "solution", (*self._axes, "t"), point)

    def flux(self, *point: ArrayLike) -> Any:
        """`J = q u - p grad u` at `(x[, y, z], t)`: an array in 1D, and else one for each axis.

        >>> walls = Dirichlet(lambda x, t: x)
        >>> slab = Problem((0, 1), 1.0, diffusion=2.0, initial=lambda x: x, boundary=walls)
        >>> print(f"{solve(slab, Graded(1.0, 4), FiniteDifference(8)).flux(0.0, 1.0):.3f}")
        -2.000
        """
        flux = self._read(reading.read_flux, "solution.flux", (*self._axes, "t"), point)
        return flux if len(flux) > 1 else flux[0]

    def integral(self, t: ArrayLike) -> Array:
        """The integral of u over the volume, shaped like `t`.

        The volume element is `2 pi r dr` in a cylinder, and `4 pi r**2 dr` in a sphere. For a
        dimension n it is `2 pi**(n/2) / Gamma(n/2) r**(n-1) dr`. On an infinite domain, the
        integral is infinite unless u vanishes far away.
        """
        return self._read(reading.read_integral, "solution.integral", ("t",), (t,))

    def haar_coefficients(self) -> Array:
        """The paper's unknowns D at each saved time, shaped like `u`.

        They are the Haar coefficients of `u_xx` in 1D and of `u_xxyy` in 2D. Along each axis come
        the constant and then the wavelets, of height one, from coarse to fine and left to right.
        """
        self._require_single()
        saved = Snapshot(self.u, self._walls)
        result = reading.on_devices(reading.read_haar_coefficients, self._reader, saved)
        if result is None:
            raise ValueError("haar_coefficients needs a solution computed with space=Haar(points)")
        return result

    def plot(
        self,
        t: ArrayLike | None = None,
        ax: "Axes | None" = None,
        *,
        x: ArrayLike | None = None,
        y: ArrayLike | None = None,
        z: ArrayLike | None = None,
    ) -> "Axes":
        """Draw profiles along one axis or a colour map over two, and return the axes.

        It needs the extra `plot`.

        Args:
            t: The times to show. The default is a spread of times for profiles, and else the last.
            ax: Matplotlib axes to draw on; by default, those of a new figure.
            x, y, z: Coordinates to hold fixed, for a slice. In 3D the default is the middle of z.
        """
        self._require_single()
        nodes = dict(zip(self._axes, map(np.asarray, self._reader.nodes()), strict=True))
        given = zip(AXES, (x, y, z), strict=True)
        held = {name: float(as_array(name, at)) for name, at in given if at is not None}
        if not held and "z" in nodes:
            held = {"z": (nodes["z"][0] + nodes["z"][-1]) / 2}
        if not held.keys() < nodes.keys():
            raise ValueError(f"a slice may hold some of {list(nodes)} fixed, not {list(held)}")
        free = {name: along for name, along in nodes.items() if name not in held}
        times = self._times_to_plot(len(free)) if t is None else np.atleast_1d(as_array("t", t))
        when, *where = np.ix_(times, *free.values())
        point = held | dict(zip(free, where, strict=True))
        values = np.asarray(self(*(point[name] for name in nodes), when))
        return plot_field(times, free, held, values, ax)

    def to_xarray(self) -> "DataArray":
        """`u` with the coordinates `t` and `x[, y, z]`. Needs the extra `data`."""
        self._require_single()
        coordinates = {name: np.array(getattr(self, name)) for name in ("t", *self._axes)}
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

    @property
    def _axes(self) -> tuple[str, ...]:
        return tuple(name for name in AXES if getattr(self, name) is not None)

    @property
    def _to_judge(self) -> tuple[Saved, bool]:
        """What was saved, and whether the user asked for each of its times."""
        points = [getattr(self, name) for name in self._axes]
        saved = Saved(self._reader, points, self.t, Snapshot(self.u, self._walls))
        return saved, self._has_save_at or not self._trajectory.is_continuous

    @property
    def _grid(self) -> tuple[Array, ...]:
        """The `(x[, y, z], t)` of the entries of `u`, as arrays that broadcast to its shape."""
        t, *point = jnp.ix_(self.t, *(getattr(self, name) for name in self._axes))
        return *point, t

    def _read(
        self,
        read: Callable[..., tuple[Values, Array]],
        usage: str,
        names: Sequence[str],
        point: Sequence[ArrayLike],
    ) -> Values:
        """Call a function of `reading` at a point with these coordinates, or refuse the point."""
        self._require_single()
        if len(point) != len(names):
            raise TypeError(f"call this as {usage}({', '.join(names)})")
        arrays = [as_array(name, value) for name, value in zip(names, point, strict=True)]
        rows = self._trajectory.rows(Snapshot(self.u, self._walls))
        data = reading.SolutionData(self._reader, self._trajectory, rows)
        values, inside = reading.on_devices(read, data, arrays)
        if not is_traced(inside) and not np.asarray(inside).all():
            axis, place = np.argwhere(~np.asarray(inside))[0]
            value = np.broadcast_arrays(*arrays)[axis].flat[place]
            raise ValueError(f"{names[axis]} = {value:g} {self._out_of_range(names[axis], value)}")
        return values

    def _times_to_plot(self, axes: int) -> np.ndarray:
        saved = np.sort(self.t)
        if axes > 1:
            return saved[-1:]
        if self._trajectory.is_continuous:
            spread = saved[-1] * np.array([0, 0.001, 0.01, 0.1, 0.3, 1])
            return spread[np.asarray(self._trajectory.stencil(real(spread))[1])]
        return saved[np.unique(np.linspace(0, len(saved) - 1, 6).round().astype(int))]

    def _require_single(self) -> None:
        if self.status.ndim:
            raise ValueError(
                "this Solution holds a batch. Use it inside jax.vmap, or pick one member with "
                "jax.tree.map(lambda leaf: leaf[i], solution)."
            )

    def _out_of_range(self, name: str, value: float) -> str:
        if name != "t":
            low, high = self.domain[AXES.index(name)]
            return f"lies outside the domain [{low:g}, {high:g}]"
        if not self._trajectory.is_continuous:
            return "was not saved; add it to save_at, or solve without save_at"
        if 0 < value < self.t.max():
            return "follows the start or a jump by less than Laplace's t_first; lower t_first"
        return f"lies outside the solved times [0, {self.t.max():g}]; check t_end"


class SystemSolution(eqx.Module):
    """A `Solution` for each member by name, and the `t`, `steps` and status that they share."""

    _members: dict[str, Solution]

    def __getitem__(self, name: str) -> Solution:
        if name not in self._members:
            raise KeyError(f"there is no member {name!r}; the members are {list(self._members)}")
        return self._members[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._members)

    def __len__(self) -> int:
        return len(self._members)

    def keys(self) -> list[str]:
        return list(self._members)

    @property
    def resolved(self) -> Array:
        """Whether the grid resolves every member."""
        return functools.reduce(operator.and_, (own.resolved for own in self._members.values()))

    def __call__(self, *point: ArrayLike) -> NoReturn:
        raise TypeError(f"pick a member of the system first, as solution[{next(iter(self))!r}]")

    def __getattr__(self, name: str) -> Any:
        if name in ("t", "x", "y", "z", "steps", "ok", "status", "message", "domain"):
            return getattr(self[next(iter(self))], name)
        raise AttributeError(f'a system has no {name}; pick a member first, as solution["name"]')

    def __repr__(self) -> str:
        return repr(self._members)
