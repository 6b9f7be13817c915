"""Estimating the parameters and the noise in turn, until the noise settles.

Huber's threshold c and the correlation time tau of the noise depend on the errors e(p), and the
residuals r depend on both. So each round takes

    c, tau  from e(p),  and then  p = argmin |r(p; c, tau)|^2

until c and the whitening change by less than 0.2%. Plain least squares takes no such round.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxfrac._fitting.noise import huber
from jaxfrac._fitting.noise.correlation import Correlation, correlation_times
from jaxfrac._fitting.noise.misfit import Misfit
from jaxfrac._fitting.noise.series import Series

from .descent import predict
from .minimiser import Minimiser
from .objective import Estimate, FailedStart, Objective, column_norms

# Each round gives a valid estimator, so stopping at the last one does no harm.
_ROUNDS = 25
_SETTLED = 2e-3
OUTLYING = 3.0  # standard deviations


@dataclasses.dataclass(frozen=True)
class Estimator:
    """Minimises from `origin`, with the Huber threshold and the correlation that result."""

    minimise: Minimiser
    robust: bool
    correlated: bool

    def __call__(self, objective: Objective, origin: np.ndarray) -> Estimate:
        objective = _with_misfit(objective, correlation=None, threshold=None)
        if objective.misfit.logarithmic:
            origin = self._where_positive(objective, origin)
        if self.robust:
            # Not from a least-squares fit, which one wild reading can lead anywhere.
            objective = _with_threshold(objective, self._predict(objective, origin))
        estimate = self.minimise(objective, origin)
        if self.robust:
            estimate = self._iterate(
                estimate, lambda e: _with_threshold(e.objective, e.predictions)
            )
        if self.correlated and not estimate.is_exact:
            # An outlier would hide the correlation, and whitening would spread it to a neighbour.
            outlying = outliers(estimate)
            series = Series.along(objective.sites.coordinates, -1, outlying)
            if series.linked.any():
                estimate = self._iterate(estimate, lambda e: _with_correlation(e, series, outlying))
        return estimate

    def _iterate(self, estimate: Estimate, reweigh: Callable[[Estimate], Objective]) -> Estimate:
        for _ in range(_ROUNDS):
            objective = reweigh(estimate)
            if _is_settled(estimate.objective.misfit, objective.misfit):
                break
            earlier, estimate = estimate, self.minimise(objective, estimate.vector)
            if not (earlier.converged or estimate.converged):
                break
            if estimate.converged:
                estimate = estimate._replace(message="The estimates and the noise converged.")
        return estimate

    def _predict(self, objective: Objective, origin: np.ndarray) -> np.ndarray:
        """The predictions, from a program that the optimiser needs anyway."""
        if objective.has_few_parameters:
            predictions = objective.linearise(origin).predictions
        else:
            predictions = predict(objective, origin)
        if not np.isfinite(predictions).all():
            raise FailedStart
        return predictions

    def _where_positive(self, objective: Objective, origin: np.ndarray) -> np.ndarray:
        """`origin` or, if a prediction there has no logarithm, a fit of the relative errors."""
        if (self._predict(objective, origin) > 0).all():
            return origin
        misfit = objective.misfit
        relative = _with_misfit(objective, logarithmic=False, weights=misfit.slopes(misfit.u))
        estimate = self.minimise(relative, origin)
        if not (estimate.predictions > 0).all():
            raise FailedStart
        return estimate.vector


def outliers(estimate: Estimate) -> np.ndarray:
    """Which readings lie far out, if the fit is robust."""
    threshold = estimate.objective.misfit.threshold
    limit = np.inf if threshold is None else OUTLYING * threshold / huber.TUNING
    return abs(estimate.errors) > limit


def _with_misfit(objective: Objective, **changes: Any) -> Objective:
    return dataclasses.replace(objective, misfit=dataclasses.replace(objective.misfit, **changes))


def _with_threshold(objective: Objective, predictions: np.ndarray) -> Objective:
    if objective.sigma_known:
        return _with_misfit(objective, threshold=np.float64(huber.TUNING))
    misfit, count = objective.misfit, predictions.size
    freedom = max(count - objective.start.size * (not objective.penalised), count / 2)
    deviation = huber.robust_deviation(misfit.whiten(misfit.errors(predictions)), freedom)
    # Exact data with a few outliers would drive the threshold into the rounding errors.
    magnitudes = abs(misfit.slopes(misfit.u) * misfit.u)
    floor = np.sqrt(objective.eps) * (
        np.median(magnitudes[magnitudes > 0]) if misfit.u.any() else 1
    )
    return _with_misfit(objective, threshold=huber.TUNING * np.maximum(deviation, floor))


def _with_correlation(estimate: Estimate, series: Series, outlying: np.ndarray) -> Objective:
    objective, at = estimate.objective, estimate.linearisation
    basis = np.zeros((outlying.size, 0))
    if at is not None and at.is_finite and not objective.penalised:
        columns = at.error_jacobian[:, ~objective.box.touches(at.vector)] * ~outlying[:, None]
        norms = column_norms(columns)
        left, values, _ = np.linalg.svd(columns[:, norms > 0] / norms[norms > 0], False)
        basis = left[:, values > np.sqrt(objective.eps)]
    errors = np.where(outlying, 0, estimate.errors)
    tau = correlation_times(series, errors, basis, objective.sigma_known)
    # An outlier keeps its predecessor: as an independent reading, it would outweigh its neighbours.
    whole = Series.along(objective.sites.coordinates, -1) if outlying.any() else series
    previous = np.where(outlying, whole.previous, series.previous)
    gaps = np.where(outlying, whole.gaps, series.gaps)
    objective = _with_misfit(objective, correlation=Correlation.of(previous, gaps, tau))
    robust = objective.misfit.threshold is not None
    return _with_threshold(objective, estimate.predictions) if robust else objective


def _is_settled(old: Misfit, new: Misfit) -> bool:
    if new.threshold and old.threshold and abs(new.threshold / old.threshold - 1) > _SETTLED:
        return False
    if old.correlation is None or new.correlation is None:
        return old.correlation is new.correlation
    return bool(np.all(abs(new.correlation.gain / old.correlation.gain - 1) <= _SETTLED))
