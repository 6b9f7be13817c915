"""Parameters that matter to the model although its derivative in them is exactly zero."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .objective import Estimate, Linearisation, Objective, column_norms

_PROBES = 0.03, -0.03, 0.2, -0.2, 0.7, -0.7  # moves, as shares of a parameter's size
_ONE_BY_ONE = 4


class ZeroDerivatives(NamedTuple):
    """Masks over the parameters."""

    stepwise: np.ndarray  # The derivative is zero elsewhere too: the model changes in jumps.
    flat: np.ndarray  # It is zero only here.
    improvable: bool  # Whether moving one of them lowers the sum of squares.

    @property
    def either(self) -> np.ndarray:
        return self.stepwise | self.flat


def find_zero_derivatives(objective: Objective, at: Linearisation) -> ZeroDerivatives:
    """Move each parameter whose column of the Jacobian is zero, and see if the predictions move."""
    is_zero = (column_norms(at.jacobian) == 0) & ~objective.box.held
    stepwise, flat, improvable = np.zeros_like(is_zero), np.zeros_like(is_zero), False
    # A field may have many values that no sensor sees, so first try moving them all together.
    if is_zero.sum() <= _ONE_BY_ONE or any(_trials_that_differ(objective, at, is_zero)):
        for i in np.flatnonzero(is_zero):
            trials = list(_trials_that_differ(objective, at, np.arange(is_zero.size) == i))
            flat[i] = any(trial.jacobian[:, i].any() for trial in trials)
            stepwise[i] = bool(trials) and not flat[i]
            improvable |= any(trial.sse < at.sse for trial in trials)
    if not improvable:
        flat &= ~objective.box.touches(at.vector)
    return ZeroDerivatives(stepwise, flat, improvable)


def with_diagnosis(estimate: Estimate, found: ZeroDerivatives) -> Estimate:
    """The estimate, marked as not converged if the optimiser was blind to a parameter."""
    if not (found.stepwise.any() or found.improvable):
        return estimate
    message = " ".join(explanations(estimate.objective, found))
    return estimate._replace(converged=False, message=message[0].lower() + message[1:])


def explanations(objective: Objective, found: ZeroDerivatives) -> Iterator[str]:
    if found.stepwise.any():
        yield (
            f"The derivative in {objective.tree.listed(found.stepwise)} is exactly zero although "
            "the misfit depends on it, so the fit cannot move it. A jump such as x < w or t < T "
            "moves unseen between grid points. State a jump in space as Piecewise on FiniteVolume, "
            "and name the time of a jump in breaks. Elsewhere, smooth the jump or the rounding."
        )
    if found.flat.any():
        yield (
            f"The derivative in {objective.tree.listed(found.flat)} is exactly zero here, although "
            "the misfit depends on it further off. Try another start, or starts=8."
        )


def _trials_that_differ(
    objective: Objective, at: Linearisation, moved: np.ndarray
) -> Iterator[Linearisation]:
    """The trial points at which the predictions differ by more than rounding."""
    box, sizes = objective.box, objective.sizes(at.vector)
    targets = [at.vector + share * sizes for share in _PROBES]
    if np.isfinite(box.high - box.low)[moved].all():
        with np.errstate(invalid="ignore"):
            targets.append((box.low + box.high) / 2)
    for target in targets:
        trial = objective.linearise(np.where(moved, target, at.vector))
        change = np.linalg.norm(trial.residuals - at.residuals) if trial.is_finite else 0
        if change > 10 * objective.precision * (objective.data_norm + np.sqrt(at.sse)):
            yield trial
