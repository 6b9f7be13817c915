"""Boundary conditions as ghost values: the unknowns that would lie just beyond a wall.

The condition a u + b du/dn = data, written with the axis's stencils, is solved for the ghosts, so
that each is a sum over the nearest unknowns and the data. Indices count inwards from the wall, so
one rule serves both ends.
"""

from typing import NamedTuple

import equinox as eqx
from jax import Array

from jaxfrac._core.numerics import real


class Balance(NamedTuple):
    """The condition `a u + b du/dn = data`. None stands for a coefficient that is known to be 0."""

    a: Array | None
    b: Array | None

    def numbers(self) -> tuple[Array, Array, float | None]:
        """a, b and the `phase` of a `GhostRule`."""
        a, b = (real(0 if part is None else part) for part in self)
        return a, b, 0.5 if self.b is None else 0.0 if self.a is None else None


class GhostRule(eqx.Module):
    """Ghost g, nearest first, is `weights[g] . c[:width] + gains[g] * data`."""

    weights: Array
    gains: Array
    # Half-periods of the axis's modes that this wall adds; None where they depend on a and b.
    phase: float | None = eqx.field(static=True)

    @property
    def fixes_value(self) -> bool:
        return self.phase == 0.5
