"""Derivatives that miss the motion of a jump.

In `x < w`, w moves a jump between the places where the function is read, and JAX's derivative does
not see that. Whether w is differentiated may be decided only after `jit` has traced the solve, so
the warning is left in a derivative rule.
"""

import dataclasses
import functools
from collections.abc import Iterator, Sequence

import jax
import numpy as np
from jax import Array

from jaxfrac._core.arguments import is_traced, known
from jaxfrac._model.fields import Formula
from jaxfrac._model.media import AXES
from jaxfrac._solve.context import Diagnostic, report
from jaxfrac._solve.request import Request

from .jumps import Lines, find_jumps, is_among, with_neighbours
from .survey import Datum, Survey, sentence
from .values import finite, landmarks, scattered, values_of

_SAMPLES, _LINES = 257, 12
_CURES = {
    "t": 'Pass that same time in breaks, or state the data as Piecewise(..., along="t")',
    "lag": "Smooth the jump over a few steps, as with jnp.tanh",
    "u": "Smooth the jump, as with jnp.tanh",
}
_IN_SPACE = "State it as a Piecewise on FiniteVolume, or smooth it over a few cells"


@np.errstate(all="ignore")
def with_watched_jumps(request: Request) -> Request:
    """The same request, which warns if it is differentiated in the position of a jump."""
    watched: dict[int, Formula] = {}
    for survey in Survey.of(request) if is_traced(request.model) else ():
        for datum, formula, arguments in survey.formulas:
            constants = list(formula.constants)
            if not is_traced(constants):
                continue
            for index, argument in _unseen_motions(survey, datum, formula, arguments).items():
                message = (
                    f"{sentence(datum.name)} has a jump in {argument} whose position is being "
                    "differentiated. The jump moves unseen between the points where it is read, so "
                    "that part of the derivative comes out as zero. "
                    f"{_CURES.get(argument, _IN_SPACE)}."
                )
                constants[index] = _watched(message, constants[index])
                watched[id(formula)] = Formula(tuple(constants), formula.program)
    if not watched:
        return request
    model = jax.tree.map(
        lambda node: watched.get(id(node), node),
        request.model,
        is_leaf=lambda node: isinstance(node, Formula),
    )
    return dataclasses.replace(request, model=model)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _watched(message: str, value: Array) -> Array:
    return value


@_watched.defjvp
def _warn(message: str, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    report([Diagnostic(message, message)], stacklevel=1)
    return primals[0], tangents[0]


def _unseen_motions(
    survey: Survey, datum: Datum, formula: Formula, arguments: Sequence[str]
) -> dict[int, str]:
    """The traced constants that move a jump, with the argument along which they do."""
    traced = {k for k, value in enumerate(formula.constants) if is_traced(value)}
    found: dict[int, str] = {}
    for position in sorted(formula.program.reads):
        argument, jumps = arguments[position], formula.program.jumps(position)
        suspects = sorted(jumps.moved_by & traced)
        if not suspects or (datum.wall and argument == AXES[datum.wall.axis]):
            continue
        ranges = _ranges(survey, datum, arguments)
        values = [known(formula.constants[k]) for k in traced]
        is_known = not any(np.isnan(part).any() for part in [ranges, *values])
        breaks = _traced_breaks(survey) if argument == "t" else np.zeros(0)
        if len(breaks) and (not is_known or np.isnan(breaks).any()):
            continue  # The jump is taken to be at the break that is traced with it.
        if is_known and argument != "u":
            moving = _moving(formula, position, ranges, suspects, breaks)
        else:
            # A function that is continuous is so for any values of its constants.
            ranges = np.where(np.isnan(ranges).any(1, keepdims=True), [0, 1], ranges)
            moving = set(jumps.without_derivative & traced)
            for trial in _trials(formula, *ranges[position]) if moving != set(suspects) else ():
                moving |= _moving(trial, position, ranges, suspects, breaks)
        found = dict.fromkeys(moving, argument) | found
    return found


def _ranges(survey: Survey, datum: Datum, arguments: Sequence[str]) -> np.ndarray:
    spans: dict[str, np.ndarray | Sequence[float]] = dict(zip(AXES, survey.domain, strict=False))
    spans |= {"t": (0, survey.t_end), "lag": (0, survey.t_end), "u": (-2, 2)}
    if datum.wall:
        spans[AXES[datum.wall.axis]] = [survey.domain[datum.wall.axis, datum.wall.end]] * 2
    return np.array([spans[argument] for argument in arguments], float)


def _traced_breaks(survey: Survey) -> np.ndarray:
    leaves = jax.tree.leaves(survey.request.stepper.breaks)
    return np.concatenate([[], *(known(leaf).ravel() for leaf in leaves if is_traced(leaf))])


def _trials(formula: Formula, low: float, high: float) -> Iterator[Formula]:
    """With stand-ins for the hidden constants: places within the range, and then widths."""
    for start in (low, 0.0):
        constants = []
        for share, constant in zip(
            scattered(len(formula.constants), 1), formula.constants, strict=True
        ):
            if is_traced(constant) and np.isnan(known(constant)).any():
                shares = 0.1 + 0.3 * np.sort((share + scattered(constant.size, 1).ravel()) % 1)
                constant = (
                    (start + (high - low) * shares).reshape(constant.shape).astype(constant.dtype)
                )
            constants.append(constant)
        yield Formula(tuple(constants), formula.program)


def _moving(
    formula: Formula, position: int, ranges: np.ndarray, suspects: Sequence[int], breaks: np.ndarray
) -> set[int]:
    """Those of the suspects that move a jump which is not at a break."""
    lines = ranges[:, :1] + np.diff(ranges) * np.resize(
        scattered(_LINES, 3).T, (len(ranges), _LINES)
    )
    # A small inclusion is likely to lie at the formula's numbers.
    for k, span in enumerate(ranges):
        marks = landmarks(formula, k, *span)[: _LINES // 2]
        lines[k, : len(marks)] = marks

    def along(formula: Formula) -> Lines:
        def function(places: np.ndarray) -> np.ndarray:
            point = [*lines[:position, None], places[:, None], *lines[position + 1 :, None]]
            values = np.array(finite(values_of(formula, point)), ndmin=2)
            return np.broadcast_to(values, (len(places), values.shape[1]))

        return function

    low, high = ranges[position]
    places = with_neighbours(
        np.linspace(low, high, _SAMPLES), landmarks(formula, position, low, high), low, high
    )
    values = along(formula)(places)
    brackets = find_jumps(along(formula), places, values, 0.01 * np.ptp(values))
    brackets = brackets[~is_among(brackets, breaks)]
    if not len(brackets):
        return set()

    def sizes(formula: Formula) -> np.ndarray:
        return abs(np.diff(along(formula)(brackets.ravel()), axis=0)[::2]).max(1)

    before, moving = sizes(formula), set()
    for index in suspects:
        constants = list(formula.constants)
        value = known(constants[index])
        if value.dtype.kind == "f":
            constants[index] = (value + 1e-3 * np.where(value == 0, high - low, value)).astype(
                value.dtype
            )
            if (sizes(Formula(tuple(constants), formula.program)) < before / 2).any():
                moving.add(index)
    return moving
