"""Reading a field between its nodes."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .axis import Axis


def cubic_stencil(axis: Axis, position: Array) -> tuple[Array, Array]:
    """The nearest four of the axis's `nodes` and their Lagrange weights: (positions, 4) each."""
    nodes = (axis.nodes() - axis.low) / axis.spacing
    place = (position - axis.low) / axis.spacing
    width = min(4, len(nodes))
    cell = jnp.floor(place + axis.spline / 2).astype(int)
    indices = jnp.clip(cell - 1, 0, len(nodes) - width)[:, None] + np.arange(width)[None, :]
    near = nodes[indices].T
    weights = []
    for k in range(width):
        first, *rest = ((place - near[j]) / (near[k] - near[j]) for j in range(width) if j != k)
        for factor in rest:
            first *= factor
        weights.append(first)
    return indices, jnp.stack(weights, 1)
