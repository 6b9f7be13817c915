"""Van der Vorst's BiCGStab, for systems that are not definite, where Orthomin stalls.

Each pass of the loop is half an iteration, so that the operator is compiled once, not three times
as in JAX's version, which also does not tell whether it converged.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfrac._space.interface import LinearMap

from .krylov import LinearSolution, inner

# Sleijpen and van der Vorst's floor on the cosine that sets the second half's length.
_LEAST_COSINE = 0.7


class _State(NamedTuple):
    products: Array
    solution: Array
    residual: Array
    error: Array
    direction: Array
    image: Array
    rho: Array
    alpha: Array


def bicgstab(apply: LinearMap, rhs: Array, limit: int, tolerance: Array) -> LinearSolution:
    """For a real system that is already preconditioned. Iterations count its products."""
    # At unit scale, no squared norm leaves the floating-point range.
    size = abs(rhs).max()
    size = jnp.where(size > 0, size, 1)
    shadow = rhs / size
    square = inner(shadow, shadow)
    goal = tolerance**2 * square

    def advance(state: _State) -> _State:
        is_first = state.products % 2 == 0
        vector = jnp.where(is_first, state.direction, state.residual)
        image = apply(vector)
        overlap = inner(jnp.where(is_first, shadow, state.residual), image)
        norm = inner(image, image)
        least = jnp.maximum(abs(overlap), _LEAST_COSINE * jnp.sqrt(norm * state.error))
        step = jnp.where(is_first, state.rho / overlap, jnp.copysign(least, overlap) / norm)
        residual = state.residual - step * image
        rho = jnp.where(is_first, state.rho, inner(shadow, residual))
        turned = rho / state.rho * state.alpha / step * (state.direction - step * state.image)
        return _State(
            state.products + 1,
            state.solution + step * vector,
            residual,
            inner(residual, residual),
            jnp.where(is_first, state.direction, residual + turned),
            image,
            rho,
            step,
        )

    zeros = jnp.zeros_like(rhs)
    state = _State(jnp.int32(0), zeros, shadow, square, shadow, zeros, square, square)
    state = lax.while_loop(lambda s: (s.error > goal) & (s.products < limit), advance, state)
    return LinearSolution(size * state.solution, state.error <= goal, state.products)
