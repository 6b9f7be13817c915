"""What a reader should know before trusting a fit's intervals."""

from collections.abc import Iterator

import numpy as np
import scipy

from jaxfrac._fitting.noise import huber
from jaxfrac._fitting.noise.series import Series
from jaxfrac._fitting.search.objective import Estimate
from jaxfrac._fitting.search.starts import deviance, other_minima

from .uncertainty import Uncertainty

_EVIDENCE = 2.8  # standard deviations, which independent noise exceeds in under 1 fit in 500
_NOTABLE = 0.15  # a weaker correlation hardly widens an error
_LONG_LAGS = 10
_LISTED = 5


def on_estimates(estimate: Estimate, errors: Uncertainty) -> Iterator[str]:
    vector, box = estimate.vector, estimate.objective.box
    margin = np.where(np.isfinite(errors.stderr), errors.quantile * errors.stderr, 0)
    crossing = (vector - margin < box.low) | (vector + margin > box.high)
    for members, text in [
        (errors.on_bound, "On a bound: {}. The other errors hold with that value fixed."),
        (
            errors.unidentified,
            "Not identifiable: {}. Other values fit these data equally well. Fix one such "
            "parameter in the model, or measure something that depends on it.",
        ),
        (
            crossing,
            "The interval crosses a bound, so it is only a rough guide: {}. "
            "profile(name) gives a better one.",
        ),
        (
            ~crossing & (margin > abs(vector)),
            "Poorly determined, with an interval that includes zero: {}.",
        ),
    ]:
        if members.any():
            yield text.format(estimate.objective.tree.listed(members))


def on_noise_level(estimate: Estimate, errors: Uncertainty) -> Iterator[str]:
    misfit, freedom = estimate.objective.misfit, errors.freedom
    if np.isnan(freedom):
        yield "The derivatives are not finite at the estimates, so there are no errors."
    elif not estimate.objective.sigma_known:
        if freedom <= 0.5:
            yield "Too few observations to estimate the noise. Add more, or give their sigma."
    elif freedom > 0.5:
        ratio = np.sqrt(np.sum(estimate.errors**2) / freedom)
        if misfit.threshold is not None:
            ratio = huber.robust_deviation(estimate.errors, freedom)
            if 1 < ratio < 1.5:  # as a tenth of outliers would make it
                return
        if misfit.correlation is not None:
            overlap = np.mean(misfit.correlation.rho**2)
            freedom *= (1 - overlap) / (1 + overlap)
        if not 1e-3 < scipy.special.chdtrc(freedom, freedom * ratio**2) < 1 - 1e-3:
            yield (
                f"The residuals are {ratio:.3g} times the size that sigma implies, so sigma or the "
                "model is wrong. The errors assume that sigma is right."
            )


def on_method(estimate: Estimate) -> Iterator[str]:
    if estimate.objective.penalised:
        yield "The errors take the penalty as a prior, and leave out its bias."
    if not estimate.converged:
        yield "Away from a minimum, neither estimates nor errors can be trusted."


def on_correlation(estimate: Estimate) -> Iterator[str]:
    if estimate.is_exact:
        return
    misfit, coordinates = estimate.objective.misfit, estimate.objective.sites.coordinates
    values = misfit.whiten(estimate.errors)
    # A few wild readings would hide the correlation of all the rest.
    limit = 2 * np.quantile(abs(values), 0.9) if misfit.threshold is None else misfit.threshold
    values = np.clip(values, -limit, limit)
    values = values / (abs(values).max() or 1)
    in_time = Series.along(coordinates, -1)
    if misfit.correlation is not None:
        yield from _on_correlation_model(in_time, values, misfit.correlation.tau)
    elif rho := _significant_correlation(in_time, values):
        yield (
            f"Neighbouring residuals correlate at {rho:.2f} in time, so the errors are too small. "
            'The model misses something, or the noise is correlated: then pass noise="correlated".'
        )
    for axis, name in zip(range(len(coordinates) - 1), "xyz", strict=False):
        if rho := _significant_correlation(Series.along(coordinates, axis), values):
            yield (
                f"Neighbouring residuals correlate at {rho:.2f} along {name}, so the errors are "
                "too small. Improve the model, or average neighbouring readings into one."
            )
            break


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


def on_other_starts(estimates: list[Estimate], starts: int, stderr: np.ndarray) -> Iterator[str]:
    best, others = estimates[0], other_minima(estimates, stderr)
    names = best.objective.tree.names
    for other in others[:_LISTED]:
        place = ", ".join(f"{n} = {v:.4g}" for n, v in zip(names[:8], other.vector, strict=False))
        # 3.84 is the 95% point of chi-squared with one degree of freedom.
        verdict = (
            "It fits about as well, and the intervals leave it out."
            if deviance(other) - deviance(best) < 3.84
            else "It fits clearly worse."
        )
        yield (
            f"Another minimum lies at {place}{', ...' * (len(names) > 8)}, with a sum of squares "
            f"of {np.sum(other.errors**2):.4g} against {np.sum(best.errors**2):.4g}. {verdict}"
        )
    if len(others) > _LISTED:
        yield f"{len(others) - _LISTED} more minima fit worse. More starts may find a better one."
    lost = starts - sum(estimate.converged for estimate in estimates)
    if starts > 1 and lost > starts / 2:
        yield (
            f"{lost} of the {starts} starts failed or did not converge, so other minima may have "
            "been missed. Narrow the bounds to where the model can be solved."
        )
