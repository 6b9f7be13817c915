"""The error of a solution, from a second one that is finer in time and in space."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from .request import Request
from .solution import Solution

# The finer solution keeps a quarter of the error at order 2, half at order 1, and little at high
# orders. This factor is within 40% of making up for any of those.
_RICHARDSON = 1.25


def with_errors(request: Request, solutions: tuple[Solution, ...]) -> tuple[Solution, ...]:
    try:
        finer = request.refined(2, request.space._comparison_factor).run()
    except (ValueError, RuntimeError, MemoryError) as error:
        error.add_note("This happened in the finer solve that estimate_error=True asks for.")
        raise
    return tuple(
        dataclasses.replace(solution, error=_error(solution, reference))
        for solution, reference in zip(solutions, finer, strict=True)
    )


@jax.jit
def _error(solution: Solution, reference: Solution) -> Array:
    solution, reference = lax.stop_gradient((solution, reference))
    t, *point = jnp.ix_(solution.t, *(getattr(solution, name) for name in solution._axes))
    return _RICHARDSON * abs(reference(*point, t) - solution.u)
