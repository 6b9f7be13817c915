"""Why a model gives no finite numbers at the start of a fit."""

from typing import NoReturn, cast

import jax.numpy as jnp
import numpy as np

from jaxfrac._solve.solution import Solution

from .compiled import Model, Penalty, Sites, read_output
from .objective import Objective


def explain_failed_start(model: Model, penalty: Penalty | None, objective: Objective) -> NoReturn:
    """Run the model outside any transformation, where the solver raises its own errors."""
    params = objective.tree.unflatten(jnp.asarray(objective.start))
    try:
        output = model(params)
    except Exception as error:
        error.add_note("This happened at the start of the fit. Check start and the model.")
        raise error from None
    if hasattr(output, "domain"):
        _check_coverage(cast(Solution, output), objective)
    shape = objective.observations._kept.shape
    predictions = np.asarray(read_output(output, objective.sites, shape))
    bad = ~np.isfinite(predictions)
    if bad.any():
        raise ValueError(
            f"At start, the model is not finite at {describe(bad, objective.sites)}. "
            "Choose a start at which it can be solved."
        ) from None
    if objective.misfit.logarithmic and (bad := predictions <= 0).any():
        raise ValueError(
            'scale="log" needs positive predictions, but at start the model is not positive at '
            f"{describe(bad, objective.sites)}. Start nearer, solve more finely, or leave out "
            "readings from before the signal arrives."
        ) from None
    if penalty and not np.isfinite(penalty(params)):
        raise ValueError("At start, penalty is not finite. Choose another start.") from None
    raise ValueError(
        "At start, the predictions are finite, but a derivative or the sum of squares is not. Move "
        "start away from points such as sqrt(0) or 0 ** p, also in the unused branch of a "
        "jnp.where, and scale the data if their squares overflow."
    ) from None


def _check_coverage(solution: Solution, objective: Objective) -> None:
    limits = [*np.asarray(solution.domain), (0, np.max(solution.t))]
    names = [*"xyz"[: len(limits) - 1], "t"]
    for name, values, (low, high) in zip(names, objective.sites.coordinates, limits, strict=True):
        slack = 4 * objective.eps * max(abs(low), abs(high))
        outside = (values < low - slack) | (values > high + slack)
        if outside.any():
            larger = "t_end" if name == "t" else "domain"
            raise ValueError(
                f"{name} is outside the solution's domain [{low:.9g}, {high:.9g}] at "
                f"{describe(outside, objective.sites)}. Check the units, drop those observations, "
                f"or solve with a larger {larger}."
            ) from None


def describe(chosen: np.ndarray, sites: Sites) -> str:
    coordinates = sites.coordinates
    names = [*"xyz"[: len(coordinates) - 1], "t"]
    first = np.argmax(chosen)
    place = ", ".join(f"{n} = {c[first]:.9g}" for n, c in zip(names, coordinates, strict=True))
    return f"{chosen.sum()} of the {chosen.size} observations, first at {place}"
