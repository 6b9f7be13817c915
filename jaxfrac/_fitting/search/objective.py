"""The least-squares problem as the optimisers see it, on the host and in float64."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxfrac._fitting.data.observations import Observations

from .bounds import Box
from .compiled import CompiledModel, Sites
from .parameters import ParameterTree


class Linearisation(NamedTuple):
    """The model near `vector`. Residuals and Jacobian are divided by sigma."""

    vector: np.ndarray
    predictions: np.ndarray
    residuals: np.ndarray
    jacobian: np.ndarray

    @property
    def sse(self) -> float:
        with np.errstate(over="ignore"):
            return float(self.residuals @ self.residuals)

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.sse) and np.isfinite(column_norms(self.jacobian)).all())


class Estimate(NamedTuple):
    """Where an optimiser stopped, and why."""

    vector: np.ndarray
    predictions: np.ndarray
    converged: bool
    message: str


class FailedStart(Exception):
    """The model, the penalty or a derivative is not finite at the start."""


@dataclass(frozen=True)
class Objective:
    compiled: CompiledModel
    observations: Observations
    tree: ParameterTree
    box: Box
    start: np.ndarray
    dtype: np.dtype

    @cached_property
    def sites(self) -> Sites:
        return Sites.of(self.observations)

    @cached_property
    def weights(self) -> np.ndarray:
        sigma = self.observations.sigma
        return np.ones(len(self.observations)) if sigma is None else 1 / sigma

    @cached_property
    def data_norm(self) -> float:
        return float(np.linalg.norm(self.weights * self.observations.u))

    @property
    def eps(self) -> float:
        return float(np.finfo(self.dtype).eps)

    def residuals(self, predictions: np.ndarray) -> np.ndarray:
        return self.weights * (predictions - self.observations.u)

    def linearise(self, vector: np.ndarray) -> Linearisation:
        """Run the model at the point nearest to `vector` that the box and the dtype allow."""
        with np.errstate(over="ignore", invalid="ignore"):
            rounded = self.box.clip(vector).astype(self.dtype)
            outputs = self.compiled.linearise(rounded, self.sites)
            predictions, jacobian = (np.asarray(output, dtype=float) for output in outputs)
            jacobian = self.weights[:, None] * jacobian
            # A parameter that cancels out of the model leaves a column of rounding errors.
            effects = column_norms(jacobian) * np.maximum(abs(rounded), abs(self.start))
            rounding = 4 * self.eps * np.linalg.norm(self.weights * predictions)
            jacobian[:, (effects < rounding) & (self.start != 0)] = 0
            residuals = self.residuals(predictions)
        return Linearisation(rounded.astype(float), predictions, residuals, jacobian)


def column_norms(matrix: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.linalg.norm(matrix, axis=0)
