"""The cells of a finite-volume grid. An unknown is u itself, at a cell's centre.

A wall with storage adds a reservoir: one more unknown, which sits on the wall and is no part of the
medium.
"""

from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfrac._core.numerics import epsilon, leading, real
from jaxfrac._model.fields import Function, Table
from jaxfrac._model.geometry import Geometry, Power
from jaxfrac._space.interface import Data
from jaxfrac._space.sampling import along, mean_power, take

_Fields = TypeVar("_Fields")


class Extended(NamedTuple):
    """The unknowns with the walls' data, which is what the operator acts on."""

    c: Array
    data: Data | None


class Cells(eqx.Module):
    """Tuples have an entry for each axis. An `end` is 0 for the low wall and 1 for the high."""

    edges: tuple[Array, ...]
    periodic: tuple[bool, ...] = eqx.field(static=True)
    reservoirs: tuple[tuple[bool, bool], ...] = eqx.field(static=True)  # Whether each wall has one.
    geometry: Geometry
    reaches_axis: bool = eqx.field(static=True)  # Whether a radius starts at 0.
    equal: bool = eqx.field(static=True)  # Whether the cells are known to have one width.

    @property
    def rank(self) -> int:
        return len(self.edges)

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(edges.shape[-1] - 1 for edges in self.edges)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(n + sum(ends) for n, ends in zip(self.counts, self.reservoirs, strict=True))

    @property
    def values_use_walls(self) -> bool:
        return False

    def power(self, axis: int) -> Power:
        """Areas across this axis grow as r**power."""
        return self.geometry.along(axis).power

    def is_radial(self, axis: int) -> bool:
        return self.geometry.along(axis).is_radial

    def area(self, axis: int, place: Array) -> Array:
        return self.geometry.relative_area(place) if self.is_radial(axis) else real(1)

    def centres(self, axis: int) -> Array:
        return (self.edges[axis][:-1] + self.edges[axis][1:]) / 2

    def nodes(self, axis: int) -> Array:
        """The centres and both walls. Face k lies between nodes k and k + 1."""
        return jnp.concatenate([self.edges[axis][:1], self.centres(axis), self.edges[axis][-1:]])

    def rounding_at_wall(self, axis: int, end: int) -> Array:
        """The distance from a wall within which rounding cannot tell a place from the wall."""
        edges = lax.stop_gradient(self.edges[axis])
        return 4 * epsilon() * (abs(edges[-end]) + jnp.diff(edges)[-end])

    def beside_wall(self, axis: int, end: int, side: Array) -> Array:
        """The place just outside a wall for a `side` of 1, and just inside it for -1."""
        return self.edges[axis][-end] + (side if end else -side) * self.rounding_at_wall(axis, end)

    def volumes(self, axis: int) -> Array:
        """One axis's factor in the cells' volumes, without the 2 pi or 4 pi of a round shape."""
        low, high = self.edges[axis][:-1], self.edges[axis][1:]
        return along((high - low) * mean_power(low, high, self.power(axis)), axis, self.rank)

    def points(self) -> tuple[Array, ...]:
        return tuple(
            along(self.nodes(axis)[1 - low : count + 1 + high], axis, self.rank)
            for axis, (count, (low, high)) in enumerate(
                zip(self.counts, self.reservoirs, strict=True)
            )
        )

    def lift(self, data: Data) -> Data:
        return data

    def extend(self, c: Array, lifted: Data | None = None) -> Extended:
        return Extended(c, lifted)

    def values(self, extended: Extended) -> Array:
        return extended.c

    def coefficients(self, values: Array, lifted: Data | None = None) -> Array:
        return values

    def with_reservoirs(
        self, array: Array, but: int | None = None, mode: str = "constant"
    ) -> Array:
        """An array on the cells, padded for the reservoirs of every axis `but` one."""
        for axis, ends in enumerate(self.reservoirs):
            if any(ends) and axis != but:
                array = self.pad(self.spanning(array, axis), axis, *ends, mode=mode)
        return array

    def without_reservoirs(self, array: Array, but: int | None = None) -> Array:
        for axis, (low, high) in enumerate(self.reservoirs):
            if (low or high) and axis != but:
                array = take(array, int(low), low + self.counts[axis], axis - self.rank)
        return array

    def spanning(self, array: Array, axis: int) -> Array:
        """With an entry for every cell along an axis."""
        array = leading(array, max(array.ndim, self.rank))
        shape = list(array.shape)
        shape[axis - self.rank] = self.counts[axis]
        return jnp.broadcast_to(array, shape)

    def pad(self, array: Array, axis: int, low: int, high: int, mode: str = "constant") -> Array:
        widths = [(0, 0)] * array.ndim
        widths[axis - self.rank] = (int(low), int(high))
        return jnp.pad(array, widths, mode)

    def outermost(self, array: Array, axis: int, end: int) -> Array:
        """The first or the last layer along an axis."""
        return take(array, -end, None if end else 1, axis - self.rank)

    def as_functions(self, fields: _Fields) -> _Fields:
        """A pytree of fields, with its arrays on the grid made constant in each cell."""
        return jax.tree.map(
            lambda node: (
                CellValues(real(node.values), self.edges)
                if isinstance(node, Table) and node.reads(0)
                else node
            ),
            fields,
            is_leaf=lambda node: isinstance(node, Table),
        )


class CellValues(Function):
    """An array on the grid, as a function that is constant in each cell."""

    values: Array
    edges: tuple[Array, ...]

    def reads(self, argument: int) -> bool:
        return 0 <= argument < len(self.edges)

    def __call__(self, *arguments: Array) -> Array:
        rank = max(map(jnp.ndim, arguments))
        pairs = zip(self.edges, arguments, strict=False)
        return self.values[tuple(leading(interval(edges, at), rank) for edges, at in pairs)]


def interval(nodes: Array, place: Array) -> Array:
    """The index of the interval that holds each place."""
    return jnp.searchsorted(nodes[1:-1], place, side="right")
