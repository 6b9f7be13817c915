"""Reading a solution at any time, as a sum over the nodes of the contour."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfrac._core.numerics import dot, epsilon, flat, real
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
        return self._factors(jnp.where(is_covered, time, self.t_end)), is_covered

    def relative_rounding(self, rows: Array) -> Array:
        """Of u's peak, for these real and imaginary parts of V.

        Each series is rounded as if it stayed at its largest, and that adds up over its knots. But
        u may be far smaller than the response to such a step, as after a brief pulse.
        """
        parts = flat(abs(rows)).max(1).reshape(2, -1, len(self.nodes))
        responses = dot(parts.max(0), abs(self.weights))
        knots = np.concatenate([[len(s.times)] * s.times.shape[1] for s in self.series])
        noise = epsilon() * dot(real(1 + np.sqrt(knots) / 10), responses)
        times = [self.t_end * real(np.geomspace(1e-4, 1, 9))]
        times += [s.times[1 :: 1 + len(s.times) // 24, :4].ravel() for s in self.series]
        time = jnp.concatenate(times)
        # Sooner after a jump than the contour reaches, the sum is that of a later time.
        share = jnp.minimum(abs(self.nodes[-1]) * time_since_jump(self.jumps, time), 1)
        peak = abs(dot(share[:, None] * self._factors(time), rows)).max()
        return noise / jnp.where(peak > 0, peak, 1)

    def _factors(self, time: Array) -> Array:
        filtered = jnp.concatenate([series.at(self.nodes, time) for series in self.series], 1)
        terms = flat(filtered * jnp.where(time[:, None, None] > 0, self.weights[None, None], 0))
        return jnp.concatenate([terms.real, -terms.imag], 1)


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
