"""Levenberg-Marquardt within bounds, for a model that may fail at a trial point.

optimistix's version takes no bounds, and SciPy's trust-region method keeps strictly inside
them. Here each step solves the damped linear problem within the box exactly, so an estimate can
come to rest on a bound, as alpha = 1 does for classical data. The loop runs on the host around one
compiled program, and on a failed trial holds back only the parameters that caused it.
"""

from collections.abc import Callable

import numpy as np
import scipy

from .bounds import Box
from .objective import Estimate, FailedStart, Linearisation, Objective, column_norms

# Converged when a full Gauss-Newton step would lower the sum of squares by less than this part.
_TOLERANCE = 1e-12
# Or by less than this part, if the model's own errors are such that no step delivers it.
_NEGLIGIBLE = 1e-8
_FIRST_DAMPING = 1e-3
_FIRST_RADIUS = 0.5
INSENSITIVE = "the predictions do not depend on the parameters here. Try another start."


def levenberg_marquardt(
    objective: Objective, origin: np.ndarray, max_steps: int, report: Callable[[float], None]
) -> Estimate:
    here = objective.linearise(origin)
    if not here.is_finite:
        raise FailedStart
    scale = column_norms(here.jacobian)
    # The trust region is a box: how far each parameter may move in one step.
    radius = np.where(here.vector == 0, np.inf, _FIRST_RADIUS * abs(here.vector))
    damping = _FIRST_DAMPING
    constrained = np.zeros(here.vector.size, dtype=bool)

    def stop(converged: bool, message: str) -> Estimate:
        return Estimate(objective, here.vector, here.predictions, converged, message, here)

    for steps in range(max_steps + 1):
        if not here.jacobian.any():
            return stop(False, INSENSITIVE)
        rounding = (4 * objective.eps * objective.data_norm) ** 2
        gain = possible_gain(objective, here)
        if gain <= _TOLERANCE * here.sse + rounding:
            return stop(True, f"Levenberg-Marquardt converged in {steps} steps.")
        if steps == max_steps:
            break

        region = Box(*objective.box.clip(np.array([here.vector - radius, here.vector + radius])))
        target, expected = _damped_step(here, region, scale, damping)
        if expected <= objective.eps * here.sse or np.all(
            target.astype(objective.dtype) == here.vector
        ):
            if _is_stationary(objective, here):
                return stop(True, f"Levenberg-Marquardt converged in {steps} steps.")
            return stop(False, _explain_stall(objective, here, constrained))

        trial = objective.linearise(target)
        step = abs(target - here.vector)
        if not trial.is_finite and (culprits := _culprits(objective, here, target)).any():
            radius[culprits] = step[culprits] / 4
            constrained |= culprits
        elif trial.is_finite and trial.sse < here.sse:
            # Nielsen's rule: the better the linear model did, the less damping.
            quality = min((here.sse - trial.sse) / expected, 1.0)
            damping *= max(0.1, 1 - (2 * quality - 1) ** 3)
            radius = np.maximum(radius, (3 if quality > 0.5 else 1) * step)
            scale = np.maximum(scale / 2, column_norms(trial.jacobian))
            here = trial
        elif gain <= _NEGLIGIBLE * here.sse:
            return stop(True, f"Levenberg-Marquardt converged in {steps + 1} steps.")
        else:
            damping = _halving_damping(here, region, scale, damping, step)
        report(here.sse)
    if constrained.any() and not _is_stationary(objective, here):
        return stop(
            False,
            f"max_steps={max_steps} was reached, and "
            + _explain_stall(objective, here, constrained),
        )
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
    units = scale / (length or 1)  # so that the solver's absolute tolerances are relative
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


def _culprits(objective: Objective, here: Linearisation, target: np.ndarray) -> np.ndarray:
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
    free = (norms > 0) & ~objective.box.blocks(here.vector, gradient)
    gain = np.max((gradient[free] / norms[free]) ** 2, initial=0)
    noise = objective.precision * objective.data_norm
    return bool(gain <= _NEGLIGIBLE * here.sse + noise * (2 * np.sqrt(here.sse) + noise))


def _explain_stall(objective: Objective, here: Linearisation, constrained: np.ndarray) -> str:
    if not constrained.any():
        return (
            "no step lowers the sum of squares, although its slope is not zero. Check that the "
            "model is smooth in its parameters, use float64, or try another start."
        )
    names = objective.tree.names
    values = ", ".join(f"{names[i]} = {here.vector[i]:.6g}" for i in np.flatnonzero(constrained))
    return (
        f"the model failed at trial steps from {values}. "
        "Give bounds within which it can be solved, or try another start."
    )
