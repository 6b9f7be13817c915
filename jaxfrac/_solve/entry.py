"""The entry point."""

import functools
from collections.abc import Sequence
from typing import Any, Literal

import jax
from jax.typing import ArrayLike

from jaxfrac._core import status as rules
from jaxfrac._core.arguments import as_array, as_scalar, check, check_choice, check_type, is_traced
from jaxfrac._core.sharding import REPLICATED, layout_in_time, with_compiler_layout
from jaxfrac._core.status import Rule, Status, failure
from jaxfrac._model.equation import Equation, state_equation
from jaxfrac._model.fields import Table
from jaxfrac._model.problem import Problem
from jaxfrac._space.haar.space import FiniteDifference, Haar, Space
from jaxfrac._stepping.graded.march import Run, march
from jaxfrac._stepping.graded.plan import Options
from jaxfrac._stepping.meshes.graded import Graded

from .advice import warn_of_risks
from .solution import Solution


def solve(
    problem: Problem,
    time: Graded,
    space: FiniteDifference | Haar,
    *,
    scheme: Literal["l2-1sigma", "l1"] = "l2-1sigma",
    sigma: ArrayLike | None = None,
    history: Literal["auto", "direct", "fast"] = "auto",
    linear_solver: Literal["auto", "dense"] = "auto",
    save_at: ArrayLike | Sequence[float] | None = None,
    progress: bool = False,
) -> Solution:
    """Solve `problem` on the mesh `time` and the grid `space`.

    Step n enforces the equation at `t_n + sigma * (t_{n+1} - t_n)`. The function is pure: `jit`,
    `vmap`, `grad`, `jvp` and `hessian` compose over every real input, and new values reuse the
    compiled solver.

    Args:
        problem: The equation and its data.
        time: The mesh in time.
        space: The discretisation in space.
        scheme: `"l2-1sigma"` has order 2, and is Crank-Nicolson at alpha = 1. `"l1"` has order
            2 - alpha, and is backward Euler at alpha = 1.
        sigma: For L2-1sigma. None is 1 - alpha/2, or its counterpart for several orders.
        history: `"direct"` sums over the whole past, in O(steps**2). `"fast"` compresses it, to
            about 1e-10, in O(steps log steps). `"auto"` takes the cheaper.
        linear_solver: `"auto"` uses the structure of the grid. `"dense"` factorises the full
            matrix of each step, as the paper does.
        save_at: Times in `[0, t_end]` at which to keep u, so that memory does not grow with the
            steps. None keeps every step.
        progress: Show a progress bar, through a host callback.

    Returns:
        A `Solution`, whose `u` has the shape `(times, x)` or `(times, x, y)`. Under `jit` or
        `vmap` nothing can be raised, so a failed solve has `ok=False` and NaN values.

    Raises:
        ValueError, TypeError: The input is invalid.
        MemoryError: The solve would not fit in memory.
        RuntimeError: The solve failed, as when the solution blows up.

    >>> problem = Problem((0, 1), alpha=0.5, initial=lambda x: jnp.sin(jnp.pi * x))
    >>> solution = solve(problem, Graded(t_end=1.0, steps=64), FiniteDifference(100))
    >>> print(f"{solution(0.5, 1.0):.3f}")
    0.057
    """
    check_type("problem", problem, Problem)
    check_type("time", time, Graded)
    check_type("space", space, FiniteDifference, Haar)
    check_choice("scheme", scheme, ("l2-1sigma", "l1"))
    check_choice("history", history, ("auto", "direct", "fast"))
    check_choice("linear_solver", linear_solver, ("auto", "dense"))
    if scheme == "l1" and sigma is not None:
        raise ValueError('sigma belongs to scheme="l2-1sigma"; leave it out with scheme="l1"')
    if scheme == "l1" or sigma is not None:
        sigma = as_scalar("sigma", 1.0 if sigma is None else sigma, rules.SIGMA)
    equation = state_equation(problem, space)
    times = None if save_at is None else _as_times(save_at, time)
    options = Options(scheme == "l2-1sigma", history, linear_solver == "dense", bool(progress))
    warn_of_risks(equation, time, space, sigma)

    solution = _compiled(equation, time, space, sigma, times, options)
    if not is_traced(solution.status):
        if history == "auto" and solution.status == int(Status.COMPRESSION):
            solution = _compiled(
                equation, time, space, sigma, times, options._replace(history="direct")
            )
        if status := int(solution.status):
            raise failure(status, float(solution._failure_time))
    return solution


def _as_times(save_at: Any, time: Graded) -> Any:
    times = as_array("save_at", save_at)
    if times.ndim > 1 or not times.size:
        raise ValueError(
            f"save_at must be one or more times in a flat list; got shape {times.shape}"
        )
    check(Rule(Status.SAVE_AT, lambda times: times >= 0, 0.0), times)
    if not is_traced(time.t_end):
        # The solver repeats this test to rounding, in the working precision.
        check(
            Rule(Status.SAVE_AT, lambda times: times <= float(time.t_end) * (1 + 1e-6), 0.0), times
        )
    return times if times.ndim else times[None]


@functools.partial(jax.jit, static_argnames="options")
def _compiled(
    equation: Equation, time: Graded, space: Space, sigma: Any, save_at: Any, options: Options
) -> Solution:
    tables = [field.values for field in equation.fields() if isinstance(field, Table)]
    layout: dict[str, Any] = dict.fromkeys(Run._fields, REPLICATED)
    layout["u"] = layout_in_time(tables, len(equation.domain))
    run = with_compiler_layout(
        functools.partial(march, options=options),
        *(equation, time, space, sigma, save_at),
        results=Run(**layout),
    )
    x, y, *_ = *(axis.grid_points() for axis in run.grid.axes), None
    mesh = run.mesh if save_at is None else None
    return Solution(
        run.times, x, y, run.u, run.verdict.status, run.verdict.time, run.data, run.grid, mesh
    )
