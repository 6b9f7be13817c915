"""Least-squares estimation of a model's parameters."""

import functools
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from .data.observations import Observations
from .report.result import FitResult
from .report.uncertainty import Uncertainty, estimate_uncertainty
from .search.bounds import make_box
from .search.compiled import compile_model
from .search.descent import descend
from .search.diagnosis import explain_failed_start
from .search.levenberg_marquardt import INSENSITIVE, levenberg_marquardt, possible_gain
from .search.objective import Estimate, FailedStart, Linearisation, Objective
from .search.parameters import FEW, flatten

if TYPE_CHECKING:
    import optax

# Most fits stop long before max_steps, so a percentage or a time to go would mislead.
_PROGRESS = "fit: step {n} of at most {total}, {elapsed}{postfix}"


def fit(
    model: Callable[[Any], Any],
    start: Any,
    observations: Observations,
    *,
    bounds: Any = None,
    optimizer: "optax.GradientTransformation | None" = None,
    penalty: Callable[[Any], Any] | None = None,
    max_steps: int | None = None,
    progress: bool | None = None,
) -> FitResult:
    """Find the parameters that minimise `sum(((prediction - u) / sigma)^2) + penalty(params)`.

    A trial step at which the model fails is rejected. A fit that does not converge warns, and
    returns its best point with `converged=False`. A later fit of the same model to data of the
    same shape reuses the compiled program, unless a value that the model reads has changed.

    Args:
        model: A function of the parameters, written with JAX. It returns a `Solution` (or any
            function of `x[, y], t`), or an array with one prediction for each observation.
        start: The first guess, as any pytree. Its numbers and arrays, integers too, are fitted.
            Other leaves, such as a network's activation, are held fixed.
        observations: The measurements.
        bounds: Pairs `(low, high)` arranged like `start`, with None for no limit. A dict need
            name only the bounded parameters, and a pair covers everything below it.
        optimizer: An optax optimiser. It sees each parameter in units of its starting size. The
            default is Levenberg-Marquardt, or L-BFGS with a penalty or more than 50 parameters.
        penalty: A function of the parameters that returns one number, for regularisation.
        max_steps: The most steps to try: by default 200 for Levenberg-Marquardt, 2000 for optax.
        progress: Whether to show a progress bar. By default one appears after a few seconds.

    Returns:
        The estimates with their standard errors, as a `FitResult`.

    Example:
        >>> import jax.numpy as jnp, jaxfrac as jf
        >>> data = jf.Observations(t=[0, 1, 2, 3], x=0, u=[1.0, 0.61, 0.36, 0.22])
        >>> decay = lambda params: jnp.exp(-params["rate"] * data.t)
        >>> result = jf.fit(decay, {"rate": 2}, data, bounds={"rate": (0, None)})
        >>> round(result.params["rate"], 2)
        0.5
    """
    _check_arguments(model, observations, optimizer, penalty, max_steps)
    tree, vector = flatten(start)
    dtype = np.dtype(jnp.result_type(float))
    box = make_box(bounds, tree, vector, dtype)
    try:
        compiled = compile_model(model, penalty, tree, observations)
    except jax.errors.JAXTypeError as error:
        error.add_note(
            "fit differentiates the model with respect to every number in start. Write it with "
            "jax.numpy, not NumPy, math or if, and keep sizes such as steps out of start."
        )
        raise
    objective = Objective(compiled, observations, tree, box, box.clip(vector), dtype)

    few, penalised = vector.size <= FEW, penalty is not None
    try:
        if optimizer is None and few and not penalised:
            with _progress_bar(progress, max_steps or 200) as report:
                estimate, last = levenberg_marquardt(objective, max_steps or 200, report)
        else:
            with _progress_bar(progress, max_steps or 2000) as report:
                estimate = descend(objective, optimizer, max_steps or 2000, report)
            if few:
                last = objective.linearise(estimate.vector)
                estimate = (
                    estimate if penalised else _confirm_with_jacobian(objective, estimate, last)
                )
    except FailedStart:
        explain_failed_start(model, penalty, objective)

    if not estimate.converged:
        warnings.warn(f"The fit did not converge: {estimate.message}", RuntimeWarning, stacklevel=2)
    if few:
        uncertainty = estimate_uncertainty(objective, last, penalised)
        return FitResult(objective, estimate, uncertainty, penalised)
    pending = functools.partial(_late_uncertainty, objective, estimate.vector, penalised)
    return FitResult(objective, estimate, pending, penalised)


def _late_uncertainty(objective: Objective, vector: np.ndarray, penalised: bool) -> Uncertainty:
    with jax.enable_x64(objective.dtype == np.float64):
        return estimate_uncertainty(objective, objective.linearise(vector), penalised)


def _confirm_with_jacobian(
    objective: Objective, estimate: Estimate, last: Linearisation
) -> Estimate:
    """Judge an optax result by the Jacobian, which tells a slow valley from a minimum."""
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
def _progress_bar(progress: bool | None, total: int) -> Iterator[Callable[[float], None]]:
    """A function to call after each step with the objective's value."""
    with ExitStack() as stack:

        @functools.cache
        def bar() -> Any:
            from tqdm import tqdm

            delay = 0 if progress else 3
            return stack.enter_context(
                tqdm(total=total, bar_format=_PROGRESS, delay=delay, mininterval=0.5)
            )

        def report(value: float) -> None:
            if progress or progress is None:
                bar().set_postfix_str(f"objective {value:.6g}", refresh=False)
                bar().update()

        # Unless it was asked for, the bar's clock starts after compilation.
        if progress:
            bar()
        yield report


def _check_arguments(
    model: Any, observations: Any, optimizer: Any, penalty: Any, max_steps: Any
) -> None:
    if not callable(model) or (hasattr(model, "domain") and hasattr(model, "ok")):
        raise TypeError(
            "model must be a function that takes the parameters and returns a Solution, "
            f"not {type(model).__name__}."
        )
    if not isinstance(observations, Observations):
        raise TypeError(
            f"observations must be Observations, not {type(observations).__name__}. "
            "Use Observations(t=..., x=..., u=...) or Observations.from_csv(path)."
        )
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            "optimizer must be None or an optax optimiser, such as optax.adam(0.01) or "
            f"optax.lbfgs(), not {optimizer!r}."
        )
    if penalty is not None and not callable(penalty):
        raise TypeError(f"penalty must be a function of the parameters, not {penalty!r}.")
    if max_steps is not None and not (isinstance(max_steps, int | np.integer) and max_steps > 0):
        raise ValueError(f"max_steps must be a positive integer, not {max_steps!r}.")
