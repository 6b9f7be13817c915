"""The product of one or two axes."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxfrac._core.numerics import leading, trailing
from jaxfrac._space.haar.space import Haar, Space, cells

from .axis import Axis, take
from .walls import Balance, difference_wall, spline_wall

# For each axis, the data of its two walls along that axis, or None if both are zero.
Data = tuple[Array | None, ...]


class Grid(eqx.Module):
    """Fields on it have one trailing array axis for each of `axes`, and any number before."""

    axes: tuple[Axis, ...]

    @staticmethod
    def build(
        space: Space,
        domain: Array,
        balances: Sequence[tuple[Balance, Balance] | None],
        mirrors: Sequence[bool],
    ) -> "Grid":
        """Balances of None make an axis periodic. `mirrors`: u is even about its no-flux walls."""
        spline = isinstance(space, Haar)
        order = space.order if isinstance(space, Haar) else 2
        axes = []
        for (low, high), count, pair, mirror in zip(
            domain, cells(space, len(domain)), balances, mirrors, strict=True
        ):
            spacing = (high - low) / count
            walls = basic = None
            if pair and spline:
                walls = tuple(
                    spline_wall(one, spacing, order, mirror and one.a is None) for one in pair
                )
                basic = tuple(spline_wall(one, spacing, 2) for one in pair)
            elif pair:
                walls = basic = tuple(difference_wall(one, spacing) for one in pair)
            axes.append(Axis(low, high, walls, basic, count, spline, order))  # type: ignore[arg-type]
        return Grid(tuple(axes))

    @property
    def rank(self) -> int:
        return len(self.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the unknowns."""
        return tuple(axis.size for axis in self.axes)

    @property
    def stiffness(self) -> Array:
        """About the largest eigenvalue of minus the Laplacian."""
        return jnp.stack([(8 if axis.spline else 4) / axis.spacing**2 for axis in self.axes]).sum()

    @property
    def along(self) -> list[tuple[int, Axis]]:
        """Each axis with its array dimension, which also indexes any tuple over the axes."""
        return list(enumerate(self.axes, start=-self.rank))

    def spread(self, coordinates: Sequence[Array]) -> tuple[Array, ...]:
        """One vector for each axis, shaped to broadcast against the others."""
        pairs = zip(self.along, coordinates, strict=True)
        return tuple(leading(trailing(vector, -1 - dim), self.rank) for (dim, _), vector in pairs)

    def points(self) -> tuple[Array, ...]:
        """The coordinates of the unknowns."""
        return self.spread([axis.restrict(axis.grid_points(), -1) for axis in self.axes])

    def wall_points(self, dim: int, side: int) -> tuple[Array, ...]:
        """The coordinates along one wall, its corners included."""
        return self.spread(
            [
                (axis.low, axis.high)[side][None] if other == dim else axis.nodes()
                for other, axis in self.along
            ]
        )

    def restrict(self, values: Array) -> Array:
        """From the grid points, or one number, to the unknowns."""
        values = leading(values, self.rank)
        for dim, axis in self.along:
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
        """From boundary values at `wall_points` to the form that `pad` takes.

        In 2D that is their spline along the wall, so that each grid line meets its own two values.
        """
        if self.rank == 1:
            return data
        (x, y), (x_walls, y_walls) = self.axes, self._without_corners(data)
        return (
            None if x_walls is None else y.coefficients(x_walls, None, -1),
            None if y_walls is None else x.pad(x.coefficients(y_walls, None, -2), None, -2),
        )

    def pad(self, c: Array, lifted: Data | None = None) -> Array:
        for dim, axis in self.along:
            c = axis.pad(c, lifted[dim] if lifted else None, dim)
        return c

    def _stencil(self, padded: Array, derivative: int, along: int | None) -> Array:
        for dim, axis in self.along:
            padded = axis.stencil(padded, derivative if dim == along else 0, dim)
        return padded

    def values(self, padded: Array) -> Array:
        return self._stencil(padded, 0, None)

    def slope(self, padded: Array, dim: int) -> Array:
        return self._stencil(padded, 1, dim)

    def laplacian(self, padded: Array) -> Array:
        first, *rest = (self._stencil(padded, 2, dim) for dim, _ in self.along)
        return sum(rest, first)

    def coefficients(self, values: Array, lifted: Data) -> Array:
        """The unknowns that take `values` at their points, given the boundary data."""
        if any(walls is not None for walls in lifted):
            values -= self.values(self.pad(jnp.zeros_like(values), lifted))
        for dim, axis in self.along:
            values = axis.coefficients(values, None, dim)
        return values

    def with_walls(self, values: Array, data: Data) -> Array:
        """From values at the unknowns' points to values at all nodes, with walls and corners."""
        # The first axis is extended before the corners exist.
        data = (self._without_corners(data)[0], *data[1:])
        for dim, axis in self.along:
            values = axis.with_walls(values, data[dim], dim)
        return values
