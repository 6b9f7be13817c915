"""Levenberg-Marquardt within bounds, for a model that may fail at a trial point.

It minimises the sum of squares S(p) = |r(p)|^2 over low <= p <= high. At p, with the residuals r
and their Jacobian J, a step s solves the damped linear problem

    minimise |r + J s|^2 + damping |D s|^2,  with low <= p + s <= high and |s_j| <= radius_j

D is diagonal, and holds the norms of J's columns, so the parameters' units do not matter. A step's
*gain* is the fall in S that the linear model predicts, |r|^2 - |r + J s|^2. At p + s:

    S falls             Accept. Adjust the damping by Nielsen's rule, and let the radii grow.
    S does not fall     Reject. Raise the damping until the step is half as long.
    r is not finite     Reject. Shrink the radius of each parameter whose move alone does that,
                        so that the others may go on. If there is none, raise the damping.

It has converged when the gain of an undamped step, limited only by the bounds, is negligible.
So it has if that gain is slight and a trial is rejected, since the model's own errors then hide it.
It gives up in a valley (`valleys.py`) along which it has long crept with nothing to gain that the
noise would not hide.

`objective.eps` is the rounding unit of the model's floats, and `objective.precision` the relative
noise in a prediction. Either, times `objective.data_norm`, is the length that it adds to r.

The linear problem is solved exactly within its box (SciPy's BVLS), so an estimate can come to rest
on a bound, as alpha = 1 does for classical data. SciPy's own trust-region method keeps strictly
inside its bounds, and optimistix's takes none. The loop runs in NumPy, and calls one compiled
program, `objective.linearise`, for r and J.
"""

from collections.abc import Callable

import numpy as np
import scipy

from .bounds import Box
from .objective import Estimate, FailedStart, Linearisation, Objective, column_norms
from .valleys import find_valley

# Converged when a full Gauss-Newton step would lower the sum of squares by less than this part.
_TOLERANCE = 1e-12
# Or by less than this part, if the model's own errors are such that no step delivers it.
_NEGLIGIBLE = 1e-8
_FIRST_DAMPING = 1e-3
_FIRST_RADIUS = 0.5  # times the size of each parameter
# A gain of this many variances of the noise is a move of a tenth of a standard error.
_INSIGNIFICANT, _MOST_IDLE_STEPS = 0.01, 25
IN_VALLEY = "some parameters cannot be told apart."
INSENSITIVE = "the predictions do not depend on the parameters here. Try another start."


def levenberg_marquardt(
    objective: Objective, origin: np.ndarray, max_steps: int, report: Callable[[float], None]
) -> Estimate:
    here = objective.linearise(origin)
    if not here.is_finite:
        raise FailedStart
    scale = column_norms(here.jacobian)  # the diagonal of D
    # The trust region is a box: how far each parameter may move in one step.
    radius = np.where(here.vector == 0, np.inf, _FIRST_RADIUS * abs(here.vector))
    damping = _FIRST_DAMPING
    failing = np.zeros(here.vector.size, dtype=bool)  # parameters that have made the model fail
    idle = 0  # steps in a row with no significant gain in sight

    def stop(converged: bool, message: str) -> Estimate:
        return Estimate(objective, here.vector, here.predictions, converged, message, here)

    for steps in range(max_steps + 1):
        if not here.jacobian.any():
            return stop(False, INSENSITIVE)
        # The S that rounding the predictions would leave, even of exact data.
        rounding = (4 * objective.eps * objective.data_norm) ** 2
        gain = possible_gain(objective, here)
        if gain <= _TOLERANCE * here.sse + rounding:
            return stop(True, f"Levenberg-Marquardt converged in {steps} steps.")
        idle = idle + 1 if gain <= _INSIGNIFICANT * here.sse / here.residuals.size else 0
        if idle > _MOST_IDLE_STEPS and find_valley(objective, here):
            return stop(False, IN_VALLEY)
        if steps == max_steps:
            break

        region = Box(*objective.box.clip(np.array([here.vector - radius, here.vector + radius])))
        target, expected = _damped_step(here, region, scale, damping)
        is_lost_in_rounding = np.all(target.astype(objective.dtype) == here.vector)
        if is_lost_in_rounding or expected <= objective.eps * here.sse:
            if _is_stationary(objective, here):
                return stop(True, f"Levenberg-Marquardt converged in {steps} steps.")
            return stop(False, _explain_stall(objective, here, failing))

        trial = objective.linearise(target)
        step = abs(target - here.vector)
        if not trial.is_finite and (to_blame := _failing_alone(objective, here, target)).any():
            radius[to_blame] = step[to_blame] / 4
            failing |= to_blame
        elif trial.is_finite and trial.sse < here.sse:
            # Nielsen's rule: the better the linear model did, the less damping. His floor on the
            # factor is 1/3; ours is lower, since each step costs a solve.
            quality = min((here.sse - trial.sse) / expected, 1.0)
            damping *= max(0.1, 1 - (2 * quality - 1) ** 3)
            radius = np.maximum(radius, (3 if quality > 0.5 else 1) * step)
            # D shrinks only slowly, or a parameter whose column has just vanished would run away.
            scale = np.maximum(scale / 2, column_norms(trial.jacobian))
            here = trial
            planned = objective.planned_for(here.vector)
            if planned is not objective and (fresh := planned.linearise(here.vector)).is_finite:
                objective, here, failing = planned, fresh, np.zeros_like(failing)
        elif gain <= _NEGLIGIBLE * here.sse:
            return stop(True, f"Levenberg-Marquardt converged in {steps + 1} steps.")
        else:
            damping = _halving_damping(here, region, scale, damping, step)
        report(here.sse)
    if failing.any() and not _is_stationary(objective, here):
        stall = _explain_stall(objective, here, failing)
        return stop(False, f"max_steps={max_steps} was reached, and {stall}")
    return stop(False, f"max_steps={max_steps} was reached. Raise it, or start nearer.")


def possible_gain(objective: Objective, here: Linearisation) -> float:
    """How much an undamped step within the bounds would lower the sum of squares."""
    # The slight damping hides the directions that only rounding errors span.
    return _damped_step(here, objective.box, column_norms(here.jacobian), objective.eps)[1]


def gauss_newton_point(here: Linearisation, box: Box, eps: float) -> np.ndarray:
    """Where that undamped step ends."""
    return _damped_step(here, box, column_norms(here.jacobian), eps)[0]


def _damped_step(
    here: Linearisation, region: Box, scale: np.ndarray, damping: float
) -> tuple[np.ndarray, float]:
    """Minimise |r + J s|^2 + damping |scale s|^2 in the region: the point, and the gain."""
    length = np.sqrt(here.sse)
    # BVLS has absolute tolerances, so it solves for z = D s / |r|, with r scaled to length one.
    units = scale / (length or 1)
    with np.errstate(over="ignore", invalid="ignore"):
        low, high = (region.low - here.vector) * units, (region.high - here.vector) * units
    free = (scale > 0) & (low < high)
    if length == 0 or not free.any():
        return here.vector, 0.0
    matrix, residuals = here.jacobian[:, free] / scale[free], here.residuals / length
    solution = scipy.optimize.lsq_linear(
        np.vstack([matrix, np.sqrt(damping) * np.eye(free.sum())]),
        np.concatenate([-residuals, np.zeros(free.sum())]),
        bounds=(low[free], high[free]),
        method="bvls",
        tol=1e-14,
    )
    target = here.vector.copy()
    # An active bound is copied, since undoing the scaling would miss it by a rounding error.
    target[free] = np.select(
        [solution.active_mask < 0, solution.active_mask > 0],
        [region.low[free], region.high[free]],
        here.vector[free] + solution.x / units[free],
    )
    change = matrix @ solution.x
    return target, float(-change @ (2 * residuals + change)) * here.sse


def _halving_damping(
    here: Linearisation, region: Box, scale: np.ndarray, damping: float, rejected: np.ndarray
) -> float:
    """Enough damping to halve the rejected step, since a nearly equal one would waste a solve."""
    limit = np.linalg.norm(scale * rejected) / 2
    for _ in range(100):
        damping *= 2
        target = _damped_step(here, region, scale, damping)[0]
        if np.linalg.norm(scale * (target - here.vector)) <= limit:
            break
    return damping


def _failing_alone(objective: Objective, here: Linearisation, target: np.ndarray) -> np.ndarray:
    """The parameters whose move alone makes the model fail. Only they need be held back."""
    alone = np.where(np.eye(target.size, dtype=bool), target, here.vector)
    moved = target != here.vector
    return np.array(
        [
            m and not objective.linearise(point).is_finite
            for m, point in zip(moved, alone, strict=True)
        ]
    )


def _is_stationary(objective: Objective, here: Linearisation) -> bool:
    """Whether the slope that is left is within what the model's rounding errors can hide."""
    gradient = here.jacobian.T @ here.residuals
    norms = column_norms(here.jacobian)
    # Leave out the parameters that a bound stops from going downhill.
    free = (norms > 0) & ~objective.box.blocks(here.vector, gradient)
    # The best gain of moving one parameter alone, against how far errors of length `noise` in r
    # could move S.
    gain = np.max((gradient[free] / norms[free]) ** 2, initial=0)
    noise = objective.precision * objective.data_norm
    return bool(gain <= _NEGLIGIBLE * here.sse + noise * (2 * np.sqrt(here.sse) + noise))


def _explain_stall(objective: Objective, here: Linearisation, failing: np.ndarray) -> str:
    effects = column_norms(here.jacobian) * abs(here.vector)
    if here.vector.all() and np.all(effects < 1e-6 * np.sqrt(here.sse)):
        return INSENSITIVE
    if not failing.any():
        return (
            "no step lowers the sum of squares, although its slope is not zero. Check that the "
            "model is smooth in its parameters, use float64, or try another start."
        )
    names = objective.tree.names
    values = ", ".join(f"{names[i]} = {here.vector[i]:.6g}" for i in np.flatnonzero(failing))
    return (
        f"the model failed at trial steps from {values}. "
        "Give bounds within which it can be solved, or try another start."
    )
