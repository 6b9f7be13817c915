"""The sum over the past: recent blocks kept exactly in windows, and older ones in clusters.

    past(t) = sum over windows' rows of weight(t) * row + sum over clusters' nodes of K(t - s_k) M_k

A window holds the rows of one block. The direct history gives every block a window. The fast one
keeps a window for the last block of each segment, and O(log steps) clusters (see `clusters`).
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfrac._core.numerics import dot, flat, put, ratio, real, single_precision, trailing
from jaxfrac._stepping.graded.blocks import Block, Partition, StepTable

from .clusters import Clusters, positive_length
from .interface import Convolution, LocalWeights, Result
from .schedule import schedule


class SplitSum(NamedTuple):
    """What a block's targets get from a term, before its factor."""

    local: LocalWeights
    past: Array  # From earlier blocks.


class Slots(eqx.Module):
    """Where a finished block goes: its window, and for each term the clusters that merge."""

    window: Array
    merges: tuple[Array, ...]


class History(eqx.Module):
    steps: StepTable  # (windows, block size)
    ages: Array  # From each window's end to the present block's start.
    rows: tuple[Array, ...]  # For each term: (windows * rows of a block, *grid).
    # These have an entry for each term, or are empty in the direct history.
    clusters: tuple[Clusters, ...]
    polynomial: tuple[Array | None, ...]  # See `Convolution.is_polynomial`.
    t_end: Array
    roughness: Array  # For each term: the largest interpolation error and kernel size so far.

    @staticmethod
    def start(
        terms: Sequence[Convolution],
        steps: StepTable,
        like: Array,
        partition: Partition,
        fast: bool,
    ) -> "tuple[History, Slots]":
        """The empty history for fields shaped `like`, and the slots of every block."""
        blocks = sum(partition.blocks)
        windows = _windows(partition, fast)
        idle = jax.tree.map(lambda leaf: jnp.repeat(leaf[:1], windows, axis=0), steps)
        idle = eqx.tree_at(lambda table: table.active, idle, jnp.zeros_like(idle.active))
        t_end = lax.stop_gradient(steps.end[-1, -1])
        clusters, merges, polynomial = [], [], []
        for term in terms if fast else ():
            compression = term.compression(partition.size)
            slots, merge = schedule(partition, compression.longest)
            clusters.append(Clusters.empty(slots, like, compression))
            merges.append(jnp.asarray(merge, jnp.uint32))
            test = functools.partial(
                type(term).is_polynomial, steps=sum(partition.counts), basis=compression.basis
            )
            polynomial.append(term.measure(test, t_end))
        history = History(
            idle,
            real(np.zeros(windows)),
            tuple(
                jnp.zeros((windows * term.row_count(partition.size), *like.shape), like.dtype)
                for term in terms
            ),
            tuple(clusters),
            tuple(polynomial),
            t_end,
            real(np.zeros((len(terms), 2))),
        )
        window = partition.segments if fast else np.minimum(np.arange(blocks), windows - 1)
        return history, Slots(jnp.asarray(window, jnp.uint32), tuple(merges))

    def recall(
        self, terms: Sequence[Convolution], block: Block
    ) -> "tuple[list[SplitSum], History]":
        def recall_one(term: Convolution, past: History, block: Block, *, index: int) -> SplitSum:
            ways = [
                functools.partial(way, term, index, block)
                for way in (past._sum_as_one_cluster, past._sum)
            ]
            return past._if_polynomial(index, *ways)

        parts, roughness = [], []
        for index, term in enumerate(terms):
            own = term.collocated(block)
            parts.append(term.apply(functools.partial(recall_one, index=index), self, own))
            rough = functools.partial(self._roughness, term, index, own)
            roughness.append(self._if_polynomial(index, lambda: real([0, 0]), rough))
        worst = jnp.maximum(self.roughness, jnp.stack(roughness))
        return parts, eqx.tree_at(lambda history: history.roughness, self, worst)

    def _if_polynomial(
        self, index: int, then: Callable[[], Result], otherwise: Callable[[], Result]
    ) -> Result:
        """Branch on whether one polynomial fits this term's kernel over the whole run."""
        polynomial = self.polynomial[index] if self.clusters else None
        return otherwise() if polynomial is None else lax.cond(polynomial, then, otherwise)

    def _roughness(self, term: Convolution, index: int, block: Block) -> Array:
        if not self.clusters:
            return real([0, 0])
        clusters = self.clusters[index]
        test = functools.partial(type(term).roughness, basis=clusters.compression.basis)
        return term.measure(test, block, *clusters.lags_to_check(block))

    def _window_weights(self, term: Convolution, offsets: Array) -> tuple[Array, Array]:
        """The weights of the windows' rows, and the lags of their nodes: (targets, all) each."""
        lags = trailing(offsets, 2) + (self.ages[:, None] + self.steps.remaining())[None]
        everything = jnp.ones_like(lags[:, 0])
        weights = jax.vmap(term.weights, (0, 1, None), 1)(self.steps, lags, everything)
        return flat(weights), flat(lags)

    def _sum(self, term: Convolution, index: int, block: Block) -> SplitSum:
        total = term.combine(*self._window_weights(term, block.offsets), self.rows[index])
        if self.clusters:
            total += self.clusters[index].recall(term, block.offsets)
        return SplitSum(term.local(block), total)

    def _sum_as_one_cluster(self, term: Convolution, index: int, block: Block) -> SplitSum:
        """The sum through one cluster of the whole past, which takes few values of the kernel."""
        clusters, now = self.clusters[index], real([0])
        weights, near = self._window_weights(term, now)
        span = self.steps.length.sum() + clusters.lengths.sum()

        def cardinal(lags: Array) -> Array:
            # Only empty slots lie outside the past.
            positions = ratio(lags.ravel(), positive_length(span))
            return clusters.compression.basis.cardinal(jnp.where(positions < 1.0001, positions, 0))

        moments = dot(cardinal(near) * weights, self.rows[index])
        moments += dot(cardinal(clusters.lags(now)), clusters.moments)
        whole = Clusters(now, span[None], moments, clusters.compression)
        local = term.polynomial_local(block, self.t_end, clusters.compression.basis)
        return SplitSum(local, whole.recall(term, block.offsets))

    def record(
        self, terms: Sequence[Convolution], block: Block, rows: Sequence[Array], slots: Slots
    ) -> "History":
        """The history after `block`, whose terms left `rows`."""
        duration = block.steps.length.sum()
        # A known index spares XLA its copies.
        window = slots.window if len(self.ages) > 1 else jnp.uint32(0)
        leaving = jax.tree.map(lambda leaf: leaf[window], self.steps)
        clusters = []
        for index, old in enumerate(self.clusters):
            count = len(rows[index])
            left = lax.dynamic_slice_in_dim(self.rows[index], window * count, count)
            new = old.absorb(terms[index], leaving, left, self.ages[window], slots.merges[index])
            clusters.append(new.aged(duration))
        return History(
            jax.tree.map(lambda old, new: put(old, window, new), self.steps, block.steps),
            put(self.ages + duration, window, real(0)),
            tuple(
                lax.dynamic_update_slice_in_dim(old, new, window * len(new), 0)
                for old, new in zip(self.rows, rows, strict=True)
            ),
            tuple(clusters),
            self.polynomial,
            self.t_end,
            self.roughness,
        )

    @property
    def is_accurate(self) -> Array:
        """Whether every kernel was smooth enough for its clusters."""
        tolerance = 1e-4 if single_precision() else 1e-9
        return jnp.all(self.roughness[:, 0] <= tolerance * self.roughness[:, 1])


def _windows(partition: Partition, fast: bool) -> int:
    return len(partition.counts) if fast else sum(partition.blocks) - 1


def stored_rows(terms: Sequence[Convolution], partition: Partition, fast: bool) -> int:
    """The number of fields that a history holds, which is also its cost for each step."""
    total = sum(_windows(partition, fast) * term.row_count(partition.size) for term in terms)
    for term in terms if fast else ():
        basis, sets, longest = term.compression(partition.size)
        total += schedule(partition, longest).slots * sets * basis.size
    return total
