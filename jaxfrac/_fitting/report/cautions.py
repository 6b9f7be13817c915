"""What a reader should know before trusting a fit's intervals."""

from collections.abc import Iterator

import numpy as np
import scipy

from jaxfrac._fitting.data.experiments import Experiment
from jaxfrac._fitting.noise import huber
from jaxfrac._fitting.noise.deviations import LEAST_FREEDOM
from jaxfrac._fitting.search.objective import Estimate
from jaxfrac._fitting.search.reweighting import has_own_deviations
from jaxfrac._fitting.search.starts import deviance, other_minima

from .uncertainty import Uncertainty

_LISTED = 5


def on_estimates(estimate: Estimate, errors: Uncertainty) -> Iterator[str]:
    vector, box = estimate.vector, estimate.objective.box
    margin = np.where(np.isfinite(errors.stderr), errors.quantile * errors.stderr, 0)
    crossing = (vector - margin < box.low) | (vector + margin > box.high)
    for members, text in [
        (errors.on_bound, "On a bound: {}. The other errors hold with that value fixed."),
        (
            errors.unidentified,
            "Not identifiable: {}. Other values fit these data equally well. Fix one such "
            "parameter in the model, or measure something that depends on it.",
        ),
        (
            crossing,
            "The interval crosses a bound, so it is only a rough guide: {}. "
            "profile(name) gives a better one.",
        ),
        (
            ~crossing & (margin > abs(vector)),
            "Poorly determined, with an interval that includes zero: {}.",
        ),
    ]:
        if members.any():
            yield text.format(estimate.objective.tree.listed(members))


def on_noise_level(estimate: Estimate, errors: Uncertainty) -> Iterator[str]:
    objective = estimate.objective
    if np.isnan(errors.freedom):
        yield "The derivatives are not finite at the estimates, so there are no errors."
        return
    freedoms = np.array([errors.freedom]) if errors.freedoms is None else errors.freedoms
    least = LEAST_FREEDOM if has_own_deviations(objective) else 0.5
    for part, freedom in zip(objective.experiments, freedoms, strict=True):
        if not part.has_sigma and freedom <= least:
            yield part.about(
                "Too few observations to estimate the noise. Add more, or give their sigma."
            )
        elif part.has_sigma and freedom > 0.5:
            yield from map(part.about, _on_sigma(estimate, part, freedom))


def _on_sigma(estimate: Estimate, experiment: Experiment, freedom: float) -> Iterator[str]:
    misfit, errors = estimate.objective.misfit, estimate.errors[experiment.rows]
    ratio = np.sqrt(np.sum(errors**2) / freedom)
    if misfit.threshold is not None:
        ratio = huber.robust_deviation(errors, freedom)
        if 1 < ratio < 1.5:  # as a tenth of outliers would make it
            return
    if misfit.correlation is not None:
        overlap = np.mean(misfit.correlation.rho[experiment.rows] ** 2)
        freedom *= (1 - overlap) / (1 + overlap)
    if not 1e-3 < scipy.special.chdtrc(freedom, freedom * ratio**2) < 1 - 1e-3:
        yield (
            f"The residuals are {ratio:.3g} times the size that sigma implies, so sigma or the "
            "model is wrong. The errors assume that sigma is right."
        )


def on_method(estimate: Estimate) -> Iterator[str]:
    if estimate.objective.penalised:
        yield "The errors take the penalty as a prior, and leave out its bias."
    if not estimate.converged:
        yield "Away from a minimum, neither estimates nor errors can be trusted."


def on_other_starts(estimates: list[Estimate], starts: int, stderr: np.ndarray) -> Iterator[str]:
    best, others = estimates[0], other_minima(estimates, stderr)
    names = best.objective.tree.names
    for other in others[:_LISTED]:
        place = ", ".join(f"{n} = {v:.4g}" for n, v in zip(names[:8], other.vector, strict=False))
        # 3.84 is the 95% point of chi-squared with one degree of freedom.
        verdict = (
            "It fits about as well, and the intervals leave it out."
            if deviance(other) - deviance(best) < 3.84
            else "It fits clearly worse."
        )
        yield (
            f"Another minimum lies at {place}{', ...' * (len(names) > 8)}, with a sum of squares "
            f"of {other.sse:.4g} against {best.sse:.4g}. {verdict}"
        )
    if len(others) > _LISTED:
        yield f"{len(others) - _LISTED} more minima fit worse. More starts may find a better one."
    lost = starts - sum(estimate.converged for estimate in estimates)
    if starts > 1 and lost > starts / 2:
        yield (
            f"{lost} of the {starts} starts failed or did not converge, so other minima may have "
            "been missed. Narrow the bounds to where the model can be solved."
        )
