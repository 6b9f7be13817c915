"""The elements of a grid. An unknown is u itself, at a Gauss node of one element.

Arrays come in two layouts. On the grid, they have a trailing axis for each axis of the domain. On
the lines of one axis, that axis is moved to the end and split in two: (..., elements, nodes).
Either way a coefficient has length one where it does not vary.

Lines leave out the reservoirs of walls with storage.
"""

import functools
from collections.abc import Callable, Sequence
from typing import ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfrac._core.numerics import epsilon, leading, ratio, real
from jaxfrac._model.geometry import EndFlags
from jaxfrac._space.sampling import along, take
from jaxfrac._space.tensor_mesh import TensorMesh

from .axis_element import AxisElement
from .reference import Reference, reference

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def broadcasting(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Let arrays of different ranks broadcast, even if the user has told JAX to refuse that."""

    @functools.wraps(function)
    def wrapped(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        with jax.numpy_rank_promotion("allow"):
            return function(*arguments, **options)

    return wrapped


class ElementMesh(TensorMesh):
    degree: int = eqx.field(static=True)
    far_walls: EndFlags = eqx.field(static=True)  # Those that stand for an infinite end.

    @property
    def element(self) -> Reference:
        return reference(self.degree)

    @property
    def sizes(self) -> tuple[int, ...]:
        """The numbers of nodes."""
        return tuple(count * (self.degree + 1) for count in self.counts)

    def area(self, axis: int, place: Array) -> Array | None:
        """Of the surface across an axis, or None for one. All geometry comes from here."""
        if not self.geometry.along(axis).is_radial:
            return None
        return self.geometry.unit_area * self.geometry.relative_area(place)

    @property
    def axis_element(self) -> AxisElement | None:
        """The first element, if it needs a rule of its own. The mesh then has one axis."""
        if self.geometry.is_named or not self.reaches_axis:
            return None
        return AxisElement.of(self.element, real(self.geometry.power))

    def areas(self, axis: int, fractions: np.ndarray) -> Array | None:
        """(elements, fractions): the areas that are interpolated together with a flux."""
        areas = self.area(axis, self.places(axis, fractions))
        if areas is None or not (first := self.axis_element):
            return areas
        return areas.at[0].set(self._first_area * first.areas(fractions))

    @property
    def _first_area(self) -> Array:
        """At the outer end of the first element."""
        return self.geometry.unit_area * self.geometry.relative_area(self.edges[0][1])

    @property
    def domain(self) -> Array:
        """(..., axes, 2): the ends of each axis, which are infinite at far walls."""
        walls = jnp.stack([both_ends(edges) for edges in self.edges], -2)
        if not any(map(any, self.far_walls)):
            return walls
        is_far = leading(np.array(self.far_walls), walls.ndim)
        return jnp.where(is_far, leading(real([-np.inf, np.inf]), walls.ndim), walls)

    def along_axis(self, axis: int) -> "ElementMesh":
        """That axis alone."""
        kept = slice(axis, axis + 1)
        return ElementMesh(
            edges=self.edges[kept],
            periodic=self.periodic[kept],
            reservoirs=self.reservoirs[kept],
            geometry=self.geometry.along(axis),
            reaches_axis=self.reaches_axis and not axis,
            degree=self.degree,
            far_walls=self.far_walls[kept],
        )

    def widths(self, axis: int) -> Array:
        """(elements, 1)"""
        return (self.edges[axis][1:] - self.edges[axis][:-1])[:, None]

    def places(self, axis: int, fractions: np.ndarray) -> Array:
        """(elements, fractions)"""
        return self.edges[axis][:-1, None] + self.widths(axis) * real(fractions[None])

    def nodes(self, axis: int) -> Array:
        return self.places(axis, self.element.nodes).ravel()

    def volumes(self, axis: int) -> Array:
        """The quadrature weight of each node."""
        lengths = self.widths(axis) * real(self.element.weights[None])
        areas = self.areas(axis, self.element.nodes)
        volumes = lengths if areas is None else lengths * areas
        if first := self.axis_element:
            volumes = volumes.at[0].set(self._first_area * self.edges[0][1] * first.volumes())
        return volumes.ravel()

    def density(self, axis: int, masses: Array) -> Array:
        """From masses at the nodes to a density there. Both are (elements, nodes)."""
        density = masses * ratio(real(1), self.volumes(axis).reshape(masses.shape))
        if not (first := self.axis_element):
            return density
        volume = self._first_area * self.edges[0][1]
        return density.at[0].set(ratio(first.density(masses[0]), volume))

    def locate(self, axis: int, place: Array) -> tuple[Array, Array]:
        """The element that holds each place, and the fraction of its width. An edge looks up.

        A place beyond a far wall counts as on it.
        """
        edges = self.edges[axis]
        if any(self.far_walls[axis]):
            place = jnp.where(place < edges[0], edges[0], place)
            place = jnp.where(place > edges[-1], edges[-1], place)
        method = "compare_all" if len(edges) <= 64 else "scan"
        index = jnp.searchsorted(edges[1:-1], place, side="right", method=method)
        low = edges[index]
        return index, (place - low) / (edges[index + 1] - low)

    def rounding_at_walls(self, axis: int) -> Array:
        """(2,): the distances within which rounding cannot tell a place from each wall."""
        sizes = abs(both_ends(self.edges[axis])) + both_ends(self.widths(axis)[:, 0])
        return lax.stop_gradient(4 * epsilon() * sizes)

    def inside(self, place: Array, fraction: Array, width: Array) -> Array:
        """Moved off its element's ends by rounding, so that a layer is read on its own side."""
        margin = jnp.minimum(16 * epsilon() * (abs(place) / width + 1), self.element.nodes[0])
        return place + lax.stop_gradient(
            width * (jnp.clip(fraction, margin, 1 - margin) - fraction)
        )

    def points(self) -> tuple[Array, ...]:
        points = []
        for axis, (low, high) in enumerate(self.reservoirs):
            edges, line = self.edges[axis], self.nodes(axis)
            if low or high:
                line = jnp.concatenate([edges[: int(low)], line, edges[len(edges) - high :]])
            points.append(along(line, axis, self.rank))
        return tuple(points)

    # Between the layouts.

    def to_lines(self, array: Array, axis: int) -> Array:
        """From the grid, without reservoirs. The data of two walls become (..., 1, 2)."""
        array = jnp.moveaxis(leading(array, max(array.ndim, self.rank)), axis - self.rank, -1)
        count = self.counts[axis] if array.shape[-1] == self.sizes[axis] else 1
        return array.reshape(*array.shape[:-1], count, -1)

    def to_grid(self, array: Array, axis: int) -> Array:
        array = leading(array, max(array.ndim, self.rank + 1))
        return jnp.moveaxis(array.reshape(*array.shape[:-2], -1), -1, axis - self.rank)

    def line_coordinates(self, axis: int) -> list[Array]:
        """The coordinates of the nodes, on the lines of one axis."""
        return [
            self.to_lines(along(self.nodes(other), other, self.rank), axis)
            for other in range(self.rank)
        ]

    def in_reservoirs(self, array: Array, axis: int) -> Array:
        """The outermost two layers of the grid, as (..., 1, 2) on the lines of an axis."""
        array = jnp.moveaxis(self.without_reservoirs(array, but=axis), axis - self.rank, -1)
        return jnp.stack([array[..., :1], array[..., -1:]], -1)

    def joined(self, on_nodes: Array, on_walls: Array | None, axis: int) -> Array:
        """Lines, and (..., 1, 2) values for their reservoirs if they have any, on the grid."""
        array, (low, high) = self.to_grid(on_nodes, axis), self.reservoirs[axis]
        if on_walls is None or not (low or high):
            return array
        walls, dim = jnp.broadcast_to(on_walls, (*on_nodes.shape[:-2], 1, 2)), axis - self.rank
        walls = self.to_grid(walls, axis)
        return jnp.concatenate(
            [take(walls, 0, int(low), dim), array, take(walls, 2 - high, 2, dim)], dim
        )


def both_ends(array: Array) -> Array:
    """The first and last entries along the last axis, which stays if it has length one."""
    return lax.slice_in_dim(array, 0, None, max(array.shape[-1] - 1, 1), array.ndim - 1)


def pair(parts: Sequence[Array]) -> Array:
    """Two arrays of shape (..., 1), for the low and the high end, as one of shape (..., 2)."""
    return jnp.concatenate(jnp.broadcast_arrays(*parts), -1)
