"""What a plot shows of one experiment: its readings as series, and the fitted model along each."""

from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from jaxfrac._fitting.data.observations import Observations

from .assessment import Assessment

Scale: TypeAlias = Literal["linear", "log"]
# From coordinates by name, to the model there and half the width of its 95% band; or to None.
Sampler: TypeAlias = Callable[[dict[str, np.ndarray]], tuple[np.ndarray, np.ndarray] | None]

_MOST_SERIES = 10  # matplotlib's cycle of colours
_POINTS = 150  # along a curve
_MOST_SOLVES = 40
_WIDE = 30  # the least ratio of the largest value to the smallest, for a logarithmic axis


class Curve(NamedTuple):
    abscissa: np.ndarray
    values: np.ndarray
    margins: np.ndarray  # half the width of the 95% band; NaN where there is none


class Arrangement(NamedTuple):
    axis: str  # the name of the horizontal axis
    abscissa: np.ndarray  # of each reading
    series: dict[str, np.ndarray]  # by label, the readings of each in the order of the abscissa


def arrange(observations: Observations, predictions: np.ndarray) -> Arrangement:
    """Along the axis that gives the fewest series."""
    columns = observations._coordinates

    def group(axis: str) -> tuple[np.ndarray, np.ndarray]:
        others = np.column_stack([values for name, values in columns.items() if name != axis])
        return np.unique(others, axis=0, return_inverse=True)

    axis = min(columns, key=lambda name: len(group(name)[0]))
    places, membership = group(axis)
    if len(places) > min(_MOST_SERIES, len(observations) / 2):
        return Arrangement("fitted u", predictions, {"all points": np.argsort(predictions)})
    template = ", ".join(f"{name} = {{:.6g}}" for name in columns if name != axis)
    series: dict[str, np.ndarray] = {}
    for number, place in enumerate(places):
        label, members = template.format(*place), np.flatnonzero(membership == number)
        members = np.union1d(series.get(label, members), members)
        series[label] = members[np.argsort(columns[axis][members])]
    return Arrangement(axis, columns[axis], series)


def natural_scale(values: np.ndarray) -> Scale:
    """Logarithmic for values that span decades, if that spreads them the more evenly."""
    positive = np.unique(values[values > 0])
    if positive.size < 3 or np.any(values < 0) or positive[-1] < _WIDE * positive[0]:
        return "linear"

    def unevenness(points: np.ndarray) -> float:
        shares = (points - points[0]) / np.ptp(points)
        return float(np.mean(abs(shares - np.linspace(0, 1, points.size))))

    return "log" if unevenness(np.log(positive)) < unevenness(positive) else "linear"


def sampled_curves(
    observations: Observations, arrangement: Arrangement, scale: Scale, sample: Sampler
) -> list[Curve] | None:
    """The model between the readings of each series, or None if it cannot be read there."""
    columns, (axis, abscissa, series) = observations._coordinates, arrangement
    if axis not in columns:
        return None
    count = min(_POINTS, _MOST_SOLVES * len(observations) // len(series))
    spans = []
    for members in series.values():
        along = abscissa[members]
        if scale == "log" and along[-1] > 0:
            spans.append(np.geomspace(along[along > 0][0], along[-1], count))
        else:
            spans.append(np.linspace(along[0], along[-1], count))
    firsts = [members[0] for members in series.values()]
    points = {name: np.repeat(values[firsts], count) for name, values in columns.items()}
    if (sampled := sample(points | {axis: np.concatenate(spans)})) is None:
        return None
    return list(map(Curve, spans, *(values.reshape(-1, count) for values in sampled)))


def margins(assessment: Assessment, derivatives: np.ndarray) -> np.ndarray:
    """Half the width of the 95% interval of each prediction that has these derivatives."""
    errors = assessment.uncertainty
    return errors.quantile * errors.stderr_of(np.where(errors.no_derivative, 0, derivatives))


def sampler(assessment: Assessment, index: int) -> Sampler:
    """For the experiment at `index`. It runs the fit's own program, so nothing is compiled.

    That program takes as many points as were observed, so further ones go through it in batches.
    """
    objective, level = assessment.objective, assessment.objective.level
    experiment = objective.experiments[index]
    vector, sites = assessment.estimate.vector.astype(objective.dtype), experiment.sites
    count = len(experiment.observations)

    def run(coordinates: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        moved = list(level.inputs.sites)
        moved[index] = sites._replace(coordinates=tuple(coordinates))
        with assessment.own_precision():
            outputs = level.compiled.linearise(vector, level.inputs._replace(sites=tuple(moved)))
        values, derivatives = (np.asarray(output, float)[experiment.rows] for output in outputs)
        return values, margins(assessment, derivatives)

    def sample(points: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray] | None:
        # A model that returns an array takes no notice of the points, which shifting them shows.
        shifted = run([np.roll(values, 1) for values in sites.coordinates])[0]
        expected = np.roll(assessment.estimate.predictions[experiment.rows], 1)
        if not np.all(abs(shifted - expected) <= 1e-4 * np.ptp(expected)):
            return None
        total = points["t"].size
        batches = np.resize(np.arange(total), (-(-total // count), count))
        outputs = [run([points[name][batch] for name in sites.names]) for batch in batches]
        values, widths = (np.concatenate(parts)[:total] for parts in zip(*outputs, strict=True))
        # After save_at, a solution can be read at the saved times alone.
        return (values, widths) if np.isfinite(values).mean() > 0.9 else None

    return sample
