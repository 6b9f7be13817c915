"""Estimating the parameters and the noise in turn, until the noise settles.

Huber's threshold c, the correlation time tau of the noise and, among several experiments, its size
s in each, depend on the errors e(p), and the residuals r depend on them all. So each round takes

    c, tau, s  from e(p),  and then  p = argmin |r(p; c, tau, s)|^2

until they change by less than 0.2%. Plain least squares on one experiment takes no such round.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxfrac._fitting.data.experiments import Experiment
from jaxfrac._fitting.noise import huber
from jaxfrac._fitting.noise.correlation import Correlation, correlation_times
from jaxfrac._fitting.noise.deviations import estimated_deviations, first_deviations
from jaxfrac._fitting.noise.misfit import Misfit
from jaxfrac._fitting.noise.series import Series
from jaxfrac._fitting.resolution.levels import NEAR

from .descent import predict
from .minimiser import Minimiser
from .objective import Estimate, FailedStart, Objective, column_norms

# Each round gives a valid estimator, so stopping at the last one does no harm.
_ROUNDS = 25
_MOST_PLANS = 8
_SETTLED = 2e-3
OUTLYING = 3.0  # standard deviations


@dataclasses.dataclass(frozen=True)
class Estimator:
    """Minimises from `origin`, with the noise that results."""

    minimise: Minimiser
    robust: bool
    correlated: bool

    def __call__(self, objective: Objective, origin: np.ndarray) -> Estimate:
        """If the model's solves are planned, it ends with plans that were made for its estimate."""
        estimate = self._estimate(objective.planned_for(origin, NEAR), origin)
        for _ in range(_MOST_PLANS):
            planned = estimate.objective.planned_for(estimate.vector, NEAR)
            if planned is estimate.objective:
                break
            try:
                earlier, estimate = estimate, self._estimate(planned, estimate.vector)
            except FailedStart:
                break
            if earlier.converged and estimate.converged:  # It counts the steps of the search.
                estimate = estimate._replace(message=earlier.message)
        return estimate

    def _estimate(self, objective: Objective, origin: np.ndarray) -> Estimate:
        objective = _with_misfit(objective, correlation=None, threshold=None)
        if has_own_deviations(objective):
            guess = first_deviations(objective.experiments, objective.misfit)
            objective = _with_deviations(objective, guess)
        if objective.misfit.logarithmic:
            origin = self._where_positive(objective, origin)
        if self.robust:
            # Not from a least-squares fit, which one wild reading can lead anywhere.
            objective = _with_threshold(objective, self._predict(objective, origin))
        estimate = self.minimise(objective, origin)
        if self.robust or has_own_deviations(objective):
            estimate = self._iterate(estimate, lambda e: _rescaled(e.objective, e))
        if self.correlated and not estimate.is_exact:
            # An outlier would hide the correlation, and whitening would spread it to a neighbour.
            outlying = outliers(estimate)
            estimate = self._iterate(estimate, lambda e: _with_correlation(e, outlying))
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


def has_own_deviations(objective: Objective) -> bool:
    """Whether the size of the noise is estimated for each experiment apart."""
    return len(objective.experiments) > 1 and bool(objective.misfit.lacks_sigma.any())


def outliers(estimate: Estimate) -> np.ndarray:
    """Which readings lie far out, if the fit is robust."""
    threshold = estimate.objective.misfit.threshold
    limit = np.inf if threshold is None else OUTLYING * threshold / huber.TUNING
    return abs(estimate.errors) > limit


def _with_misfit(objective: Objective, **changes: Any) -> Objective:
    return dataclasses.replace(objective, misfit=dataclasses.replace(objective.misfit, **changes))


def _with_deviations(objective: Objective, deviations: np.ndarray) -> Objective:
    return dataclasses.replace(objective, misfit=objective.misfit.with_deviations(deviations))


def _rescaled(objective: Objective, estimate: Estimate) -> Objective:
    """With the experiments' deviations and Huber's threshold that the estimate's errors give."""
    if has_own_deviations(objective):
        misfit = objective.misfit
        basis = _orthonormal(misfit.whiten(_free_columns(estimate)), objective.eps)
        deviations = estimated_deviations(
            objective.experiments, misfit, estimate.errors, basis, np.sqrt(objective.eps) / 100
        )
        objective = _with_deviations(objective, deviations)
    robust = objective.misfit.threshold is not None
    return _with_threshold(objective, estimate.predictions) if robust else objective


def _with_threshold(objective: Objective, predictions: np.ndarray) -> Objective:
    if objective.sigma_known:
        return _with_misfit(objective, threshold=np.float64(huber.TUNING))
    misfit, count = objective.misfit, predictions.size
    freedom = max(count - np.sum(~objective.box.held) * (not objective.penalised), count / 2)
    deviation = huber.robust_deviation(misfit.whiten(misfit.errors(predictions)), freedom)
    # Exact data with a few outliers would drive the threshold into the rounding errors.
    magnitudes = abs(misfit.slopes(misfit.u) * misfit.u)
    floor = np.sqrt(objective.eps) * (
        np.median(magnitudes[magnitudes > 0]) if misfit.u.any() else 1
    )
    return _with_misfit(objective, threshold=huber.TUNING * np.maximum(deviation, floor))


def _with_correlation(estimate: Estimate, outlying: np.ndarray) -> Objective:
    objective, errors, columns = estimate.objective, estimate.errors, _free_columns(estimate)
    correlation = Correlation.joined(
        [
            _correlation(p, errors[p.rows], columns[p.rows], outlying[p.rows], objective.eps)
            for p in objective.experiments
        ]
    )
    if not correlation.parameters:
        return objective
    return _rescaled(_with_misfit(objective, correlation=correlation), estimate)


def _correlation(
    experiment: Experiment,
    errors: np.ndarray,
    columns: np.ndarray,
    outlying: np.ndarray,
    eps: float,
) -> Correlation:
    coordinates = experiment.sites.coordinates
    series = Series.along(coordinates, -1, outlying)
    basis = _orthonormal(columns * ~outlying[:, None], eps)
    errors = np.where(outlying, 0, errors)
    if not series.linked.any() or np.count_nonzero(errors) <= basis.shape[1]:
        return Correlation.none(errors.size)
    tau = correlation_times(series, errors, basis, experiment.has_sigma)
    # An outlier keeps its predecessor: as an independent reading, it would outweigh its neighbours.
    whole = Series.along(coordinates, -1) if outlying.any() else series
    previous = np.where(outlying, whole.previous, series.previous)
    return Correlation.of(previous, np.where(outlying, whole.gaps, series.gaps), tau)


def _free_columns(estimate: Estimate) -> np.ndarray:
    """Those of the errors' Jacobian, for the parameters that the fit was free to choose."""
    objective, at = estimate.objective, estimate.linearisation
    if at is None or not at.is_finite or objective.penalised:
        return np.zeros((estimate.predictions.size, 0))
    return at.error_jacobian[:, ~objective.box.touches(at.vector)]


def _orthonormal(columns: np.ndarray, eps: float) -> np.ndarray:
    norms = column_norms(columns)
    left, values, _ = np.linalg.svd(columns[:, norms > 0] / norms[norms > 0], False)
    return left[:, values > np.sqrt(eps)]


def _is_settled(old: Misfit, new: Misfit) -> bool:
    if new.threshold and old.threshold and abs(new.threshold / old.threshold - 1) > _SETTLED:
        return False
    if np.any(abs(new.deviations / old.deviations - 1) > _SETTLED):
        return False
    if old.correlation is None or new.correlation is None:
        return old.correlation is new.correlation
    return bool(np.all(abs(new.correlation.gain / old.correlation.gain - 1) <= _SETTLED))
