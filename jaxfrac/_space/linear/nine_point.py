"""Systems on a 2D grid in which each unknown is tied to at most its eight neighbours."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfrac._core.numerics import dot

STEPS = np.array([-1, 0, 1])
IS_CENTRE = np.outer(STEPS == 0, STEPS == 0)[..., None, None]
# OpenBLAS starts threads for a triangular solve with this many entries on its right-hand side.
_THREADED = 512


def around(count: int) -> np.ndarray:
    """(3, count): the index before each, itself and the next, cyclically."""
    return (STEPS[:, None] + np.arange(count)) % count


class NinePoint(NamedTuple):
    """As in `Bands`, a row is `total * c` plus each tie times a neighbour's excess over c."""

    total: Array
    ties: Array  # (3, 3, rows, columns), by the step to the neighbour. The centre is zero.

    def transposed_ties(self) -> Array:
        rows, columns = map(around, self.total.shape)
        back = (1 - STEPS)[:, None, None]
        return self.ties[back[:, None], back, rows[:, None, :, None], columns[:, None]]


class _Chain(NamedTuple):
    """Block tridiagonal, and factorised. `below` and `above` hold three diagonals a block."""

    below: Array
    inverses: Array  # Of the pivots.
    above: Array

    @staticmethod
    def of(below: Array, own: Array, above: Array) -> "_Chain":
        def eliminate(fill: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            inverse = _inverse(_dense(row[1]) - _times(row[0], fill))
            return dot(inverse, _dense(row[2])), inverse

        start = jnp.zeros(own.shape[-1:] * 2, own.dtype)
        return _Chain(below, lax.scan(eliminate, start, (below, own, above))[1], above)

    def solve(self, rhs: Array) -> Array:
        """`rhs` has the axes (block, row, column)."""

        def down(previous: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            value = dot(row[1], row[2] - _times(row[0], previous))
            return value, value

        def up(following: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            value = row[2] - dot(row[1], _times(row[0], following))
            return value, value

        zero = jnp.zeros_like(rhs[0])
        reduced = lax.scan(down, zero, (self.below, self.inverses, rhs))[1]
        return lax.scan(up, zero, (self.above, self.inverses, reduced), reverse=True)[1]


class Elimination(NamedTuple):
    """A direct solve, row of the grid by row: for m columns, m**2 work and m numbers an unknown.

    If the first axis is cyclic, its first row is left out of the chain and eliminated last.
    """

    chain: _Chain
    # That row's ties to the last and the next, the inverse of its pivot, and the chain's response.
    border: tuple[Array, Array, Array, Array] | None

    @staticmethod
    def of(system: NinePoint, cyclic: bool, transposed: bool) -> "Elimination":
        ties = system.transposed_ties() if transposed else system.ties
        diagonal = system.total - system.ties.sum((0, 1))
        below, own, above = jnp.where(IS_CENTRE, diagonal[None, None], ties).swapaxes(1, 2)
        if not cyclic:
            return Elimination(_Chain.of(below, own, above), None)
        chain = _Chain.of(below[1:], own[1:], above[1:])
        column = jnp.zeros_like(chain.inverses).at[0].set(_dense(below[1]))
        response = chain.solve(column.at[-1].add(_dense(above[-1])))
        pivot = _dense(own[0]) - _times(below[0], response[-1]) - _times(above[0], response[0])
        return Elimination(chain, (below[0], above[0], _inverse(pivot), response))

    def solve(self, rhs: Array) -> Array:
        if self.border is None:
            return self.chain.solve(rhs[..., None])[..., 0]
        below, above, inverse, response = self.border
        rest = self.chain.solve(rhs[1:, :, None])
        first = dot(inverse, rhs[0, :, None] - _times(below, rest[-1]) - _times(above, rest[0]))
        return jnp.concatenate([first[None], rest - dot(response, first)])[..., 0]


def _times(diagonals: Array, matrix: Array) -> Array:
    terms = diagonals[..., None] * matrix[around(len(matrix))]
    return terms[0] + terms[1] + terms[2]


def _dense(diagonals: Array) -> Array:
    return _times(diagonals, jnp.eye(diagonals.shape[1], dtype=diagonals.dtype))


def _inverse(block: Array) -> Array:
    """A few columns at a time, since on a busy CPU threads wait far longer than they work."""
    size = len(block)
    width = max(k for k in range(1, size + 1) if size % k == 0 and (k == 1 or k * size < _THREADED))
    factors, _, order = lax.linalg.lu(block)
    factors = jnp.broadcast_to(factors, (size // width, size, size))
    columns = order[None, :, None] == np.arange(size, dtype=order.dtype).reshape(-1, 1, width)
    solution = columns.astype(block.dtype)
    for lower in (True, False):
        solution = lax.linalg.triangular_solve(
            factors, solution, left_side=True, lower=lower, unit_diagonal=lower
        )
    return solution.swapaxes(0, 1).reshape(size, size)
