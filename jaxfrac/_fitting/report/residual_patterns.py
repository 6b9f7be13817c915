"""Patterns in the residuals that the fit's model of the noise does not allow for."""

from collections.abc import Iterator

import numpy as np
import scipy

from jaxfrac._fitting.data.experiments import Sites
from jaxfrac._fitting.noise.series import Series
from jaxfrac._fitting.search.objective import Estimate, Linearisation, column_norms

_EVIDENCE = 2.8  # standard deviations, which independent noise exceeds in under 1 fit in 500
_NOTABLE = 0.15  # a weaker correlation hardly widens an error
_LONG_LAGS = 10
_SHORTEST_RUN = 8  # readings
_UNEQUAL = 2.5  # a ratio of two runs' deviations at which one weight for both wastes the better
_SMOOTH = 0.7  # a correlation at which the residuals are mostly signal
_SEPARATE = "Pass each as an experiment of its own, in a dict of Observations."


def on_residuals(estimate: Estimate) -> Iterator[str]:
    if estimate.is_exact:
        return
    misfit = estimate.objective.misfit
    errors, whitened = estimate.errors, misfit.whiten(estimate.errors)
    for part in estimate.objective.experiments:
        own, values = (_clipped(e[part.rows], misfit.threshold) for e in (errors, whitened))
        tau = None if misfit.correlation is None else misfit.correlation.tau[part.rows]
        found = [*_on_joined_runs(part.sites, own)] or [*_in_time(part.sites, values, tau)]
        yield from map(part.about, [*found, *_in_space(part.sites, values)])


def on_false_minimum(estimate: Estimate, at: Linearisation) -> Iterator[str]:
    """From far off, a search may end where the model has hardly begun to respond, or has ceased."""
    objective, misfit, errors = estimate.objective, estimate.objective.misfit, estimate.errors
    if estimate.is_exact or not estimate.converged or objective.penalised:
        return
    effects = column_norms(at.error_jacobian) * abs(at.vector)
    idle = (effects < 0.01 * np.linalg.norm(errors)) & (at.vector > 0) & ~objective.box.held
    for part in objective.experiments:
        own, coordinates = errors[part.rows], part.sites.coordinates
        series = (Series.along(coordinates, axis) for axis in range(len(coordinates)))
        if not any(_significant_correlation(along, own) > _SMOOTH for along in series):
            continue
        constant = misfit.errors(np.full(errors.size, np.median(part.observations.u)))[part.rows]
        unexplained = np.linalg.norm(own) / (np.linalg.norm(constant) or np.inf)
        if unexplained > 0.9 or (idle.any() and unexplained > 0.1):
            cause = "it meets the data no better than a constant"
            if idle.any():
                cause = f"the predictions hardly depend on {objective.tree.listed(idle)} here"
            yield part.about(
                f"The fit may not have arrived at the best minimum: {cause}, and the residuals are "
                "mostly signal. Try a start of another order of magnitude, or bounds with starts=8."
            )
            return


def _clipped(values: np.ndarray, threshold: float | None) -> np.ndarray:
    """A few wild readings would hide the correlation of all the rest."""
    limit = 2 * np.quantile(abs(values), 0.9) if threshold is None else threshold
    values = np.clip(values, -limit, limit)
    return values / (abs(values).max() or 1)


def _in_time(sites: Sites, values: np.ndarray, tau: np.ndarray | None) -> Iterator[str]:
    series = Series.along(sites.coordinates, -1)
    if tau is not None:
        yield from _on_correlation_model(series, values, tau)
    elif rho := _significant_correlation(series, values):
        yield (
            f"Neighbouring residuals correlate at {rho:.2f} in time, so the errors are too small. "
            "Look at .plot(): most often the model misses something, which no option mends. If "
            'instead the sensor drifts, pass noise="correlated".'
        )


def _in_space(sites: Sites, values: np.ndarray) -> Iterator[str]:
    for axis, name in enumerate(sites.names[:-1]):
        if rho := _significant_correlation(Series.along(sites.coordinates, axis), values):
            yield (
                f"Neighbouring residuals correlate at {rho:.2f} along {name}, so the errors are "
                "too small. Improve the model, or average neighbouring readings into one."
            )
            return


def _significant_correlation(series: Series, values: np.ndarray) -> float:
    rho = series.autocorrelation(values)
    return rho if rho > _NOTABLE and series.evidence_of_correlation(values) > _EVIDENCE else 0.0


def _on_correlation_model(series: Series, whitened: np.ndarray, tau: np.ndarray) -> Iterator[str]:
    records = np.bincount(series.labels, np.where(series.linked, series.gaps, 0))[series.labels]
    if np.any((records > 0) & (tau > records / 2)):
        yield (
            "The residuals stay correlated over much of a sensor's record, so the errors are "
            "rough. That points to an offset or a fault in the model, more than to noise."
        )
    elif series.evidence_of_correlation(whitened, _LONG_LAGS) > _EVIDENCE:
        yield (
            "The correlation of the residuals outlasts an exponential decay, so the errors are "
            "still too small. Improve the model, or average neighbouring readings into one."
        )


def _on_joined_runs(sites: Sites, errors: np.ndarray) -> Iterator[str]:
    """Runs that share a place count as one sensor, which hides the drift and the size of each.

    A run ends where time goes back, in the order given. If the rows were sorted by time instead,
    two runs show as readings that resemble the last but one more than the last.
    """
    merged = Series.along(sites.coordinates, -1)
    runs = _runs(merged.labels, sites.coordinates[-1])
    sizes = np.bincount(runs)
    is_joined = merged.labels.max() < runs.max() and np.median(sizes) >= _SHORTEST_RUN
    if is_joined:
        apart = Series.along([runs, sites.coordinates[-1]], -1)
    else:
        gaps = merged.gaps + merged.gaps[merged.previous]
        apart = merged._replace(previous=merged.previous[merged.previous], gaps=gaps)
    rho = _significant_correlation(apart, errors)
    # Beyond chance, since a sound series has about the same correlation at lags of one and two.
    margin = _NOTABLE if is_joined else _NOTABLE + _EVIDENCE / np.sqrt(errors.size)
    if rho and rho > merged.autocorrelation(errors) + margin:
        yield (
            f"The residuals show two or more series at one place, each with a correlation of "
            f"{rho:.2f} in time. They count as one sensor, so the errors are too small, even with "
            f'noise="correlated". {_SEPARATE}'
        )
    elif is_joined and (ratio := _unequal_noise(runs, merged.labels, errors)):
        yield (
            f"The residuals show two or more series at one place, with noise that differs in size "
            f"by a factor of {ratio:.2g} or more, which the errors do not allow for. {_SEPARATE}"
        )


def _runs(places: np.ndarray, times: np.ndarray) -> np.ndarray:
    """A label for each reading, which changes with the place and where time goes back."""
    order = np.argsort(places, kind="stable")
    is_first = (np.diff(places[order]) != 0) | (np.diff(times[order]) < 0)
    runs = np.zeros(places.size, dtype=int)
    runs[order[1:]] = np.cumsum(is_first)
    return runs


def _unequal_noise(runs: np.ndarray, places: np.ndarray, errors: np.ndarray) -> float:
    """The largest ratio of the deviations of successive runs at a place, if it is beyond chance."""
    sizes = np.bincount(runs)
    variances = np.maximum(np.bincount(runs, errors**2) / sizes, np.finfo(float).eps)
    is_pair = np.diff(np.bincount(runs, places) / sizes) == 0
    ratios = variances[1:] / variances[:-1]
    chance = scipy.special.fdtr(sizes[1:], sizes[:-1], ratios)
    is_pair &= np.minimum(chance, 1 - chance) < 1e-4 / is_pair.sum()
    largest = np.sqrt(np.maximum(ratios, 1 / ratios)[is_pair].max(initial=0))
    return float(largest) if largest > _UNEQUAL else 0.0
