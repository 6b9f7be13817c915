"""Why a model gives no finite numbers at the start of a fit."""

from typing import NoReturn, cast

import jax.numpy as jnp
import numpy as np

from jaxfrac._fitting.data.experiments import Experiment
from jaxfrac._solve.solution import Solution

from .compiled import output_for, read_output
from .objective import Objective


def explain_failed_start(objective: Objective) -> NoReturn:
    """Run the model outside any transformation, where the solver raises its own errors."""
    model, penalty, tree, *_ = objective.level.study
    params = tree.unflatten(jnp.asarray(objective.start))
    try:
        output = model(params)
    except Exception as error:
        error.add_note("This happened at the start of the fit. Check start and the model.")
        raise error from None
    for experiment in objective.experiments:
        _check_predictions(output, experiment, objective)
    if penalty and not np.isfinite(penalty(params)):
        raise ValueError("At start, penalty is not finite. Choose another start.") from None
    raise ValueError(
        "At start, the predictions are finite, but a derivative or the sum of squares is not. Move "
        "start away from points such as sqrt(0) or 0 ** p, also in the unused branch of a "
        "jnp.where, and scale the data if their squares overflow."
    ) from None


def _check_predictions(output: object, experiment: Experiment, objective: Objective) -> None:
    if hasattr(own := output_for(experiment, output), "domain"):
        _check_coverage(cast(Solution, own), experiment, objective.eps)
    predictions = np.asarray(read_output(output, experiment, experiment.sites))
    if (bad := ~np.isfinite(predictions)).any():
        raise ValueError(
            f"At start, the model is not finite at {experiment.describe(bad)}. "
            "Choose a start at which it can be solved."
        ) from None
    if objective.misfit.logarithmic and (bad := predictions <= 0).any():
        raise ValueError(
            'scale="log" needs positive predictions, but at start the model is not positive at '
            f"{experiment.describe(bad)}. Start nearer, solve more finely, or leave out "
            "readings from before the signal arrives."
        ) from None


def _check_coverage(solution: Solution, experiment: Experiment, eps: float) -> None:
    limits = [*np.asarray(solution.domain), (0, np.max(solution.t))]
    sites = experiment.sites
    for name, values, (low, high) in zip(sites.names, sites.coordinates, limits, strict=True):
        slack = 4 * eps * max((abs(end) for end in (low, high) if np.isfinite(end)), default=0)
        outside = (values < low - slack) | (values > high + slack)
        if outside.any():
            larger = "t_end" if name == "t" else "domain"
            raise ValueError(
                f"{name} is outside the solution's domain [{low:.9g}, {high:.9g}] at "
                f"{experiment.describe(outside)}. Check the units, drop those observations, "
                f"or solve with a larger {larger}."
            ) from None
