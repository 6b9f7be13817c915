"""Checking a fit against a finer solve, refining it on request, and saying what came of that."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from jaxfrac._fitting.report.assessment import Assessment
from jaxfrac._fitting.search.objective import FailedStart
from jaxfrac._fitting.search.reweighting import Estimator

from .comparison import Comparison
from .levels import Level

# In standard errors.
_TOO_FAR = 0.5
_SETTLED = 0.2
# Refinement multiplies a solve's work by at most this: 16 times the resolution in 1D, 4 in 3D.
_MOST_WORK = 512
_LISTED = 6


@dataclasses.dataclass
class Review:
    """The last fit, and what is known of its solver error."""

    assessment: Assessment
    level: Level
    comparison: Comparison | None = None
    warnings: list[Warning] = dataclasses.field(default_factory=list)
    remarks: list[str] = dataclasses.field(default_factory=list)  # cautions that do not warn
    verdict: str = ""  # for the summary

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
        return self.assessment.estimate.vector.astype(self.assessment.objective.dtype)


def review_fit(
    assessment: Assessment, level: Level, estimator: Estimator, check: bool, refine: bool
) -> Review:
    review = Review(assessment, level)
    try:
        witness = level.witness(review.vector)
    except Exception as error:  # The fit stands, whatever the model makes of being watched.
        review.warnings += level.warnings_of_traces
        if check or refine:
            _give_up(review, f"the model raised {_describe(error)}", warn=refine)
        return review
    if not witness.rank:
        if refine:
            _give_up(review, "the model calls no jaxfrac.solve for refine=True to reach", warn=True)
    elif (check or refine) and assessment.estimate.converged:
        _compare(review, warn=refine)
        obstacle = _refine(review, estimator, witness.rank) if refine else ""
        _judge(review, refine, obstacle)
        if witness.reads_grid and review.comparison is not None:
            review.remarks.append(
                "The model reads raw grid values, as in .u, so the error of what it does with "
                "them, such as interpolating or summing, was not checked. To have it checked, read "
                "solution(x, t), .flux or .integral."
            )
    review.warnings[:0] = review.level.warnings_at(review.vector)
    return review


def _compare(review: Review, warn: bool) -> None:
    objective, review.comparison = review.assessment.objective, None
    try:
        values = review.level.finer(2).compiled.values(review.vector, objective.sites)
        predictions = np.asarray(values, dtype=float)
    except Exception as error:
        _give_up(review, f"at twice the resolution the model raised {_describe(error)}", warn)
        return
    if np.isfinite(objective.misfit.errors(predictions)).all():
        review.comparison = Comparison(review.assessment, predictions)
    else:
        fault = "positive" if np.isfinite(predictions).all() else "finite"
        reason = f"at twice the resolution the predictions are not all {fault}"
        _give_up(review, f"{reason}, which puts these in doubt too", warn=True)


def _refine(review: Review, estimator: Estimator, rank: int) -> str:
    """Fit on finer levels until the estimates settle. Returns what stopped that, if anything."""
    while (comparison := review.comparison) and (worst := comparison.ratios.max()) > _SETTLED:
        if comparison.shows_no_noise:
            return "the data show no noise"
        # At second order, doubling leaves a quarter. Skipping a level saves its compilation.
        factors = [f for f in (8, 4, 2) if worst > (f / 2) ** 2 * _SETTLED]
        allowed = [f for f in factors if (review.level.factor * f) ** (rank + 1) <= _MOST_WORK]
        if not allowed:
            return "that is its limit"
        estimate = comparison.estimate
        try:
            level = review.level.finer(allowed[0])
            objective = dataclasses.replace(estimate.objective, compiled=level.compiled)
            with level.differentiated():
                assessment = Assessment(estimator(objective, estimate.vector))
        except FailedStart:
            return "the finer model could not be solved"
        except (MemoryError, RuntimeError, ValueError) as error:
            return f"the finer model raised {_describe(error)}"
        review.assessment, review.level, review.comparison = assessment, level, None
        if assessment.estimate.converged:
            _compare(review, warn=True)
    return ""


def _judge(review: Review, refine: bool, obstacle: str) -> None:
    comparison, factor = review.comparison, review.level.factor
    if factor > 1:
        review.verdict = f"The solves were refined to {factor} times the model's resolution. "
    cure = "Pass refine=True, or solve with more steps and cells."
    if obstacle:
        cure = f"Refinement stopped at {factor} times the resolution, since {obstacle}."
    if comparison is None:
        return
    if not (refine or comparison.objective.has_few_parameters):
        _judge_many(review, comparison, cure)
    elif (worst := comparison.ratios.max()) > (_SETTLED if refine else _TOO_FAR):
        moves = "; ".join(_moves(comparison, _SETTLED if refine else _TOO_FAR))
        message = f"The solver's error is not negligible: twice the resolution would move {moves}."
        review.warnings.append(RuntimeWarning(f"{message} {cure}"))
    elif comparison.has_errors:
        review.verdict += (
            f"Twice the resolution would move the estimates by at most {worst:.2f} standard errors."
        )


def _judge_many(review: Review, comparison: Comparison, cure: str) -> None:
    """Without the Jacobian, which would cost a solve for each parameter."""
    typical = comparison.in_noise / np.sqrt(comparison.change.size)
    if comparison.estimate.is_exact and not comparison.objective.sigma_known:
        return
    change = f"Twice the resolution would change the predictions by {typical:.2g} times the noise."
    if typical > _TOO_FAR:
        review.warnings.append(
            RuntimeWarning(f"The solver's error is not negligible. {change} {cure}")
        )
    elif comparison.in_noise > _TOO_FAR:
        review.remarks.append(
            f"{change} With this many parameters, the effect on each was not checked: compare "
            ".solver_error with .stderr."
        )
    else:
        review.verdict += change


def _moves(comparison: Comparison, limit: float) -> Iterator[str]:
    ratios, names = comparison.ratios, comparison.objective.tree.names
    order = np.argsort(-ratios)[: np.count_nonzero(ratios > limit)]
    for i in order[:_LISTED].tolist():
        size = f" ({ratios[i]:.1f} standard errors)" * comparison.has_errors
        yield f"{names[i]} by {comparison.moves[i]:+.2g}{size}"
    if order.size > _LISTED:
        yield f"and {order.size - _LISTED} more"


def _give_up(review: Review, reason: str, warn: bool) -> None:
    message = f"The solver's error was not checked: {reason}. Fit on a finer grid, and compare."
    if warn:
        review.warnings.append(RuntimeWarning(message))
    else:
        review.remarks.append(message)


def _describe(error: Exception) -> str:
    first_line = str(error).partition("\n")[0].rstrip(".")
    return f"{type(error).__name__} ({first_line[:200]})"
