"""Warnings for input that is legal, but likely to give a wrong number.

They are judged before the solve, in NumPy, and aim at errors of a few percent or more. What a
transformation hides is NaN here, and no comparison with it holds, so it passes in silence.
"""

import functools
import warnings
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from jaxfrac._core.numerics import real_dtype
from jaxfrac._model.problem import Problem
from jaxfrac._model.system import System
from jaxfrac._solve.request import Request

from .derivatives import with_watched_jumps
from .forcing import unresolved_in_time
from .misreading import misread_arguments, misread_orders
from .probability import leaking_walls, unresolved_kinks
from .resolution import unresolved_in_space
from .ringing import low_sigma, ringing
from .rounding import drifting_level, hidden_accuracy
from .survey import Survey
from .transport import high_peclet, rough_diffusion, thin_layers
from .values import is_number

__all__ = ["warn_of_names", "warn_of_risks", "with_watched_jumps"]

# A request is judged only once, unless it holds an array of more numbers than this.
_REMEMBERED_SIZE = 2**14
_ON_THE_GRID = (
    rough_diffusion,
    thin_layers,
    unresolved_kinks,
    leaking_walls,
    high_peclet,
    unresolved_in_space,
    ringing,
    drifting_level,
)


def warn_of_names(problem: Problem | System) -> None:
    members = {None: problem} if isinstance(problem, Problem) else problem.problems
    _warn((name, text) for name, member in members.items() for text in misread_arguments(member))


def warn_of_risks(request: Request) -> None:
    leaves, structure = jax.tree.flatten(request)
    if not all(map(_is_small_and_plain, leaves)):
        return _warn(_risks(request))
    numbers = tuple((a.dtype, a.shape, a.tobytes()) for a in map(np.asarray, leaves))
    _warn(_remembered(structure, numbers, real_dtype()))


def _is_small_and_plain(leaf: Any) -> bool:
    if isinstance(leaf, jax.core.Tracer) or np.size(leaf) > _REMEMBERED_SIZE:
        return False
    return not isinstance(leaf, jax.Array) or (leaf.is_fully_addressable and is_number(leaf))


@functools.lru_cache(maxsize=64)
def _remembered(structure: Any, numbers: Any, precision: np.dtype) -> Any:
    leaves = [np.frombuffer(content, dtype).reshape(shape) for dtype, shape, content in numbers]
    return _risks(jax.tree.unflatten(structure, leaves))


def _risks(request: Request) -> list[tuple[str | None, str]]:
    found: list[tuple[str | None, str]] = []
    with np.errstate(all="ignore"):
        surveys = Survey.of(request)
        for name, survey in zip(request.model.names or [None], surveys, strict=True):
            checks = (
                misread_orders,
                *_ON_THE_GRID * survey.knows_grid,
                unresolved_in_time,
                low_sigma,
            )
            found += [(name, text) for check in checks for text in check(survey)]
        found += [(None, text) for text in hidden_accuracy(surveys[0])]
    return found


def _warn(found: Iterable[tuple[str | None, str]]) -> None:
    for member, text in dict.fromkeys(found):
        message = text if member is None else f"In the member {member!r}: {text}"
        warnings.warn(message, UserWarning, stacklevel=4)
