"""The sections of a fit's summary, as text."""

from collections.abc import Sequence

import numpy as np
import scipy

from jaxfrac._fitting.data.observations import Observations
from jaxfrac._fitting.search.bounds import Box
from jaxfrac._fitting.search.parameters import ParameterTree, path_name

from .uncertainty import Uncertainty

_WIDEST_MATRIX = 8


def totals(observations: Observations, parameters: int, sse: float) -> str:
    missing = f" ({observations.missing} missing left out)" if observations.missing else ""
    misfit = "sum of squares" if observations.sigma is None else "chi-squared"
    return (
        f"{len(observations)} observations{missing}, "
        f"{parameters} parameter{'s' * (parameters != 1)}, {misfit} {sse:.6g}"
    )


def estimates(names: Sequence[str], vector: np.ndarray, box: Box, errors: Uncertainty) -> str:
    rows = [["parameter", "estimate", "std. error", "95% interval"]]
    for i, (name, value, error) in enumerate(zip(names, vector, errors.stderr, strict=True)):
        if errors.on_bound[i]:
            side = "lower" if value <= box.low[i] else "upper"
            rows.append([name, f"{value:.6g}", "-", f"on its {side} bound"])
        elif errors.unidentified[i]:
            rows.append([name, f"{value:.6g}", "-", "not identifiable"])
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


def cautions(names: Sequence[str], vector: np.ndarray, box: Box, errors: Uncertainty) -> list[str]:
    margin = np.where(np.isfinite(errors.stderr), errors.quantile * errors.stderr, 0)
    crossing = (vector - margin < box.low) | (vector + margin > box.high)
    groups = [
        (errors.on_bound, "On a bound: {}. The other errors hold with that value fixed."),
        (
            errors.unidentified,
            "Not identifiable: {}. Other values fit these data equally well. Fix one such "
            "parameter in the model, or measure something that depends on it.",
        ),
        (crossing, "The interval crosses a bound, so it is only a rough guide: {}."),
        (
            ~crossing & (margin > abs(vector)),
            "Poorly determined, with an interval that includes zero: {}.",
        ),
    ]
    return [
        text.format(", ".join(names[i] for i in np.flatnonzero(members).tolist()))
        for members, text in groups
        if members.any()
    ]


def noise(observations: Observations, sse: float, errors: Uncertainty) -> list[str]:
    """What the residuals say about the noise that the errors assume."""
    if np.isnan(errors.freedom):
        return ["The derivatives are not finite at the estimates, so there are no errors."]
    if errors.freedom <= 0.5:
        if observations.sigma is None:
            return ["Too few observations to estimate the noise. Add more, or give their sigma."]
        return []
    ratio = np.sqrt(sse / errors.freedom)
    if observations.sigma is None:
        return [f"The noise, estimated from the residuals, has standard deviation {ratio:.3g}."]
    if 1e-3 < scipy.special.chdtrc(errors.freedom, sse) < 1 - 1e-3:
        return []
    return [
        f"The residuals are {ratio:.3g} times the size that sigma implies, so sigma or the model "
        "is wrong. The errors assume that sigma is right."
    ]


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
