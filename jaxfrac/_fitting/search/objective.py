"""The least-squares problem as the optimisers see it, on the host and in float64.

    minimise |r(p)|^2 + penalty(p)  over low <= p <= high

p is the vector of all parameters, and `Misfit` makes the residuals r from the model's predictions.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxfrac._fitting.data.experiments import Data, Experiments, experiments_of
from jaxfrac._fitting.noise.misfit import Misfit
from jaxfrac._fitting.resolution.levels import FAR, Level

from .bounds import Box
from .parameters import FEW_PARAMETERS, ParameterTree


class Linearisation(NamedTuple):
    """The model near `vector`. `Misfit` says how errors become residuals."""

    vector: np.ndarray
    predictions: np.ndarray
    residuals: np.ndarray
    jacobian: np.ndarray  # of the residuals
    error_jacobian: np.ndarray  # of the errors, before whitening and Huber's loss

    @property
    def sse(self) -> float:
        """The sum of the squared residuals."""
        with np.errstate(over="ignore"):
            return float(self.residuals @ self.residuals)

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.sse) and np.isfinite(column_norms(self.jacobian)).all())


class FailedStart(Exception):
    """The model, the penalty or a derivative is not finite at the start."""


@dataclass(frozen=True)
class Objective:
    level: Level  # the compiled model
    observations: Data
    misfit: Misfit
    penalised: bool
    tree: ParameterTree
    box: Box
    start: np.ndarray  # the user's, which also gives each parameter's typical size
    dtype: np.dtype

    @cached_property
    def experiments(self) -> Experiments:
        return experiments_of(self.observations)

    @cached_property
    def data_norm(self) -> float:
        return self.misfit.data_norm

    @property
    def eps(self) -> float:
        return float(np.finfo(self.dtype).eps)

    @property
    def precision(self) -> float:
        """The relative noise in a prediction, from rounding and from a solve's iterations."""
        return max(30 * self.eps, 1e-10)

    @property
    def sigma_known(self) -> bool:
        """Whether the errors have a variance of one, and not an unknown common one."""
        return any(experiment.has_sigma for experiment in self.experiments)

    @property
    def has_few_parameters(self) -> bool:
        return self.start.size <= FEW_PARAMETERS

    def sizes(self, vector: np.ndarray) -> np.ndarray:
        """A positive magnitude for each parameter."""
        sizes = np.maximum(abs(vector), abs(self.start))
        widths = np.where(self.box.held, 1, self.box.high - self.box.low)
        return np.where(sizes > 0, sizes, np.minimum(widths, 1))

    def planned_for(self, vector: np.ndarray, share: float = FAR) -> "Objective":
        """Itself, unless the model's solves need new plans there; see `Level.planned_for`."""
        level = self.level.planned_for(self.box.clip(vector), share)
        return self if level is self.level else replace(self, level=level)

    def linearise(self, vector: np.ndarray) -> Linearisation:
        """Run the model at the point nearest to `vector` that the box and the dtype allow."""
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            rounded = self.box.clip(vector).astype(self.dtype)
            outputs = self.level.compiled.linearise(rounded, self.level.inputs)
            predictions, derivatives = (np.asarray(output, dtype=float) for output in outputs)
            slopes = self.misfit.slopes(predictions)
            derivatives = slopes[:, None] * derivatives
            derivatives[:, self.level.study.held] = 0
            # A parameter that cancels out of the model leaves a column of rounding errors.
            effects = column_norms(derivatives) * np.maximum(abs(rounded), abs(self.start))
            rounding = 4 * self.eps * np.linalg.norm(slopes * predictions)
            derivatives[:, (effects < rounding) & (self.start != 0)] = 0
            errors = self.misfit.errors(predictions)
            residuals = self.misfit.residuals_of(errors)
            jacobian = self.misfit.jacobian(errors, derivatives)
        return Linearisation(rounded.astype(float), predictions, residuals, jacobian, derivatives)


class Estimate(NamedTuple):
    """Where an optimiser stopped on `objective`, and why."""

    objective: Objective
    vector: np.ndarray
    predictions: np.ndarray
    converged: bool
    message: str
    linearisation: Linearisation | None = None  # there, unless it would be costly

    @property
    def errors(self) -> np.ndarray:
        return self.objective.misfit.errors(self.predictions)

    @property
    def sse(self) -> float:
        """The sum of the squared errors, weighted only by the sigma that was given."""
        return float(np.sum((self.errors * self.objective.misfit.deviations) ** 2))

    @property
    def sum_of_squares(self) -> float:
        return float(np.sum(self.objective.misfit.residuals(self.predictions) ** 2))

    @property
    def value(self) -> float:
        """What was minimised: the sum of squared residuals, and the penalty."""
        objective = self.objective
        vector = self.vector.astype(objective.dtype)
        penalty = float(objective.level.compiled.penalty(vector)) if objective.penalised else 0
        return self.sum_of_squares + penalty

    @property
    def is_exact(self) -> bool:
        """Whether the model meets the data to rounding, so that the errors say nothing of noise."""
        misfit = self.objective.misfit
        rounding = self.objective.precision * np.linalg.norm(misfit.slopes(misfit.u) * misfit.u)
        return bool(np.linalg.norm(self.errors) <= rounding)


def column_norms(matrix: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.linalg.norm(matrix, axis=0)
