"""The cells of a finite-volume grid. An unknown is u itself, at a cell's centre."""

from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfrac._core.numerics import epsilon, leading, real
from jaxfrac._model.fields import Function, Table
from jaxfrac._model.geometry import Power
from jaxfrac._space.sampling import along, mean_power, take
from jaxfrac._space.tensor_mesh import TensorMesh

_Fields = TypeVar("_Fields")


class Cells(TensorMesh):
    """An `end` is 0 for the low wall and 1 for the high."""

    equal: bool = eqx.field(static=True)  # Whether the cells are known to have one width.

    @property
    def sizes(self) -> tuple[int, ...]:
        return self.counts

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
