"""The error of a solution, from a second one that is finer in time and in space.

With u_h the solution and u_f the finer one, the estimate at each saved point is

    error = 1.25 |u_f - u_h|
"""

import dataclasses

import jax
from jax import Array, lax

from .request import Request
from .solution import Solution

# At order k and twice the resolution, Richardson's factor is 1 / (1 - 2^-k): 2 at order 1, 4/3 at
# order 2, and near 1 at high orders. This one is within 40% of each.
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
    return _RICHARDSON * abs(reference(*solution._grid) - solution.u)
