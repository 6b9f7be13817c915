"""Reading a collocated solution, by cubic interpolation."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfrac._core.aliases import ArrayLeaf
from jaxfrac._core.numerics import real
from jaxfrac._model.fields import Function, Medium
from jaxfrac._model.geometry import Geometry
from jaxfrac._space.interface import LinearMap, LineErrors, Snapshot, Stencil
from jaxfrac._space.roughness import between_walls, errors_from_surplus
from jaxfrac._space.sampling import gather, volume_integral

from .basis import TensorBasis
from .interpolation import cubic_stencil

# Values at the unknowns' points, unless it depends on time or on u. None is zero.
Coefficient = Array | Function | Medium | None


class NodalReader(eqx.Module):
    """For snapshots that hold u at every node."""

    basis: TensorBasis
    diffusion: tuple[Coefficient, ...]
    velocity: tuple[Coefficient, ...]

    @property
    def domain(self) -> Array:
        return jnp.stack([jnp.stack([axis.low, axis.high], -1) for axis in self.basis.axes], -2)

    def grid_points(self) -> list[Array]:
        return [axis.grid_points() for axis in self.basis.axes]

    def nodes(self) -> list[Array]:
        return [axis.nodes() for axis in self.basis.axes]

    def at_nodes(self, rows: Snapshot) -> tuple[Array, list[np.ndarray]]:
        """The values to interpolate, and their places along each axis."""
        return rows.u, [axis.places for axis in self.basis.axes]

    def _stencils(self, places: Sequence[np.ndarray], position: Sequence[Array]) -> list[Stencil]:
        return [
            cubic_stencil(nodes, (at - axis.low) / axis.spacing)
            for axis, nodes, at in zip(self.basis.axes, places, position, strict=True)
        ]

    def interpolate(
        self, rows: Snapshot, in_time: Stencil, position: Sequence[Array], time: Array
    ) -> Array:
        values, places = self.at_nodes(rows)
        return gather(values, [in_time, *self._stencils(places, position)])

    def flux(
        self, rows: Snapshot, in_time: Stencil, position: Sequence[Array], time: Array
    ) -> tuple[Array, ...]:
        u, slope = jax.linearize(lambda *at: self.interpolate(rows, in_time, at, time), *position)

        def read(field: Coefficient) -> Array:
            if isinstance(field, Medium):
                return field.function(*position, u, time)
            if isinstance(field, Function):
                return field(*position, time)
            if field is None:
                return real(0)
            pairs = zip(self.basis.axes, field.shape, strict=True)
            places = [axis.places[axis.unknowns][:size] for axis, size in pairs]
            return gather(field, self._stencils(places, position))

        return tuple(
            read(self.velocity[k]) * u
            - read(self.diffusion[k % len(self.diffusion)])
            * slope(*(jnp.full_like(at, j == k) for j, at in enumerate(position)))
            for k in range(len(position))
        )

    def integral(self, u: Array, in_time: LinearMap) -> Array:
        """Each grid point stands for all that is nearest to it."""
        axes = self.basis.axes
        edges = [
            axis.at_places(np.r_[0, (axis.places[1:] + axis.places[:-1]) / 2, axis.cells])
            for axis in axes
        ]
        return in_time(volume_integral(u, edges, Geometry.of_power(axes[0].radial_power)))

    def haar_coefficients(self, rows: Snapshot) -> Array | None:
        return None

    def near_far_walls(self, u: ArrayLeaf, axis: int) -> list[tuple[ArrayLeaf, ArrayLeaf]]:
        return []

    @property
    def follows_medium(self) -> bool:
        return False

    def errors(self, rows: Snapshot, axis: int, times: ArrayLeaf | None = None) -> LineErrors:
        xp, line = rows.u.__array_namespace__(), self.basis.axes[axis]
        u, places = xp.moveaxis(rows.u, axis + 1, -1), line.places
        moves = any(p is not None for p in (*self.diffusion, self.velocity[axis]))
        if moves and line.walls and places[0] > 0:
            u, places = between_walls(u, self._near_walls(u, rows, axis)), line.node_places
        errors = errors_from_surplus(u, xp.asarray(moves / np.diff(places), u.dtype))
        fractions = xp.asarray(places[1:-1] / line.cells, u.dtype)
        low, high = xp.asarray(line.low), xp.asarray(line.high)
        # At fourth order, the same error comes with about twice the surplus.
        return LineErrors(u, errors * (2 / line.order), low + (high - low) * fractions)

    def _near_walls(self, u: ArrayLeaf, rows: Snapshot, axis: int) -> ArrayLeaf:
        """(..., 2): u on walls that lie half a cell beyond the points, to second order.

        It is the mean of the outermost value and its ghost. `rows.walls` holds the walls' data.
        """
        xp, values = u.__array_namespace__(), []
        data = rows.walls[axis]
        data = xp.zeros(2, u.dtype) if data is None else xp.moveaxis(data, axis + 1, -1)
        if data.ndim == 3 and data.shape[1] > u.shape[1]:  # Without the corners.
            data = data[:, 1:-1]
        for end, wall in enumerate(self.basis.axes[axis].walls or ()):
            inwards, weights = u[..., ::-1] if end else u, xp.asarray(wall.weights)[0]
            ghost = sum(weight * inwards[..., k] for k, weight in enumerate(weights))
            values.append(
                (inwards[..., 0] + ghost + xp.asarray(wall.gains)[0] * data[..., end]) / 2
            )
        return xp.stack(values, -1)
