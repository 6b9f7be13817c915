"""Initial data, sources, walls' values and coefficients that the grid does not resolve.

A jump or a sharp peak does no lasting harm if the grid gets its mass right, so the measure is the
error in mass, spread as far as it diffuses during the run.
"""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxfrac._model.fields import Delta, Field, Formula, Interpolant

from .survey import Survey, Wall
from .values import landmarks

_MASS = 0.04
# The mean over a cell misses a wave's value by this part at 7 cells to a wavelength.
_WAVE = 0.032
# Samples in all, by the number of axes along which a field varies: at first, and to confirm.
_SAMPLES = {1: (2**11, 2**15), 2: (2**14, 2**20), 3: (2**15, 2**21)}


class _Subject(NamedTuple):
    name: str
    is_timed: bool = False
    # For a coefficient, the size of the equation's other terms in u. None for data.
    other_terms: float | None = None
    wall: Wall | None = None


def unresolved_in_space(survey: Survey) -> Iterator[str]:
    equation = survey.equation
    storage_and_diffusion = survey.inertia(survey.t_end) + survey.mixing
    if any(isinstance(field, Delta) for field in equation.initial):
        yield from _unspread_peak(survey)
    subjects: list[tuple[_Subject, Sequence[Field | None]]] = [
        (_Subject("the initial data"), equation.initial),
        (_Subject("the source", is_timed=True), equation.sources),
        (_Subject("the reaction", True, storage_and_diffusion), [equation.reaction]),
        (_Subject("the capacity", other_terms=0.0), equation.capacities),
        *(
            (_Subject(f"the {wall.name} boundary value", True, wall=wall), [wall.side.value])
            for wall in survey.walls
        ),
    ]
    for subject, fields in subjects:
        for field in fields:
            if isinstance(field, Formula | Interpolant):
                yield from _unresolved(survey, subject, field)


def _unresolved(survey: Survey, subject: _Subject, field: Formula | Interpolant) -> Iterator[str]:
    name, wall = subject.name, subject.wall
    axes = [k for k in range(survey.rank) if field.reads(k) and not (wall and k == wall.axis)]
    if not axes or min(len(survey.outline.points[axis]) for axis in axes) < 4:
        return
    if wall:  # Along its other axes, a field is read at the low end of the domain.
        domain = survey.domain.copy()
        domain[wall.axis] = domain[wall.axis, wall.end]
        survey = dataclasses.replace(survey, domain=domain)
    is_timed = subject.is_timed and field.reads(-1)
    times = survey.moments[:: len(axes)] if is_timed else np.zeros(1)
    cells = math.prod(len(survey.outline.points[axis]) for axis in axes)
    look, confirm = _SAMPLES[len(axes)]
    if cells * 2 ** len(axes) > 4 * confirm:
        return
    sampled = _as_sampled(survey, field, axes, times, is_timed and not wall)
    if not np.isfinite(sampled).all():
        return
    for samples, share in ((look, 0.5), (confirm, 1.0)):
        parts = max(math.ceil((samples / cells) ** (1 / len(axes))), 2)
        true, peak = _means(survey, field, axes, times, (np.arange(parts) + 0.5) / parts)
        error = _mass_error(survey, axes, sampled, true, subject.other_terms)
        if not error > share * _MASS:
            break
    cure = (
        "Refine the grid there, or state a jump as a Piecewise"
        if survey.outline.averages
        else "Refine the grid, or use FiniteVolume, which averages over each cell"
    )
    if subject.other_terms is None and not wall:
        cure += " and a spike as a Point" if survey.outline.averages else " and takes a Point"
    start = f"The grid does not resolve {name}"
    if error > _MASS:
        yield (
            f"{start}: it misses the mass of a narrow peak, or beside a jump, by about "
            f"{min(error, 9.99):.0%}. {cure}."
        )
    elif _hides_spike(survey, field, axes, times, peak):
        yield f"{start}: it misses a narrow peak altogether. {cure}."
    elif subject.other_terms is None and _has_short_waves(
        survey, field, axes, times, sampled, true
    ):
        yield f"{start}, whose waves are shorter than about 7 cells. Refine the grid."
    elif name == "the initial data" and peak > 1.5 * abs(true).max():
        yield from _unspread_peak(survey)


def _unspread_peak(survey: Survey) -> Iterator[str]:
    """A peak that starts within a cell has the right mass, but needs some cells to show it."""
    widths = [np.diff(edges).min() for edges in survey.outline.edges]
    cells = np.min([survey.spread(axis, survey.t_end) / h for axis, h in enumerate(widths)])
    if 0 < cells < 1.5:
        yield (
            "The grid does not resolve the initial data: a peak starts within one cell, and by "
            f"t_end it has spread over only {cells:.2g} cells, so its height is wrong. Refine the "
            "grid there, as with FiniteVolume(edges=...)."
        )


def _bounds(survey: Survey, axis: int) -> np.ndarray:
    """The ends of the intervals for which the grid's values stand."""
    edges, points = survey.outline.edges[axis], survey.outline.points[axis]
    if survey.outline.averages:
        return edges
    return np.concatenate([edges[:1], (points[1:] + points[:-1]) / 2, edges[-1:]])


def _on_product(
    survey: Survey, field: Field, places: dict[int, np.ndarray], times: np.ndarray
) -> np.ndarray:
    """(times, x[, y, z]), for the places along some axes."""
    time, *point = np.ix_(times, *(places.get(k, survey.domain[k, :1]) for k in range(survey.rank)))
    values = survey.read(field, point, time)
    return np.broadcast_to(values, (len(values), *(part.size for part in point)))


def _means(
    survey: Survey, field: Field, axes: Sequence[int], times: np.ndarray, shares: np.ndarray
) -> tuple[np.ndarray, float]:
    """Each interval's mean, from samples at these `shares` of it; and the largest sample."""
    bounds = {axis: _bounds(survey, axis) for axis in axes}
    places = {k: (b[:-1] + np.diff(b) * shares[:, None]).ravel() for k, b in bounds.items()}
    values = _on_product(survey, field, places, times)
    peak = max(values.max(), -values.min())
    for axis in axes:
        before, after = values.shape[: axis + 1], values.shape[axis + 2 :]
        values = values.reshape(*before, len(shares), -1, *after).mean(axis + 1)
    return values, peak


def _at_points(survey: Survey, field: Field, axes: Sequence[int], times: np.ndarray) -> np.ndarray:
    return _on_product(survey, field, {axis: survey.outline.points[axis] for axis in axes}, times)


def _as_sampled(
    survey: Survey,
    field: Formula | Interpolant,
    axes: Sequence[int],
    times: np.ndarray,
    timed: bool,
) -> np.ndarray:
    if survey.outline.panels is None:
        return _at_points(survey, field, axes, times)
    # A product of a function of space and one of time is averaged as a steady one is.
    timed = timed and not (
        isinstance(field, Formula) and field.program.factorise(field.program.arity - 1)
    )
    panels = survey.outline.panels[0 if timed else len(axes)]
    shares = (np.arange(panels)[:, None] + 0.5 + np.array([-0.5, 0.5]) / 3**0.5).ravel() / panels
    return _means(survey, field, axes, times, shares)[0]


def _mass_error(
    survey: Survey,
    axes: Sequence[int],
    sampled: np.ndarray,
    true: np.ndarray,
    other_terms: float | None,
) -> float:
    """The error of the grid's values over the field's departure from its background.

    Both are first blurred over the diffusion length.
    """
    gap = (sampled if survey.outline.averages else _smooth_means(survey, axes, sampled)) - true
    if abs(gap).max() <= 1e-4 * abs(true).max():
        return 0.0
    level = np.sort(true, None)[true.size // 2]
    if (abs(true - level) < np.ptp(true) / 100).mean() < 0.4:
        level = 0
    both = np.stack([gap, abs(true - level)])
    for axis in axes:
        both = np.moveaxis(np.moveaxis(both, axis + 2, -1) @ _blur(survey, axis), -1, axis + 2)
    size = both[1].max() + abs(level) / 20
    if other_terms is not None:
        size += abs(level) + other_terms
    return abs(both[0]).max() / size


def _smooth_means(survey: Survey, axes: Sequence[int], values: np.ndarray) -> np.ndarray:
    """The means that these values imply. A smooth field's differ by the usual second order."""
    for axis in axes:
        line = np.moveaxis(values, axis + 1, 0)
        bends = line[2:] - 2 * line[1:-1] + line[:-2]
        means = line + np.concatenate([bends[:1], bends, bends[-1:]]) / 24
        if survey.outline.points[axis][0] == survey.outline.edges[axis][0]:
            means[[0, -1]] += (4 * line[[1, -2]] - 3 * line[[0, -1]] - line[[2, -3]]) / 8
        values = np.moveaxis(means, 0, axis + 1)
    return values


def _blur(survey: Survey, axis: int) -> np.ndarray:
    """(intervals, places): weights for the means round some places, over the diffusion length."""
    bounds, length = _bounds(survey, axis), survey.lengths[axis]
    spread = survey.spread(axis, survey.t_end)
    spread = np.clip(spread, length / 12, length) if spread >= 0 else length / 4
    places = bounds[0] + length * (np.arange(13) / 12)
    middles, volumes = (bounds[1:] + bounds[:-1]) / 2, np.diff(bounds)
    if not axis:
        volumes = volumes * middles**survey.equation.radial_power
    weights = volumes[:, None] * np.exp(-(((middles[:, None] - places) / spread) ** 2) / 2)
    return weights / weights.sum(0)


def _hides_spike(
    survey: Survey, field: Field, axes: Sequence[int], times: np.ndarray, peak: float
) -> bool:
    """A peak that is too narrow for any sample, but lies at one of the formula's own numbers."""
    # Not on the number itself, where an integrable singularity or a stray value may sit.
    places = {k: landmarks(field, k, *survey.domain[k]) + 1e-9 * survey.lengths[k] for k in axes}
    if not all(map(len, places.values())):
        return False
    places = {k: np.minimum(line, survey.domain[k, 1]) for k, line in places.items()}
    highest = abs(_on_product(survey, field, places, times)).max()
    further = {k: line + 1e-8 * survey.lengths[k] for k, line in places.items()}
    return bool(
        highest > 100 * peak and abs(_on_product(survey, field, further, times)).max() > highest / 2
    )


def _has_short_waves(
    survey: Survey,
    field: Field,
    axes: Sequence[int],
    times: np.ndarray,
    sampled: np.ndarray,
    true: np.ndarray,
) -> bool:
    """Whether values and means differ over much of the grid, and not only at a few jumps."""
    if min(len(survey.outline.edges[axis]) for axis in axes) <= 8:
        return False
    values = _at_points(survey, field, axes, times) if survey.outline.averages else sampled
    inner = (slice(None), *(slice(1, -1) if k in axes else slice(None) for k in range(survey.rank)))
    gaps = abs(values - true)[inner]
    is_wide = (gaps > gaps.max() / 4).mean() > 0.3 and (gaps > gaps.max() / 4).sum() > 4
    limit = _WAVE * len(axes) * survey.request.space._accuracy_order / 2
    return bool(is_wide and (gaps**2).mean() > limit**2 * (true.var() + true.mean() ** 2 / 25))
