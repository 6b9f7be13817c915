"""The covariance of least-squares estimates, and which of them have none.

With J the Jacobian of the residuals r and H the Hessian of the penalty, both over the parameters
that are off their bounds,

    covariance = s^2 (J'J + H/2)^-1,    s^2 = 1 if sigma is known, and else |r|^2 / (n - k)

for n observations. k is the rank of J or, with a penalty, the trace of J (J'J + H/2)^-1 J'. Huber's
loss changes s^2 and scales J'J; see `noise/huber.py`.
"""

from typing import NamedTuple

import numpy as np
import scipy

from jaxfrac._fitting.noise import huber
from jaxfrac._fitting.noise.deviations import effective_freedom, freedoms, widening
from jaxfrac._fitting.search.objective import Linearisation, Objective, column_norms
from jaxfrac._fitting.search.reweighting import has_own_deviations


class Uncertainty(NamedTuple):
    covariance: np.ndarray
    on_bound: np.ndarray
    unidentified: np.ndarray
    no_derivative: np.ndarray
    fitted: float  # the effective number of parameters
    freedom: float  # degrees of freedom of the residuals
    variance: float  # the rise in the objective at one standard error
    quantile: float  # standard errors in half a 95% interval
    # F with covariance = variance F F' along the directions that the data determine; and the other
    # directions, each as long as a change that rounding would hide. Old pickles have neither.
    factor: np.ndarray | None = None
    undetermined: np.ndarray | None = None
    freedoms: np.ndarray | None = None  # the degrees of freedom in each experiment

    @property
    def stderr(self) -> np.ndarray:
        return np.sqrt(np.diag(self.covariance))

    def stderr_of(self, gradients: np.ndarray) -> np.ndarray:
        """The standard errors of the quantities whose gradients are the rows, to first order."""
        # An estimate on a bound counts as fixed, as it does for the other estimates.
        gradients = np.where(self.on_bound, 0, gradients)
        is_unknown = np.any(gradients[:, self.no_derivative] != 0, axis=1)
        if self.factor is None or self.undetermined is None:
            known = np.isfinite(self.stderr)
            spreads = gradients[:, known] @ self.covariance[np.ix_(known, known)]
            stderr = np.sqrt(abs(np.sum(spreads * gradients[:, known], axis=1)))
            is_lost = np.any(gradients[:, self.unidentified] != 0, axis=1)
            is_unknown |= np.isnan(self.variance) & ~known.any()
        else:
            stderr = np.linalg.norm(gradients @ self.factor, axis=1)
            is_lost = np.linalg.norm(gradients @ self.undetermined, axis=1) > stderr
            stderr *= np.sqrt(self.variance)
        return np.where(is_unknown, np.nan, np.where(is_lost, np.inf, stderr))


def estimate_uncertainty(
    objective: Objective, at: Linearisation, no_derivative: np.ndarray, within_bounds: bool = True
) -> Uncertainty:
    held, size, misfit = objective.box.held, at.vector.size, objective.misfit
    on_bound = objective.box.touches(at.vector) & ~no_derivative & ~held & within_bounds
    free = ~on_bound & ~no_derivative & ~held
    jacobian = misfit.whiten(at.error_jacobian[:, free])
    whitened = misfit.whiten(misfit.errors(at.predictions))
    if misfit.correlation is not None and len(objective.experiments) > 1:
        jacobian = jacobian / widening(objective.experiments, misfit.correlation)[:, None]
    curvature = 1.0
    if misfit.threshold is not None:
        curvature = huber.mean_curvature(whitened, misfit.threshold)
        jacobian = np.sqrt(curvature) * jacobian
    rows = np.vstack([jacobian, penalty_rows(objective, at.vector, free)])
    covariance, unidentified = np.full((size, size), np.nan), np.zeros(size, dtype=bool)
    masks = on_bound, unidentified, no_derivative
    if not np.isfinite(rows).all():
        return Uncertainty(covariance, *masks, size, np.nan, np.nan, np.nan)

    factor, lost, unidentified[free] = _inverse_factor(rows, np.sqrt(objective.eps))
    fitted = float(np.sum((jacobian @ factor) ** 2)) if objective.penalised else factor.shape[1]
    freedom = at.residuals.size - fitted
    variance = at.sse / freedom if freedom > 0.5 else np.nan
    if misfit.threshold is not None and freedom > 0.5:
        variance = huber.variance(whitened, misfit.threshold, fitted)
    if not objective.sigma_known:
        quantile = scipy.special.stdtrit(freedom, 0.975) if freedom > 0.5 else np.nan
    else:
        quantile = scipy.special.ndtri(0.975)
        # Outliers add to the variance that sigma implies.
        robust = misfit.threshold is not None
        variance = np.fmax(variance, curvature / huber.EFFICIENCY) if robust else 1.0

    basis = jacobian @ factor
    if has_own_deviations(objective):
        effective = effective_freedom(objective.experiments, basis, factor)
        quantile = scipy.special.stdtrit(min(effective, max(freedom, 1)), 0.975)

    covariance[np.ix_(free, free)] = variance * (factor @ factor.T)
    covariance[unidentified, :] = covariance[:, unidentified] = np.nan
    covariance[unidentified, unidentified] = np.inf
    covariance[held, :] = covariance[:, held] = 0
    fitted += int(np.sum(~free & ~held))
    in_full = np.eye(size)[:, free]
    return Uncertainty(
        covariance,
        *masks,
        fitted,
        freedom,
        variance,
        float(quantile),
        factor=in_full @ factor,
        undetermined=in_full @ lost,
        freedoms=freedoms(objective.experiments, basis),
    )


def penalty_rows(objective: Objective, vector: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Rows that, below the Jacobian's free columns, add half the penalty's Hessian to J'J."""
    if not objective.penalised:
        return np.zeros((0, free.sum()))
    hessian = objective.level.compiled.penalty_hessian(vector.astype(objective.dtype))
    return _square_root(np.asarray(hessian, float)[np.ix_(free, free)] / 2)


def _inverse_factor(rows: np.ndarray, threshold: float) -> tuple[np.ndarray, ...]:
    """F with F F' = (rows' rows)^-1 where the rows determine it, the other directions, and a mask
    of the unidentified columns.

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
    # Even at the floor, the undetermined directions would dominate such a parameter's variance.
    unidentified = np.sum(spreads[:, ~determined] ** 2, 1) > np.sum(spreads[:, determined] ** 2, 1)
    spreads /= norms[:, None]
    return spreads[:, determined], spreads[:, ~determined], unidentified


def _square_root(matrix: np.ndarray) -> np.ndarray:
    """R with R'R equal to the positive part of a symmetric matrix."""
    if not np.isfinite(matrix).all():
        return matrix
    scale = np.sqrt(abs(np.diag(matrix)))
    scale[scale == 0] = 1
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    return np.sqrt(np.maximum(values, 0))[:, None] * vectors.T * scale
