"""Fitting from several starts, to find the lowest minimum and the others."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from .bounds import Box
from .objective import Estimate, FailedStart, Objective

# Positive bounds that are this far apart are taken to bracket an order of magnitude.
_WIDE = 100
# A difference in deviance that no test could resolve.
_TIE = 1e-2


def from_each_start(
    estimator: Callable[[Objective, np.ndarray], Estimate], objective: Objective, count: int
) -> list[Estimate]:
    """The estimates, best first. The user's start must work; the others may fail."""
    estimates = [estimator(objective, objective.start)]
    if count == 1:
        return estimates
    for origin in _latin_hypercube(objective.box, count - 1):
        with suppress(FailedStart):
            estimates.append(estimator(objective, origin))
    lowest = min(map(deviance, estimates))
    # Of equal fits, a converged one and then the earliest, so that rounding does not choose.
    return sorted(estimates, key=lambda e: (max(deviance(e), lowest + _TIE), not e.converged))


def deviance(estimate: Estimate) -> float:
    """-2 log likelihood, by which estimates with different noise can be compared."""
    objective = estimate.objective
    rounding = (objective.precision * objective.data_norm) ** 2
    value = estimate.value
    # A penalty may be negative, and then only the order of the values means anything.
    if objective.penalised and value < 0 and not objective.sigma_known:
        return objective.misfit.deviance(rounding, False) + value / rounding
    return objective.misfit.deviance(value + rounding, objective.sigma_known)


def other_minima(estimates: list[Estimate], stderr: np.ndarray) -> list[Estimate]:
    """One estimate for each minimum but the best. An infinite `stderr` marks a flat valley."""
    best = estimates[0]
    tolerance = np.fmax(stderr / 2, 1e-3 * best.objective.sizes(best.vector))
    distinct = [best]
    for estimate in estimates[1:]:
        apart = all(np.any(abs(estimate.vector - other.vector) > tolerance) for other in distinct)
        if estimate.converged and apart:
            distinct.append(estimate)
    return distinct[1:]


def _latin_hypercube(box: Box, count: int) -> np.ndarray:
    """Points such that each parameter falls once in each of `count` equal parts of its range."""
    rng, size = np.random.default_rng(0), box.low.size
    parts = rng.permuted(np.tile(np.arange(count)[:, None], size), axis=0)
    shares = (parts + rng.uniform(0.1, 0.9, parts.shape)) / count
    points = box.low * (1 - shares) + box.high * shares
    wide = (box.low > 0) & (box.high >= _WIDE * box.low)
    points[:, wide] = box.low[wide] * (box.high[wide] / box.low[wide]) ** shares[:, wide]
    return points
