"""Reading a solution at any time, as a sum over the nodes of the contour."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from jaxfrac._core.numerics import epsilon, flat, real
from jaxfrac._space.interface import Snapshot
from jaxfrac._stepping.saved import within

from .series import FilteredSeries, last_before


class ContourWeights(NamedTuple):
    """`u(t) = Re sum over the inputs c and the nodes k of weights[k] Y_ck(t) V_ck`.

    Y is an input filtered at the rate `nodes[k]`, and V is s times the transform of its response
    to a step.
    """

    nodes: Array
    weights: Array
    series: tuple[FilteredSeries, ...]
    jumps: Array  # 0, and the times at which the data jump, in order.
    t_first: Array
    t_end: Array

    def at(self, time: Array) -> tuple[Array, Array]:
        """The factors of V's real parts, then of its imaginary parts; and what is covered."""
        # Times are rounded in proportion to their size, so their differences may fall short.
        age = time_since_jump(self.jumps, time) + 8 * epsilon() * time
        is_covered = within(time, self.t_end) & ((time == 0) | (age >= self.t_first))
        time = jnp.where(is_covered, time, self.t_end)
        filtered = jnp.concatenate([series.at(self.nodes, time) for series in self.series], 1)
        terms = flat(filtered * jnp.where(time[:, None, None] > 0, self.weights[None, None], 0))
        return jnp.concatenate([terms.real, -terms.imag], 1), is_covered


class ContourSum(eqx.Module):
    weights: ContourWeights
    values: Snapshot  # At t = 0, then the real parts of V, and then the imaginary parts.

    @property
    def is_continuous(self) -> bool:
        return True

    def rows(self, saved: Snapshot) -> Snapshot:
        return self.values

    def stencil(self, time: Array) -> tuple[Array, Array]:
        matrix, is_covered = self.weights.at(time)
        return jnp.concatenate([real(time[:, None] == 0), matrix], 1), is_covered


def time_since_jump(jumps: Array, time: Array) -> Array:
    """At a jump itself, it is the time since the one before."""
    return lax.stop_gradient(time - jumps[last_before(jumps, time)])
