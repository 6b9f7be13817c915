"""What finite volumes and spectral elements share: unknowns that are u itself, on a tensor mesh.

A wall with storage adds a reservoir: one more unknown along that axis, which is u on the wall and
is no part of the medium.
"""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxfrac._core.numerics import leading
from jaxfrac._model.geometry import EndFlags, Geometry

from .interface import Data
from .sampling import take


class WithWalls(NamedTuple):
    """The unknowns with the walls' data, which is what an operator acts on."""

    c: Array
    data: Data | None


class TensorMesh(eqx.Module):
    """Tuples have an entry for each axis. With `points`, it is a `Basis`."""

    edges: tuple[Array, ...]
    periodic: tuple[bool, ...] = eqx.field(static=True)
    reservoirs: EndFlags = eqx.field(static=True)  # Whether each wall has one.
    geometry: Geometry
    reaches_axis: bool = eqx.field(static=True)  # Whether a radius starts at 0.

    @property
    def rank(self) -> int:
        return len(self.edges)

    @property
    def counts(self) -> tuple[int, ...]:
        """Of the intervals between the edges."""
        return tuple(edges.shape[-1] - 1 for edges in self.edges)

    @property
    @abc.abstractmethod
    def sizes(self) -> tuple[int, ...]:
        """The numbers of unknowns in the medium."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(n + sum(ends) for n, ends in zip(self.sizes, self.reservoirs, strict=True))

    @property
    def values_use_walls(self) -> bool:
        return False

    def lift(self, data: Data) -> Data:
        return data

    def extend(self, c: Array, lifted: Data | None = None) -> WithWalls:
        return WithWalls(c, lifted)

    def values(self, extended: WithWalls) -> Array:
        return extended.c

    def coefficients(self, values: Array, lifted: Data | None = None) -> Array:
        return values

    def with_reservoirs(
        self, array: Array, but: int | None = None, mode: str = "constant"
    ) -> Array:
        """An array on the medium, padded for the reservoirs of every axis `but` one."""
        for axis, ends in enumerate(self.reservoirs):
            if any(ends) and axis != but:
                array = self.pad(self.spanning(array, axis), axis, *ends, mode=mode)
        return array

    def without_reservoirs(self, array: Array, but: int | None = None) -> Array:
        for axis, (low, high) in enumerate(self.reservoirs):
            if (low or high) and axis != but and array.shape[axis - self.rank] > 1:
                array = take(array, int(low), low + self.sizes[axis], axis - self.rank)
        return array

    def spanning(self, array: Array, axis: int) -> Array:
        """With an entry for every unknown of the medium along an axis."""
        array = leading(array, max(array.ndim, self.rank))
        shape = list(array.shape)
        shape[axis - self.rank] = self.sizes[axis]
        return jnp.broadcast_to(array, shape)

    def pad(self, array: Array, axis: int, low: int, high: int, mode: str = "constant") -> Array:
        widths = [(0, 0)] * array.ndim
        widths[axis - self.rank] = (int(low), int(high))
        return jnp.pad(array, widths, mode)
