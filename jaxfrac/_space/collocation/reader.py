"""Reading a collocated solution, by cubic interpolation."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfrac._core.numerics import real
from jaxfrac._model.fields import Function, Medium
from jaxfrac._model.geometry import Geometry
from jaxfrac._space.interface import Snapshot, Stencil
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

    def integral(self, u: Array) -> Array:
        """Each grid point stands for all that is nearest to it."""
        axes = self.basis.axes
        edges = [
            axis.at_places(np.r_[0, (axis.places[1:] + axis.places[:-1]) / 2, axis.cells])
            for axis in axes
        ]
        return volume_integral(u, edges, Geometry.of_power(axes[0].radial_power))

    def haar_coefficients(self, rows: Snapshot) -> Array | None:
        return None
