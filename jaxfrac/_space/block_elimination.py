"""A direct solve of the nine-point system of the second-order scheme, block row by block row.

It takes O(m**4) work and O(m**3) memory on an m-by-m grid, whatever the coefficients.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._numerics import dot
from .grid import Grid
from .operator import Operator
from .tridiagonal import Solve


def _groups(grid: Grid) -> np.ndarray:
    """The x indices of each block row. Folding a periodic axis in two makes it block tridiagonal."""
    index = np.arange(grid.shape[0])
    if grid.axes[0].walls is not None:
        return index[:, None]
    return np.stack([index, index[::-1]], 1)[: len(index) // 2]


def stored_numbers(grid: Grid) -> int:
    rows, width = _groups(grid).shape
    return rows * (width * grid.shape[1]) ** 2


def block_solver(operator: Operator, transposed: bool) -> Solve:
    grid, groups = operator.grid, _groups(operator.grid)
    x, y = ([axis.bands(derivative).dense() for derivative in range(3)] for axis in grid.axes)
    p, (q_x, q_y) = operator.diffusion, operator.velocity
    terms = [(operator.shift, 0, 0), (-p, 2, 0), (-p, 0, 2), (q_x, 1, 0), (q_y, 0, 1)]
    width = groups.shape[1] * grid.shape[1]
    members = jnp.asarray(groups)

    def block(row: Array, column: Array) -> Array:
        if transposed:
            row, column = column, row
        parts = [
            jnp.broadcast_to(coefficient, grid.shape)[members[row]].reshape(-1, 1)
            * jnp.kron(x[along_x][members[row]][:, members[column]], y[along_y])
            for coefficient, along_x, along_y in terms
            if coefficient is not None
        ]
        total = sum(parts[1:], parts[0])
        return total.T if transposed else total

    # Beyond the ends the neighbour is clamped, and then meets a zero carry.
    rows = jnp.arange(len(groups))
    above, below = jnp.maximum(rows - 1, 0), jnp.minimum(rows + 1, len(groups) - 1)

    def eliminate(inverse: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        row, previous = pair
        fill = dot(block(row, previous), dot(inverse, block(previous, row)))
        inverse = jnp.linalg.inv(block(row, row) - fill)
        return inverse, inverse

    inverses = lax.scan(eliminate, jnp.zeros((width, width), p.dtype), (rows, above))[1]

    def sweep(rhs: Array, neighbours: Array, reverse: bool) -> Array:
        def step(known: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
            row, neighbour, inverse, value = inputs
            pull = dot(block(row, neighbour), known)
            value = value - dot(inverse, pull) if reverse else dot(inverse, value - pull)
            return value, value

        return lax.scan(
            step, jnp.zeros_like(rhs[0]), (rows, neighbours, inverses, rhs), reverse=reverse
        )[1]

    def solve(rhs: Array) -> Array:
        solution = sweep(sweep(rhs[groups].reshape(-1, width), above, False), below, True)
        return solution.reshape(grid.shape)[np.argsort(groups.ravel())]

    return solve
