"""Boundary conditions as ghost values: what lies just outside the unknowns of an axis.

Indices count inwards from the wall, so one rule serves both ends.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfrac._core.numerics import epsilon, real


class Balance(NamedTuple):
    """The condition `a u + b du/dn = data`. None stands for a coefficient that is known to be 0."""

    a: Array | None
    b: Array | None


class Wall(eqx.Module):
    """Ghost g, nearest first, is `weights[g] . c[:reach] + gains[g] * data`."""

    weights: Array
    gains: Array
    # Half-periods of the axis's modes that this wall adds; None where they depend on a and b.
    phase: float | None = eqx.field(static=True)

    @property
    def fixes_value(self) -> bool:
        return self.phase == 0.5


def _numbers(balance: Balance) -> tuple[Array, Array, float | None]:
    a, b = (real(0 if part is None else part) for part in balance)
    return a, b, 0.5 if balance.b is None else 0.0 if balance.a is None else None


def difference_wall(balance: Balance, spacing: Array) -> Wall:
    """For finite differences. A node with a given value is the ghost; any other is an unknown."""
    a, b, phase = _numbers(balance)
    if balance.b is None:
        return Wall(real(np.zeros((1, 1))), (1 / a)[None], phase)
    # A traced b may be zero. Raising it to this floor moves u by 1e-8 of its change over a cell.
    floor = epsilon() ** 0.5 * spacing * a
    b += lax.stop_gradient(jnp.where(abs(b) < abs(floor), floor - b, 0))
    gain = 2 * spacing / b
    return Wall(jnp.stack([-a * gain, real(1)])[None], gain[None], phase)


def spline_wall(balance: Balance, spacing: Array, order: int, mirror: bool = False) -> Wall:
    """For quadratic B-splines, which have the value (ghost + c0) / 2 at the wall."""
    a, b, phase = _numbers(balance)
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
    return Wall(rule[:, :-1], rule[:, -1], phase)
