"""Warnings for input that is legal, but likely to give a wrong number.

They are judged before the solve, in NumPy, and aim at errors of a few percent or more. What a
transformation hides is NaN here, and no comparison with it holds, so it passes in silence.
"""

import warnings
from collections.abc import Iterable

import numpy as np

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
from .transport import high_peclet, rough_diffusion

__all__ = ["warn_of_names", "warn_of_risks", "with_watched_jumps"]

_ON_THE_GRID = (
    rough_diffusion,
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
    _warn(found)


def _warn(found: Iterable[tuple[str | None, str]]) -> None:
    for member, text in dict.fromkeys(found):
        message = text if member is None else f"In the member {member!r}: {text}"
        warnings.warn(message, UserWarning, stacklevel=4)
