"""The entry points, `solve` and `plan`."""

import math
from collections.abc import Sequence
from typing import Any, Literal, cast

import jax
from jax.typing import ArrayLike

from jaxfrac._core.aliases import ArrayLeaf
from jaxfrac._core.arguments import Name, as_array, as_scalar, check, check_type, is_traced
from jaxfrac._core.memory import refuse_oversize
from jaxfrac._core.numerics import real_dtype
from jaxfrac._core.status import Rule, Status, positive
from jaxfrac._model.equation import Equation, Model, state_model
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

from .advice import warn_of_misreading, warn_of_risks, warn_of_unresolved, with_watched_jumps
from .context import current_context
from .estimate import with_errors
from .planning import PLAN_OUTSIDE, find_plan, following
from .refinement import is_refining, run_refined
from .request import Request
from .solution import SystemSolution

# It stands for "not given", which on Adaptive is Radau's scheme.
_DEFAULT_SCHEME = cast(Literal["l2-1sigma"], Name("l2-1sigma"))
_DEFAULT_RTOL = 1e-4
_TWO_FORMS = (
    "Call solve(problem, t_end) to have the method and the grid chosen, or name both, as in "
    "solve(problem, Adaptive(t_end), Elements(8))."
)
# No solve holds fewer fields than this. Smaller grids are measured by the stepper alone.
_FEWEST_FIELDS, _LARGE_GRID = 10, 2**22


def solve(
    problem: Problem | System,
    time: ArrayLike | Adaptive | Laplace | Graded | Steps | None = None,
    space: FiniteVolume | Elements | FiniteDifference | Haar | None = None,
    *,
    scheme: Literal["l2-1sigma", "l1", "radau"] | None = _DEFAULT_SCHEME,
    sigma: ArrayLike | None = None,
    history: Literal["auto", "direct", "fast"] = "auto",
    linear_solver: Literal["auto", "dense"] = "auto",
    save_at: ArrayLike | Sequence[float] | None = None,
    progress: bool = False,
    estimate_error: bool = False,
    rtol: ArrayLike = _DEFAULT_RTOL,
    atol: ArrayLike = 0.0,
    t_end: ArrayLike | None = None,
) -> Any:
    """Solve `problem` to a tolerance, or with a method in time and a grid of your choice.

    `solve(problem, t_end)` is `solve(problem, *plan(problem, t_end))`: the whole error is below
    `atol + rtol * max|u|`. It works bare, under `grad` and in `fit`. Under `jit` or `vmap`, call
    `plan` outside.

    `solve(problem, time, space)` is pure: `jit`, `vmap`, `grad`, `jvp` and `hessian` compose over
    every real input, and new values reuse the compiled solver. On a CPU, outside `jit`, a
    derivative in up to three numbers is taken in forward mode, even by `grad`, since that compiles
    sooner. So a NaN in the unused branch of a `jnp.where` of yours spoils a gradient only under
    `jit` or with more numbers.

    Args:
        problem: The equation and its data, or a `System` of them.
        time: The final time. With a `space`, it is instead a tolerance in time (`Adaptive` or
            `Laplace`), or a mesh (`Graded` or `Steps`).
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
        rtol, atol: The tolerances for the whole error, if there is no `space`.
        t_end: The final time by name, in place of `time`.

    Returns:
        A `Solution`, whose `u` has the shape `(times, x[, y, z])`; for a system, one for each
        member, as `solution["name"]`. Under `jit` or `vmap` nothing can be raised, so a failed
        solve has `ok=False` and NaN values.

    Raises:
        ValueError, TypeError: The input is invalid.
        MemoryError: The solve would not fit in memory.
        RuntimeError: The solve failed, as when the solution blows up.

    >>> problem = Problem((0, 1), alpha=0.5, initial=lambda x: jnp.sin(jnp.pi * x))
    >>> print(f"{solve(problem, 1.0)(0.5, 1.0):.5f}")
    0.05688
    >>> solution = solve(problem, Graded(t_end=1.0, steps=64), FiniteDifference(100))
    >>> print(f"{solution(0.5, 1.0):.3f}")
    0.057
    """
    check_type("problem", problem, Problem, System)
    scheme = None if scheme is _DEFAULT_SCHEME else scheme
    if t_end is not None and time is not None:
        raise TypeError("give the final time once: solve(problem, t_end)")
    time, solutions = time if t_end is None else t_end, None
    is_planned = space is None
    if space is None:
        end = _as_end(time)
        if scheme is not None or sigma is not None:
            raise ValueError(f"solve(problem, t_end) chooses its own scheme. {_TWO_FORMS}")
        if planner := current_context().planner:
            return planner(
                problem,
                end,
                rtol=rtol,
                atol=atol,
                save_at=save_at,
                linear_solver=linear_solver,
                progress=progress,
                estimate_error=estimate_error,
            )
        if is_traced(jax.device_put(False)):  # Within a `jit`, even a constant is traced.
            raise TypeError(PLAN_OUTSIDE)
        model, times = _checked_model(problem), _as_times(save_at, end)
        warn_of_misreading(problem, end)
        found = find_plan(model, end, rtol, atol, times)
        time, space = following(found, model, end)
        if not (is_traced((model, end, times)) or progress or linear_solver != "auto"):
            solutions = found.solutions
    else:
        time = _checked_choice(time, space, rtol, atol)
        end = time._end if isinstance(time, Steps) else time.t_end
        model, times = _checked_model(problem), _as_times(save_at, end)
        warn_of_misreading(problem, end)
    for equation in model.members:
        _check_equation(equation, space)
    options = scheme, sigma, history, linear_solver, bool(progress)
    stepper = choose_stepper(model, time, times, *options)
    stepper.check(model)
    request = with_watched_jumps(Request(model, stepper, space, times))
    if is_refining():
        solutions = run_refined(request, estimate_error)
    else:
        warn_of_risks(request)
        solutions = solutions or request.run()
        if not is_planned:  # A plan has judged its error more closely.
            warn_of_unresolved(request, solutions)
        if estimate_error:
            solutions = with_errors(request, solutions)
        solutions = tuple(map(request.trimmed, solutions))
    if model.names:
        return SystemSolution(dict(zip(model.names, solutions, strict=True)))
    return solutions[0]


def plan(
    problem: Problem | System,
    t_end: ArrayLike,
    rtol: ArrayLike = _DEFAULT_RTOL,
    *,
    atol: ArrayLike = 0.0,
    save_at: ArrayLike | Sequence[float] | None = None,
) -> tuple[Adaptive | Laplace, Elements | FiniteVolume]:
    """A `(time, space)` for `solve`, with which the whole error is below `atol + rtol * max|u|`.

    That holds at `save_at`, or else from `t_end / 1000` after the start and after each jump of the
    data, away from points where u is discontinuous or infinite. max|u| is over the domain at that
    time, down to a millionth of its peak. The plan is found by solving, and confirmed by a finer
    solve, so it needs concrete values. If the limit of size is reached first, it warns with the
    place and the size of the error, or raises if that is above a tenth of max|u|.

    Args:
        problem: The equation and its data, or a `System` of them.
        t_end: The final time.
        rtol: The relative tolerance: at least 1e-9 in float64, and 5e-5 in float32.
        atol: The absolute tolerance.
        save_at: The times that matter. Pass the same to `solve`.

    >>> def slab(p):
    ...     return Problem((0, 1), 0.7, diffusion=p, boundary=Dirichlet(1.0))
    >>> time, space = plan(slab(0.02), 1.0)
    >>> uptake = jax.jit(lambda p: solve(slab(p), time, space).integral(1.0))
    >>> print(f"{uptake(0.02):.4f}")
    0.3173
    """
    check_type("problem", problem, Problem, System)
    end = _as_end(t_end)
    model, times = _checked_model(problem), _as_times(save_at, end)
    warn_of_misreading(problem, end)
    return following(find_plan(model, end, rtol, atol, times), model, end)


def _as_end(time: object) -> ArrayLeaf:
    if time is None or isinstance(time, Adaptive | Laplace | Graded | Steps):
        given = "no time was given" if time is None else f"{time} needs a space"
        raise TypeError(f"{given}. {_TWO_FORMS}")
    return as_scalar("t_end", time, positive(Status.T_END))


def _checked_choice(
    time: object, space: object, rtol: ArrayLike, atol: ArrayLike
) -> Adaptive | Laplace | Graded | Steps:
    """The time of a call that names a space."""
    try:
        check_type("time", time, Adaptive, Laplace, Graded, Steps)
    except TypeError as error:
        raise TypeError(f"with a space, {error}. {_TWO_FORMS}") from None
    check_type("space", space, FiniteVolume, Elements, FiniteDifference, Haar)
    if rtol is not _DEFAULT_RTOL or is_traced(atol) or atol != 0:
        raise TypeError(
            "rtol and atol bound the whole error, so solve must choose the grid: call "
            "solve(problem, t_end, rtol=...). With a grid of your own, the tolerance in time goes "
            "in Adaptive(t_end, rtol) or Laplace(t_end, rtol)."
        )
    return cast(Adaptive | Laplace | Graded | Steps, time)


def _checked_model(problem: Problem | System) -> Model:
    model = state_model(problem)
    if isinstance(problem, Problem) and model.members[0].is_immobile and has_inflow(problem):
        raise ValueError(
            "with no diffusion and no velocity, nothing carries a wall's Flux inwards. Give a "
            "diffusion, or state the inflow as a Point source on the wall."
        )
    return model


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


def _as_times(save_at: object, t_end: ArrayLeaf) -> ArrayLeaf | None:
    if save_at is None:
        return None
    times = as_array("save_at", save_at)
    if times.ndim > 1 or not times.size:
        raise ValueError(
            f"save_at must be one or more times in a flat list; got shape {times.shape}"
        )
    check(Rule(Status.SAVE_AT, lambda times: times >= 0, 0.0), times)
    if not is_traced(t_end):
        # The solver repeats this test to rounding, in the working precision.
        check(Rule(Status.SAVE_AT, lambda t: t <= float(t_end) * (1 + 1e-6), 0.0), times)
    return times if times.ndim else times[None]
