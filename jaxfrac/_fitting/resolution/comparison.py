"""How far a solve at twice the resolution would move each estimate.

The finer model is solved once, at the estimates and without derivatives. That changes the residuals
r by c. With the fit's own Jacobian J, a Gauss-Newton step turns c into a move of the estimates:

    move = argmin |r + c + J s|^2 - argmin |r + J s|^2,  both over the steps s within the bounds

Without bounds this is -(J'J)^-1 J'c. A penalty adds rows to J and r, for its quadratic model.
"""

from functools import cached_property

import numpy as np

from jaxfrac._fitting.report.assessment import Assessment
from jaxfrac._fitting.report.uncertainty import penalty_rows
from jaxfrac._fitting.search.bounds import Box
from jaxfrac._fitting.search.levenberg_marquardt import gauss_newton_point

# In place of a standard error, where the data show no noise to estimate one from.
_SHARE_OF_VALUE = 0.02
# Huber's loss is not quadratic, so even the linearised model takes several steps.
_HUBER_STEPS = 20


class Comparison:
    """An estimate, and the predictions of the finer model there."""

    def __init__(self, assessment: Assessment, predictions: np.ndarray) -> None:
        self.assessment, self.estimate = assessment, assessment.estimate
        self.objective = objective = assessment.objective
        self.residuals = objective.misfit.residuals(self.estimate.predictions)
        change = objective.misfit.residuals(predictions) - self.residuals
        is_rounding = np.linalg.norm(change) <= objective.precision * objective.data_norm
        self.change = np.zeros_like(change) if is_rounding else change
        self.finer_errors = (
            self.estimate.errors if is_rounding else objective.misfit.errors(predictions)
        )

    @cached_property
    def moves(self) -> np.ndarray:
        """Signed, and NaN for a parameter that the data do not determine."""
        objective, at = self.objective, self.assessment.linearisation
        errors, box, misfit = self.assessment.uncertainty, objective.box, objective.misfit
        with self.assessment.own_precision():
            rows = penalty_rows(objective, at.vector, np.ones(at.vector.size, dtype=bool))
        offsets, free = np.zeros(len(rows)), ~errors.on_bound & ~box.held
        if not (at.is_finite and np.isfinite(rows).all()):
            return np.full(at.vector.size, np.nan)
        if objective.penalised:
            # The penalty's slope balances that of the residuals, except on a bound.
            offsets = np.linalg.lstsq(rows[:, free].T, -at.residuals @ at.jacobian[:, free])[0]
            box = Box(*(np.where(free, limit, at.vector) for limit in box))

        def minimum(start: np.ndarray) -> np.ndarray:
            vector = at.vector
            for _ in range(1 if misfit.threshold is None else _HUBER_STEPS):
                step = vector - at.vector
                moved = start + at.error_jacobian @ step
                here = at._replace(
                    vector=vector,
                    residuals=np.concatenate([misfit.residuals_of(moved), offsets + rows @ step]),
                    jacobian=np.vstack([misfit.jacobian(moved, at.error_jacobian), rows]),
                )
                vector = gauss_newton_point(here, box, objective.eps)
            return vector

        moves = minimum(self.finer_errors) - minimum(self.estimate.errors)
        return np.where(errors.unidentified | errors.no_derivative, np.nan, moves)

    @property
    def has_standard_errors(self) -> bool:
        """Whether the data have noise, without which the standard errors mean nothing."""
        noisy = self.objective.sigma_known or not self.estimate.is_exact
        return noisy and bool(np.isfinite(self.assessment.uncertainty.variance))

    @cached_property
    def ratios(self) -> np.ndarray:
        """The size of each move in standard errors, and 0 where that is not known."""
        errors, vector = self.assessment.uncertainty, self.estimate.vector
        if not self.has_standard_errors:
            scales = _SHARE_OF_VALUE * self.objective.sizes(vector)
        elif errors.on_bound.any():
            scales = np.where(errors.on_bound, self.assessment.unbounded_stderr, errors.stderr)
        else:
            scales = errors.stderr
        return np.nan_to_num(abs(self.moves) / np.where(self.objective.box.held, 1, scales))

    @property
    def ratio_bound(self) -> float:
        """The change's length in standard deviations of the noise, which bounds every ratio."""
        if self.objective.sigma_known:
            return float(np.linalg.norm(self.change))
        deviation = max(
            np.sqrt(np.mean(self.residuals**2)),
            self.objective.precision * self.objective.data_norm,
        )
        return float(np.linalg.norm(self.change) / deviation) if self.change.any() else 0.0

    @property
    def shows_no_noise(self) -> bool:
        """Whether the residuals are the solver's own, and the estimates settled to four digits.

        The standard errors then shrink with every refinement, as fast as the moves do.
        """
        is_solver_error = np.linalg.norm(self.change) > np.linalg.norm(self.residuals) / 2
        settled = not np.any(abs(self.moves) > 1e-4 * abs(self.estimate.vector))
        return bool(is_solver_error and settled and not self.objective.sigma_known)
