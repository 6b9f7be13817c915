"""The compiled part of reading a solution.

A value is a weighted sum of stored snapshots (the trajectory gives the weights in time), read in
space by the space's reader. Points are read in chunks, so that memory follows the output.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfrac._core.aliases import ArrayLeaf, PyTree
from jaxfrac._core.compilation import FrugalJit
from jaxfrac._core.numerics import dot, epsilon, leading, real, trailing
from jaxfrac._core.sharding import REPLICATED, with_compiler_layout
from jaxfrac._space.interface import Reader, Snapshot, Stencil
from jaxfrac._stepping.interface import Trajectory

Values = TypeVar("Values")

# Points to a chunk. A reader passes over all its rows for each chunk, so large rows get more.
_LEAST_CHUNK, _ROW_ENTRIES_PER_POINT = 2048, 64


class SolutionData(NamedTuple):
    """All that a solution is read from."""

    reader: Reader
    trajectory: Trajectory
    rows: Snapshot


def on_devices(function: Callable[..., Values], *arguments: PyTree) -> Values:
    """`function(*arguments)`, compiled, with its result on every device that holds an argument."""
    return _compiled(jax.tree_util.Partial(function), *arguments)


@FrugalJit
def _compiled(function: Callable[..., Values], *arguments: PyTree) -> Values:
    return with_compiler_layout(function, *arguments, results=REPLICATED)


# Each of these also returns, for each coordinate of each point, whether it is in range.


def read_value(data: SolutionData, point: Sequence[ArrayLeaf]) -> tuple[Array, Array]:
    return _read(data.reader.interpolate, data, point)


def read_flux(data: SolutionData, point: Sequence[ArrayLeaf]) -> tuple[tuple[Array, ...], Array]:
    return _read(data.reader.flux, data, point)


def read_integral(data: SolutionData, point: Sequence[ArrayLeaf]) -> tuple[Array, Array]:
    time = real(point[0])
    in_time, inside = data.trajectory.stencil(time.ravel())
    integrals = data.reader.integral(data.rows.u, lambda rows: _combined(in_time, rows))
    return (integrals * jnp.where(inside, 1, jnp.nan)).reshape(time.shape), inside[None]


def read_haar_coefficients(reader: Reader, saved: Snapshot) -> Array | None:
    return reader.haar_coefficients(saved)


def _read(
    method: Callable[[Snapshot, Stencil, Sequence[Array], Array], Values],
    data: SolutionData,
    point: Sequence[ArrayLeaf],
) -> tuple[Values, Array]:
    """The coordinates broadcast against each other, and the last is the time."""
    shape = jnp.broadcast_shapes(*(part.shape for part in point))
    if 0 in shape:
        values, valid = jax.eval_shape(lambda: _read(method, data, [real(0)] * len(point)))
        empty = jax.tree.map(lambda part: jnp.zeros(shape, part.dtype), values)
        return empty, jnp.ones((len(valid), 0), bool)
    *position, time = (leading(real(part), len(shape)) for part in point)
    in_time, is_solved = data.trajectory.stencil(time.ravel())
    inside = []
    for axis, (low, high) in enumerate(data.reader.domain):
        slack = 8 * epsilon() * sum(jnp.where(jnp.isinf(end), 0, abs(end)) for end in (low, high))
        inside.append((position[axis] >= low - slack) & (position[axis] <= high + slack))
        position[axis] = jnp.where(inside[-1], position[axis], jnp.clip(0, low, high))
    valid = jnp.stack(jnp.broadcast_arrays(*inside, is_solved.reshape(time.shape)))

    # The points are numbered time by time: the axes along which the time varies come first.
    order = sorted(range(len(shape)), key=lambda axis: time.shape[axis] == 1)
    ordered_shape = tuple(shape[axis] for axis in order)
    per_time = math.prod(shape) // time.size

    def coordinate(array: Array, numbers: Array) -> Array:
        array = array.transpose(order)
        indices = zip(jnp.unravel_index(numbers, ordered_shape), array.shape, strict=True)
        return jnp.broadcast_to(array[tuple(i if n > 1 else 0 for i, n in indices)], numbers.shape)

    def at_times(times: Array) -> Values:
        """(times, points at each), for the times with these indices."""
        rows, weights = data.rows, jax.tree.map(lambda part: part[times], in_time)
        if not isinstance(weights, Stencil) or weights.indices.size < len(rows.u):
            rows = jax.tree.map(lambda leaf: _combined(weights, leaf), rows)
            weights = Stencil(jnp.arange(len(times))[:, None], real(np.ones((len(times), 1))))

        def at_points(numbers: Array) -> Values:
            which, rest = jnp.divmod(numbers, per_time)
            *places, when = (
                coordinate(a, times[which] * per_time + rest) for a in (*position, time)
            )
            return method(rows, Stencil(*(part[which] for part in weights)), places, when)

        chunk = max(_LEAST_CHUNK, rows.u.size // _ROW_ENTRIES_PER_POINT)
        values = _in_chunks(at_points, len(times) * per_time, chunk)
        return jax.tree.map(lambda part: part.reshape(len(times), per_time), values)

    def arranged(values: Array) -> Array:
        values = values.reshape(ordered_shape).transpose(np.argsort(order).tolist())
        return values * jnp.where(valid.all(0), 1, jnp.nan)

    at_once = time.size if isinstance(in_time, Stencil) else len(data.rows.u)
    values = _in_chunks(at_times, time.size, at_once)
    return jax.tree.map(arranged, values), valid.reshape(len(valid), -1)


def _combined(in_time: Stencil | Array, rows: Array) -> Array:
    """A row for each time. In place of a stencil, a matrix (times, rows) weighs every row."""
    if not isinstance(in_time, Stencil):
        return dot(in_time, rows)
    return (trailing(in_time.weights, rows.ndim - 1) * rows[in_time.indices]).sum(1)


def _in_chunks(function: Callable[[Array], Values], count: int, most: int) -> Values:
    """`function(arange(count))`, from at most `most` indices at a time."""
    if count <= most:
        return function(jnp.arange(count))
    chunks = math.ceil(count / most)
    size = math.ceil(count / chunks)

    @jax.checkpoint  # Or reverse mode would keep the intermediate values of every chunk.
    def one_chunk(start: Array) -> Values:
        return function(jnp.minimum(start + jnp.arange(size), count - 1))

    values = lax.map(one_chunk, size * jnp.arange(chunks))
    return jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:])[:count], values)
