"""Whether an option for the noise has moved the estimates further than noise could.

If the model is right, plain least squares and the fit with the option estimate the same values,
and differ by less than about the larger of their errors (Hausman's test). The plain fit's errors
are taken from the sandwich formula too, which holds for noise of any sizes:

    covariance = (J'J)^-1 J' diag(r^2) J (J'J)^-1
"""

import dataclasses
from collections.abc import Iterator

import numpy as np

from jaxfrac._fitting.noise.misfit import Misfit
from jaxfrac._fitting.search.minimiser import Minimiser
from jaxfrac._fitting.search.objective import Estimate, FailedStart
from jaxfrac._fitting.search.reweighting import Estimator

from .uncertainty import Uncertainty, estimate_uncertainty

_SEVERAL = 3.0  # standard errors
_LISTED = 4


def on_noise_options(estimate: Estimate, errors: Uncertainty) -> Iterator[str]:
    objective, misfit = estimate.objective, estimate.objective.misfit
    in_use = {
        'scale="log"': misfit.logarithmic,
        'loss="huber"': misfit.threshold is not None,
        'noise="correlated"': misfit.correlation is not None,
    }
    options = " with ".join(option for option, is_used in in_use.items() if is_used)
    # Against a penalty, an option changes the weight of the data, and so is bound to move them.
    if not options or objective.penalised or not estimate.converged or estimate.is_exact:
        return
    without = dataclasses.replace(objective, misfit=Misfit.of(objective.observations, False))
    try:
        plain = Estimator(Minimiser(), robust=False, correlated=False)(without, estimate.vector)
    except FailedStart:
        return
    if not plain.converged:
        return
    stderr = np.fmax(errors.stderr, _plain_stderr(plain, errors.no_derivative))
    ratios = np.nan_to_num(abs(estimate.vector - plain.vector) / np.where(stderr, stderr, np.inf))
    moves = [
        f"{objective.tree.names[i]} from {plain.vector[i]:.4g} to {estimate.vector[i]:.4g} "
        f"({ratios[i]:.1f} standard errors)"
        for i in np.argsort(-ratios)[:_LISTED].tolist()
        if ratios[i] > _SEVERAL
    ]
    if moves:
        yield (
            f"{options} moved {'; '.join(moves)}. Noise alone seldom does that, so the model may "
            "be what is wrong, and then neither fit's errors hold. Look at .plot(), and report "
            "both estimates."
        )


def _plain_stderr(plain: Estimate, no_derivative: np.ndarray) -> np.ndarray:
    at = plain.linearisation
    assert at is not None  # Levenberg-Marquardt leaves one.
    errors = estimate_uncertainty(plain.objective, at, no_derivative)
    if errors.factor is None:
        return errors.stderr
    influence = at.jacobian @ errors.factor @ errors.factor.T
    return np.fmax(errors.stderr, np.linalg.norm(at.residuals[:, None] * influence, axis=0))
