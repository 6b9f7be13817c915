"""A direct solve of a 2D system, block row by block row.

It takes O(m**4) work and O(m**3) memory on an m-by-m grid, whatever the coefficients.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfrac._core.aliases import ArrayLeaf
from jaxfrac._core.numerics import dot, real

from .basis import TensorBasis


def _groups(basis: TensorBasis) -> np.ndarray:
    """The x indices of each block row. A periodic axis is folded in two, to stay tridiagonal."""
    axis = basis.axes[0]
    index = np.arange(axis.size)
    if axis.walls is None:
        index = np.stack([index, index[::-1]], 1)[: len(index) // 2]
    return index.reshape(len(index) // axis.ghosts, -1)


def stored_numbers(basis: TensorBasis) -> int:
    rows, width = _groups(basis).shape
    return rows * (width * basis.shape[1]) ** 2


def solve_by_blocks(
    basis: TensorBasis, terms: Sequence[tuple[Array, int, int]], rhs: Array, transposed: bool
) -> Array:
    """A term is a coefficient, and the orders of its derivatives along x and y."""
    groups = _groups(basis)
    count, width = len(groups), groups.shape[1] * basis.shape[1]
    fields, along_x, along_y = zip(*terms, strict=True)
    coefficients = jnp.stack([jnp.broadcast_to(field, basis.shape) for field in fields])
    # Each term is a coefficient times the Kronecker product of a matrix along x and one along y.
    x, y = (
        jnp.stack([axis.matrix(k).T if transposed else axis.matrix(k) for k in derivatives])
        for axis, derivatives in zip(basis.axes, (along_x, along_y), strict=True)
    )
    neighbours = np.arange(count)[:, None] + np.arange(-1, 2)
    exists = real((neighbours >= 0) & (neighbours < count))
    columns = groups[np.clip(neighbours, 0, count - 1)]

    def eliminate(previous: Array, row: tuple[ArrayLeaf, ...]) -> tuple[Array, Array]:
        """A reduced row is [its block to the right, its right-hand side]."""
        own, columns, exists, value = row
        # Axes: term, neighbour, row along x and y, column along x and y.
        in_x = x[:, own[None, :, None], columns[:, None, :]] * exists[None, :, None, None]
        scale = (
            coefficients[:, columns][:, :, None, None]
            if transposed
            else coefficients[:, own][:, None, ..., None, None]
        )
        entries = scale * in_x[:, :, :, None, :, None] * y[:, None, None, :, None, :]
        left, centre, right = entries.sum(0).reshape(3, width, width)
        fill = dot(left, previous)
        known = jnp.concatenate([right, value[:, None] - fill[:, -1:]], 1)
        reduced = jnp.linalg.solve(centre - fill[:, :-1], known)
        return reduced, reduced

    def substitute(following: Array, reduced: Array) -> tuple[Array, Array]:
        value = reduced[:, -1] - dot(reduced[:, :-1], following)
        return value, value

    rows = (groups, columns, exists, rhs[groups].reshape(count, width))
    reduced = lax.scan(eliminate, jnp.zeros((width, width + 1), rhs.dtype), rows)[1]
    solution = lax.scan(substitute, jnp.zeros(width, rhs.dtype), reduced, reverse=True)[1]
    return solution.reshape(basis.shape)[np.argsort(groups.ravel())]
