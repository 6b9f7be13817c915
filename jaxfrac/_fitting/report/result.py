"""What a fit found, and how well."""

import functools
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from jaxfrac._core.aliases import PyTree
from jaxfrac._fitting.search.parameters import FEW_PARAMETERS

from . import summary
from .plot import plot_fit
from .profile import profile_interval
from .uncertainty import Uncertainty

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxfrac._fitting.resolution.review import Review


class FitResult:
    """The estimates from `fit`, with their uncertainty.

    With J the Jacobian of the residuals (divided by sigma) at the estimates, the covariance is
    `s^2 (J'J)^-1`. If the observations have `sigma`, s is 1; otherwise `s^2 = sse / (n - k)` for
    n observations and k parameters. A penalty adds half its Hessian to J'J. Beyond 50 parameters
    this is computed when first asked for, at the cost of about one solve for each.

    Attributes:
        params: The estimates, shaped like `start`.
        predictions: The fitted model at each observation, of shape `(len(observations),)`.
        sse: The sum of squared residuals on the fit's scale, each divided by its sigma. It takes
            no account of a penalty, Huber's loss or correlation.
        converged: Whether the estimates are at a local minimum.
        message: How the fit ended and, if it did not converge, what to try.
        cautions: Each reason to doubt the estimates or their errors, as a tuple of strings.

    Example:
        >>> import jaxfrac as jf
        >>> data = jf.Observations(t=[1, 2, 3], x=0, u=[2.1, 3.9, 6.0])
        >>> jf.fit(lambda p: p["slope"] * data.t, {"slope": 1}, data)
        FitResult(slope=1.99286 +- 0.026, sse=0.01929, converged=True)
    """

    def __init__(self, review: "Review", other_cautions: Iterable[str]) -> None:
        assessment = review.assessment
        estimate = assessment.estimate
        objective, misfit = estimate.objective, estimate.objective.misfit
        self.params: PyTree = objective.tree.present(estimate.vector)
        self.predictions: np.ndarray = estimate.predictions
        self.sse: float = float(np.sum(estimate.errors**2))
        self.converged: bool = estimate.converged
        self.message: str = estimate.message
        self.cautions: tuple[str, ...] = (*review.cautions, *assessment.cautions(), *other_cautions)
        self._vector = estimate.vector
        self._tree = objective.tree
        self._box = objective.box
        self._observations = objective.observations
        self._logarithmic = misfit.logarithmic
        self._deviance = misfit.deviance(estimate.sum_of_squares, objective.sigma_known)
        self._noise_parameters = 0 if misfit.correlation is None else misfit.correlation.parameters
        self._review: Review | None = review
        self._verdict = review.verdict.strip()
        self._noise = summary.noise(
            estimate, self._uncertainty.freedom if objective.has_few_parameters else np.nan
        )

    @functools.cached_property
    def _uncertainty(self) -> Uncertainty:
        assert self._review is not None  # A stored result has this value already.
        return self._review.assessment.uncertainty

    @functools.cached_property
    def _solver_error(self) -> np.ndarray:
        assert self._review is not None
        return self._review.solver_error

    def __getstate__(self) -> dict[str, object]:
        # The compiled model cannot be pickled, so what it would give on request is taken now.
        taken = {"_uncertainty": self._uncertainty, "_solver_error": self._solver_error}
        return vars(self) | taken | {"_review": None}

    @property
    def stderr(self) -> PyTree:
        """Standard errors, shaped like `start`.

        NaN for a parameter on a bound or with a zero derivative, and infinite for one that cannot
        be identified.
        """
        return self._tree.present(self._uncertainty.stderr)

    @property
    def solver_error(self) -> PyTree:
        """How far a solve at twice the resolution would move each estimate, shaped like `start`.

        Like `stderr`, it is a size without a sign. For a method of second order, the whole error
        is about 4/3 of it. NaN where nothing was checked: with `check=False`, for a model that
        calls no `solve`, after a fit that did not converge, or for an unidentifiable parameter.
        """
        return self._tree.present(self._solver_error)

    @property
    def covariance(self) -> np.ndarray:
        """The covariance matrix, of shape `(k, k)`, in the order of `names`."""
        return self._uncertainty.covariance.copy()

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each row of `covariance`. JAX sorts the keys of a dict."""
        return self._tree.names

    @property
    def aic(self) -> float:
        """Akaike's criterion: `n log(sse / n) + 2 k`, or `sse + 2 k` if sigma is known.

        Of two models fitted to the same observations, the lower is better. k counts the
        combinations of parameters that the data determine. With `scale`, `loss` or `noise`, the
        first term is -2 log likelihood of u under that noise, so those choices can be compared too.
        """
        return float(self._deviance + 2 * (self._uncertainty.fitted + self._noise_parameters))

    def profile(self, name: str) -> tuple[float, float]:
        """The 95% profile-likelihood interval `(low, high)` of an entry of `names`.

        It holds the values at which the objective, minimised over the other parameters, is within
        `(t s)^2` of its minimum, where t is the quantile of the usual interval. So it follows a
        skewed likelihood, and serves for an estimate on a bound. An end that the data do not limit
        is the bound, or infinite. It costs about ten short fits, and compiles nothing after the
        default optimiser.
        """
        if name not in self.names:
            known = self._tree.listed(np.ones(self._vector.size, dtype=bool))
            raise ValueError(f"name must be an entry of .names ({known}), not {name!r}.")
        if not self.converged:
            raise ValueError(f"A profile needs a fit that converged, but {self.message}")
        if self._review is None:
            raise ValueError("A pickled or copied result has no model to profile. Fit again.")
        index = self.names.index(name)
        return profile_interval(self._review.assessment.estimate, index, self._uncertainty)

    def summary(self) -> str:
        """Estimates, 95% intervals, correlations, AIC and any cautions, as text to print."""
        vector = self._vector
        status = self.message if self.converged else f"NOT CONVERGED: {self.message}"
        totals = summary.totals(self._observations, vector.size, self.sse, self._logarithmic)
        if vector.size > FEW_PARAMETERS:
            sections = [f"{status}\n{totals}", summary.leaves(self._tree, vector)]
        else:
            sections = [
                f"{status}\n{totals}, AIC {self.aic:.2f}",
                summary.estimates(self.names, vector, self._box, self._uncertainty),
                summary.correlations(self.names, self._uncertainty),
            ]
        findings = "\n".join(filter(None, [self._noise, self._verdict]))
        return "\n\n".join(filter(None, [*sections, findings, "\n".join(self.cautions)]))

    def plot(self) -> "Figure":
        """Draw the data and the fit above the residuals. Needs the `plot` extra."""
        return plot_fit(self._observations, self.predictions, self.converged)

    def __repr__(self) -> str:
        vector = self._vector
        estimates = f"{vector.size} parameters"
        if vector.size <= 6:
            entries = zip(self.names, vector, self._uncertainty.stderr, strict=True)
            estimates = ", ".join(f"{n}={value:.6g} +- {error:.2g}" for n, value, error in entries)
        return f"FitResult({estimates}, sse={self.sse:.4g}, converged={self.converged})"
