"""Reading values on the nodes at any place, through each element's polynomial."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfrac._core.numerics import leading, real
from jaxfrac._model.fields import Field, Table, evaluate
from jaxfrac._space.interface import Stencil
from jaxfrac._space.sampling import gather

from .mesh import ElementMesh
from .reference import lagrange


def in_element(index: Array, weights: Array) -> Stencil:
    """For an array that has as many entries in each element as each point has weights."""
    count = weights.shape[-1]
    return Stencil(count * index[:, None] + np.arange(count, dtype=index.dtype)[None], weights)


def keep_positive(values: Array, least: Array) -> Array:
    """A polynomial through rough positive data, such as a diffusion, may dip below zero."""
    return jnp.where((values <= 0) & (least > 0), least, values)


def read_field(
    mesh: ElementMesh, field: Field, point: Sequence[Array], time: Array | None
) -> Array:
    """A number, a function or an array on the grid, at coordinates that broadcast.

    `time` is None for a field of space alone, such as the initial data.
    """
    if not isinstance(field, Table) or not field.reads(0):
        last = () if time is None else (time if field.reads(-1) else real(0),)
        return evaluate(field, *point, *last)
    values, point = real(field.values), jnp.broadcast_arrays(*point)
    indices, fractions = zip(
        *(mesh.locate(k, at.ravel()) for k, at in enumerate(point)), strict=True
    )
    weights = [lagrange(mesh.element.nodes, fraction) for fraction in fractions]
    by_element = values.reshape([n for count in mesh.counts for n in (count, mesh.degree + 1)])
    least = by_element.min(tuple(range(1, by_element.ndim, 2)))[indices]
    read = keep_positive(gather(values, list(map(in_element, indices, weights))), least)
    return leading(read.reshape(point[0].shape), point[0].ndim)
