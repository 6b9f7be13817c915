"""Truncated generalised conjugate residuals (Orthomin), for A x = b with a preconditioner M.

Each pass takes the direction d = M r from the residual r, makes its image A d orthonormal to the
last few images, and moves along it as far as minimises |r|. A time step needs a handful of passes,
and this stops at the first that suffices. (JAX's gmres restarts in whole cycles, and reports
success when it has not converged.)
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfrac._core.device import on_accelerator
from jaxfrac._core.numerics import single_precision
from jaxfrac._space.interface import LinearMap

_REMEMBERED = 6
# A rough b is large in the modes that A damps most, so a small |r| / |b| may still hide an error in
# the smooth modes. float32 has no digits to spare for that. So there the iteration goes on until
# its last update is this part of x, or |r| has fallen by this much more.
_LAST_UPDATE, _FURTHER = 1e-6, 1e-4
# On an accelerator, each test of convergence and each branch makes the host wait for the device.
_PASSES_BETWEEN_TESTS = 3


class LinearSolution(NamedTuple):
    solution: Array
    converged: Array
    iterations: Array


class _State(NamedTuple):
    iteration: Array
    solution: Array
    residual: Array
    error: Array  # |r|**2
    is_settled: Array  # Whether the last update was small.
    directions: Array
    images: Array  # Of the directions, and orthonormal.


def finest_tolerance() -> float:
    return 1e-6 if single_precision() else 1e-12


def inner(left: Array, right: Array) -> Array:
    """Contract the trailing axes of `left` with all of `right`."""
    return jnp.tensordot(left.conj(), right, right.ndim, precision=lax.Precision.HIGHEST)


def iterate(
    apply: LinearMap,
    precondition: LinearMap,
    rhs: Array,
    guess: Array,
    limit: int,
    tolerance: Array | None = None,
) -> LinearSolution:
    """Minimise the residual of `apply(x) = rhs`, starting along `guess`."""
    # At unit scale, no squared norm leaves the floating-point range.
    size = abs(rhs).max()
    size = jnp.where(size > 0, size, 1)
    rhs, guess = rhs / size, jnp.where(abs(guess) < 1e8 * size, guess / size, 0)
    goal = (finest_tolerance() if tolerance is None else tolerance) ** 2 * inner(rhs, rhs).real

    def advance(state: _State, direction: Array) -> _State:
        image = apply(direction)
        overlaps = inner(state.images, image)
        image -= jnp.tensordot(overlaps, state.images, 1, precision=lax.Precision.HIGHEST)
        direction -= jnp.tensordot(overlaps, state.directions, 1, precision=lax.Precision.HIGHEST)
        square = inner(image, image).real
        norm = jnp.where(square == 0, 0, lax.rsqrt(square))
        image, direction = norm * image, norm * direction
        step = inner(image, state.residual)
        solution, residual = state.solution + step * direction, state.residual - step * image
        is_settled = jnp.bool_(True)
        if single_precision():
            is_settled = abs(step * direction).max() <= _LAST_UPDATE * abs(solution).max()
        slot = (state.iteration + 1).astype(jnp.uint32) % _REMEMBERED
        return _State(
            state.iteration + 1,
            solution,
            residual,
            inner(residual, residual).real,
            is_settled,
            lax.dynamic_update_index_in_dim(state.directions, direction, slot, 0),
            lax.dynamic_update_index_in_dim(state.images, image, slot, 0),
        )

    def unfinished(state: _State) -> Array:
        target = jnp.where(state.is_settled, goal, _FURTHER**2 * goal)
        return (state.error > target) & (state.iteration < limit)

    def one_pass(state: _State) -> _State:
        is_first, residual = state.iteration < 0, state.residual
        return advance(state, lax.cond(is_first, lambda: guess, lambda: precondition(residual)))

    def pass_without_branches(_: Array, state: _State) -> _State:
        new = advance(state, jnp.where(state.iteration < 0, guess, precondition(state.residual)))
        kept = jax.tree.map(functools.partial(jnp.where, unfinished(state)), new[:-2], state[:-2])
        return _State._make((*kept, new.directions, new.images))

    passes = functools.partial(lax.fori_loop, 0, _PASSES_BETWEEN_TESTS, pass_without_branches)
    empty = jnp.zeros((_REMEMBERED, *rhs.shape), rhs.dtype)
    # The guess is the direction of a pass that does not count as an iteration.
    first = jnp.int32(-1), jnp.zeros_like(rhs), rhs, inner(rhs, rhs).real, jnp.bool_(True)
    state = _State(*first, empty, empty)
    state = lax.while_loop(unfinished, passes if on_accelerator() else one_pass, state)
    return LinearSolution(size * state.solution, state.error <= goal, state.iteration)
