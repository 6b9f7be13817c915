"""Tridiagonal systems along the first axis, batched over the others:

    lower_i (c_{i-1} - c_i) + upper_i (c_{i+1} - c_i) + total_i c_i = rhs_i.

A CPU uses Thomas's algorithm, and an accelerator parallel cyclic reduction. A system that wraps
round is an open one plus a matrix of rank one.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfrac._core.aliases import ArrayLeaf

Pair = tuple[Array, Array]


class Bands(NamedTuple):
    """Row i is `lower (c[i-1] - c[i]) + upper (c[i+1] - c[i]) + total c[i]`, with i cyclic.

    Keeping the row's sum apart from its large, cancelling entries keeps it accurate in float32.
    """

    lower: Array
    total: Array
    upper: Array

    @property
    def diagonal(self) -> Array:
        return self.total - self.lower - self.upper

    def off_diagonals(self, transposed: bool) -> Pair:
        if transposed:
            return jnp.roll(self.upper, 1, 0), jnp.roll(self.lower, -1, 0)
        return self.lower, self.upper

    def dense(self) -> Array:
        identity = jnp.eye(len(self.total), dtype=self.total.dtype)
        bands = zip((-1, 0, 1), (self.lower, self.diagonal, self.upper), strict=True)
        return jnp.stack([band[:, None] * jnp.roll(identity, k, 1) for k, band in bands]).sum(0)


def solve_bands(bands: Bands, rhs: Array, cyclic: bool, transposed: bool) -> Array:
    """Solve the system or its transpose. Callers differentiate the system, never this solve."""
    if not cyclic:
        # On a CPU these beat LAPACK: a batch of systems runs in SIMD, and so does the halving of
        # one long system.
        levels = 2 * (rhs.ndim == 1 and len(rhs) >= 128 and not jnp.iscomplexobj(rhs))
        return _by_platform(functools.partial(_reduce, levels=levels), bands, rhs, transposed)
    # Sherman and Morrison: the entries that wrap round are `column` times `row`.
    lower, total, upper = bands
    opened = Bands(lower.at[0].set(0), total, upper.at[-1].set(0))
    column = jnp.zeros_like(total).at[0].set(lower[0]).at[-1].set(-upper[-1])
    row = jnp.zeros_like(total).at[0].set(-1).at[-1].set(1)
    if transposed:
        column, row = row, column
    both = jax.vmap(lambda side: solve_bands(opened, side, False, transposed))(
        jnp.stack([rhs, column])
    )
    overlap, feedback = row[None, 0] * both[:, 0] + row[None, -1] * both[:, -1]
    return both[0] - both[1] * (overlap / (1 + feedback))[None]


@jax.jit
def solve_differentiably(bands: Bands, rhs: Array) -> Array:
    """One diagonally dominant matrix, whose bands are vectors that do not wrap round."""
    columns = Bands(*(band[:, None] for band in bands))

    def multiply(c: Array) -> Array:
        below, above = (jnp.roll(c, shift, 0) - c for shift in (1, -1))
        return columns.lower * below + columns.upper * above + columns.total * c

    def solver(transposed: bool) -> Callable[..., Array]:
        return lambda _, side: _by_platform(_lapack, columns, side, transposed)

    sides = rhs.reshape(len(rhs), -1)
    return lax.custom_linear_solve(multiply, sides, solver(False), solver(True)).reshape(rhs.shape)


def _by_platform(on_cpu: Callable[..., Array], bands: Bands, rhs: Array, transposed: bool) -> Array:
    return lax.platform_dependent(
        bands,
        rhs,
        cpu=functools.partial(on_cpu, transposed=transposed),
        default=functools.partial(_reduce_in_parallel, transposed=transposed),
    )


def _lapack(bands: Bands, rhs: Array, transposed: bool) -> Array:
    lower, upper = bands.off_diagonals(transposed)
    return lax.linalg.tridiagonal_solve(lower[:, 0], bands.diagonal[:, 0], upper[:, 0], rhs)


@functools.partial(jax.jit, static_argnames="transposed")  # So that it is traced once.
def _reduce_in_parallel(bands: Bands, rhs: Array, transposed: bool) -> Array:
    """Parallel cyclic reduction: each level doubles the distance between coupled rows.

    cuSPARSE takes a batch one system at a time, and needs the diagonal, in which float32 loses the
    row's sum. Here every level is a few pointwise operations on the whole batch.
    """
    count = len(rhs)

    def level(system: tuple[Bands, Array], stride: ArrayLeaf) -> tuple[tuple[Bands, Array], None]:
        (lower, total, upper), value = system
        inverse = 1 / (total - lower - upper)

        def scaled_row(part: Array, start: ArrayLeaf) -> Array:
            # What wraps round is zero, or is multiplied by zero.
            twice = lax.concatenate([part * inverse] * 2, 0)
            return lax.dynamic_slice_in_dim(twice, start, count, allow_negative_indices=False)

        before = functools.partial(scaled_row, start=count - stride)
        after = functools.partial(scaled_row, start=stride)
        if transposed:  # The reduced matrix of the transpose is the transpose of the reduced one.
            value -= before(upper * value) + after(lower * value)
        else:
            value -= lower * before(value) + upper * after(value)
        total -= lower * before(total) + upper * after(total)
        return (Bands(-lower * before(lower), total, -upper * after(upper)), value), None

    strides = 2 ** np.arange((count - 1).bit_length(), dtype=np.int32)
    bands = Bands(*(band.astype(rhs.dtype) for band in jnp.broadcast_arrays(*bands)))
    (bands, value), _ = lax.scan(level, (bands, rhs), strides, unroll=True)
    return value / bands.total


def _reduce(bands: Bands, rhs: Array, transposed: bool, levels: int) -> Array:
    """Cyclic reduction: remove the odd rows `levels` times, and then eliminate in order."""
    if not levels:
        return _eliminate(bands, rhs, transposed)
    count = len(rhs)

    def split(array: Array, filler: float = 0) -> Pair:
        array = jnp.pad(array, (0, -count % 2**levels), constant_values=filler)
        return array[0::2], array[1::2]

    def previous(odd: Array) -> Array:
        return jnp.pad(odd[:-1], (1, 0))

    even, odd = map(Bands._make, zip(*map(split, bands, (0, 1, 0)), strict=True))
    below, above, known = map(split, (*bands.off_diagonals(transposed), rhs))
    inverse = 1 / odd.diagonal
    lower, total, upper, value = (part * inverse for part in (*odd, known[1]))
    reduced = Bands(
        -even.lower * previous(lower),
        even.total - even.lower * previous(total) - even.upper * total,
        -even.upper * upper,
    )
    remainder = known[0] - below[0] * previous(value) - above[0] * value
    at_even = _reduce(reduced, remainder, transposed, levels - 1)
    at_odd = value - inverse * (below[1] * at_even + above[1] * jnp.pad(at_even[1:], (0, 1)))
    return jnp.stack([at_even, at_odd], 1).ravel()[:count]


def _reciprocal(pivot: Array, diagonal: Array) -> Array:
    """XLA's complex division is several times slower, for the sake of infinities.

    The row's diagonal scales the squares into range. Unlike the pivot, it waits for no earlier row.
    """
    if not jnp.iscomplexobj(pivot):
        return 1 / pivot
    scale = 1 / (abs(diagonal.real) + abs(diagonal.imag))
    x, y = pivot.real * scale, pivot.imag * scale
    scale /= x * x + y * y
    return lax.complex(x * scale, -y * scale)


def _eliminate(bands: Bands, rhs: Array, transposed: bool) -> Array:
    """Thomas's algorithm, on row sums so that an M-matrix needs no subtraction."""
    below, above = bands.off_diagonals(transposed)  # The pivots are the same either way.

    def down(carry: Pair, row: tuple[Bands, Array, Array]) -> tuple[Pair, Pair]:
        (share, previous), ((lower, total, upper), below, value) = carry, row
        excess = total - lower * share
        inverse = _reciprocal(excess - upper, total - lower - upper)
        value = (value - below * previous) * inverse
        return (excess * inverse, value), (inverse, value)

    def up(following: Array, row: tuple[Array, Array]) -> Pair:
        value = row[1] - row[0] * following
        return value, value

    zero = jnp.zeros_like(rhs[0])
    start = jnp.zeros_like(bands.total[0]), zero
    inverse, reduced = lax.scan(down, start, (bands, below, rhs))[1]
    return lax.scan(up, zero, (above * inverse, reduced), reverse=True)[1]
