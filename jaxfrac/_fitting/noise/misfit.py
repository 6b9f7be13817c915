"""From predictions m of the data u to the residuals whose squares a fit sums.

    errors      e = (m - u) / sigma, or on the log scale (u / sigma) log(m / u)
    whitened    w = e, or for correlated noise the independent values of `correlation.py`
    residuals   r = w, or for Huber's loss the r with r^2 = loss(w) and the sign of w

Without sigma, 1 / sigma and u / sigma are both 1 or, among several experiments, one over the
deviation that is estimated for each. `xp` is `numpy`, or `jax.numpy` in a trace.
"""

import dataclasses
from types import ModuleType

import equinox as eqx
import numpy as np

from jaxfrac._fitting.data.experiments import Data, experiments_of

from . import huber
from .correlation import Correlation, Values


class Misfit(eqx.Module):
    """A pytree, so that new data and new estimates of the noise reuse a compiled program."""

    u: np.ndarray
    weights: np.ndarray
    lacks_sigma: np.ndarray
    deviations: np.ndarray  # the estimated ones, by which the weights have been divided; else 1
    logarithmic: bool = eqx.field(static=True)
    correlation: Correlation | None = None
    threshold: float | None = None  # of Huber's loss

    @classmethod
    def of(cls, data: Data, logarithmic: bool) -> "Misfit":
        parts = [experiment.observations for experiment in experiments_of(data)]
        u = np.concatenate([part.u for part in parts])
        sigma = np.concatenate([p.u * np.nan if p.sigma is None else p.sigma for p in parts])
        # sigma / u is the standard deviation of log u.
        weights = np.where(np.isnan(sigma), 1, (u if logarithmic else 1) / sigma)
        return cls(u, weights, np.isnan(sigma), np.ones(u.size), logarithmic)

    def with_deviations(self, deviations: np.ndarray) -> "Misfit":
        weights = self.weights * self.deviations / deviations
        return dataclasses.replace(self, weights=weights, deviations=deviations)

    def errors(self, predictions: Values, xp: ModuleType = np) -> Values:
        if not self.logarithmic:
            return self.weights * (predictions - self.u)
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.weights * xp.log(predictions / self.u)

    def slopes(self, predictions: np.ndarray) -> np.ndarray:
        """The derivative of each error in its prediction."""
        return self.weights / predictions if self.logarithmic else self.weights

    def whiten(self, errors: Values) -> Values:
        return errors if self.correlation is None else self.correlation.whiten(errors)

    def residuals(self, predictions: Values, xp: ModuleType = np) -> Values:
        return self.residuals_of(self.errors(predictions, xp), xp)

    def residuals_of(self, errors: Values, xp: ModuleType = np) -> Values:
        whitened = self.whiten(errors)
        return whitened if self.threshold is None else huber.shrink(whitened, self.threshold, xp)

    def jacobian(self, errors: np.ndarray, error_jacobian: np.ndarray) -> np.ndarray:
        """The Jacobian of the residuals, from that of the errors."""
        jacobian = self.whiten(error_jacobian)
        if self.threshold is None:
            return jacobian
        return huber.shrink_slope(self.whiten(errors), self.threshold)[:, None] * jacobian

    @property
    def data_norm(self) -> float:
        """How far the residuals move when every prediction is off by a relative error of one."""
        gain = 1 if self.correlation is None else self.correlation.gain
        return float(np.linalg.norm(gain * self.slopes(self.u) * self.u))

    def deviance(self, total: float, sigma_known: bool) -> float:
        """-2 log likelihood for this sum of squared residuals, less a constant of the data."""
        count = self.u.size
        if self.threshold is not None:
            variance = (self.threshold / huber.TUNING) ** 2
            value = total / variance + count * np.log(variance * huber.NORMALISATION**2)
            value -= 0 if sigma_known else count
        else:
            with np.errstate(divide="ignore"):
                value = total if sigma_known else count * np.log(total / count)
        value += 2 * np.log(self.deviations).sum()
        if self.logarithmic:
            value += 2 * np.log(self.u[self.lacks_sigma]).sum()
        return float(value + (0 if self.correlation is None else self.correlation.log_determinant))
