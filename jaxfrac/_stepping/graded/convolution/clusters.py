"""The far past, as moments of the solution on clusters of old steps.

On a cluster, the kernel is replaced by its interpolant at the Chebyshev nodes s_k:

    integral K(t - s) v(s) ds = sum_k K(t - s_k) M_k,    M_k = integral l_k(s) v(s) ds.

The moments M_k do not depend on t. Two clusters merge exactly, since each l_k of their union is a
polynomial of the same degree on either part.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfrac._core.numerics import dot, flat, put, ratio, real
from jaxfrac._stepping.graded.blocks import Block, StepTable

from .interface import Compression, Convolution


class Clusters(eqx.Module):
    ages: Array  # From each cluster's newest time to the present block's start.
    lengths: Array  # Zero for an empty slot.
    moments: Array  # (clusters * sets * nodes, *grid)
    compression: Compression = eqx.field(static=True)

    @staticmethod
    def empty(slots: int, like: Array, compression: Compression) -> "Clusters":
        moments = jnp.zeros(
            (slots * compression.sets * compression.basis.size, *like.shape), like.dtype
        )
        return Clusters(real(np.zeros(slots)), real(np.zeros(slots)), moments, compression)

    def lags(self, offsets: Array) -> Array:
        """(targets, clusters, nodes)"""
        at_start = (
            self.ages[:, None] + self.lengths[:, None] * self.compression.basis.nodes[None, :]
        )
        return offsets[:, None, None] + at_start[None]

    def recall(self, term: Convolution, offsets: Array) -> Array:
        lags = self.lags(offsets)[:, :, None, :]
        weights = term.far_weights(lags, self.lengths, self.compression.sets)
        lags = jnp.broadcast_to(lags, weights.shape)
        return term.combine(flat(weights), flat(lags), self.moments)

    def lags_to_check(self, block: Block) -> tuple[Array, Array]:
        """The lags at which to check a kernel's interpolation, and their clusters' lengths.

        The nodes slide along the lag as blocks pass, so a few targets meet any flaw. The block's
        last target has the longest lags, and its first one the shortest.
        """
        first, last = self.lags(block.offsets[np.array([0, -1])])
        newest = jnp.argmin(jnp.where(self.lengths > 0, self.ages, jnp.inf), keepdims=True)
        lags = jnp.concatenate([last, first[newest]])
        return lags, jnp.concatenate([self.lengths, self.lengths[newest]])

    def absorb(
        self, term: Convolution, steps: StepTable, rows: Array, age: Array, merge: Array
    ) -> "Clusters":
        """Merge two neighbours, and put the block that leaves its window in the freed slot."""
        basis, sets, _ = self.compression
        height = sets * basis.size
        newer, older = merge
        joint = self.lengths[newer] + self.lengths[older]

        def lifted(slot: Array, offset: Array) -> Array:
            share = ratio(self.lengths[slot], positive_length(joint))
            # An empty slot's nodes all fall on one position, so nothing is extrapolated.
            transfer = basis.cardinal(ratio(offset, positive_length(joint)) + share * basis.nodes)
            moments = lax.dynamic_slice_in_dim(self.moments, slot * height, height)
            parts = jnp.split(moments, sets)
            return jnp.concatenate([dot(share**m * transfer, part) for m, part in enumerate(parts)])

        merged = lifted(newer, real(0)) + lifted(older, self.lengths[newer])
        length = steps.length.sum()
        fresh = dot(
            term.moments(steps, positive_length(length), self.compression).reshape(height, -1), rows
        )
        moments = lax.dynamic_update_slice_in_dim(self.moments, merged, newer * height, 0)
        moments = lax.dynamic_update_slice_in_dim(moments, fresh, older * height, 0)
        lengths = put(put(self.lengths, newer, joint), older, length)
        return Clusters(put(self.ages, older, age), lengths, moments, self.compression)

    def aged(self, duration: Array) -> "Clusters":
        return Clusters(self.ages + duration, self.lengths, self.moments, self.compression)


def positive_length(length: Array) -> Array:
    return jnp.where(length > 0, length, 1)
