"""Keeping the states that the caller asked for."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._numerics import trailing
from .._time.mesh import Mesh


class Output(eqx.Module):
    """A buffer with a slot for each node that is needed: all of them, or three for each saved time."""

    slot_of_node: Array | None  # None if every node has its own slot.
    nodes: Array | None
    weights: Array | None
    slots: int = eqx.field(static=True)

    @staticmethod
    def build(mesh: Mesh, save_at: Array | None) -> "Output":
        count = sum(mesh.counts) + 1
        if save_at is None:
            return Output(None, None, None, count)
        nodes, weights = mesh.interpolation(save_at)
        if nodes.size >= count:
            return Output(None, nodes, weights, count)
        slot_of_node = jnp.full(count, nodes.size).at[nodes.ravel()].min(jnp.arange(nodes.size))
        return Output(slot_of_node, slot_of_node[nodes], weights, nodes.size)

    def start(self, first: Any) -> Any:
        """The buffers, holding node 0. Leaves of `first` have a leading axis of length one."""
        empty = jax.tree.map(
            lambda leaf: jnp.zeros((self.slots, *leaf.shape[1:]), leaf.dtype), first
        )
        return self.store(empty, jnp.zeros(1, int), jnp.ones(1), first)

    def store(self, buffers: Any, nodes: Array, active: Array, states: Any) -> Any:
        slots = nodes if self.slot_of_node is None else self.slot_of_node[nodes]
        slots = jnp.where(active > 0, slots, self.slots)
        # Adding to zeros, unlike setting, transposes to a plain gather.
        return jax.tree.map(
            lambda buffer, new: buffer.at[slots].add(new, mode="drop"), buffers, states
        )

    def finish(self, buffers: Any) -> Any:
        nodes, weights = self.nodes, self.weights
        if nodes is None or weights is None:
            return buffers
        return jax.tree.map(
            lambda buffer: (trailing(weights, buffer.ndim - 1) * buffer[nodes]).sum(1), buffers
        )


@jax.custom_jvp
def unless_failed(ok: Array, values: Array) -> Array:
    """`values`, or NaN if not `ok`.

    The derivatives of a failed solve are NaN too, unless they are weighted by exactly zero. So a
    failed member that is masked out of a batch leaves the gradient of shared parameters intact.
    """
    return jnp.where(ok, values, jnp.nan)


@unless_failed.defjvp
def _unless_failed_jvp(
    primals: tuple[Array, Array], tangents: tuple[Any, Array]
) -> tuple[Array, Array]:
    ok, values = primals
    # A linear solve with the identity is JAX's one way to give a linear map its own transpose.
    tangent = lax.custom_linear_solve(
        lambda change: change,
        tangents[1],
        lambda _, change: jnp.where(ok, change, jnp.nan),
        lambda _, weight: jnp.where(ok | (weight == 0), weight, jnp.nan),
    )
    return unless_failed(ok, values), tangent
