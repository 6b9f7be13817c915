"""What a fit found, and how well."""

import functools
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxfrac._core.aliases import PyTree
from jaxfrac._core.arguments import check_choice
from jaxfrac._core.extras import require
from jaxfrac._fitting.data.experiments import by_experiment, experiments_of
from jaxfrac._fitting.search.parameters import FEW_PARAMETERS
from jaxfrac._solve.context import SolveContext, using

from . import curves, summary
from .plot import Panel, Style, plot_fit
from .profile import profile_interval
from .propagation import propagate
from .uncertainty import Uncertainty

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

    from jaxfrac._fitting.resolution.review import Review


class FitResult:
    """The estimates from `fit`, with their uncertainty.

    With J the Jacobian of the residuals (divided by sigma) at the estimates, the covariance is
    `s^2 (J'J)^-1`. If the observations have `sigma`, s is 1; otherwise `s^2 = sse / (n - k)` for
    n observations and k parameters. A penalty adds half its Hessian to J'J. Beyond 50 parameters
    this is computed when first asked for, at the cost of about one solve for each.

    Attributes:
        params: The estimates, shaped like `start`.
        predictions: The fitted model at each observation, of shape `(len(observations),)`. For a
            dict of observations, a dict of those.
        sse: The sum of squared residuals on the fit's scale, each divided by its sigma. It takes
            no account of a penalty, Huber's loss, correlation or each experiment's own noise.
        converged: Whether the estimates are at a local minimum.
        message: How the fit ended and, if it did not converge, what to try.
        cautions: Each reason to doubt the estimates or their errors, as a tuple of strings.

    Example:
        >>> import jaxfrac as jf
        >>> data = jf.Observations(t=[1, 2, 3], x=0, u=[2.1, 3.9, 6.0])
        >>> jf.fit(lambda p: p["slope"] * data.t, {"slope": 1}, data)
        FitResult(slope=1.99286 +- 0.026, sse=0.01929, converged=True)
    """

    # For results that were stored before these were added.
    _margins: np.ndarray | None = None  # half the width of each prediction's 95% interval
    _refinement = 1
    _is_double = True

    def __init__(self, review: "Review", other_cautions: Iterable[str]) -> None:
        assessment = review.assessment
        estimate = assessment.estimate
        objective, misfit = estimate.objective, estimate.objective.misfit
        self.params: PyTree = objective.tree.present(estimate.vector)
        self.predictions: PyTree = by_experiment(objective.observations, estimate.predictions)
        self.sse: float = estimate.sse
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
        self._refinement = 1 if review.level.plans else review.level.factor
        self._is_double = objective.dtype == np.float64
        if objective.has_few_parameters:
            slopes = misfit.slopes(estimate.predictions)[:, None]
            with np.errstate(invalid="ignore"):
                derivatives = assessment.linearisation.error_jacobian / slopes
                self._margins = curves.margins(assessment, derivatives)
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

        NaN for a parameter on a bound or with a zero derivative, infinite for one that cannot be
        identified, and zero for one that equal bounds hold.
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
    def residuals(self) -> PyTree:
        """The data less the predictions, in the units of u and shaped like `predictions`."""
        measured = np.concatenate([p.observations.u for p in experiments_of(self._observations)])
        return by_experiment(self._observations, measured - self._all_predictions)

    @property
    def _all_predictions(self) -> np.ndarray:
        parts = self.predictions
        return np.concatenate([*parts.values()]) if isinstance(parts, dict) else parts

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
        if self._box.held[index]:
            raise ValueError(f"{name} is held by its bounds. Widen them, and fit again.")
        return profile_interval(self._review.assessment.estimate, index, self._uncertainty)

    def predict(self, function: Callable[[PyTree], PyTree]) -> tuple[PyTree, PyTree]:
        """`(value, stderr)` of any function of the parameters, which may call `solve`.

        It may return a number, an array or a pytree of them. With g its gradient at the estimates,
        the variance is `g' covariance g`. So it is that of the true value, without the noise of a
        new reading. It is infinite for what the data do not determine. A function that JAX cannot
        differentiate, such as one that calls SciPy, is differenced.

        >>> import jaxfrac as jf
        >>> data = jf.Observations(t=[1, 2, 3], x=0, u=[2.1, 3.9, 6.0])
        >>> result = jf.fit(lambda p: p["slope"] * data.t, {"slope": 1}, data)
        >>> print("{:.1f} +- {:.2f}".format(*result.predict(lambda p: 10 * p["slope"])))
        19.9 +- 0.26
        """
        if not callable(function):
            raise TypeError(
                "predict takes a function of the parameters, such as lambda p: model(p)(x, t), "
                f"not {type(function).__name__}."
            )
        with jax.enable_x64(self._is_double), using(SolveContext(self._refinement)):
            return propagate(function, self._tree, self._vector, self._uncertainty)

    def to_dataframe(self) -> "DataFrame":
        """A row for each of `names`, as a pandas table. Needs the `data` extra.

        The columns are `estimate`, `stderr`, `low` and `high` (the 95% interval of the summary),
        and `solver_error`.
        """
        pandas, errors = require("pandas", "data"), self._uncertainty
        margins = errors.quantile * errors.stderr
        columns = {
            "estimate": self._vector,
            "stderr": errors.stderr,
            "low": self._vector - margins,
            "high": self._vector + margins,
            "solver_error": self._solver_error,
        }
        return pandas.DataFrame(columns, pandas.Index(self.names, name="parameter"))

    def summary(self) -> str:
        """Estimates, 95% intervals, correlations, AIC and any cautions, as text to print."""
        vector = self._vector
        status = self.message if self.converged else f"NOT CONVERGED: {self.message}"
        fitted = int(np.sum(~self._box.held))
        totals = summary.totals(self._observations, fitted, self.sse, self._logarithmic)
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

    def plot(
        self, xscale: curves.Scale | None = None, yscale: curves.Scale | None = None
    ) -> "Figure":
        """Draw the data, the fit and its 95% band above the residuals. Needs the `plot` extra.

        Each experiment has a panel, and images are drawn as maps. Where the model returns an array
        and not a `Solution`, or the result was pickled, the line joins the predictions.

        Args:
            xscale, yscale: `"linear"` or `"log"`. None chooses a logarithmic axis for values that
                are spread over decades, and for u after `scale="log"`.
        """
        for name, scale in (("xscale", xscale), ("yscale", yscale)):
            check_choice(name, "linear" if scale is None else scale, ("linear", "log"))
        panels = []
        for index, (label, data, rows) in enumerate(experiments_of(self._observations)):
            panel = Panel(data, self._all_predictions[rows], label)
            if self._margins is not None:
                sample = curves.sampler(self._review.assessment, index) if self._review else None
                panel = panel._replace(margins=self._margins[rows], sample=sample)
            panels.append(panel)
        return plot_fit(panels, Style(self.converged, self._logarithmic, xscale, yscale))

    def __repr__(self) -> str:
        vector = self._vector
        estimates = f"{vector.size} parameters"
        if vector.size <= 6:
            entries = zip(self.names, vector, self._uncertainty.stderr, strict=True)
            estimates = ", ".join(f"{n}={value:.6g} +- {error:.2g}" for n, value, error in entries)
        return f"FitResult({estimates}, sse={self.sse:.4g}, converged={self.converged})"
