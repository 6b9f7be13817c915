"""A quantity that the error control watches: the solution u, or one derivative of it.

The control's measures are linear in u, up to a final maximum. So the same code measures a
derivative, if it reads each quantity's tangent in place of its value.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfrac._core.aliases import PyTree
from jaxfrac._core.numerics import real, trailing
from jaxfrac._stepping.assembly import Assembly

from .stages import Changes, StageSystem
from .step import Dynamics

Tree = TypeVar("Tree")


class Watched(NamedTuple):
    """The equations of a step and their solution; and for a derivative, the tangents of both."""

    system: StageSystem
    changes: Changes
    tangents: PyTree = None  # Of the pair of them, with None for each array that does not move.

    def read(self, function: Callable[[StageSystem, Changes], Tree]) -> Tree:
        if self.tangents is None:
            return function(self.system, self.changes)
        return dense(*eqx.filter_jvp(function, (self.system, self.changes), self.tangents))


def dense(values: Tree, tangents: Tree) -> Tree:
    """The tangents, with zeros where they are None."""
    return jax.tree.map(lambda v, t: jnp.zeros_like(v) if t is None else t, values, tangents)


def choose(condition: Array | bool, one: Tree, other: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), one, other)


def maxima(assemblies: Sequence[Assembly], arrays: Sequence[Array]) -> Array:
    """The largest magnitude for each member, from an array for each assembly."""
    pairs = zip(assemblies, arrays, strict=True)
    return jnp.concatenate([assembly.maxima(array) for assembly, array in pairs])


def on_grids(assemblies: Sequence[Assembly], numbers: Array) -> list[Array]:
    """From a number for each member to an array for each assembly, which broadcasts on its grid."""
    parts, first = [], 0
    for assembly in assemblies:
        own, first = numbers[first : first + assembly.count], first + assembly.count
        parts.append(trailing(own, len(assembly.grid.basis.shape) - 1))
    return parts


def inherited(
    system: StageSystem, at: Changes, sizes: Array, resistances: Sequence[Array]
) -> Array:
    """For each member, about how much of the members' `sizes` its terms pass to it in a step.

    It inherits their rounding in that proportion, and none from a member that does not drive it.
    """
    assemblies = system.assemblies

    def rates(changes: Changes) -> list[Array]:
        views = system.views(changes)
        return [
            system.terms(k).rate(system.seen_by(k, views)) + 0 * change
            for k, change in enumerate(changes)
        ]

    # Unequal factors, so that a difference of two like members does not cancel.
    unequal = on_grids(assemblies, sizes * real(np.linspace(1, 2, len(sizes))))
    direction = tuple(size[None] + 0 * own for size, own in zip(unequal, at, strict=True))
    added = maxima(assemblies, jax.jvp(rates, (at,), (direction,))[1])
    return jnp.fmin(sizes.max(), added / maxima(assemblies, resistances))


def inertias(dynamics: Dynamics, time: Array) -> list[Array]:
    """For each assembly, the forcing that changes u by one within this time, if nothing resists.

    At order one it is `capacity / time`. A wall's own unknown may have no capacity, and then
    follows its equation at once.
    """
    return [
        derivatives.symbol(dynamics.rates, time)
        + (real(1) - assembly.medium) * assembly.operator.norm
        for assembly, derivatives in zip(dynamics.assemblies, dynamics.derivatives, strict=True)
    ]
