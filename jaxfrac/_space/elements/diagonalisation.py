"""The modes of the second derivative along one axis, accurate on any grid.

They solve `S v = rate v`, where M S is symmetric for the nodes' volumes M. A dense eigenvalue
solver errs by the rounding of the largest rate, which swamps the small ones if the elements' widths
differ by decades. But `S v` itself is accurate, since it is computed from differences. So each pass

1. projects S on the current vectors V, as H = V' M S V;
2. removes by small rotations what H still holds between a settled mode and any other;
3. diagonalises the block of the modes that are not yet settled, which settles the fastest of them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfrac._core.numerics import dot, epsilon, real
from jaxfrac._space.linear.modes import Modes

from .mesh import broadcasting

_MOST_PASSES = 16


class _Iterate(NamedTuple):
    passes: Array
    modes: Array  # As rows, by increasing rate.
    rates: Array  # Before the last pass.
    unsettled: Array  # How many of the first modes are; -1 when a pass has begun with none.


@broadcasting
def diagonalise(apply: Callable[[Array], Array], volumes: Array) -> Modes:
    """`apply` is S, on each row of a matrix."""
    size = len(volumes)
    index, identity = jnp.arange(size, dtype=jnp.int32), jnp.eye(size, dtype=volumes.dtype)
    # A pass settles the rates above this part of its largest one.
    least_settled, small_angle = epsilon() ** 0.4, epsilon() ** 0.25

    def improve(state: _Iterate) -> _Iterate:
        # Of each pair of modes, S acts on the smoother.
        matrix = dot(apply(state.modes) * volumes, state.modes.T)
        matrix = jnp.where(index[:, None] <= index, matrix, matrix.T)
        rates, is_open = jnp.diagonal(matrix), index < state.unsettled
        in_block, gaps = is_open[:, None] & is_open, rates[:, None] - rates
        is_small = ~in_block & (abs(matrix) < small_angle * abs(gaps))
        angles = jnp.where(is_small, matrix / jnp.where(is_small, gaps, 1), 0)
        modes = state.modes + dot(angles + dot(angles, angles) / 2, state.modes)

        block = jnp.where(in_block, matrix, 0)
        block /= jnp.where(state.unsettled > 0, abs(block).max(), 1)
        # The settled modes keep their order, above all that the scaled block can have.
        parked = identity * jnp.where(is_open, 0, real(size + 1 + index))
        levels, rotation = jnp.linalg.eigh(block + parked)
        levels = jnp.where(is_open, abs(levels), 0)
        left = jnp.where(is_open & (levels < least_settled * levels.max()), index + 1, 0).max()
        unsettled = jnp.where(state.unsettled == 0, -1, jnp.where(left > 1, left, 0))
        return _Iterate(state.passes + 1, dot(rotation.T, modes), rates, unsettled)

    first = _Iterate(jnp.int32(0), identity * lax.rsqrt(volumes), volumes, jnp.int32(size))
    last = lax.while_loop(lambda s: (s.unsettled >= 0) & (s.passes < _MOST_PASSES), improve, first)
    # A fast mode lives on tiny volumes and is huge there, so it would magnify even the rounding by
    # which it overlaps a slow one. One step of Gram and Schmidt removes that.
    overlaps = jnp.where(index[:, None] > index, dot(last.modes * volumes, last.modes.T), 0)
    modes = last.modes - dot(overlaps, last.modes)
    return Modes((modes * volumes).T, modes, last.rates)
