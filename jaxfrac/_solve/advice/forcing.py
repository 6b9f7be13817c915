"""Boundary values, sources and coefficients that change in a way that the steps do not follow.

What the steps pass over leaves no trace in the solution, so this is judged from the data. A dose is
the integral of their size over time.
"""

import functools
import math
from collections.abc import Iterator

import jax
import numpy as np

from jaxfrac._core.arguments import known
from jaxfrac._core.internals import eagerly, is_tracer
from jaxfrac._core.numerics import real
from jaxfrac._model.fields import Formula, Interpolant, Layers
from jaxfrac._stepping.sample_times import EVEN_SAMPLES, sample_times

from .jumps import Lines, find_jumps, is_among, with_neighbours
from .survey import Datum, Survey, sentence
from .values import finite, landmarks

_SAMPLES = 2048
# Against the size of the data: a jump, and what a step's polynomial misses of a value or a dose.
_JUMP, _VALUE, _DOSE = 0.03, 0.04, 0.018
# At second order, a pulse's tail needs this many steps in as long again as the pulse lasted.
_AFTER_PULSE = 6


def unresolved_in_time(survey: Survey) -> Iterator[str]:
    in_u = [("nonlinear", survey.equation.nonlinear)]
    if survey is survey.others[0]:
        in_u += [("the coupling", term) for term in survey.request.model.coupling or ()]
    terms = [
        Datum(name, term, u=(0.5,) * (term.program.arity - survey.rank - 1))
        for name, term in in_u
        if term
    ]
    timed = [
        datum
        for datum in survey.data + terms
        if isinstance(datum.field, Formula | Interpolant | Layers) and datum.field.reads(-1)
    ]
    if not timed or not 0 < survey.t_end < np.inf or np.isnan(survey.timeline.breaks).any():
        return
    nodes, said = survey.timeline.nodes, set()
    for datum in timed:
        if nodes is None and not isinstance(datum.field, Formula):
            continue  # Its times are breaks.
        if (function := _history(survey, datum)) is None:
            continue
        if nodes is None:
            fault = _narrow_pulse(survey, datum, function)
        else:
            fault = _on_mesh(survey, datum, function, nodes)
        if fault and fault not in said:  # One function often serves every wall.
            said.add(fault)
            yield f"{sentence(datum.name)} {fault}"


def _history(survey: Survey, datum: Datum, shift: float = 0.0) -> Lines | None:
    """The field against time, at the places where it is largest and where it changes most."""
    field, wall, end = datum.field, datum.wall, survey.t_end
    axes = [axis for axis in range(survey.rank) if field.reads(len(datum.u) + axis)]
    if not np.isfinite(survey.domain[axes]).all():
        return None
    free = [axis for axis in axes if not wall or axis != wall.axis]
    point = np.array(survey.places(48 if free else 1, wall))
    if free:
        # A narrow source is likely to sit at the formula's own numbers.
        marks = np.meshgrid(
            *(landmarks(field, len(datum.u) + k, *survey.domain[k])[:8] for k in free)
        )
        marked = np.repeat(point[:, :1], marks[0].size, 1)
        marked[free] = np.reshape(marks, (len(free), -1)) + 1e-7 * survey.lengths[free, None]
        point = np.concatenate([point, marked], 1)
        times = end * ((np.arange(12) + 0.382) / 12) ** 2
        times = with_neighbours(times, landmarks(field, -1, 0, end), 0, end)
        values = finite(survey.read(field, [*datum.u, *point[:, None]], times[:, None]))
        point = point[:, list({abs(values).max(0).argmax(), np.ptp(values, axis=0).argmax()})]
        point[free] += shift * survey.lengths[free, None]

    def function(times: np.ndarray) -> np.ndarray:
        values = survey.read(field, [*datum.u, *point[:, None]], times[:, None])
        return np.broadcast_to(values, (len(times), values.shape[1]))

    return function


def _on_mesh(survey: Survey, datum: Datum, function: Lines, nodes: np.ndarray) -> str | None:
    sizes, degree = np.diff(nodes), survey.timeline.degree
    if not (sizes >= 0).all():
        return None
    count = max(math.ceil(_SAMPLES / len(sizes)), 2 * degree + 2)
    times = (nodes[:-1, None] + sizes[:, None] * ((np.arange(count) + 0.5) / count)).ravel()
    marks = with_neighbours(times[:1], landmarks(datum.field, -1, 0, nodes[-1]), 0, nodes[-1])
    every = np.append(times, marks)
    samples = function(every) - _level(survey, datum)
    peaks = abs(samples).max(1)
    if not np.isfinite(peaks).all():
        return None
    values = samples[: len(times)].reshape(len(sizes), count, -1)
    doses = sizes * peaks[: len(times)].reshape(len(sizes), count).mean(1)
    if isinstance(datum.field, Formula):
        # A source may be singular at the start, so the very first samples give no measure.
        start = np.searchsorted(np.cumsum(doses), doses.sum() / 20, "right").clip(0, len(sizes) - 1)
        peak = peaks[every >= times[start * count]].max()
        order = np.argsort(every, kind="stable")
        order = order[np.append(True, np.diff(every[order]) > 0)]
        brackets = find_jumps(function, every[order], samples[order], _JUMP * peak)
        if len(jumps := _unnamed(survey, brackets)):
            beside = _history(survey, datum, 1e-5) or function
            if abs(np.diff(beside(brackets.ravel()), axis=0)[::2]).max() < _JUMP * peak / 2:
                return None  # A front that moves through the domain jumps at no one time.
            listed = ", ".join(f"{time:.6g}" for time in jumps[:3]) + " and later" * (
                len(jumps) > 3
            )
            return (
                f"jumps at t = {listed}, which is not in breaks, so a step will smear the jump and "
                "may ring after it. Name each such time in breaks (with Steps, make it a node), or "
                'state the data as Piecewise(..., along="t").'
            )
        if peak > 2 * peaks[: len(times)].max():
            return "has a pulse that is too short for the steps. Name its start and end in breaks."
    return _too_fast(survey, datum, nodes, values) or _short_tail(survey, nodes, doses)


def _too_fast(survey: Survey, datum: Datum, nodes: np.ndarray, values: np.ndarray) -> str | None:
    """`values` is (steps, samples, places)."""
    sizes, basis = np.diff(nodes), _polynomials(values.shape[1], survey.timeline.degree)
    values = np.ascontiguousarray(np.moveaxis(values, 2, 0))
    missed = abs(values - values @ basis @ basis.T)
    lost, means = sizes * missed.mean(2), abs(values).mean(2)
    # Just after a start the data may be singular, and only a gross error in the dose counts.
    starts = survey.timeline.breaks[:-1] if len(survey.timeline.breaks) < len(nodes) else nodes[:1]
    since = nodes[:-1] - starts[np.searchsorted(starts, nodes[:-1], "right") - 1]
    weights = 1.0 * (since > sizes / 2)
    lost *= (weights > 0) | (lost > 0.15 * sizes * means)
    floor = _floor(survey, datum)
    scale = max((abs(values).max(2) * weights).max(), means.max(0)[sizes > 0][0] / 4, floor)
    if not (datum.wall and datum.wall.is_held):  # A held wall passes an error on at once.
        response = (survey.inertia(survey.t_end) + survey.mixing) / (
            survey.inertia(sizes) + survey.mixing
        )
        weights *= finite(response)
    errors = missed.max((0, 2)) * weights
    if errors.max() > _VALUE * scale:
        worst = errors.argmax()
    elif lost.sum(1).max() > _DOSE * max((means @ sizes).max(), floor * survey.t_end):
        worst = lost.max(0).argmax()
    else:
        return None
    return (
        f"changes too fast for the steps, which are {sizes[worst]:.3g} long near t = "
        f"{nodes[worst + 1]:.3g}. Use Adaptive, or take more steps: Graded's last steps are "
        "`grading` times the mean, and Steps lets you place them."
    )


def _short_tail(survey: Survey, nodes: np.ndarray, doses: np.ndarray) -> str | None:
    """A pulse that ends on a node may still be followed by steps that are far too long."""
    if survey.timeline.degree > 1:
        return None
    (steps,) = np.nonzero(np.diff(nodes) > 0)
    doses, means = doses[steps], doses[steps] / np.diff(nodes)[steps]
    given = 0.0
    for last in np.flatnonzero(means[1:] < means[:-1] / 5):
        end, dose = nodes[steps[last] + 1], doses[: last + 1].sum() - given
        length, given = dose / means[last], given + dose
        following = np.searchsorted(nodes, end + length, "right") - steps[last] - 2
        is_short = dose > doses.sum() / 10 and length < (nodes[-1] - end) / 20
        if is_short and following < _AFTER_PULSE:
            return (
                f"has a pulse of length {length:.3g} that ends at t = {end:.6g}, and only "
                f"{following} step(s) follow within as long again, so the tail will be wrong. Use "
                'Adaptive, or pass scheme="radau", or place the steps with Steps.'
            )
    return None


def _level(survey: Survey, datum: Datum) -> float:
    """What the field's size is measured from: for a held wall, the initial value beside it."""
    if not (datum.wall and datum.wall.is_held and survey.knows_grid):
        return 0.0
    return finite(survey.read(survey.equation.initial[0], survey.places(4, datum.wall))).mean()


def _floor(survey: Survey, datum: Datum) -> float:
    """The size at which a source or a wall's value would rival the initial data."""
    is_source = any(datum.field is source for source in survey.equation.sources)
    if not survey.knows_grid or not (is_source or (datum.wall and datum.wall.is_held)):
        return 0.0
    spread = np.ptp(finite(survey.read(survey.equation.initial[0], survey.places(16)))) / 2
    return float(finite(spread * (survey.inertia(survey.t_end) if is_source else np.ones(()))))


def _unnamed(survey: Survey, jumps: np.ndarray) -> np.ndarray:
    is_new = ~is_among(jumps, survey.timeline.breaks) & (jumps[:, 0] > 1e-10 * survey.t_end)
    return jumps[is_new].mean(1)


@functools.lru_cache(maxsize=16)
def _polynomials(count: int, degree: int) -> np.ndarray:
    """An orthonormal basis, on equally spaced samples."""
    return np.linalg.qr(np.vander(np.linspace(-1, 1, count), degree + 1))[0]


def _narrow_pulse(survey: Survey, datum: Datum, function: Lines) -> str | None:
    """A pulse on a quiet background that none of `Adaptive`'s samples meets, as in a train."""
    end, reach = survey.t_end, survey.t_end / EVEN_SAMPLES / 2
    times = end * (np.arange(_SAMPLES) + 0.5) / _SAMPLES
    times = with_neighbours(times, landmarks(datum.field, -1, 0, end), 0, end)
    values = function(times)
    column = np.ptp(values, axis=0).argmax()
    line = values[:, column]
    least = 0.05 * np.ptp(line)
    if not abs(np.diff(line)).max() > least:
        return None
    # Beyond the ends of the run, the background is taken to go on.
    inner = (times > 2 * reach) & (times < end - 2 * reach)
    shifted = times + reach * np.array([-3, -2, -1, 1, 2, 3])[:, None]
    around = np.interp(shifted, times[inner], line[inner])
    background = around.mean(0)
    height = abs(line - background)
    # Steps start short, so what a segment starts with is seen.
    is_clear = abs(times[:, None] - survey.timeline.breaks).min(1) > 2 * reach
    is_pulse = is_clear & (height > least) & (np.ptp(around, axis=0) < 0.1 * height)
    if not is_pulse.any():
        return None
    with eagerly():
        formula = jax.tree.map(lambda c: known(c) if is_tracer(c) else c, datum.field)
        samples = np.asarray(sample_times([formula], real(survey.timeline.breaks)))
    departures = abs(function(samples)[:, column] - np.interp(samples, times, background))
    pulses, seen = times[is_pulse], samples[departures > least]
    is_lost = abs(pulses[:, None] - seen).min(1, initial=np.inf) > 2 * reach
    if not is_lost.any():
        return None
    return (
        f"has a pulse near t = {pulses[is_lost][0]:.3g} that lasts less than 1/{EVEN_SAMPLES} of "
        "the run, so the steps may pass over it. Name its start and end in breaks, or state it as "
        'Piecewise(..., along="t").'
    )
