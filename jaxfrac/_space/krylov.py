"""Truncated generalised conjugate residuals (Orthomin).

JAX's gmres takes no less than a whole restart or a Python-level residual on trust, and at the
handful of iterations needed here its bookkeeping costs more than the solve.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._numerics import single_precision
from .tridiagonal import Solve

_REMEMBERED = 6


class Outcome(NamedTuple):
    solution: Array
    converged: Array
    iterations: Array


class _State(NamedTuple):
    iteration: Array
    solution: Array
    residual: Array
    error: Array
    directions: Array
    images: Array  # Of the directions, and orthonormal.


def inner(left: Array, right: Array) -> Array:
    """Contract the trailing axes of `left` with all of `right`."""
    return jnp.tensordot(left, right, right.ndim, precision=lax.Precision.HIGHEST)


def iterate(
    apply: Solve, precondition: Solve, rhs: Array, guess: Array, limit: Array | int
) -> Outcome:
    """Minimise the residual of `apply(x) = rhs`, starting along `guess`."""
    # At unit scale, no squared norm leaves the floating-point range.
    size = abs(rhs).max()
    size = jnp.where(size > 0, size, 1)
    rhs = rhs / size
    tolerance = 1e-6 if single_precision() else 1e-12
    goal = tolerance**2 * inner(rhs, rhs)

    def advance(state: _State) -> _State:
        direction = precondition(state.residual)
        image = apply(direction)
        overlaps = inner(state.images, image)
        image -= jnp.tensordot(overlaps, state.images, 1, precision=lax.Precision.HIGHEST)
        direction -= jnp.tensordot(overlaps, state.directions, 1, precision=lax.Precision.HIGHEST)
        norm = lax.rsqrt(inner(image, image))
        image, direction = norm * image, norm * direction
        step = inner(image, state.residual)
        residual = state.residual - step * image
        slot = state.iteration % _REMEMBERED
        return _State(
            state.iteration + 1,
            state.solution + step * direction,
            residual,
            inner(residual, residual),
            lax.dynamic_update_index_in_dim(state.directions, direction, slot, 0),
            lax.dynamic_update_index_in_dim(state.images, image, slot, 0),
        )

    image = apply(guess / size)
    step = inner(image, rhs) / inner(image, image)
    usable = jnp.isfinite(step)
    start = jnp.where(usable, step * guess / size, 0)
    residual = jnp.where(usable, rhs - step * image, rhs)
    empty = jnp.zeros((_REMEMBERED, *rhs.shape), rhs.dtype)
    state = _State(jnp.int32(0), start, residual, inner(residual, residual), empty, empty)
    state = lax.while_loop(
        lambda state: (state.error > goal) & (state.iteration < limit), advance, state
    )
    return Outcome(size * state.solution, state.error <= goal, state.iteration)
