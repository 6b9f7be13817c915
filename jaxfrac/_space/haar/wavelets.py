"""The Haar series behind a spline solution."""

import jax.numpy as jnp
from jax import Array

from jaxfrac._core.numerics import real
from jaxfrac._space.collocation.basis import TensorBasis
from jaxfrac._space.collocation.ghosts import Balance
from jaxfrac._space.sampling import ends, take

from .axis import SplineAxis, spline_ghosts


def haar_coefficients(basis: TensorBasis, values: Array) -> Array:
    """Of u_xx, or u_xxyy in 2D, from values at all nodes of the grid, walls included."""
    for dim, axis in basis.dims:
        wall = spline_ghosts(Balance(real(1), None), axis.spacing, order=2)
        through = SplineAxis(axis.low, axis.high, (wall, wall), (wall, wall), axis.cells)
        data = ends(values, dim)
        c = through.coefficients(take(values, 1, -1, dim), data, dim)
        curvature = through.stencil(through.pad(c, data, dim), 2, dim)
        values = jnp.moveaxis(_haar_transform(jnp.moveaxis(curvature, dim, 0)), 0, dim)
    return values


def _haar_transform(cells: Array) -> Array:
    """The mean, then wavelets of height one from coarse to fine, each level from left to right."""
    levels: list[Array] = []
    while len(cells) > 1:
        left, right = cells[0::2], cells[1::2]
        cells = (left + right) / 2
        levels.insert(0, (left - right) / 2)
    return jnp.concatenate([cells, *levels])
