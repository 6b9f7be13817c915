"""Fitting the elements to the layers of a `Piecewise`.

A polynomial cannot follow a jump inside its element. So the inner edge that is nearest to each edge
of a layer moves onto it. The solution then keeps its order, and is differentiable in the layer.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfrac._core.aliases import ArrayLeaf, PyTree
from jaxfrac._core.numerics import epsilon, real
from jaxfrac._model.fields import Delta, Layers, nodes_of_kind

from .mesh import broadcasting


def layer_edges(fields: PyTree, axis: int) -> list[ArrayLeaf]:
    """Arrays of the places along an axis at which some field jumps."""
    found = nodes_of_kind(fields, Layers | Delta)
    return [part.edges for part in found if isinstance(part, Layers) and part.reads(axis)]


@broadcasting
def fitted(edges: Array, layers: list[ArrayLeaf]) -> tuple[Array, Array]:
    """The moved edges, and whether every layer's edge inside the domain has one on it."""
    jumps = jnp.concatenate([real(part) for part in layers])
    # Two places that differ only by rounding are the same.
    rounding = 4 * epsilon() * abs(jumps)
    is_inside = (jumps > edges[0] + rounding) & (jumps < edges[-1] - rounding)
    if len(edges) == 2:
        return edges, ~is_inside.any()
    inner = edges[1:-1]
    nearest = abs(jumps[:, None] - inner).argmin(1)
    claims = is_inside[:, None] & (nearest[:, None] == np.arange(len(inner)))
    inner = jnp.where(claims.any(0), jumps[claims.argmax(0)], inner)
    is_met = ~is_inside | (abs(inner[nearest] - jumps) <= rounding)
    moved = jnp.concatenate([edges[:1], inner, edges[-1:]])
    is_valid = is_met.all() & (moved[1:] > moved[:-1]).all()
    return jnp.where(is_valid, moved, edges), is_valid
