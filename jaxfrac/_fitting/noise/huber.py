"""Huber's loss: r^2 up to a threshold c, and 2 c |r| - c^2 beyond it (Huber, Robust Statistics)."""

import math
from types import ModuleType

import numpy as np

from .correlation import Values

TUNING = 1.345  # the threshold in standard deviations
EFFICIENCY = 0.95  # against least squares, for normal noise at that threshold
_INSIDE = math.erf(TUNING / math.sqrt(2))
_DENSITY = math.exp(-(TUNING**2) / 2) / math.sqrt(2 * math.pi)
# The mean of min(z^2, TUNING^2) for a standard normal z.
_CLIPPED_VARIANCE = _INSIDE - 2 * TUNING * _DENSITY + TUNING**2 * (1 - _INSIDE)
# The integral of exp(-loss / 2), over that of exp(-z^2 / 2).
NORMALISATION = _INSIDE + 2 * _DENSITY / TUNING


def shrink(residuals: Values, threshold: float, xp: ModuleType = np) -> Values:
    """Residuals whose squares are the loss, so that a least-squares method can minimise it."""
    beyond = abs(residuals) > threshold
    ratio = xp.where(beyond, abs(residuals) / threshold, 1)
    return xp.where(beyond, xp.sign(residuals) * threshold * xp.sqrt(2 * ratio - 1), residuals)


def shrink_slope(residuals: np.ndarray, threshold: float) -> np.ndarray:
    return 1 / np.sqrt(2 * np.maximum(abs(residuals) / threshold, 1) - 1)


def robust_deviation(residuals: np.ndarray, freedom: float) -> float:
    """Huber's proposal 2: the s with sum min(|r| / s, TUNING)^2 = freedom * _CLIPPED_VARIANCE."""
    squares = np.sort(residuals**2)
    # With the smallest i + 1 residuals inside the threshold, the equation is linear in s^2.
    room = freedom * _CLIPPED_VARIANCE - TUNING**2 * np.arange(squares.size)[::-1]
    variances = np.cumsum(squares)[room > 0] / room[room > 0]
    # Any other choice of i overstates the clipped sum, so the smallest is the root.
    return float(np.sqrt(variances.min()))


def mean_curvature(residuals: np.ndarray, threshold: float) -> float:
    """The mean of loss'' / 2, which is the share of the residuals inside the threshold."""
    return max(int(np.sum(abs(residuals) <= threshold)), 1) / residuals.size


def variance(residuals: np.ndarray, threshold: float, fitted: float) -> float:
    """v in the covariance `v (m J'J)^-1` of the estimates, where m is the mean curvature."""
    count, inside = residuals.size, mean_curvature(residuals, threshold)
    small_sample = 1 + fitted / count * (1 - inside) / inside
    clipped = np.sum(np.minimum(residuals**2, threshold**2)) / (count - fitted)
    return float(small_sample**2 * clipped / inside)
