"""The entry point."""

import math
from collections.abc import Sequence
from typing import Any, Literal, cast

from jax.typing import ArrayLike

from jaxfrac._core.aliases import ArrayLeaf
from jaxfrac._core.arguments import Name, as_array, check, check_type, is_traced
from jaxfrac._core.memory import refuse_oversize
from jaxfrac._core.numerics import real_dtype
from jaxfrac._core.status import Rule, Status
from jaxfrac._model.equation import Equation, state_model
from jaxfrac._model.fields import Table, nodes_of_kind
from jaxfrac._model.problem import Problem, has_inflow
from jaxfrac._model.recording import PER_AXIS
from jaxfrac._model.system import System
from jaxfrac._space.differences.space import FiniteDifference
from jaxfrac._space.elements.space import Elements
from jaxfrac._space.haar.space import Haar
from jaxfrac._space.interface import Space
from jaxfrac._space.volumes.space import FiniteVolume
from jaxfrac._stepping.choice import choose_stepper
from jaxfrac._stepping.laplace.laplace import Laplace
from jaxfrac._stepping.meshes.graded import Graded
from jaxfrac._stepping.meshes.steps import Steps
from jaxfrac._stepping.radau.adaptive import Adaptive

from .advice import warn_of_misreading, warn_of_risks, with_watched_jumps
from .estimate import with_errors
from .refinement import is_refining, run_refined
from .request import Request
from .solution import SystemSolution

# It stands for "not given", which on Adaptive is Radau's scheme.
_DEFAULT_SCHEME = cast(Literal["l2-1sigma"], Name("l2-1sigma"))
# No solve holds fewer fields than this. Smaller grids are measured by the stepper alone.
_FEWEST_FIELDS, _LARGE_GRID = 10, 2**22


def solve(
    problem: Problem | System,
    time: Adaptive | Laplace | Graded | Steps,
    space: FiniteVolume | Elements | FiniteDifference | Haar,
    *,
    scheme: Literal["l2-1sigma", "l1", "radau"] | None = _DEFAULT_SCHEME,
    sigma: ArrayLike | None = None,
    history: Literal["auto", "direct", "fast"] = "auto",
    linear_solver: Literal["auto", "dense"] = "auto",
    save_at: ArrayLike | Sequence[float] | None = None,
    progress: bool = False,
    estimate_error: bool = False,
) -> Any:
    """Solve `problem` through `time` on the grid `space`.

    The function is pure: `jit`, `vmap`, `grad`, `jvp` and `hessian` compose over every real input,
    and new values reuse the compiled solver. On a CPU, outside `jit`, a derivative in up to three
    numbers is taken in forward mode, even by `grad`, since that compiles sooner. So a NaN in the
    unused branch of a `jnp.where` of yours spoils a gradient only under `jit` or with more numbers.

    Args:
        problem: The equation and its data, or a `System` of them.
        time: A tolerance (`Adaptive` or `Laplace`), or a mesh (`Graded` or `Steps`).
        space: The discretisation in space.
        scheme: `"radau"` is of high order and never rings; it is the only one for `Adaptive`. On a
            mesh the default is `"l2-1sigma"`, which has order 2 and is Crank-Nicolson at alpha = 1.
            `"l1"` has order 2 - alpha, and is backward Euler at alpha = 1.
        sigma: L2-1sigma enforces the equation at `t_n + sigma * (t_{n+1} - t_n)`. None is
            1 - alpha/2, or its counterpart for several orders.
        history: For L1 and L2-1sigma. `"direct"` sums over the whole past, in O(steps**2). `"fast"`
            compresses it, to about 1e-10, in O(steps log steps). `"auto"` takes the cheaper.
        linear_solver: `"auto"` uses the structure of the grid. `"dense"` factorises the full
            matrix of each step, as the paper does.
        save_at: Times in `[0, t_end]` at which to keep u, so that memory does not grow with the
            steps. None keeps every step.
        progress: Show a progress bar, through a host callback.
        estimate_error: Solve once more, finer in time and in space, and fill `Solution.error`.

    Returns:
        A `Solution`, whose `u` has the shape `(times, x[, y, z])`; for a system, one for each
        member, as `solution["name"]`. Under `jit` or `vmap` nothing can be raised, so a failed
        solve has `ok=False` and NaN values.

    Raises:
        ValueError, TypeError: The input is invalid.
        MemoryError: The solve would not fit in memory.
        RuntimeError: The solve failed, as when the solution blows up.

    >>> problem = Problem((0, 1), alpha=0.5, initial=lambda x: jnp.sin(jnp.pi * x))
    >>> solution = solve(problem, Graded(t_end=1.0, steps=64), FiniteDifference(100))
    >>> print(f"{solution(0.5, 1.0):.3f}")
    0.057
    """
    check_type("problem", problem, Problem, System)
    check_type("time", time, Adaptive, Laplace, Graded, Steps)
    check_type("space", space, FiniteVolume, Elements, FiniteDifference, Haar)
    model = state_model(problem)
    if isinstance(problem, Problem) and model.members[0].is_immobile and has_inflow(problem):
        raise ValueError(
            "with no diffusion and no velocity, nothing carries a wall's Flux inwards. Give a "
            "diffusion, or state the inflow as a Point source on the wall."
        )
    for equation in model.members:
        _check_equation(equation, space)
    scheme = None if scheme is _DEFAULT_SCHEME else scheme
    times = None if save_at is None else _as_times(save_at)
    options = scheme, sigma, history, linear_solver, bool(progress)
    stepper = choose_stepper(model, time, times, *options)
    stepper.check(model)
    if times is not None and not is_traced(stepper.t_end):
        # The solver repeats this test to rounding, in the working precision.
        check(Rule(Status.SAVE_AT, lambda t: t <= float(stepper.t_end) * (1 + 1e-6), 0.0), times)
    warn_of_misreading(problem, stepper.t_end)
    request = with_watched_jumps(Request(model, stepper, space, times))
    if is_refining():
        solutions = run_refined(request, estimate_error)
    else:
        warn_of_risks(request)
        solutions = request.run()
        if estimate_error:
            solutions = with_errors(request, solutions)
        solutions = tuple(map(request.trimmed, solutions))
    if model.names:
        return SystemSolution(dict(zip(model.names, solutions, strict=True)))
    return solutions[0]


def _check_equation(equation: Equation, space: Space) -> None:
    shape = space._shape(equation.rank)
    if math.prod(shape) > _LARGE_GRID:  # Before the advice and the tracing, which read every cell.
        size = _FEWEST_FIELDS * math.prod(shape) * real_dtype().itemsize
        refuse_oversize({"the grid itself, whatever the steps; coarsen the grid": size}, equation)
    for table in nodes_of_kind(equation, Table):
        if table.values.shape not in ((), shape):
            is_tensor = table.name == "diffusion" and set(table.values.shape) == {equation.rank}
            raise ValueError(
                f"{table.name} has shape {table.values.shape}, but the grid of {space} has shape "
                f"{shape}. Give one value for each grid point, one number, or a function."
                + f" A full tensor is not supported. {PER_AXIS}"
                * is_tensor
            )
    space._check(equation)


def _as_times(save_at: object) -> ArrayLeaf:
    times = as_array("save_at", save_at)
    if times.ndim > 1 or not times.size:
        raise ValueError(
            f"save_at must be one or more times in a flat list; got shape {times.shape}"
        )
    check(Rule(Status.SAVE_AT, lambda times: times >= 0, 0.0), times)
    return times if times.ndim else times[None]
