"""Observations as series: which reading comes before which."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Series(NamedTuple):
    """For each reading, its predecessor along one coordinate while the others stay the same."""

    previous: np.ndarray  # its own index if it has none
    gaps: np.ndarray  # infinite if it has none
    labels: np.ndarray  # equal where the other coordinates are: along t, the sensor

    @classmethod
    def along(
        cls, coordinates: Sequence[np.ndarray], axis: int, left_out: np.ndarray | None = None
    ) -> "Series":
        """Repeats at one point go to separate series, and readings that are `left_out` to none."""
        others = list(coordinates)
        values = others.pop(axis)
        order = np.lexsort([values, *others])
        moved = np.any([np.diff(other[order]) != 0 for other in others], axis=0)
        labels = np.zeros(values.size, dtype=int)
        labels[order[1:]] = np.cumsum(moved)
        if left_out is not None:
            order = order[~left_out[order]]

        fresh = np.ones(order.size, dtype=bool)
        advanced = np.diff(values[order]) > 1e-12 * abs(values[order[1:]])
        fresh[1:] = advanced | (np.diff(labels[order]) != 0)
        repeat = np.arange(order.size) - np.flatnonzero(fresh)[np.cumsum(fresh) - 1]
        regrouped = np.argsort(repeat, kind="stable")
        order, repeat = order[regrouped], repeat[regrouped]

        linked = (np.diff(labels[order]) == 0) & (np.diff(repeat) == 0)
        earlier, later = order[:-1][linked], order[1:][linked]
        previous, gaps = np.arange(values.size), np.full(values.size, np.inf)
        previous[later], gaps[later] = earlier, values[later] - values[earlier]
        return cls(previous, gaps, labels)

    @property
    def linked(self) -> np.ndarray:
        """Which readings have a predecessor."""
        return np.isfinite(self.gaps)

    def autocorrelation(self, values: np.ndarray) -> float:
        """The correlation about zero between each value and its predecessor's."""
        later, earlier = values[self.linked], values[self.previous[self.linked]]
        return float(later @ earlier / (np.linalg.norm(later) * np.linalg.norm(earlier) or 1))

    def evidence_of_correlation(self, values: np.ndarray, lags: int = 1) -> float:
        """A statistic that is about standard normal for independent values, of any variances."""
        index, alive, past = np.arange(values.size), self.linked, np.zeros(values.size)
        for _ in range(lags):
            index = self.previous[index]
            past += alive * values[index]
            alive = alive & self.linked[index]
        products = values * past
        return float(products.sum() / (np.linalg.norm(products) or 1))
