"""One axis of a grid: its unknowns, and the stencils that give u, u' and u'' from them.

The unknowns c are values for finite differences. For Haar collocation they are coefficients of
quadratic B-splines, which span the same space as twice-integrated Haar functions but keep every
operator banded. Methods act along `dim`, which counts from the end, so that time can lead.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfrac._core.numerics import real, trailing
from jaxfrac._space.linear.tridiagonal import Bands, solve_pivoted

from .walls import Wall

Walls = tuple[Wall, Wall]


def take(array: Array, start: int, stop: int | None, dim: int) -> Array:
    return lax.slice_in_dim(array, start, stop, axis=array.ndim + dim)


class Axis(eqx.Module):
    low: Array
    high: Array
    walls: Walls | None  # None if periodic.
    # Those of the second-order scheme, whose tridiagonal operators precondition the fourth.
    basic_walls: Walls | None
    cells: int = eqx.field(static=True)
    spline: bool = eqx.field(static=True)
    order: int = eqx.field(static=True)

    @property
    def spacing(self) -> Array:
        return (self.high - self.low) / self.cells

    @property
    def ghosts(self) -> int:
        return self.order // 2

    @property
    def _known_ends(self) -> tuple[bool, bool]:
        """Which ends of a finite-difference grid are not unknowns."""
        if self.spline or self.walls is None:
            return False, not self.spline
        return self.walls[0].fixes_value, self.walls[1].fixes_value

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return self.cells + (not self.spline) - sum(self._known_ends)

    def nodes(self) -> Array:
        """The grid points and both walls."""
        inner = np.arange(0.5 if self.spline else 1, self.cells) / self.cells
        inside = self.low + (self.high - self.low) * real(inner)
        return jnp.concatenate([self.low[None], inside, self.high[None]])

    def grid_points(self) -> Array:
        """The points that users see."""
        return self.nodes()[1:-1] if self.spline else self.nodes()

    def restrict(self, values: Array, dim: int) -> Array:
        """From the grid points to the unknowns."""
        if values.shape[dim] == 1:
            return values
        first = int(self._known_ends[0])
        return take(values, first, first + self.size, dim)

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

    def stencil(self, padded: Array, derivative: int, dim: int) -> Array:
        """u, u' or u'' at the unknowns' points."""

        def at(offset: int) -> Array:
            return take(padded, self.ghosts + offset, self.ghosts + offset + self.size, dim)

        def bend(reach: int) -> Array:
            return (at(reach) - at(0)) + (at(-reach) - at(0))

        if derivative == 0:
            return at(0) + bend(1) / 8 if self.spline else at(0)
        if derivative == 1:
            rise = at(1) - at(-1)
            if self.order == 4:  # (1 - d2/24) u'
                rise = (26 * rise - (at(2) - at(-2))) / 24
            return rise * (0.5 / self.spacing)
        curvature = bend(1)
        if self.order == 4:  # (1 + d2/24) u''
            curvature = (20 * curvature + bend(2)) / 24
        return curvature * (1 / self.spacing**2)

    def matrix(self, derivative: int) -> Array:
        """The stencil with zero data, as a dense matrix."""
        identity = jnp.eye(self.size, dtype=self.low.dtype)
        return self.stencil(self.pad(identity, None, -2), derivative, -2)

    def bands(self, derivative: int) -> Bands:
        """The second-order stencil with zero data, as a tridiagonal matrix."""
        mass, h = real(self.spline / 8), self.spacing
        stencil = [(mass, 1, mass), (-0.5 / h, 0, 0.5 / h), (1 / h**2, 0, 1 / h**2)][derivative]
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

    def coefficients(self, values: Array, data: Array | None, dim: int) -> Array:
        """The unknowns that take `values` at their points and meet the walls' `data`."""
        if not self.spline:
            return values
        if self.walls is None:
            symbol = (3 + np.cos(2 * np.pi * np.fft.rfftfreq(self.size))) / 4
            spectrum = jnp.moveaxis(jnp.fft.rfft(values, axis=dim), dim, 0)
            spectrum *= trailing(real(1 / symbol), values.ndim - 1).astype(spectrum.dtype)
            return jnp.moveaxis(jnp.fft.irfft(spectrum, self.size, axis=0), 0, dim)
        if data is not None:
            values -= self.stencil(self.pad(jnp.zeros_like(values), data, dim), 0, dim)
        rhs = 8 * jnp.moveaxis(values, dim, 0)
        inner_rhs, rows = rhs, []
        for side, wall in enumerate(self.walls):
            # A wall's row is ghost + 6 c0 + c1. The next two rows, (1, 6, 1), remove c2 and c3.
            w0, w1, w2, w3 = jnp.pad(wall.weights[0], (0, 4 - wall.weights.shape[1]))
            second = w2 - 6 * w3
            rows.append((6 + w0 - second, 1 + w1 - 6 * second - w3))
            if wall.weights.shape[1] == 4:
                inwards = inner_rhs[::-1] if side else inner_rhs
                rhs = rhs.at[-side].add(-second * inwards[1] - w3 * inwards[2])
        ones = jnp.ones(self.size - 2, rhs.dtype)
        (first, up), (last, down) = rows
        lower, upper = jnp.hstack([0, ones, down]), jnp.hstack([up, ones, 0])
        bands = Bands(lower, jnp.hstack([first + up, 8 * ones, last + down]), upper)
        return jnp.moveaxis(solve_pivoted(bands, rhs), 0, dim)

    def with_walls(self, values: Array, data: Array | None, dim: int) -> Array:
        """From values at the unknowns' points to values at `nodes`."""
        given = (
            jnp.repeat(jnp.zeros_like(take(values, 0, 1, dim)), 2, dim) if data is None else data
        )
        padded = None
        ends: list[list[Array]] = [[], []]
        for side in (0, 1):
            if self.walls and self.walls[side].fixes_value:
                wall = self.walls[side]
                gain = wall.gains[0] / 2 if self.spline else wall.gains[0]
                ends[side].append(gain * take(given, side, side + 1, dim))
            elif self.spline:
                if padded is None:
                    padded = self.pad(self.coefficients(values, data, dim), data, dim)
                knot = self.ghosts + side * self.size
                ends[side].append(take(padded, knot - 1, knot + 1, dim).mean(dim, keepdims=True))
            elif self.walls is None and side:
                ends[side].append(take(values, 0, 1, dim))
        return jnp.concatenate([*ends[0], values, *ends[1]], dim)
