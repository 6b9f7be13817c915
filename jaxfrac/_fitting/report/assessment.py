"""What can be said about an estimate. With many parameters, the Jacobian waits until asked for."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from functools import cached_property

import jax
import numpy as np

from jaxfrac._fitting.search.levenberg_marquardt import IN_VALLEY
from jaxfrac._fitting.search.objective import Estimate, Linearisation
from jaxfrac._fitting.search.valleys import describe_valley, find_valley
from jaxfrac._fitting.search.zero_derivatives import (
    ZeroDerivatives,
    explanations,
    find_zero_derivatives,
    with_diagnosis,
)

from . import cautions
from .noise_options import on_noise_options
from .residual_patterns import on_false_minimum, on_residuals
from .uncertainty import Uncertainty, estimate_uncertainty


class Assessment:
    def __init__(self, estimate: Estimate) -> None:
        self.estimate, self.objective = estimate, estimate.objective
        if self.objective.has_few_parameters:
            self.estimate = with_diagnosis(estimate, self.zero_derivatives)
            if not estimate.converged and self.valley:
                is_cause = self.estimate.message == IN_VALLEY
                message = "" if is_cause else f"{self.estimate.message} Moreover, "
                self.estimate = self.estimate._replace(message=message + self.valley)

    @cached_property
    def valley(self) -> str:
        """Which parameters cannot be told apart, in words, if any. A penalty would part them."""
        objective, at = self.objective, self.linearisation
        valley = None if objective.penalised else find_valley(objective, at)
        return describe_valley(objective, at, valley) if valley else ""

    @cached_property
    def linearisation(self) -> Linearisation:
        with self.own_precision():
            return self.estimate.linearisation or self.objective.linearise(self.estimate.vector)

    @cached_property
    def zero_derivatives(self) -> ZeroDerivatives:
        with self.own_precision():
            return find_zero_derivatives(self.objective, self.linearisation)

    @cached_property
    def uncertainty(self) -> Uncertainty:
        with self.own_precision():
            no_derivative = self.zero_derivatives.either
            return estimate_uncertainty(self.objective, self.linearisation, no_derivative)

    @property
    def unbounded_stderr(self) -> np.ndarray:
        """The standard errors if no bound held an estimate."""
        with self.own_precision():
            no_derivative = self.zero_derivatives.either
            return estimate_uncertainty(
                self.objective, self.linearisation, no_derivative, False
            ).stderr

    @property
    def cheap_stderr(self) -> np.ndarray:
        """The standard errors or, where they are costly, a rough tolerance in their place."""
        if self.objective.has_few_parameters:
            return self.uncertainty.stderr
        return 0.1 * self.objective.sizes(self.estimate.vector)

    def cautions(self) -> Iterator[str]:
        if self.objective.has_few_parameters:
            yield from explanations(self.objective, self.zero_derivatives)
            yield from cautions.on_estimates(self.estimate, self.uncertainty)
            if self.estimate.converged and self.valley:
                yield self.valley[0].upper() + self.valley[1:]
            yield from cautions.on_noise_level(self.estimate, self.uncertainty)
            yield from on_noise_options(self.estimate, self.uncertainty)
            yield from on_false_minimum(self.estimate, self.linearisation)
        yield from on_residuals(self.estimate)
        yield from cautions.on_method(self.estimate)

    def own_precision(self) -> AbstractContextManager[None]:
        """That of the fit, since the user may have changed JAX's before asking for more."""
        return jax.enable_x64(self.objective.dtype == np.float64)
