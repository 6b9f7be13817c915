"""Caputo derivatives by L2-1sigma (Alikhanov) or L1, as sums over the increments of u.

    d^alpha u(t) = 1 / Gamma(1 - alpha) * integral_0^t (t - s)**-alpha u'(s) ds

On a past step j, the interpolant has the slope (d_j + xi b_j) / size_j, where d_j is the increment
of u, xi runs from -1 to 1, and b_j is the quadratic's bend (see `StepTable`), or 0 for L1. The step
then adds (mean_j d_j + tilt_j b_j) / Gamma(2 - alpha), with the moments of `power_moments`. On the
current step, u is linear.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfrac._core.numerics import dot, power, ratio, real, scaled, single_precision
from jaxfrac._stepping.graded.blocks import Block, StepTable

from .chebyshev import Chebyshev
from .interface import Compression, Convolution, LocalWeights, SawtoothResponse
from .power_law import power_moments


class Caputo(Convolution):
    """`factor * sum_k capacities[k] * d^{orders[k]} u`."""

    orders: Array
    capacities: Array
    # Whether sigma is another order's: no one sigma suits orders whose mix varies in space.
    off_sigma: bool = eqx.field(static=True, default=False)

    @property
    def _scales(self) -> Array:
        return self.capacities * jnp.exp(-lax.lgamma(2 - self.orders))

    def _powers(self, scales: Array, lags: Array) -> Array:
        return dot(scales, jax.vmap(lambda order: power(lags, -order))(self.orders))

    def sawtooth_response(self, steps: StepTable) -> SawtoothResponse:
        return SawtoothResponse(self.factor.min() * self._powers(self._scales, steps.size), real(0))

    def local(self, block: Block) -> LocalWeights:
        steps = block.steps
        current = steps.sigma * self._powers(self._scales, steps.sigma * steps.size)
        weights = self.weights(steps, block.lags, block.behind) + jnp.diag(current)
        carried = None
        if self.off_sigma:
            # The current step's curvature does not cancel then, so take it from the step before,
            # tapered by the ratio of the two sizes, which keeps a steep mesh stable.
            bend = (
                current * (2 * steps.sigma / (2 - self.orders) - 1) * real(steps.curvature_next > 0)
            )
            behind = bend * ratio(steps.size, steps.size + steps.size_before)
            weights += jnp.diag(bend - behind) - jnp.diag(behind[1:], -1)
            carried = -behind * real(np.arange(len(behind)) == 0)
        return LocalWeights(dot(weights, jnp.diff(block.to_nodes, axis=0)), carried=carried)

    def row_count(self, block_size: int) -> int:
        return block_size

    def rows(self, start: Array, changes: Array) -> Array:
        return jnp.diff(changes, axis=0)

    def weights(self, steps: StepTable, lags: Array, behind: Array) -> Array:
        # The step before the block comes first: its quadratic uses the block's first increment.
        sizes = jnp.concatenate([steps.size_before[:1], steps.size])[None, :]
        mean, tilt = jax.vmap(lambda order: power_moments(order, lags, sizes))(self.orders)
        return _on_increments(
            steps, behind * dot(self._scales, mean), behind * dot(self._scales, tilt)
        )

    def compression(self, block_size: int) -> Compression:
        # Steps grow, so the step before a block is at most 1 / block_size of it.
        return Compression(Chebyshev(8 if single_precision() else 12, 1 + 1 / block_size))

    def moments(self, steps: StepTable, span: Array, compression: Compression) -> Array:
        before = jnp.where(
            steps.curvature_next[:1] > 0, steps.active[:1] * steps.size_before[:1], 0
        )
        sizes = ratio(jnp.concatenate([before, steps.length]), span)
        ends = ratio(steps.remaining(), span)
        return _on_increments(steps, *compression.basis.step_moments(ends, sizes))[None]

    def far_weights(self, lags: Array, lengths: Array, sets: int) -> Array:
        return self._powers((1 - self.orders) * self._scales, lags)


def _on_increments(steps: StepTable, mean: Array, tilt: Array) -> Array:
    """Weights of the increments, from a kernel's moments on the steps that end at each node."""
    count = len(steps.size)
    own, next_one = (real(np.eye(count + 1, count, k)) for k in (-1, 0))
    return mean[:, 1:] + dot(
        tilt, scaled(steps.curvature_next, next_one) - scaled(steps.curvature_own, own)
    )
