"""How `fit` reaches the solves inside a user's model, and how their warnings reach `fit`.

A model calls `solve` itself, perhaps under its own `jit`, so `fit` can pass it no argument. It sets
a context instead, which `solve` reads. JAX makes the context part of the key of every `jit` cache,
so a trace is never reused at another resolution.
"""

import dataclasses
import warnings
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, NamedTuple

import jax

if TYPE_CHECKING:
    from .refinement import SolveLog
    from .solution import Solution, SystemSolution


class Diagnostic(NamedTuple):
    """A reason to doubt a solve. `fit` repeats each kind for only one of its model's solves."""

    kind: str  # The name of the check that found it, or any other label.
    message: str


@dataclasses.dataclass(frozen=True)
class SolveContext:
    """Anything that changes what a solve computes must be a field that is compared and hashed."""

    refinement: int = 1  # Multiplies the resolution in time and in space.
    moves_far_wall: bool = False  # Whether the upper wall of each 1D solve stands further off.
    log: "SolveLog | None" = None  # If given, the solves are listed there, and not refined.
    # If given, it gains the diagnostics of each solve, which then does not warn.
    diagnostics: list[tuple[Diagnostic, ...]] | None = dataclasses.field(
        default=None, compare=False
    )
    # If given, `solve(problem, t_end, **options)` is handed over to it, and makes no plan itself.
    planner: "Callable[..., Solution | SystemSolution] | None" = dataclasses.field(
        default=None, compare=False
    )


_CONTEXT = jax.make_user_context(default_value=SolveContext())


def current_context() -> SolveContext:
    return _CONTEXT.value


def using(context: SolveContext) -> AbstractContextManager[None]:
    return _CONTEXT(context)


def report(diagnostics: Iterable[Diagnostic], stacklevel: int) -> None:
    """Warn, unless the context collects diagnostics. `stacklevel` counts from the caller."""
    distinct, collected = tuple(dict.fromkeys(diagnostics)), current_context().diagnostics
    if collected is not None:
        collected.append(distinct)
        return
    for message in dict.fromkeys(diagnostic.message for diagnostic in distinct):
        warnings.warn(message, UserWarning, stacklevel=stacklevel + 1)
