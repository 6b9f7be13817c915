"""Narrow peaks and thin barriers that the grid passes over.

What the grid never reads leaves no trace in the solution, so `Solution.resolved` cannot see it.
Here the integral of a function, as the grid takes it, is compared with that from far more samples,
which crowd round the places that its formula names.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxfrac._core.numerics import subdivided
from jaxfrac._model.fields import Field, Formula, Interpolant
from jaxfrac._model.media import AXES

from .survey import Datum, Survey
from .values import landmarks

# The parts of a field's integral, and of a line's resistance, that the grid may miss.
_MASS, _RESISTANCE = 0.04, 0.06
# By the number of axes along which a field varies: the even samples along each, at first and to
# confirm; the landmarks that are visited; and the samples on either side of each.
_EVEN = {1: (2**11, 2**15), 2: (2**7, 2**10), 3: (2**5, 2**7)}
_LANDMARKS, _BESIDE = {1: 32, 2: 4, 3: 2}, {1: 100, 2: 20, 3: 8}
_MOST_CELLS = 2**19


class _Rule(NamedTuple):
    """A quadrature along one axis."""

    places: np.ndarray
    weights: np.ndarray


def missed_peaks(survey: Survey) -> Iterator[str]:
    equation, outline = survey.equation, survey.outline
    # A coefficient is measured against the equation's other terms in u too.
    other_terms = {"the reaction": survey.inertia(survey.t_end) + survey.mixing, "the capacity": 0}
    data = [
        *(Datum("the initial data", field) for field in equation.initial),
        *(Datum("the capacity", field) for field in equation.capacities),
        *(d for d in survey.data if d.name.endswith(("source", "reaction", "boundary value"))),
    ]
    for datum in data:
        if (share := _missed_share(survey, datum, other_terms.get(datum.name))) > _MASS:
            cure = "use FiniteVolume, which averages over each cell"
            if outline.averages:
                cure = "state a jump as a Piecewise"
            if datum.name not in other_terms and not datum.wall:
                cure += ", and state a spike as a Point"
            yield (
                f"The grid does not resolve {datum.name}: it misses the mass of a narrow peak, or "
                f"beside a jump, by about {min(share, 9.99):.0%}. Refine the grid there, or {cure}."
            )


def missed_barriers(survey: Survey) -> Iterator[str]:
    equation, outline = survey.equation, survey.outline
    for axis in range(survey.rank if equation.conservative else 0):
        p = equation.diffusion_along(axis)
        if not isinstance(p, Formula) or p.program.reads != {axis}:
            continue
        parts = 8 if outline.averages and survey.rank == 1 else 2
        if outline.is_spectral:
            parts = len(outline.points[axis]) // (len(outline.edges[axis]) - 1)
        # The pieces at the walls are left out, since p may vanish there.
        cuts = subdivided(outline.edges[axis], parts)[1:-1]
        if len(cuts) < 2:
            continue
        rules = _midpoints(cuts), _crowded(p, axis, subdivided(cuts, 3), 1)
        held, true = (
            np.sum(rule.weights / survey.on_lines(p, axis, rule.places)) for rule in rules
        )
        if abs(held - true) > _RESISTANCE * true > 0:
            yield (
                f"The grid does not resolve the diffusion along {AXES[axis]}: it misses the "
                f"resistance of a thin layer by about {min(abs(held / true - 1), 9.99):.0%}. State "
                "layers as Piecewise on FiniteVolume, which is exact, or refine the grid there."
            )


def _missed_share(survey: Survey, datum: Datum, other_terms: float | None) -> float:
    """The grid's error in a field's mean, over the field's mean departure from its background."""
    field, wall, outline = datum.field, datum.wall, survey.outline
    axes = [k for k in range(survey.rank) if field.reads(k) and not (wall and k == wall.axis)]
    sizes = [len(outline.points[axis]) for axis in axes]
    if not isinstance(field, Formula | Interpolant) or min(sizes, default=0) < 4:
        return 0.0
    if math.prod(sizes) > _MOST_CELLS:
        return 0.0
    is_timed = datum.name not in ("the initial data", "the capacity") and field.reads(-1)
    times = survey.moments[:: len(axes)] if is_timed else np.zeros(1)
    # A product of a function of space and one of time is averaged as a steady one is.
    is_steady = not is_timed or bool(wall)
    if not is_steady and isinstance(field, Formula):
        is_steady = bool(field.program.factorise(field.program.arity - 1))
    rules = {axis: _grid_rule(survey, axis, len(axes) * is_steady) for axis in axes}
    values, weights = _sampled(survey, datum, rules, times)
    on_grid, level = _mean(values, weights), np.median(values)
    if (abs(values - level) <= np.ptp(values) / 100).mean() < 0.4:
        level = 0.0
    # On a smooth field, the rule's error is of second order and comes from the slopes at the ends.
    usual = sum(
        _mean(abs(np.diff(values, axis=k + 1)).take([0, -1], k + 1), weights.take([0, -1], k + 1))
        for k in axes
    )
    floor = abs(level) / 20 if other_terms is None else abs(level) + other_terms
    for count in _EVEN[len(axes)]:
        for axis, size in zip(axes, sizes, strict=True):
            cells = len(edges := outline.edges[axis]) - 1
            cuts = subdivided(edges, math.ceil(max(count, 2 * size) / cells))
            rules[axis] = _crowded(field, axis, cuts, len(axes))
        values, weights = _sampled(survey, datum, rules, times)
        gap = (abs(on_grid - _mean(values, weights)) - usual / 4).max()
        share = gap / (_mean(abs(values - level), weights).max() + floor)
        if not share > _MASS / 2:
            break
    return share


def _grid_rule(survey: Survey, axis: int, steady_axes: int) -> _Rule:
    outline = survey.outline
    edges, points = outline.edges[axis], outline.points[axis]
    if outline.panels:
        middles, widths = _midpoints(subdivided(edges, outline.panels[steady_axes]))
        places = middles[:, None] + widths[:, None] * np.array([-0.5, 0.5]) / 3**0.5
        return _Rule(places.ravel(), np.repeat(widths / 2, 2))
    if outline.weights:
        return _Rule(points, outline.weights[axis])
    return _Rule(points, np.diff(np.r_[edges[0], (points[1:] + points[:-1]) / 2, edges[-1]]))


def _midpoints(cuts: np.ndarray) -> _Rule:
    return _Rule((cuts[1:] + cuts[:-1]) / 2, np.diff(cuts))


def _crowded(field: Field, axis: int, cuts: np.ndarray, rank: int) -> _Rule:
    """With more cuts, which close in on each landmark and so catch a feature of any width."""
    low, high = cuts[0], cuts[-1]
    offsets = (high - low) * np.outer([-1, 1], np.geomspace(1e-8, 1e-2, _BESIDE[rank])).ravel()
    near = landmarks(field, axis, low, high)[: _LANDMARKS[rank], None] + offsets
    return _midpoints(np.unique(np.clip(np.append(cuts, near), low, high)))


def _sampled(
    survey: Survey, datum: Datum, rules: dict[int, _Rule], times: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(times, x[, y, z]): the field on the product of the rules, and weights that add up to one."""
    corner = survey.places(1, datum.wall)
    every: Sequence[_Rule] = [rules.get(k, _Rule(at, np.ones(1))) for k, at in enumerate(corner)]
    time, *point = np.ix_(times, *(rule.places for rule in every))
    weights = math.prod(np.ix_(np.ones(1), *(rule.weights for rule in every)), start=np.ones(()))
    if 0 in rules:
        weights = weights * point[0] ** survey.equation.radial_power
    values = survey.read(datum.field, point, time)
    return np.broadcast_to(values, (len(values), *weights.shape[1:])), weights / weights.sum()


def _mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return (values * weights).reshape(len(values), -1).sum(1)
