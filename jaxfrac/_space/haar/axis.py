"""An axis whose unknowns are the coefficients c of quadratic B-splines.

They span the same space as twice-integrated Haar functions, but keep every operator banded. At a
cell's centre u = (c_{i-1} + 6 c_i + c_{i+1}) / 8. At the knot between two cells
u = (c_i + c_{i+1}) / 2 and u' = (c_{i+1} - c_i) / h, which is where a wall's condition holds.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfrac._core.numerics import real, trailing
from jaxfrac._space.collocation.axis import Axis
from jaxfrac._space.collocation.ghosts import Balance, GhostRule
from jaxfrac._space.linear.tridiagonal import Bands, solve_differentiably
from jaxfrac._space.sampling import take


class SplineAxis(Axis):
    @property
    def mass(self) -> float:
        return 1 / 8

    @property
    def places(self) -> np.ndarray:
        return np.arange(self.cells) + 0.5

    @property
    def unknowns(self) -> slice:
        return slice(0, self.cells)

    def coefficients(self, values: Array, data: Array | None, dim: int) -> Array:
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
        return jnp.moveaxis(solve_differentiably(bands, rhs), 0, dim)

    def with_walls(self, values: Array, data: Array | None, dim: int) -> Array:
        padded, ends = None, []
        for side in (0, 1):
            if self.walls and self.walls[side].fixes_value:
                given = (
                    0 * take(values, 0, 1, dim) if data is None else take(data, side, side + 1, dim)
                )
                ends.append(self.walls[side].gains[0] / 2 * given)
                continue
            if padded is None:
                padded = self.pad(self.coefficients(values, data, dim), data, dim)
            knot = self.ghosts + side * self.size
            ends.append(take(padded, knot - 1, knot + 1, dim).mean(dim, keepdims=True))
        return jnp.concatenate([ends[0], values, ends[1]], dim)


def spline_ghosts(balance: Balance, spacing: Array, order: int, mirror: bool = False) -> GhostRule:
    """For quadratic B-splines, which have the value (ghost + c0) / 2 at the wall."""
    a, b, phase = balance.numbers()
    # Stencils on (ghost, c0, c1, ...); `slope` is spacing times the outward derivative.
    if order == 2 or mirror:
        slope = np.array([1.0, -1.0] + [0.0] * (order == 4))
    else:
        # The spline's slope at a knot lacks spacing**2 u''' / 12, taken from the first three cells.
        slope = np.array([1, -1, 0, 0, 0]) - np.convolve([-2, 3, -1], [1, -2, 1]) / 12
    value = np.pad([0.5, 0.5], (0, len(slope) - 2))
    condition = a * real(value) + b / spacing * real(slope)
    # The last entry multiplies the data.
    first = jnp.append(-condition[1:], 1) / condition[0]
    ghosts = [first]
    if order == 4 and mirror:
        ghosts.append(real([0, 1, 0]))
    elif order == 4:
        # u'' extrapolated quadratically, which is a vanishing fifth difference of c.
        ghosts.append(5 * first + real([-10, 10, -5, 1, 0]))
    rule = jnp.stack(ghosts)
    return GhostRule(rule[:, :-1], rule[:, -1], phase)
