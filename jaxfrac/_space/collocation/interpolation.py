"""Reading a field between its nodes, by the cubic through the nearest four along each axis."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfrac._core.numerics import real
from jaxfrac._space.interface import Stencil
from jaxfrac._space.sampling import gather


def cubic_stencil(nodes: np.ndarray, place: Array) -> Stencil:
    """The nearest four nodes and their Lagrange weights."""
    width = min(4, len(nodes))
    if width == 1:
        return Stencil(jnp.zeros((len(place), 1), int), jnp.ones_like(place)[:, None])
    # XLA may repeat a floor for the weights, round it otherwise, and so pair them with other nodes.
    method = "compare_all" if len(nodes) * len(place) <= 2**14 else "scan"
    first = jnp.searchsorted(real(nodes), place, side="right", method=method).astype(int) - 2
    indices = jnp.clip(first, 0, len(nodes) - width)[:, None] + np.arange(width)[None, :]
    near = real(nodes)[indices]
    others = ~np.eye(width, dtype=bool)[None]
    gaps = jnp.where(others, near[:, :, None] - near[:, None, :], 1)
    factors = jnp.where(others, (place[:, None] - near)[:, None, :] / gaps, 1)
    return Stencil(indices, functools.reduce(jnp.multiply, jnp.unstack(factors, axis=2)))


def resample(values: Array, places: list[np.ndarray], targets: list[np.ndarray]) -> Array:
    """Values at `places` along each axis, at `targets`, kept within their range."""
    points = [real(axis.ravel()) for axis in np.meshgrid(*targets, indexing="ij")]
    resampled = gather(values, list(map(cubic_stencil, places, points)))
    return jnp.clip(resampled, values.min(), values.max()).reshape([len(t) for t in targets])
