"""Whether a wall that may stand for infinity, as around a well, changes the estimates.

No finer grid shows that error. So the model is solved once more with the wall further off, and
`Comparison` turns the change into a move of the estimates. The wall may also be real. It is taken
to be so if the data fit clearly worse without it, except around a thin well, where few are.
"""

from collections.abc import Sequence

import numpy as np

from jaxfrac._fitting.report.assessment import Assessment
from jaxfrac._solve.refinement import has_far_wall

from .comparison import Comparison
from .levels import Level, Solved

_CLEARLY_WORSE = 9.0  # a rise in the sum of squares, in variances of the noise
_THIN_WELL = 100  # the least ratio of the outer radius to the inner


def without_far_wall(assessment: Assessment, solved: Sequence[Solved]) -> Comparison | None:
    """The comparison with that wall moved, or None if the model seems to have no such wall."""
    objective, level = assessment.objective, assessment.objective.level
    farthest = max(experiment.observations.x.max() for experiment in objective.experiments)
    suspects = [own for own in solved if _is_suspect(own, farthest)]
    if not suspects:
        return None
    vector = assessment.estimate.vector.astype(objective.dtype)
    try:
        moved = Level(level.study, level.factor, level.plans, moves_far_wall=True)
        predictions = np.asarray(moved.compiled.values(vector, moved.inputs), dtype=float)
    except Exception:  # The model has no meaning beyond its wall, which is therefore real.
        return None
    if not np.isfinite(objective.misfit.errors(predictions)).all():
        return None
    comparison = Comparison(assessment, predictions)
    change = comparison.change + assessment.linearisation.jacobian @ np.nan_to_num(comparison.moves)
    rise = change @ (2 * comparison.residuals + change) / assessment.uncertainty.variance
    return comparison if rise < _CLEARLY_WORSE or any(map(_is_thin_well, suspects)) else None


def _is_suspect(solved: Solved, farthest: float) -> bool:
    """Whether a disturbance reaches an upper wall that began at rest, far beyond the sensors."""
    if not (solved.solutions and has_far_wall(solved.request)):
        return False
    for solution in solved.solutions:
        (low, high), u = np.asarray(solution.domain)[0], np.asarray(solution.u)
        shares = (np.asarray(solution.x) - low) / (high - low)
        outer = u[:, shares >= min(0.7, shares[-2:].min())]
        is_beyond = farthest - low <= (high - low) / 2
        if is_beyond and np.ptp(outer[0]) < 0.01 * np.ptp(u) and np.ptp(outer) > 1e-5 * np.ptp(u):
            return True
    return False


def _is_thin_well(solved: Solved) -> bool:
    low, high = np.asarray(solved.solutions[0].domain)[0]
    return solved.request.model.members[0].geometry.is_radial and 0 < _THIN_WELL * low < high
