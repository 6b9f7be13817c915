"""Profile-likelihood intervals: hold one parameter, fit the others, and see the misfit rise.

Let S(v) be the least objective with the parameter held at v, and s^2 the variance of the noise. The
interval's ends are the two values of v at which

    rise(v) = sqrt((S(v) - min S) / s^2)

reaches the quantile of the usual interval. For a linear model, the rise is linear on either side.
"""

import dataclasses
import warnings
from typing import NamedTuple

import jax
import numpy as np
import scipy

from jaxfrac._fitting.search.bounds import Box
from jaxfrac._fitting.search.minimiser import Minimiser
from jaxfrac._fitting.search.objective import Estimate, FailedStart

from .uncertainty import Uncertainty

_TOLERANCE = 1e-4  # of the first step
_UNBOUNDED = 1e6  # times the parameter's size


class _Sample(NamedTuple):
    value: float
    rise: float  # negative where the fit is better than the one that is profiled
    estimate: Estimate


class _Profile:
    def __init__(self, best: Estimate, index: int, variance: float) -> None:
        self.best, self.index, self.variance = best, index, variance
        self.samples = [_Sample(best.vector[index], 0.0, best)]

    def rise(self, value: float) -> float:
        """NaN where the model fails."""
        nearest = min(self.samples, key=lambda sample: abs(sample.value - value))
        if nearest.value == value:
            return nearest.rise
        objective = self.best.objective
        held = np.arange(self.best.vector.size) == self.index
        box = Box(*(np.where(held, value, limit) for limit in objective.box))
        try:
            estimate = Minimiser()(dataclasses.replace(objective, box=box), nearest.estimate.vector)
        except FailedStart:
            return np.nan
        excess = (estimate.value - self.best.value) / self.variance
        self.samples.append(_Sample(value, np.sign(excess) * np.sqrt(abs(excess)), estimate))
        return self.samples[-1].rise

    def end(self, step: float, bound: float, level: float, size: float) -> float:
        """Walk from the estimate towards `bound`, to where the rise is `level`."""
        inside, tolerance, growth = self.samples[0].value, _TOLERANCE * abs(step), 2
        while inside != bound and abs(step) > tolerance:
            if abs(inside) > _UNBOUNDED * max(size, tolerance / _TOLERANCE):
                return bound
            value = min(inside + step, bound) if step > 0 else max(inside + step, bound)
            rise = self.rise(value)
            if np.isnan(rise):
                step, growth = (value - inside) / 2, 1
            elif rise >= level:
                return scipy.optimize.brentq(
                    lambda value: np.fmin(self.rise(value), 1e3 * level) - level,
                    inside,
                    value,
                    xtol=_TOLERANCE * abs(value - inside) / 10,
                )
            else:
                inside, step, growth = value, growth * step, 2
        return inside


def profile_interval(best: Estimate, index: int, errors: Uncertainty) -> tuple[float, float]:
    objective, value = best.objective, best.vector[index]
    size = objective.sizes(best.vector)[index]
    half_width = errors.quantile * errors.stderr[index]
    if np.isnan(errors.variance):
        return np.nan, np.nan
    if not objective.sigma_known and best.is_exact and np.isfinite(half_width):
        return float(value - half_width), float(value + half_width)
    step = min(half_width, size) if np.isfinite(half_width) else 0.01 * size
    rounding = (objective.precision * objective.data_norm) ** 2
    profile = _Profile(best, index, max(errors.variance, rounding))
    with jax.enable_x64(objective.dtype == np.float64):
        low = profile.end(-step, objective.box.low[index], errors.quantile, size)
        high = profile.end(step, objective.box.high[index], errors.quantile, size)
    _warn_of_doubts(profile, objective.tree.names[index], (low, high))
    return float(low), float(high)


def _warn_of_doubts(profile: _Profile, name: str, ends: tuple[float, float]) -> None:
    lowest = min(profile.samples, key=lambda sample: sample.rise)
    if lowest.rise < -0.5:
        message = (
            f"The profile found a better fit at {name} = {lowest.value:.6g}. Start from there."
        )
        warnings.warn(message, RuntimeWarning, stacklevel=4)
    for end in filter(np.isfinite, ends):
        estimate = min(profile.samples, key=lambda sample: abs(sample.value - end)).estimate
        if not estimate.converged:
            warnings.warn(
                f"The interval may be too narrow: with {name} at {end:.6g}, {estimate.message}",
                RuntimeWarning,
                stacklevel=4,
            )
