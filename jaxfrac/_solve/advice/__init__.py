"""Warnings for input that is legal, but likely to give a wrong number.

They aim at errors of a few percent or more. Whether the grid resolves u is judged after the solve,
from u. The rest is what u cannot show: slips of meaning, data that the grid or the steps pass over,
and rounding. That is judged before the solve, in NumPy. What a transformation hides is NaN here,
and no comparison with it holds, so it passes in silence.
"""

import functools
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike

from jaxfrac._core.arguments import is_traced, known
from jaxfrac._core.numerics import real_dtype
from jaxfrac._model.problem import Problem
from jaxfrac._model.system import System
from jaxfrac._solve.context import Diagnostic, report
from jaxfrac._solve.request import Request
from jaxfrac._solve.resolution import resolution_faults
from jaxfrac._solve.solution import Solution

from .derivatives import with_watched_jumps
from .forcing import unresolved_in_time
from .inputs import inputs_of
from .misreading import misread_orders, reduced_arguments, robin_signs
from .names import misread_arguments, misread_coupling
from .narrow_features import missed_barriers, missed_peaks
from .probability import leaking_walls, unresolved_kinks
from .records import short_interpolations, short_records
from .ringing import low_sigma, ringing
from .rounding import distant_origin, drifting_level, hidden_accuracy, large_offset
from .survey import Survey
from .transport import high_peclet, rough_diffusion, unreachable_walls
from .values import is_number

__all__ = ["warn_of_misreading", "warn_of_risks", "warn_of_unresolved", "with_watched_jumps"]

_Check = Callable[[Survey], Iterator[str]]
_OF_MEANING: list[_Check] = [
    misread_orders,
    reduced_arguments,
    short_interpolations,
    robin_signs,
    rough_diffusion,
]
_OF_ANY_GRID: list[_Check] = [
    missed_peaks,
    missed_barriers,
    leaking_walls,
    unreachable_walls,
    ringing,
    drifting_level,
    distant_origin,
    large_offset,
]
_OF_LOW_ORDER: list[_Check] = [unresolved_kinks, high_peclet]
_OF_THE_STEPS: list[_Check] = [unresolved_in_time, low_sigma]
# A request is judged only once, unless it holds an array of more numbers than this.
_REMEMBERED_SIZE = 2**14


def warn_of_misreading(problem: Problem | System, t_end: ArrayLike) -> None:
    """The checks that need the input as the user wrote it, which the recorded model has lost."""
    members = {None: problem} if isinstance(problem, Problem) else problem.problems
    names, found = set(filter(None, members)), []
    for name, member in members.items():
        inputs = list(inputs_of(member))
        found += [
            _diagnostic(text, name, text) for text in misread_arguments(member, inputs, names)
        ]
        short = short_records(member, inputs, float(known(t_end)))
        found += [_diagnostic("short_records", name, text) for text in short]
    if isinstance(problem, System):
        found += [Diagnostic(text, text) for text in misread_coupling(problem)]
    report(found, stacklevel=3)


def warn_of_risks(request: Request) -> None:
    leaves, structure = jax.tree.flatten(request)
    if not all(map(_is_small_and_concrete, leaves)):
        return report(_risks(request), stacklevel=3)
    numbers = tuple((a.dtype, a.shape, a.tobytes()) for a in map(np.asarray, leaves))
    report(_remembered(structure, numbers, real_dtype()), stacklevel=3)


def warn_of_unresolved(request: Request, solutions: Sequence[Solution]) -> None:
    """The check that follows the solve, where `Solution.resolved` is False."""
    members = zip(request.model.names or [None], solutions, strict=True)
    found = [
        _diagnostic("unresolved", name, text)
        for name, solution in members
        for text in resolution_faults(*solution._to_judge)
    ]
    report(found, stacklevel=3)


def _is_small_and_concrete(leaf: ArrayLike) -> bool:
    if is_traced(leaf) or np.size(leaf) > _REMEMBERED_SIZE:
        return False
    return not isinstance(leaf, jax.Array) or (leaf.is_fully_addressable and is_number(leaf))


@functools.lru_cache(maxsize=64)
def _remembered(
    structure: PyTreeDef,
    numbers: tuple[tuple[np.dtype, tuple[int, ...], bytes], ...],
    precision: np.dtype,
) -> list[Diagnostic]:
    leaves = [np.frombuffer(content, dtype).reshape(shape) for dtype, shape, content in numbers]
    return _risks(jax.tree.unflatten(structure, leaves))


@np.errstate(all="ignore")
def _risks(request: Request) -> list[Diagnostic]:
    found, surveys = [], Survey.of(request)
    for name, survey in zip(request.model.names or [None], surveys, strict=True):
        checks = _OF_MEANING + _OF_THE_STEPS
        if survey.knows_grid:
            checks += _OF_ANY_GRID if survey.outline.is_spectral else _OF_ANY_GRID + _OF_LOW_ORDER
        for check in checks:
            found += [_diagnostic(check.__name__, name, text) for text in check(survey)]
    return found + [Diagnostic("hidden_accuracy", text) for text in hidden_accuracy(surveys[0])]


def _diagnostic(check: str, member: str | None, text: str) -> Diagnostic:
    prefix = "" if member is None else f"In the member {member!r}: "
    return Diagnostic(prefix + check, prefix + text)
