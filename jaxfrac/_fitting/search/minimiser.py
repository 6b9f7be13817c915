"""Choosing an optimiser, and running it once."""

import functools
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .descent import descend
from .levenberg_marquardt import INSENSITIVE, levenberg_marquardt, possible_gain
from .objective import Estimate, FailedStart, Linearisation, Objective

if TYPE_CHECKING:
    from optax import GradientTransformation
    from tqdm import tqdm

# Most fits stop long before max_steps, so a percentage or a time to go would mislead.
_PROGRESS = "fit: step {n}, {elapsed}{postfix}"
_ALL_HELD = "Every parameter is held by its bounds."


def _ignore(value: float) -> None:
    pass


class Minimiser(NamedTuple):
    """Finds a local minimum from `origin`, or raises `FailedStart`."""

    optimizer: "GradientTransformation | None" = None
    max_steps: int | None = None
    report: Callable[[float], None] = _ignore

    def __call__(self, objective: Objective, origin: np.ndarray) -> Estimate:
        objective = objective.planned_for(origin)
        few = objective.has_few_parameters
        if objective.level.study.held.all():
            at = objective.linearise(origin)
            if not at.is_finite:
                raise FailedStart
            return Estimate(objective, at.vector, at.predictions, True, _ALL_HELD, at)
        if self.optimizer is None and few and not objective.penalised:
            return levenberg_marquardt(objective, origin, self.max_steps or 200, self.report)
        estimate = descend(objective, origin, self.optimizer, self.max_steps or 2000, self.report)
        if not few:
            return estimate
        last = objective.linearise(estimate.vector)
        estimate = estimate._replace(linearisation=last)
        return estimate if objective.penalised else _confirm_with_jacobian(estimate, last)


def _confirm_with_jacobian(estimate: Estimate, last: Linearisation) -> Estimate:
    """Judge an optax result by the Jacobian, which tells a slow valley from a minimum."""
    objective = estimate.objective
    if not last.is_finite:
        return estimate
    if not last.jacobian.any():
        return estimate._replace(converged=False, message=INSENSITIVE)
    # Within a tenth of a standard error or, for exact data, half the digits of the data.
    allowed = 0.01 * last.sse / last.residuals.size + objective.eps * objective.data_norm**2
    at_minimum = possible_gain(objective, last) <= allowed
    if at_minimum == estimate.converged:
        return estimate
    message = (
        "The optimiser converged by its last step."
        if at_minimum
        else "the optimiser slowed down short of the minimum. Try optimizer=None."
    )
    return estimate._replace(converged=at_minimum, message=message)


@contextmanager
def progress_bar(progress: bool | None) -> Iterator[Callable[[float], None]]:
    """A function to call after each step with the objective's value."""
    with ExitStack() as stack:

        @functools.cache
        def bar() -> "tqdm":
            from tqdm import tqdm

            delay = 0 if progress else 3
            return stack.enter_context(tqdm(bar_format=_PROGRESS, delay=delay, mininterval=0.5))

        def report(value: float) -> None:
            if progress or progress is None:
                bar().set_postfix_str(f"objective {value:.6g}", refresh=False)
                bar().update()

        # Unless it was asked for, the bar's clock starts after compilation.
        if progress:
            bar()
        yield report
