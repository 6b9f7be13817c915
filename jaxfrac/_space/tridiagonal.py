"""Tridiagonal systems along the first axis, batched over the others."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

Solve = Callable[[Array], Array]


class Bands(NamedTuple):
    """Row i is `lower (c[i-1] - c[i]) + upper (c[i+1] - c[i]) + total c[i]`, indices wrapping round.

    Keeping the row's sum apart from its large, cancelling entries keeps it accurate in float32.
    """

    lower: Array
    total: Array
    upper: Array

    @property
    def diagonal(self) -> Array:
        return self.total - self.lower - self.upper

    def dense(self) -> Array:
        identity = jnp.eye(len(self.total), dtype=self.total.dtype)
        bands = zip((-1, 0, 1), (self.lower, self.diagonal, self.upper), strict=True)
        return jnp.stack([band[:, None] * jnp.roll(identity, k, 1) for k, band in bands]).sum(0)


def factorise(bands: Bands, cyclic: bool, transposed: bool) -> Solve:
    """A solver for one matrix. It is not meant to be differentiated."""
    if not cyclic:
        return _open(bands, transposed)
    # Sherman and Morrison: the entries that wrap round are `column` times `row`.
    lower, total, upper = bands
    solve = _open(Bands(lower.at[0].set(0), total, upper.at[-1].set(0)), transposed)
    column = jnp.zeros_like(total).at[0].set(lower[0]).at[-1].set(-upper[-1])
    row = jnp.zeros_like(total).at[0].set(-1).at[-1].set(1)
    if transposed:
        column, row = row, column
    response = solve(column)

    def along_row(vector: Array) -> Array:
        return row[:1] * vector[:1] + row[-1:] * vector[-1:]

    def solve_cyclic(rhs: Array) -> Array:
        solution = solve(rhs)
        return solution - response * (along_row(solution) / (1 + along_row(response)))

    return solve_cyclic


def solve_pivoted(bands: Bands, rhs: Array, transposed: bool = False) -> Array:
    """LAPACK's or cuSPARSE's solve, which JAX can differentiate. No entry may wrap round."""
    lower, upper = bands.lower, bands.upper
    if transposed:
        lower, upper = jnp.roll(upper, 1, 0), jnp.roll(lower, -1, 0)
    matrix = [jnp.moveaxis(band, 0, -1) for band in (lower, bands.diagonal, upper)]
    if lower.ndim == 1:
        return lax.linalg.tridiagonal_solve(*matrix, rhs.reshape(len(rhs), -1)).reshape(rhs.shape)
    solution = lax.linalg.tridiagonal_solve(*matrix, jnp.moveaxis(rhs, 0, -1)[..., None])
    return jnp.moveaxis(solution[..., 0], -1, 0)


def _open(bands: Bands, transposed: bool) -> Solve:
    # On a CPU, loops beat LAPACK: they factorise once, and run across the batch in SIMD.
    by_loops = _eliminate(bands, transposed)
    return lambda rhs: lax.platform_dependent(
        rhs, cpu=by_loops, default=lambda rhs: solve_pivoted(bands, rhs, transposed)
    )


def _eliminate(bands: Bands, transposed: bool) -> Solve:
    """Thomas's algorithm, on row sums so that an M-matrix needs no subtraction."""
    lower, total, upper = bands

    def reduce_row(share: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        lower, total, upper = row
        excess = total - lower * share
        inverse = 1 / (excess - upper)
        return excess * inverse, inverse

    inverse = lax.scan(reduce_row, jnp.zeros_like(total[0]), (lower, total, upper))[1]
    if transposed:
        lower, upper = jnp.roll(upper, 1, 0), jnp.roll(lower, -1, 0)
    forward, backward = lower * inverse, upper * inverse
    return lambda rhs: _substitute(backward, _substitute(forward, rhs * inverse, False), True)


def _substitute(multipliers: Array, rhs: Array, reverse: bool) -> Array:
    def step(previous: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        value = row[1] - row[0] * previous
        return value, value

    return lax.scan(step, jnp.zeros_like(rhs[0]), (multipliers, rhs), reverse=reverse)[1]
