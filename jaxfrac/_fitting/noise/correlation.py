"""Noise whose correlation at a sensor is exp(-|t - s| / tau), at any spacing of the times.

That is the Ornstein-Uhlenbeck process, or AR(1) on even times. It is Markov, so the errors e become
independent (are whitened) when a share of the sensor's previous one is subtracted:

    w_i = (e_i - rho_i e_(i-1)) / sqrt(1 - rho_i^2),    rho_i = exp(-(t_i - t_(i-1)) / tau)

A fit absorbs slow noise, which biases the plain estimate of tau low. So tau comes from restricted
maximum likelihood (REML). With C the correlation matrix and X the fit's Jacobian, it minimises

    Q + log det C + log det(X' C^-1 X),    Q = min over b of (e - X b)' C^-1 (e - X b)

If the variance is unknown, (n - k) log Q takes the place of Q, for n readings and k parameters.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import scipy
from jax import Array

from .series import Series

# The same formulas run on the host, in NumPy, and in a compiled loss.
Values = TypeVar("Values", np.ndarray, Array)

# A sensor has a tau of its own if it has this many readings, and they reject the shared tau at 1%.
_ENOUGH_READINGS = 20
_SIGNIFICANT = 6.63  # the 99% point of chi-squared with one degree of freedom


class Correlation(NamedTuple):
    """For each reading: its predecessor, their correlation rho, and 1 / sqrt(1 - rho^2)."""

    previous: np.ndarray
    rho: np.ndarray
    gain: np.ndarray
    tau: np.ndarray

    @classmethod
    def of(cls, previous: np.ndarray, gaps: np.ndarray, tau: float | np.ndarray) -> "Correlation":
        gain = 1 / np.sqrt(-np.expm1(-2 * gaps / tau))
        return cls(previous, np.exp(-gaps / tau), gain, np.broadcast_to(tau, gaps.shape))

    @classmethod
    def none(cls, count: int) -> "Correlation":
        return cls(np.arange(count), np.zeros(count), np.ones(count), np.zeros(count))

    @classmethod
    def joined(cls, parts: Sequence["Correlation"]) -> "Correlation":
        """That of independent experiments, laid end to end."""
        firsts = np.cumsum([0, *(part.rho.size for part in parts)])
        shifted = (p._replace(previous=p.previous + k) for p, k in zip(parts, firsts, strict=False))
        return cls(*map(np.concatenate, zip(*shifted, strict=True)))

    def whiten(self, values: Values) -> Values:
        """Independent values of the same variance, along the first axis."""
        column = (-1,) + (1,) * (values.ndim - 1)
        innovations = values - self.rho.reshape(column) * values[self.previous]
        return self.gain.reshape(column) * innovations

    @property
    def log_determinant(self) -> float:
        return float(-2 * np.log(self.gain).sum())

    @property
    def parameters(self) -> int:
        return np.unique(self.tau[self.tau > 0]).size


def correlation_times(
    series: Series, errors: np.ndarray, basis: np.ndarray, variance_known: bool
) -> np.ndarray:
    """The REML estimate of tau at each reading. `basis` is X, made orthonormal."""
    columns = np.column_stack([basis, errors if variance_known else errors / abs(errors).max()])
    freedom = np.count_nonzero(errors) - basis.shape[1]

    def summarise(members: np.ndarray, tau: float) -> tuple[np.ndarray, float]:
        """What the readings of whole sensors add to [X e]' C^-1 [X e] and to log det C."""
        previous = np.searchsorted(members, series.previous[members])
        correlation = Correlation.of(previous, series.gaps[members], tau)
        whitened = correlation.whiten(columns[members])
        return whitened.T @ whitened, correlation.log_determinant

    def deviance(gram: np.ndarray, log_determinant: float) -> float:
        design, cross = gram[:-1, :-1], gram[:-1, -1]
        squares = max(gram[-1, -1] - cross @ np.linalg.solve(design, cross), np.finfo(float).tiny)
        misfit = squares if variance_known else freedom * np.log(squares)
        return misfit + log_determinant + np.linalg.slogdet(design)[1]

    everyone, gaps = np.arange(errors.size), np.where(series.linked, series.gaps, 0)
    limits = series.gaps.min() / 20, 10 * np.bincount(series.labels, gaps).max()
    shared, _ = _minimise(lambda tau: deviance(*summarise(everyone, tau)), *limits)
    taus = np.full(errors.size, shared)
    gram, log_determinant = summarise(everyone, shared)

    def own_tau(members: np.ndarray) -> float:
        rest = summarise(members, shared)

        def exchanged(tau: float) -> float:
            own = summarise(members, tau)
            return deviance(gram - rest[0] + own[0], log_determinant - rest[1] + own[1])

        tau, lowest = _minimise(exchanged, *limits)
        return tau if lowest < deviance(gram, log_determinant) - _SIGNIFICANT else shared

    counts = np.bincount(series.labels)
    sensors = np.split(np.argsort(series.labels, kind="stable"), np.cumsum(counts)[:-1])
    for members in sensors if len(sensors) > 1 else ():
        if members.size >= _ENOUGH_READINGS:
            taus[members] = own_tau(members)
    return taus


def _minimise(function: Callable[[float], float], low: float, high: float) -> tuple[float, float]:
    """The lowest point and its value: from a logarithmic grid, since there may be several dips."""
    grid = np.linspace(np.log(low), np.log(high), 16)
    best = int(np.argmin([function(np.exp(point)) for point in grid]))
    found = scipy.optimize.minimize_scalar(
        lambda point: function(np.exp(point)),
        bounds=(grid[max(best - 1, 0)], grid[min(best + 1, grid.size - 1)]),
        options={"xatol": 1e-4},
    )
    return float(np.exp(found.x)), float(found.fun)
