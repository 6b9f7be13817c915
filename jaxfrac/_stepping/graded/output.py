"""Keeping the states that the caller asked for."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxfrac._core.numerics import trailing
from jaxfrac._space.interface import Snapshot
from jaxfrac._stepping.meshes.mesh import Mesh

from .blocks import StepTable


class NodeOutput(eqx.Module):
    """Buffers that the scan carries, with a slot for every node or three for each saved time."""

    slot_of_node: Array  # `kept`, which is out of range, for a node that is not kept.
    slots: Array | None  # (times, 3): where the saved times are read. None saves the nodes.
    weights: Array | None
    kept: int = eqx.field(static=True)

    @staticmethod
    def build(mesh: Mesh, save_at: Array | None) -> "NodeOutput":
        count = sum(mesh.counts) + 1
        if save_at is None:
            return NodeOutput(jnp.arange(count), None, None, count)
        nodes, weights = mesh.quadratic(save_at)
        if nodes.size >= count:
            return NodeOutput(jnp.arange(count), nodes, weights, count)
        slot_of_node = jnp.full(count, nodes.size).at[nodes.ravel()].min(jnp.arange(nodes.size))
        return NodeOutput(slot_of_node, slot_of_node[nodes], weights, nodes.size)

    def start(self, first: Snapshot) -> Snapshot:
        """The buffers, holding node 0. Leaves of `first` have a leading axis of length one."""
        holds_first = jnp.arange(self.kept) == self.slot_of_node[0]
        return jax.tree.map(
            lambda leaf: jnp.where(trailing(holds_first, leaf.ndim - 1), leaf, 0), first
        )

    def store(self, buffers: Snapshot, steps: StepTable, states: Snapshot) -> Snapshot:
        slots = jnp.where(steps.active > 0, self.slot_of_node[steps.node], self.kept)
        # Adding to zeros, unlike setting, transposes to a plain gather.
        return jax.tree.map(lambda old, new: old.at[slots].add(new, mode="drop"), buffers, states)

    def finish(self, buffers: Snapshot) -> Snapshot:
        slots, weights = self.slots, self.weights
        if slots is None or weights is None:
            return buffers
        return jax.tree.map(
            lambda kept: (trailing(weights, kept.ndim - 1) * kept[slots]).sum(1), buffers
        )
