"""One axis of a uniform grid: its unknowns c, and the stencils that give u, u' and u'' from them.

With the spacing h and the second difference d2 c_i = c_{i+1} - 2 c_i + c_{i-1},

    u = (1 + mass d2) c,    u' = (c_{i+1} - c_{i-1}) / 2h,    u'' = d2 c / h**2,

where the mass is 0 for finite differences and 1/8 for quadratic B-splines. At fourth order, u' is
multiplied by 1 - d2/24 and u'' by 1 + d2/24. Along a radius, the Laplacian is u'' + m u' / r.

Methods act along `dim`, which counts from the end, so that time can lead.
"""

import abc

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfrac._core.numerics import leading, real, trailing
from jaxfrac._space.linear.tridiagonal import Bands
from jaxfrac._space.sampling import take

from .ghosts import GhostRule

Walls = tuple[GhostRule, GhostRule]


class Axis(eqx.Module):
    low: Array
    high: Array
    walls: Walls | None  # None if periodic.
    # Those of the second-order scheme, whose tridiagonal operators precondition the fourth.
    basic_walls: Walls | None
    cells: int = eqx.field(static=True)
    order: int = eqx.field(static=True, default=2)
    radial_power: int = eqx.field(static=True, default=0)

    @property
    @abc.abstractmethod
    def mass(self) -> float:
        """The share of each neighbour's unknown in a value."""

    @property
    @abc.abstractmethod
    def places(self) -> np.ndarray:
        """The points that users see, in cells from the low end."""

    @property
    @abc.abstractmethod
    def unknowns(self) -> slice:
        """Which of those carry unknowns."""

    @abc.abstractmethod
    def coefficients(self, values: Array, data: Array | None, dim: int) -> Array:
        """The unknowns that take `values` at their points and meet the walls' `data`."""

    @abc.abstractmethod
    def with_walls(self, values: Array, data: Array | None, dim: int) -> Array:
        """From values at the unknowns' points to values at `nodes`."""

    @property
    def spacing(self) -> Array:
        return (self.high - self.low) / self.cells

    @property
    def ghosts(self) -> int:
        return self.order // 2

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return len(self.places[self.unknowns])

    @property
    def node_places(self) -> np.ndarray:
        return np.union1d(self.places, [0, self.cells])

    def at_places(self, places: np.ndarray) -> Array:
        inside = self.low + (self.high - self.low) * real(places / self.cells)
        return (
            jnp.where(places == self.cells, self.high, inside) if self.cells in places else inside
        )

    def nodes(self) -> Array:
        """The grid points and both walls."""
        return self.at_places(self.node_places)

    def grid_points(self) -> Array:
        return self.at_places(self.places)

    def points(self) -> Array:
        return self.at_places(self.places[self.unknowns])

    def restrict(self, values: Array, dim: int) -> Array:
        """From the grid points to the unknowns."""
        if values.shape[dim] == 1:
            return values
        return take(values, self.unknowns.start, self.unknowns.stop, dim)

    def pad(self, c: Array, data: Array | None, dim: int) -> Array:
        """Add the ghosts. `data` has the two walls along `dim`; None is zero."""
        if self.walls is None:
            low, high = take(c, -self.ghosts, None, dim), take(c, 0, self.ghosts, dim)
            return jnp.concatenate([low, c, high], dim)
        sides: list[list[Array]] = [[], []]
        for side, wall in enumerate(self.walls):
            inwards = [self.size - 1 - k if side else k for k in range(wall.weights.shape[1])]
            for weights, gain in zip(wall.weights, wall.gains, strict=True):
                parts = [weights[k] * take(c, i, i + 1, dim) for k, i in enumerate(inwards)]
                if data is not None:
                    parts.append(gain * take(data, side, side + 1, dim))
                sides[side].append(sum(parts[1:], parts[0]))
        return jnp.concatenate([*reversed(sides[0]), c, *sides[1]], dim)

    def divergence(self, field: Array, slope: Array, dim: int) -> Array:
        """`f' + m f / r`, for a field f along the axis."""
        if not self.radial_power:
            return slope
        rank = max(field.ndim, slope.ndim)
        gain, metric = (leading(trailing(part, -1 - dim), rank) for part in self._metric())
        return gain * slope + metric * field

    def _metric(self) -> tuple[Array, Array]:
        """On the axis itself, f / r is f'."""
        radius = self.points()
        on_axis = radius == 0
        metric = jnp.where(on_axis, 0, self.radial_power / jnp.where(on_axis, 1, radius))
        return 1 + self.radial_power * real(on_axis), metric

    def stencil(self, padded: Array, derivative: int, dim: int) -> Array:
        """u, u' or this axis's part of the Laplacian, at the unknowns' points."""

        def at(offset: int) -> Array:
            return take(padded, self.ghosts + offset, self.ghosts + offset + self.size, dim)

        def bend(offset: int) -> Array:
            return (at(offset) - at(0)) + (at(-offset) - at(0))

        if derivative == 0:
            return at(0) + self.mass * bend(1) if self.mass else at(0)
        if derivative == 1:
            rise = at(1) - at(-1)
            if self.order == 4:  # (1 - d2/24) u'
                rise = (26 * rise - (at(2) - at(-2))) / 24
            return rise * (0.5 / self.spacing)
        curvature = bend(1)
        if self.order == 4:  # (1 + d2/24) u''
            curvature = (20 * curvature + bend(2)) / 24
        curvature *= 1 / self.spacing**2
        if self.radial_power:
            return self.divergence(self.stencil(padded, 1, dim), curvature, dim)
        return curvature

    def matrix(self, derivative: int) -> Array:
        """The stencil with zero data, as a dense matrix."""
        identity = jnp.eye(self.size, dtype=self.low.dtype)
        return self.stencil(self.pad(identity, None, -2), derivative, -2)

    def bands(self, derivative: int) -> Bands:
        """The second-order stencil with zero data, as a tridiagonal matrix."""
        mass, h = real(self.mass), self.spacing
        stencil = [(mass, 1, mass), (-0.5 / h, 0, 0.5 / h), (1 / h**2, 0, 1 / h**2)][derivative]
        if derivative == 2 and self.radial_power:
            gain, metric = self._metric()
            stencil = (gain / h**2 - metric * 0.5 / h, 0, gain / h**2 + metric * 0.5 / h)
        lower, total, upper = (jnp.full(self.size, real(entry)) for entry in stencil)
        index = np.arange(self.size)
        for side, wall in enumerate(self.basic_walls or ()):
            at_wall = real(index == index[-side])
            outer = at_wall * stencil[2 * side]
            inner = outer * wall.weights[0, 1:].sum()
            total += outer * (wall.weights[0].sum() - 1)
            if side:
                lower, upper = lower + inner, upper * (1 - at_wall)
            else:
                lower, upper = lower * (1 - at_wall), upper + inner
        return Bands(lower, total, upper)
