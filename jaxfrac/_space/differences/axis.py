"""An axis whose unknowns are the values at the ends of its intervals.

On a wall with a u + b du/dn = data and b != 0, a central difference for du/dn gives the ghost
u_{-1} = u_1 + 2 h (data - a u_0) / b.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfrac._core.numerics import epsilon, real
from jaxfrac._space.collocation.axis import Axis
from jaxfrac._space.collocation.ghosts import Balance, GhostRule
from jaxfrac._space.sampling import take


class DifferenceAxis(Axis):
    @property
    def mass(self) -> float:
        return 0

    @property
    def places(self) -> np.ndarray:
        return np.arange(self.cells + 1)

    @property
    def unknowns(self) -> slice:
        """Not an end whose value is given, nor the copy of the first node on a periodic axis."""
        low, high = (wall.fixes_value for wall in self.walls) if self.walls else (False, True)
        return slice(int(low), self.cells + 1 - high)

    def coefficients(self, values: Array, data: Array | None, dim: int) -> Array:
        return values

    def with_walls(self, values: Array, data: Array | None, dim: int) -> Array:
        if self.walls is None:
            return jnp.concatenate([values, take(values, 0, 1, dim)], dim)
        assert data is not None
        low, high = (
            [wall.gains[0] * take(data, side, side + 1, dim)] if wall.fixes_value else []
            for side, wall in enumerate(self.walls)
        )
        return jnp.concatenate([*low, values, *high], dim)


def difference_ghosts(balance: Balance, spacing: Array) -> GhostRule:
    """A node with a given value is the ghost; any other is an unknown."""
    a, b, phase = balance.numbers()
    if balance.b is None:
        return GhostRule(real(np.zeros((1, 1))), (1 / a)[None], phase)
    # A traced b may be zero. Raising it to this floor moves u by 1e-8 of its change over a cell.
    floor = epsilon() ** 0.5 * spacing * a
    b += lax.stop_gradient(jnp.where(abs(b) < abs(floor), floor - b, 0))
    gain = 2 * spacing / b
    return GhostRule(jnp.stack([-a * gain, real(1)])[None], gain[None], phase)
