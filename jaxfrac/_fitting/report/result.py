"""What a fit found, and how well."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxfrac._fitting.search.objective import Estimate, Objective
from jaxfrac._fitting.search.parameters import FEW

from . import summary
from .plot import plot_fit
from .uncertainty import Uncertainty

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class FitResult:
    """The estimates from `fit`, with their uncertainty.

    With J the Jacobian of the residuals (divided by sigma) at the estimates, the covariance is
    `s^2 (J'J)^-1`. If the observations have `sigma`, s is 1; otherwise `s^2 = sse / (n - k)` for
    n observations and k parameters. A penalty adds half its Hessian to J'J. Beyond 50 parameters
    this is computed when first asked for, at the cost of about one solve for each.

    Attributes:
        params: The estimates, shaped like `start`.
        predictions: The fitted model at each observation, of shape `(len(observations),)`.
        sse: The sum of squared residuals, each divided by its sigma, without the penalty.
        converged: Whether the estimates are at a local minimum.
        message: How the fit ended and, if it did not converge, what to try.

    Example:
        >>> import jaxfrac as jf
        >>> data = jf.Observations(t=[1, 2, 3], x=0, u=[2.1, 3.9, 6.0])
        >>> jf.fit(lambda p: p["slope"] * data.t, {"slope": 1}, data)
        FitResult(slope=1.99286 +- 0.026, sse=0.01929, converged=True)
    """

    def __init__(
        self,
        objective: Objective,
        estimate: Estimate,
        uncertainty: Uncertainty | Callable[[], Uncertainty],
        penalised: bool,
    ) -> None:
        self.params: Any = objective.tree.present(estimate.vector)
        self.predictions: np.ndarray = estimate.predictions
        self.sse: float = float(np.sum(objective.residuals(estimate.predictions) ** 2))
        self.converged: bool = estimate.converged
        self.message: str = estimate.message
        self._estimate = estimate
        self._tree = objective.tree
        self._box = objective.box
        self._observations = objective.observations
        self._penalised = penalised
        self._known_or_pending = uncertainty

    @property
    def _uncertainty(self) -> Uncertainty:
        if not isinstance(self._known_or_pending, Uncertainty):
            self._known_or_pending = self._known_or_pending()
        return self._known_or_pending

    @property
    def stderr(self) -> Any:
        """Standard errors, shaped like `start`.

        NaN for a parameter on a bound, and infinite for one that cannot be identified.
        """
        return self._tree.present(self._uncertainty.stderr)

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
        combinations of parameters that the data determine.
        """
        count = len(self._observations)
        with np.errstate(divide="ignore"):
            known = self._observations.sigma is not None
            misfit = self.sse if known else count * np.log(self.sse / count)
        return float(misfit + 2 * self._uncertainty.fitted)

    def summary(self) -> str:
        """Estimates, 95% intervals, correlations, AIC and any cautions, as text to print."""
        vector = self._estimate.vector
        status = self.message if self.converged else f"NOT CONVERGED: {self.message}"
        totals = summary.totals(self._observations, vector.size, self.sse)
        if vector.size > FEW:
            return "\n\n".join([f"{status}\n{totals}", summary.leaves(self._tree, vector)])
        uncertainty = self._uncertainty
        cautions = summary.cautions(self.names, vector, self._box, uncertainty)
        cautions += summary.noise(self._observations, self.sse, uncertainty)
        if self._penalised:
            cautions.append("The errors take the penalty as a prior, and leave out its bias.")
        if not self.converged:
            cautions.append("Away from a minimum, neither estimates nor errors can be trusted.")
        sections = [
            f"{status}\n{totals}, AIC {self.aic:.2f}",
            summary.estimates(self.names, vector, self._box, uncertainty),
            summary.correlations(self.names, uncertainty),
            "\n".join(cautions),
        ]
        return "\n\n".join(filter(None, sections))

    def plot(self) -> "Figure":
        """Draw the data and the fit above the residuals. Needs the `plot` extra."""
        return plot_fit(self._observations, self.predictions, self.converged)

    def __repr__(self) -> str:
        vector = self._estimate.vector
        estimates = f"{vector.size} parameters"
        if vector.size <= 6:
            entries = zip(self.names, vector, self._uncertainty.stderr, strict=True)
            estimates = ", ".join(f"{n}={value:.6g} +- {error:.2g}" for n, value, error in entries)
        return f"FitResult({estimates}, sse={self.sse:.4g}, converged={self.converged})"
