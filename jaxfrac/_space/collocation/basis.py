"""The tensor product of one or two axes: u_ij = sum_kl X_ik Y_jl c_kl, for stencils X and Y."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxfrac._core.numerics import leading
from jaxfrac._space.interface import Data
from jaxfrac._space.sampling import along, take

from .axis import Axis


class TensorBasis(eqx.Module):
    """Its extended form is the unknowns with ghosts round them."""

    axes: tuple[Axis, ...]

    @property
    def rank(self) -> int:
        return len(self.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    @property
    def values_use_walls(self) -> bool:
        return bool(self.axes[0].mass)

    @property
    def dims(self) -> list[tuple[int, Axis]]:
        """Each axis with its array dimension, which also indexes any tuple over the axes."""
        return list(enumerate(self.axes, start=-self.rank))

    def spread(self, coordinates: Sequence[Array]) -> tuple[Array, ...]:
        """One vector for each axis, shaped to broadcast against the others."""
        return tuple(along(vector, axis, self.rank) for axis, vector in enumerate(coordinates))

    def points(self) -> tuple[Array, ...]:
        return self.spread([axis.points() for axis in self.axes])

    def wall_points(self, dim: int, side: int) -> tuple[Array, ...]:
        """The coordinates along one wall, its corners included."""
        return self.spread(
            [
                (axis.low, axis.high)[side][None] if other == dim else axis.nodes()
                for other, axis in self.dims
            ]
        )

    def restrict(self, values: Array) -> Array:
        """From the grid points, or one number, to the unknowns."""
        values = leading(values, self.rank)
        for dim, axis in self.dims:
            values = axis.restrict(values, dim)
        return values

    def _without_corners(self, data: Data) -> Data:
        if self.rank == 1:
            return data
        return tuple(
            None if walls is None else take(walls, 1, -1, other)
            for walls, other in zip(data, (-1, -2), strict=True)
        )

    def lift(self, data: Data) -> Data:
        """From boundary values at `wall_points` to the form that `extend` takes.

        In 2D that is their spline along the wall, so that each grid line meets its own two values.
        """
        if self.rank == 1:
            return data
        (x, y), (x_walls, y_walls) = self.axes, self._without_corners(data)
        return (
            None if x_walls is None else y.coefficients(x_walls, None, -1),
            None if y_walls is None else x.pad(x.coefficients(y_walls, None, -2), None, -2),
        )

    def extend(self, c: Array, lifted: Data | None = None) -> Array:
        for dim, axis in self.dims:
            c = axis.pad(c, lifted[dim] if lifted else None, dim)
        return c

    def _stencil(self, padded: Array, derivative: int, which: int | None) -> Array:
        for dim, axis in self.dims:
            padded = axis.stencil(padded, derivative if dim == which else 0, dim)
        return padded

    def values(self, padded: Array) -> Array:
        return self._stencil(padded, 0, None)

    def slope(self, padded: Array, dim: int) -> Array:
        return self._stencil(padded, 1, dim)

    def curvature(self, padded: Array, dim: int) -> Array:
        return self._stencil(padded, 2, dim)

    def laplacian(self, padded: Array) -> Array:
        first, *rest = (self.curvature(padded, dim) for dim, _ in self.dims)
        return sum(rest, first)

    def coefficients(self, values: Array, lifted: Data | None = None) -> Array:
        if self.values_use_walls and any(walls is not None for walls in lifted or ()):
            values -= self.values(self.extend(jnp.zeros_like(values), lifted))
        for dim, axis in self.dims:
            values = axis.coefficients(values, None, dim)
        return values

    def with_walls(self, values: Array, data: Data) -> Array:
        """From values at the unknowns' points to values at all nodes, with walls and corners."""
        # The first axis is extended before the corners exist.
        data = (self._without_corners(data)[0], *data[1:])
        for dim, axis in self.dims:
            values = axis.with_walls(values, data[dim], dim)
        return values
