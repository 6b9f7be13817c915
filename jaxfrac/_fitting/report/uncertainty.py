"""The covariance of least-squares estimates, and which of them have none."""

from typing import NamedTuple

import numpy as np
import scipy

from jaxfrac._fitting.search.objective import Linearisation, Objective, column_norms


class Uncertainty(NamedTuple):
    covariance: np.ndarray
    on_bound: np.ndarray
    unidentified: np.ndarray
    fitted: float  # the effective number of parameters
    freedom: float  # degrees of freedom of the residuals
    quantile: float  # standard errors in half a 95% interval

    @property
    def stderr(self) -> np.ndarray:
        return np.sqrt(np.diag(self.covariance))


def estimate_uncertainty(objective: Objective, at: Linearisation, penalised: bool) -> Uncertainty:
    """s^2 (J'J + H/2)^-1 over the parameters that are off their bounds, H the penalty's Hessian."""
    on_bound = (at.vector <= objective.box.low) | (at.vector >= objective.box.high)
    free = ~on_bound
    jacobian = at.jacobian[:, free]
    rows = jacobian
    if penalised:
        hessian = objective.compiled.penalty_hessian(at.vector.astype(objective.dtype))
        rows = np.vstack([rows, _square_root(np.asarray(hessian, float)[np.ix_(free, free)] / 2)])
    size = at.vector.size
    covariance, unidentified = np.full((size, size), np.nan), np.zeros(size, dtype=bool)
    if not np.isfinite(rows).all():
        return Uncertainty(covariance, on_bound, unidentified, size, np.nan, np.nan)

    factor, unidentified[free] = _inverse_factor(rows, np.sqrt(objective.eps))
    fitted = float(np.sum((jacobian @ factor) ** 2)) if penalised else factor.shape[1]
    freedom = at.residuals.size - fitted
    if objective.observations.sigma is not None:
        variance, quantile = 1.0, scipy.special.ndtri(0.975)
    elif freedom > 0.5:
        variance, quantile = at.sse / freedom, scipy.special.stdtrit(freedom, 0.975)
    else:
        variance = quantile = np.nan

    covariance[np.ix_(free, free)] = variance * (factor @ factor.T)
    covariance[unidentified, :] = covariance[:, unidentified] = np.nan
    covariance[unidentified, unidentified] = np.inf
    fitted += int(on_bound.sum())
    return Uncertainty(covariance, on_bound, unidentified, fitted, freedom, float(quantile))


def _inverse_factor(rows: np.ndarray, threshold: float) -> tuple[np.ndarray, np.ndarray]:
    """F with F F' = (rows' rows)^-1 on the directions that the rows determine, and who is lost.

    Columns are normalised first, so that the rank does not depend on the parameters' units.
    """
    count = rows.shape[1]
    norms = column_norms(rows)
    norms[norms == 0] = 1
    padding = np.zeros((max(count - len(rows), 0), count))
    _, values, directions = np.linalg.svd(np.vstack([rows / norms, padding]), full_matrices=False)
    floor = threshold * values.max(initial=1)
    determined = values > floor
    spreads = directions.T / np.maximum(values, floor)
    # Lost: even at the floor, the undetermined directions would dominate the variance.
    lost = np.sum(spreads[:, ~determined] ** 2, 1) > np.sum(spreads[:, determined] ** 2, 1)
    return spreads[:, determined] / norms[:, None], lost


def _square_root(matrix: np.ndarray) -> np.ndarray:
    """R with R'R equal to the positive part of a symmetric matrix."""
    if not np.isfinite(matrix).all():
        return matrix
    scale = np.sqrt(abs(np.diag(matrix)))
    scale[scale == 0] = 1
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    return np.sqrt(np.maximum(values, 0))[:, None] * vectors.T * scale
