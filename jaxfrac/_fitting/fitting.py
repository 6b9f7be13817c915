"""Estimation of a model's parameters from measurements."""

import warnings
from typing import TYPE_CHECKING, Literal

import jax
import jax.numpy as jnp
import numpy as np

from jaxfrac._core.aliases import PyTree
from jaxfrac._core.arguments import check_choice

from . import arguments
from .data.experiments import Data, experiments_of
from .data.observations import Observations
from .noise.misfit import Misfit
from .report.assessment import Assessment
from .report.cautions import on_other_starts
from .report.result import FitResult
from .resolution.levels import Level
from .resolution.review import review_fit
from .search.bounds import make_box
from .search.compiled import Model, Penalty, Study
from .search.diagnosis import explain_failed_start
from .search.minimiser import Minimiser, progress_bar
from .search.objective import FailedStart, Objective
from .search.parameters import flatten
from .search.reweighting import Estimator
from .search.starts import from_each_start

if TYPE_CHECKING:
    import optax


def fit(
    model: Model,
    start: PyTree,
    observations: Data,
    *,
    bounds: PyTree = None,
    optimizer: "optax.GradientTransformation | None" = None,
    penalty: Penalty | None = None,
    max_steps: int | None = None,
    progress: bool | None = None,
    scale: Literal["linear", "log"] = "linear",
    loss: Literal["squares", "huber"] = "squares",
    noise: Literal["independent", "correlated"] = "independent",
    starts: int = 1,
    check: bool = True,
    refine: bool = False,
) -> FitResult:
    """Find the parameters that minimise `sum(((prediction - u) / sigma)^2) + penalty(params)`.

    The model may call `solve(problem, t_end)`, with no grid. Each such solve is planned for the
    times at which it is read, at the start and again as the estimates move, and is refined until
    the solver's error is below a fifth of the standard errors.

    A trial step at which the model fails is rejected. A fit that does not converge warns, and
    returns its best point with `converged=False`. Warnings of the model's solves at the estimates
    are given once, and kept in `cautions`. A later fit of the same model to data of the same shape
    reuses the compiled program, unless a value that the model reads has changed.

    Args:
        model: A function of the parameters, written with JAX. It returns a `Solution` (or any
            function of `x[, y, z], t`), or an array with one prediction for each observation.
            For several experiments, it returns a dict of those, or the solution of a `System`.
        start: The first guess, as any pytree. Its numbers and arrays, integers too, are fitted.
            Other leaves, such as a network's activation, are held fixed.
        observations: The measurements, or a dict of them by the names that the model uses. Each
            experiment then has its own size and correlation of noise.
        bounds: Pairs `(low, high)` arranged like `start`, with None for no limit. A dict need
            name only the bounded parameters, and a pair covers everything below it. Equal bounds
            hold a parameter there.
        optimizer: An optax optimiser. It sees each parameter in units of its starting size. The
            default is Levenberg-Marquardt, or L-BFGS with a penalty or more than 50 parameters.
        penalty: A function of the parameters that returns one number, for regularisation.
        max_steps: The most steps to try: by default 200 for Levenberg-Marquardt, 2000 for optax.
        progress: Whether to show a progress bar. By default one appears after a few seconds.
        scale: `"log"` fits log u, which suits tails and noise proportional to the signal. sigma
            stays the standard deviation of u.
        loss: `"huber"` counts a residual beyond 1.345 standard deviations by its size, not its
            square, so that outliers pull less.
        noise: `"correlated"` estimates how the noise at a sensor is correlated in time, as
            `exp(-|t - s| / tau)`, and allows for that in the estimates and their errors.
        starts: How many starts to try: `start`, and others spread within the bounds by a fixed
            seed. The best minimum is returned, and the others are named in `cautions`.
        check: After converging, solve once at twice the resolution in time and space, and find
            how far that would move each estimate (`FitResult.solver_error`). A move of more than
            half a standard error warns.
        refine: Refine the model's solves and fit again, until no estimate would move by a fifth
            of its standard error. The model needs no change. This implies `check`.

    Returns:
        The estimates with their standard errors, as a `FitResult`.

    Example:
        >>> import jax.numpy as jnp, jaxfrac as jf
        >>> data = jf.Observations(t=[0, 1, 2, 3], x=0, u=[1.0, 0.61, 0.36, 0.22])
        >>> decay = lambda params: jnp.exp(-params["rate"] * data.t)
        >>> result = jf.fit(decay, {"rate": 2}, data, bounds={"rate": (0, None)})
        >>> round(result.params["rate"], 2)
        0.5
    """
    arguments.check_types(model, observations, optimizer, penalty)
    arguments.check_count("max_steps", 1 if max_steps is None else max_steps)
    arguments.check_count("starts", starts)
    arguments.check_switch("check", check)
    arguments.check_switch("refine", refine)
    check_choice("scale", scale, ("linear", "log"))
    check_choice("loss", loss, ("squares", "huber"))
    check_choice("noise", noise, ("independent", "correlated"))
    tree, vector = flatten(start)
    dtype = np.dtype(jnp.result_type(float))
    box = make_box(bounds, tree, vector, dtype)
    data = observations if isinstance(observations, Observations) else dict(observations)
    experiments = experiments_of(data)
    for experiment in experiments if scale == "log" else ():
        arguments.check_positive(experiment)
    if noise == "correlated":
        arguments.check_series(experiments)
    if starts > 1:
        arguments.check_finite(box, tree, starts)

    try:
        level = Level.at_start(Study(model, penalty, tree, experiments, box.held), box.clip(vector))
    except jax.errors.JAXTypeError as error:
        error.add_note(
            "fit differentiates the model with respect to every number in start. Write it with "
            "jax.numpy, not NumPy, math or if, and keep sizes such as steps out of start."
        )
        raise
    misfit, penalised = Misfit.of(data, scale == "log"), penalty is not None
    objective = Objective(level, data, misfit, penalised, tree, box, box.clip(vector), dtype)
    with progress_bar(progress) as report:
        minimiser = Minimiser(optimizer, max_steps, report)
        estimator = Estimator(minimiser, loss == "huber", noise == "correlated")
        try:
            with level.collecting_warnings():
                estimates = from_each_start(estimator, objective, starts)
        except FailedStart:
            explain_failed_start(objective)
        assessment = Assessment(estimates[0])
        review = review_fit(assessment, estimator, check, refine)

    if not (estimate := review.assessment.estimate).converged:
        warnings.warn(f"The fit did not converge: {estimate.message}", RuntimeWarning, stacklevel=2)
    for warning in review.warnings:
        warnings.warn(warning, stacklevel=2)
    return FitResult(review, on_other_starts(estimates, starts, assessment.cheap_stderr))
