"""Checking a fit against a finer solve, refining it on request, and saying what came of that.

The estimates p_h of a model that is solved at a resolution h differ from those of the exact model.
`Comparison` solves once at twice the resolution, and from that predicts the move p_{h/2} - p_h
without fitting again. Each move is judged by its ratio to the estimate's standard error:

    ratio = |p_{h/2} - p_h| / stderr(p_h)

With `check`, a ratio above 0.5 warns. With `refine`, the fit is repeated on finer levels until
every ratio is at most 0.2, as it always is for a model that leaves its grids to the planner.
If the finer model fails, the last fit that worked stands.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np

from jaxfrac._fitting.report.assessment import Assessment
from jaxfrac._fitting.search.objective import FailedStart
from jaxfrac._fitting.search.reweighting import Estimator

from .comparison import Comparison
from .far_wall import without_far_wall
from .levels import Level, Solved

# The largest ratios, of a move to its standard error, that pass with `check` and with `refine`.
_CHECK_LIMIT = 0.5
_REFINE_LIMIT = 0.2
# Refining by f in time and along d axes multiplies a solve's work by f^(d + 1). This cap on it
# allows f = 16 in 1D, 8 in 2D and 4 in 3D.
_MOST_WORK = 512
_MOVES_LISTED = 6


@dataclasses.dataclass
class Review:
    """The latest fit, and what is known of its solver error. The functions below fill it in."""

    assessment: Assessment  # The estimates, with their standard errors.
    comparison: Comparison | None = None  # With twice that resolution, if that could be solved.
    warnings: list[Warning] = dataclasses.field(default_factory=list)  # `fit` issues these.
    remarks: list[str] = dataclasses.field(default_factory=list)  # Cautions that do not warn.
    verdict: str = ""  # What was checked and found sound, for the summary.

    @property
    def level(self) -> Level:
        """The model, at the resolution of the latest fit."""
        return self.assessment.objective.level

    @property
    def cautions(self) -> list[str]:
        return [*map(str, self.warnings), *self.remarks]

    @property
    def solver_error(self) -> np.ndarray:
        if self.comparison is None:
            return np.full(self.assessment.estimate.vector.size, np.nan)
        return abs(self.comparison.moves)

    @property
    def vector(self) -> np.ndarray:
        """The estimates, in the model's precision."""
        return self.assessment.estimate.vector.astype(self.assessment.objective.dtype)


def review_fit(assessment: Assessment, estimator: Estimator, check: bool, refine: bool) -> Review:
    """Check or refine a fit as asked, and in any case gather the warnings of its solves."""
    review, level = Review(assessment), assessment.objective.level
    try:
        solves = level.solves(review.vector)
    except Exception as error:  # This runs the user's code again. The fit stands if that fails.
        review.warnings += level.warnings([])
        if check or refine:
            _note_unchecked(review, f"the model raised {_describe(error)}", warn=refine)
        return review
    if solves.log.rank is None:
        if refine:
            reason = "the model calls no jaxfrac.solve for refine=True to reach"
            _note_unchecked(review, reason, warn=True)
    elif (check or refine) and assessment.estimate.converged:
        refine = refine or level.plans is not None
        _compare_with_finer(review, warn=refine)
        obstacle = _refine(review, estimator, solves.log.rank) if refine else ""
        _judge(review, refine, obstacle)
        if solves.reads_grid and review.comparison is not None:
            review.remarks.append(
                "The model reads raw grid values, as in .u, so the error of what it does with "
                "them, such as interpolating or summing, was not checked. To have it checked, read "
                "solution(x, t), .flux or .integral."
            )
    # From the last level only, since refinement may have cured those of the first.
    is_checked = review.comparison is not None
    solved = review.level.solved(review.vector, with_solutions=is_checked)
    if is_checked and assessment.objective.has_few_parameters:
        _judge_far_wall(review, solved)
    review.warnings = review.level.warnings(solved) + review.warnings
    return review


def _compare_with_finer(review: Review, warn: bool) -> None:
    """Solve at twice the resolution, and set `review.comparison`, or note why that failed."""
    objective, review.comparison = review.assessment.objective, None
    try:
        values = review.level.finer(2).compiled.values(review.vector, objective.level.inputs)
        predictions = np.asarray(values, dtype=float)
    except Exception as error:
        reason = f"at twice the resolution the model raised {_describe(error)}"
        _note_unchecked(review, reason, warn)
        return
    if np.isfinite(objective.misfit.errors(predictions)).all():
        review.comparison = Comparison(review.assessment, predictions)
    else:
        # A finite prediction has no finite error only if it lacks a logarithm, on scale="log".
        fault = "positive" if np.isfinite(predictions).all() else "finite"
        reason = f"at twice the resolution the predictions are not all {fault}"
        _note_unchecked(review, f"{reason}, which puts these in doubt too", warn=True)


def _refine(review: Review, estimator: Estimator, axes: int) -> str:
    """Fit on finer levels until the ratios pass. Returns what stopped that early, if anything."""
    while (comparison := review.comparison) and (worst := _worst(comparison)) > _REFINE_LIMIT:
        # One refinement of a plan gains several digits, and may uncover noise that it hid.
        is_first_plan = review.level.plans is not None and review.level.factor == 1
        if comparison.shows_no_noise and not is_first_plan:
            return "the data show no noise"
        # At second order, refining by f divides a ratio by f^2. Each level costs a compilation, so
        # go straight to f = 4 or 8 if half of that would not be enough.
        factors = [f for f in (8, 4, 2) if worst > (f / 2) ** 2 * _REFINE_LIMIT]
        factors = [2] if review.level.plans else factors  # Their order is far higher.
        allowed = [f for f in factors if (review.level.factor * f) ** (axes + 1) <= _MOST_WORK]
        if not allowed:
            return "that is its limit"
        estimate = comparison.estimate
        try:
            level = review.level.finer(allowed[0])
            objective = dataclasses.replace(estimate.objective, level=level)
            with level.collecting_warnings():
                assessment = Assessment(estimator(objective, estimate.vector))
        except FailedStart:
            return "the finer model could not be solved"
        except (MemoryError, RuntimeError, ValueError) as error:
            return f"the finer model raised {_describe(error)}"
        review.assessment, review.comparison = assessment, None
        if assessment.estimate.converged:
            _compare_with_finer(review, warn=True)
    return ""


def _worst(comparison: Comparison) -> float:
    """A planned model is also refined while its error would inflate the estimate of the noise."""
    worst = float(comparison.ratios.max())
    if comparison.objective.level.plans is None:
        return worst
    return max(worst, comparison.ratio_bound / np.sqrt(comparison.change.size))


def _judge(review: Review, refine: bool, obstacle: str) -> None:
    """Warn if the last comparison fails its limit, and else put its outcome in the verdict."""
    comparison, factor = review.comparison, review.level.factor
    limit = _REFINE_LIMIT if refine else _CHECK_LIMIT
    if factor > 1:
        review.verdict = f"The solves were refined to {factor} times the model's resolution. "
    cure = "Pass refine=True, or solve with more steps and cells."
    if obstacle:
        cure = f"Refinement stopped at {factor} times the resolution, since {obstacle}."
    if comparison is None:
        return
    if review.level.plans and comparison.shows_no_noise:
        review.verdict += "The residuals are no more than the solver's error, and set the errors."
    elif not (refine or comparison.objective.has_few_parameters):
        _judge_predictions(review, comparison, cure)
    elif (worst := comparison.ratios.max()) > limit:
        moves = "; ".join(_moves_beyond(limit, comparison))
        message = f"The solver's error is not negligible: twice the resolution would move {moves}."
        review.warnings.append(RuntimeWarning(f"{message} {cure}"))
    elif comparison.has_standard_errors:
        review.verdict += (
            f"Twice the resolution would move the estimates by at most {worst:.2f} standard errors."
        )


def _judge_predictions(review: Review, comparison: Comparison, cure: str) -> None:
    """With many parameters the moves need a costly Jacobian, so judge the predictions instead.

    Let c be their change, in standard deviations of the noise. No ratio exceeds the length of c, so
    a short c passes. If even the root mean square of c is too large, warn. Between the two, remark.
    """
    if comparison.estimate.is_exact and not comparison.objective.sigma_known:
        return  # There is no noise to measure c by.
    typical = comparison.ratio_bound / np.sqrt(comparison.change.size)
    change = f"Twice the resolution would change the predictions by {typical:.2g} times the noise."
    if typical > _CHECK_LIMIT:
        review.warnings.append(
            RuntimeWarning(f"The solver's error is not negligible. {change} {cure}")
        )
    elif comparison.ratio_bound > _CHECK_LIMIT:
        review.remarks.append(
            f"{change} With this many parameters, the effect on each was not checked: compare "
            ".solver_error with .stderr."
        )
    else:
        review.verdict += change


def _judge_far_wall(review: Review, solved: list[Solved]) -> None:
    comparison = without_far_wall(review.assessment, solved)
    if comparison is not None and comparison.ratios.max() > _CHECK_LIMIT:
        moves = "; ".join(_moves_beyond(_CHECK_LIMIT, comparison))
        message = (
            f"The far wall matters: putting it further off would move {moves}. If it stands for "
            "infinity, state domain=(a, inf) and call solve(problem, t_end). If it is real, the "
            "estimates rest on its distance."
        )
        review.warnings.append(RuntimeWarning(message))


def _moves_beyond(limit: float, comparison: Comparison) -> Iterator[str]:
    ratios, names = comparison.ratios, comparison.objective.tree.names
    order = np.argsort(-ratios)[: np.count_nonzero(ratios > limit)]
    for i in order[:_MOVES_LISTED].tolist():
        size = f" ({ratios[i]:.1f} standard errors)" if comparison.has_standard_errors else ""
        yield f"{names[i]} by {comparison.moves[i]:+.2g}{size}"
    if order.size > _MOVES_LISTED:
        yield f"and {order.size - _MOVES_LISTED} more"


def _note_unchecked(review: Review, reason: str, warn: bool) -> None:
    message = f"The solver's error was not checked: {reason}. Fit on a finer grid, and compare."
    if warn:
        review.warnings.append(RuntimeWarning(message))
    else:
        review.remarks.append(message)


def _describe(error: Exception) -> str:
    first_line = str(error).partition("\n")[0].rstrip(".")
    return f"{type(error).__name__} ({first_line[:200]})"
