"""The past: recent blocks kept exactly in windows, and older ones summarised in clusters.

The direct history gives every block a window. The fast one keeps a window for the last block of
each segment, and O(log steps) clusters, on which the kernel is interpolated at Chebyshev nodes.
"""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._numerics import dot, ratio, real, single_precision, trailing
from .schedule import schedule
from .steps import Block, Layout, Steps
from .term import Compression, Term


class Slots(eqx.Module):
    """Where a finished block goes: its window, and for each term the clusters that merge."""

    window: Array
    merges: tuple[Array, ...]


class Clusters(eqx.Module):
    ages: Array  # From each cluster's newest moment to the present block's start.
    lengths: Array  # Zero for an empty slot.
    moments: Array  # (clusters * sets * nodes, *grid)
    compression: Compression = eqx.field(static=True)

    def lags(self, offsets: Array) -> Array:
        """(targets, clusters, nodes)"""
        at_start = (
            self.ages[:, None] + self.lengths[:, None] * self.compression.basis.nodes[None, :]
        )
        return offsets[:, None, None] + at_start[None]

    def recall(self, term: Term, offsets: Array) -> Array:
        lags = self.lags(offsets)[:, :, None, :]
        weights = term.far_weights(lags, self.lengths, self.compression.sets)
        return term.combine(
            _flat(weights), _flat(jnp.broadcast_to(lags, weights.shape)), self.moments
        )

    def absorb(self, term: Term, steps: Steps, rows: Array, age: Array, merge: Array) -> "Clusters":
        """Merge two neighbours, and put the block that leaves its window in the freed slot."""
        basis, sets, _ = self.compression
        height = sets * basis.count
        newer, older = merge
        joint = self.lengths[newer] + self.lengths[older]

        def lifted(slot: Array, offset: Array) -> Array:
            share = ratio(self.lengths[slot], _positive(joint))
            # An empty slot's nodes all fall on one position, so nothing is extrapolated.
            transfer = basis.cardinal(ratio(offset, _positive(joint)) + share * basis.nodes).T
            moments = lax.dynamic_slice_in_dim(self.moments, slot * height, height)
            parts = jnp.split(moments, sets)
            return jnp.concatenate([dot(share**m * transfer, part) for m, part in enumerate(parts)])

        merged = lifted(newer, real(0)) + lifted(older, self.lengths[newer])
        length = steps.length.sum()
        fresh = dot(
            term.moments(steps, _positive(length), self.compression).reshape(height, -1), rows
        )
        moments = lax.dynamic_update_slice_in_dim(self.moments, merged, newer * height, 0)
        moments = lax.dynamic_update_slice_in_dim(moments, fresh, older * height, 0)
        lengths = _put(_put(self.lengths, newer, joint), older, length)
        return Clusters(_put(self.ages, older, age), lengths, moments, self.compression)

    def aged(self, duration: Array) -> "Clusters":
        return Clusters(self.ages + duration, self.lengths, self.moments, self.compression)


class History(eqx.Module):
    steps: Steps  # (windows, block size)
    ages: Array  # From each window's end to the present block's start.
    rows: tuple[Array, ...]  # For each term: (windows * rows of a block, *grid).
    clusters: tuple[Clusters, ...]  # For each term, or empty in the direct history.
    roughness: Array  # For each term: the largest interpolation error and kernel size so far.

    @staticmethod
    def start(
        terms: Sequence[Term], steps: Steps, like: Array, layout: Layout, fast: bool
    ) -> "tuple[History, Slots]":
        """The empty history for fields shaped `like`, and the slots of every block."""
        blocks = sum(layout.blocks)
        windows = len(layout.counts) if fast else blocks - 1
        idle = jax.tree.map(lambda leaf: jnp.repeat(leaf[:1], windows, axis=0), steps)
        idle = eqx.tree_at(lambda table: table.active, idle, jnp.zeros_like(idle.active))

        def zeros(count: int) -> Array:
            return jnp.zeros((count, *like.shape), like.dtype)

        clusters, merges = [], []
        for term in terms if fast else ():
            compression = term.compression(layout.size)
            slots, merge = schedule(layout, compression.longest)
            moments = zeros(slots * compression.sets * compression.basis.count)
            clusters.append(
                Clusters(real(np.zeros(slots)), real(np.zeros(slots)), moments, compression)
            )
            merges.append(jnp.asarray(merge))
        rows = tuple(zeros(windows * term.row_count(layout.size)) for term in terms)
        history = History(
            idle, real(np.zeros(windows)), rows, tuple(clusters), real(np.zeros((len(terms), 2)))
        )
        window = layout.segments if fast else np.minimum(np.arange(blocks), windows - 1)
        return history, Slots(jnp.asarray(window), tuple(merges))

    def recall(self, terms: Sequence[Term], block: Block) -> list[Array]:
        """For each term, what earlier blocks give to this block's targets, before its factor."""
        lags = trailing(block.offsets, 2) + (self.ages[:, None] + self.steps.remaining())[None]
        everything = jnp.ones_like(lags[:, 0])
        sums = []
        for index, term in enumerate(terms):
            weights = jax.vmap(term.weights, (0, 1, None), 1)(self.steps, lags, everything)
            total = term.combine(_flat(weights), _flat(lags), self.rows[index])
            if self.clusters:
                total += self.clusters[index].recall(term, block.offsets)
            sums.append(total)
        return sums

    def record(
        self, terms: Sequence[Term], block: Block, rows: Sequence[Array], slots: Slots
    ) -> "History":
        """The history after `block`, whose terms left `rows`."""
        duration = block.steps.length.sum()
        leaving = jax.tree.map(lambda leaf: leaf[slots.window], self.steps)
        clusters, roughness = [], self.roughness
        for index, old in enumerate(self.clusters):
            term, count = terms[index], len(rows[index])
            # The nodes slide along the lag as blocks pass, so one target a block meets any flaw.
            rough = term.roughness(
                block, old.lags(block.offsets[-1:])[0], old.lengths, old.compression.basis
            )
            if rough is not None:
                roughness = roughness.at[index].max(lax.stop_gradient(rough))
            left = lax.dynamic_slice_in_dim(self.rows[index], slots.window * count, count)
            new = old.absorb(term, leaving, left, self.ages[slots.window], slots.merges[index])
            clusters.append(new.aged(duration))
        return History(
            jax.tree.map(lambda old, new: _put(old, slots.window, new), self.steps, block.steps),
            _put(self.ages + duration, slots.window, real(0)),
            tuple(
                lax.dynamic_update_slice_in_dim(old, new, slots.window * len(new), 0)
                for old, new in zip(self.rows, rows, strict=True)
            ),
            tuple(clusters),
            roughness,
        )

    @property
    def faithful(self) -> Array:
        """Whether every kernel was smooth enough for its clusters."""
        tolerance = 1e-4 if single_precision() else 1e-9
        return jnp.all(self.roughness[:, 0] <= tolerance * self.roughness[:, 1])


def stored_rows(terms: Sequence[Term], layout: Layout, fast: bool) -> int:
    """The number of fields that a history holds, which is also its cost for each step."""
    windows = len(layout.counts) if fast else sum(layout.blocks) - 1
    total = sum(windows * term.row_count(layout.size) for term in terms)
    for term in terms if fast else ():
        basis, sets, longest = term.compression(layout.size)
        total += schedule(layout, longest).slots * sets * basis.count
    return total


def _flat(array: Array) -> Array:
    return array.reshape(len(array), -1)


def _positive(length: Array) -> Array:
    return jnp.where(length > 0, length, 1)


def _put(array: Array, index: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, value, index, 0)
