"""The sections of a fit's summary, as text."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxfrac._fitting.data.experiments import Data, Experiment, experiments_of
from jaxfrac._fitting.noise import huber
from jaxfrac._fitting.search.bounds import Box
from jaxfrac._fitting.search.objective import Estimate
from jaxfrac._fitting.search.parameters import ParameterTree, path_name
from jaxfrac._fitting.search.reweighting import OUTLYING, outliers

from .uncertainty import Uncertainty

_WIDEST_MATRIX = 8


def totals(data: Data, parameters: int, sse: float, logarithmic: bool) -> str:
    parts = experiments_of(data)
    left_out = sum(part.observations.missing for part in parts)
    missing = f" ({left_out} missing left out)" if left_out else ""
    experiments = f" in {len(parts)} experiments" if len(parts) > 1 else ""
    misfit = "chi-squared" if all(part.has_sigma for part in parts) else "sum of squares"
    misfit += " of log u" * logarithmic
    return (
        f"{parts[-1].rows.stop} observations{missing}{experiments}, "
        f"{parameters} parameter{'s' * (parameters != 1)}, {misfit} {sse:.6g}"
    )


def estimates(names: Sequence[str], vector: np.ndarray, box: Box, errors: Uncertainty) -> str:
    rows = [["parameter", "estimate", "std. error", "95% interval"]]
    for i, (name, value, error) in enumerate(zip(names, vector, errors.stderr, strict=True)):
        if box.held[i]:
            rows.append([name, f"{value:.6g}", "-", "held"])
        elif errors.on_bound[i]:
            side = "lower" if value <= box.low[i] else "upper"
            rows.append([name, f"{value:.6g}", "-", f"on its {side} bound"])
        elif errors.unidentified[i]:
            rows.append([name, f"{value:.6g}", "-", "not identifiable"])
        elif errors.no_derivative[i]:
            rows.append([name, f"{value:.6g}", "-", "zero derivative"])
        elif np.isnan(error):
            rows.append([name, f"{value:.6g}", "-", "unknown"])
        else:
            # Enough digits to tell the ends of the interval apart.
            digits = int(np.clip(np.log10(abs(value) / error) + 3, 4, 12)) if value * error else 4
            low, high = value - errors.quantile * error, value + errors.quantile * error
            interval = f"[{low:.{digits}g}, {high:.{digits}g}]"
            rows.append([name, f"{value:.{digits + 1}g}", f"{error:.3g}", interval])
    return _table(rows)


def correlations(names: Sequence[str], errors: Uncertainty) -> str:
    known = np.flatnonzero(np.isfinite(errors.stderr) & (errors.stderr > 0))
    if known.size < 2:
        return ""
    labels, stderr = [names[i] for i in known.tolist()], errors.stderr[known]
    matrix = errors.covariance[np.ix_(known, known)] / stderr / stderr[:, None]
    if known.size <= _WIDEST_MATRIX:
        rows = [[labels[i], *(f"{c:.3f}" for c in matrix[i, :i])] for i in range(1, known.size)]
        return _table([["correlation", *labels[:-1]], *rows])
    pairs = sorted(zip(*np.triu_indices(known.size, 1), strict=True), key=lambda p: -abs(matrix[p]))
    rows = [[f"{labels[i]}, {labels[j]}", f"{matrix[i, j]:.3f}"] for i, j in pairs[:_WIDEST_MATRIX]]
    return _table([["strongest correlations", ""], *rows])


def noise(estimate: Estimate, freedom: float) -> str:
    """What the residuals say about the noise."""
    lines = [
        part.about(line)
        for part in estimate.objective.experiments
        for line in _noise_of(part, estimate, freedom)
    ]
    if estimate.objective.misfit.threshold is not None:
        lines.append(
            f"Huber's loss limits the pull of outliers; {outliers(estimate).sum()} readings lie "
            f"beyond {OUTLYING:g} standard deviations."
        )
    return "\n".join(lines)


def _noise_of(experiment: Experiment, estimate: Estimate, freedom: float) -> Iterator[str]:
    objective, misfit, rows = estimate.objective, estimate.objective.misfit, experiment.rows
    if not experiment.has_sigma and freedom > 0.5:
        common = 1.0 if objective.sigma_known else np.sqrt(estimate.sum_of_squares / freedom)
        if misfit.threshold is not None:
            common = misfit.threshold / huber.TUNING
        yield (
            f"The noise{' in log u' * misfit.logarithmic}, estimated from the residuals, has "
            f"standard deviation {common * misfit.deviations[rows.start]:.3g}."
        )
    if (correlation := misfit.correlation) is not None and (tau := correlation.tau[rows]).any():
        linked = correlation.previous[rows] != np.arange(rows.start, rows.stop)
        times = " to ".join(dict.fromkeys([f"{tau.min():.3g}", f"{tau.max():.3g}"]))
        yield (
            f"The errors allow for a correlation time of {times}, which is a correlation of "
            f"{np.median(correlation.rho[rows][linked]):.2f} between typical neighbours."
        )


def leaves(tree: ParameterTree, vector: np.ndarray) -> str:
    """One row for each array, where there are too many parameters to list."""
    rows = [["parameter", "shape", "smallest", "largest"]]
    for path, shape, where in zip(tree.paths, tree.shapes, tree.slices, strict=True):
        if (values := vector[where]).size:
            rows.append([path_name(path), str(shape), f"{values.min():.5g}", f"{values.max():.5g}"])
    return _table(rows) + "\n\nWith this many parameters, .stderr and .aic are computed on request."


def _table(rows: list[list[str]]) -> str:
    widths = [max(len(row[i]) for row in rows if i < len(row)) for i in range(len(rows[0]))]
    lines = (
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    )
    return "\n".join(line.rstrip() for line in lines)
