"""The size of the noise in each of several experiments.

Experiment k has n_k readings, whose whitened errors w have the variance s_k^2. Restricted maximum
likelihood gives

    s_k^2 = sum of w^2 / (n_k - h_k)

where h_k, the number of parameters that the fit spends on it, is the sum over its rows of the
diagonal of J (J'J)^-1 J'. J is weighted by 1 / s_k, so the fit and this estimate alternate.
"""

import numpy as np

from jaxfrac._fitting.data.experiments import Experiments

from . import huber
from .correlation import Correlation
from .misfit import Misfit

# With fewer degrees of freedom, a fit could drive an experiment's errors, and so s_k, to zero.
LEAST_FREEDOM = 1.5
# The first guess of the noise, as a share of the spread of an experiment's data.
_FIRST_SHARE = 0.05


def first_deviations(experiments: Experiments, misfit: Misfit) -> np.ndarray:
    """For each row: a guess that does not depend on the experiments' units."""
    deviations = np.ones(misfit.u.size)
    for part in experiments:
        if not part.has_sigma:
            deviations[part.rows] = _FIRST_SHARE * _spread(part.observations.u, misfit.logarithmic)
    return deviations


def estimated_deviations(
    experiments: Experiments, misfit: Misfit, errors: np.ndarray, basis: np.ndarray, least: float
) -> np.ndarray:
    """For each row. `basis` is J, made orthonormal, and `least` a floor relative to the data."""
    whitened, deviations = misfit.whiten(errors), misfit.deviations.copy()
    for part, freedom in zip(experiments, freedoms(experiments, basis), strict=True):
        if part.has_sigma or freedom < LEAST_FREEDOM:
            continue
        own = whitened[part.rows]
        if misfit.threshold is None:
            deviations[part.rows] *= np.sqrt(own @ own / freedom)
        else:
            deviations[part.rows] *= huber.robust_deviation(own, freedom)
        floor = least * _spread(part.observations.u, misfit.logarithmic)
        deviations[part.rows] = np.maximum(deviations[part.rows], floor)
    return deviations


def freedoms(experiments: Experiments, basis: np.ndarray) -> np.ndarray:
    """n_k - h_k for each experiment."""
    return np.array([len(p.observations) - np.sum(basis[p.rows] ** 2) for p in experiments])


def effective_freedom(experiments: Experiments, basis: np.ndarray, factor: np.ndarray) -> float:
    """Satterthwaite's degrees of freedom, for the parameter that has the fewest.

    With c_k the share of its variance that comes from experiment k, they are one over the sum of
    c_k^2 / (n_k - h_k). The covariance is `factor factor'`, and `basis` is `J factor`.
    """
    influence = (basis @ factor.T) ** 2
    shares = influence / np.maximum(influence.sum(0), np.finfo(float).tiny)
    inverse = np.zeros(len(factor))
    for part, freedom in zip(experiments, freedoms(experiments, basis), strict=True):
        if not part.has_sigma:
            inverse += shares[part.rows].sum(0) ** 2 / max(freedom, 1)
    return 1 / inverse.max(initial=1e-12)


def widening(experiments: Experiments, correlation: Correlation) -> np.ndarray:
    """For each row, the factor on its deviation that allows for the correlation being estimated.

    With a correlation rho between n neighbours, the variance of a mean is known only as well as
    from nu = n / (1 + 2 (1 + rho) / (1 - rho)) independent readings. To first order, Student's
    distribution with nu degrees of freedom has the variance 1 + 2 / nu.
    """
    factors = np.ones(correlation.rho.size)
    for part in experiments:
        rho = np.median(correlation.rho[part.rows])
        freedom = len(part.observations) * (1 - rho) / (3 + rho)
        factors[part.rows] = np.sqrt(1 + 2 / max(freedom, 1))
    return factors


def _spread(u: np.ndarray, logarithmic: bool) -> float:
    return 1.0 if logarithmic else float(np.std(u) if np.ptp(u) else abs(u[0]) or 1)
