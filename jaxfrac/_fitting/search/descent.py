"""Minimisation with an optax optimiser, within bounds, for a model that may fail.

The optimiser sees a problem of order one. With `units` the parameters' starting sizes, and `spread`
the norm of the residuals of a constant fit, it minimises

    f(z) = (|r(p)|^2 + penalty(p)) / spread^2,    p = units * z

From its step s, the next point is the projection of z + s / 2^k onto the bounds, for the first k at
which the model can be solved. Our default, L-BFGS, also needs Armijo's decrease in f there.
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxfrac._core.aliases import PyTree

from .bounds import Box
from .compiled import CompiledModel, ScaledData
from .hidden_constraints import narrow_to_feasible
from .objective import Estimate, FailedStart, Objective
from .optax_interface import default_optimizer, initial_state, next_update, searches_lines
from .parameters import FEW_PARAMETERS, Shapes

if TYPE_CHECKING:
    from optax import GradientTransformation

# Converged when, over _WINDOW steps, chi-squared fell by less than _GAIN, and the slope is below
# _SLOPE times what residuals of this size could cause.
_WINDOW = 50
_GAIN = 1e-2
_SLOPE = 1e-2
_HALVINGS = 30
_SUFFICIENT_DECREASE = 1e-4
_PROBE = 1e-3
_HALTED = (
    "no step lowers the objective, although its slope is not zero. Give bounds within which the "
    "model can be solved, and check that it is smooth."
)


class _Iterate(NamedTuple):
    position: np.ndarray
    value: float
    gradient: np.ndarray  # zero where a bound blocks the way
    blocked: np.ndarray
    predictions: np.ndarray

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.value) and np.isfinite(self.gradient).all())


@functools.partial(jax.jit, static_argnums=(0, 1))
def _init(optimizer: "GradientTransformation", shapes: Shapes, position: jax.Array) -> PyTree:
    # Weak types would change after one update, and compile it a second time.
    state = initial_state(optimizer, shapes.split(position))
    return jax.tree.map(lambda a: jnp.asarray(a, jnp.result_type(a)), state)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _update(
    optimizer: "GradientTransformation",
    shapes: Shapes,
    compiled: CompiledModel,
    here: _Iterate,
    state: PyTree,
    data: ScaledData,
) -> tuple[jax.Array, PyTree]:
    def along_line(numbers: PyTree) -> jax.Array:
        position = ravel_pytree(numbers)[0]
        # Unlike clip, this has the full derivative on a bound.
        position = jnp.where(position < data.box.low, data.box.low, position)
        position = jnp.where(position > data.box.high, data.box.high, position)
        return compiled.loss(jnp.where(here.blocked, here.position, position), data)[0]

    params, gradient = shapes.split(here.position), shapes.split(here.gradient)
    updates, state = next_update(optimizer, state, params, here.value, gradient, along_line)
    return ravel_pytree(updates)[0], state


class _ScaledObjective:
    """The scaled objective, within the user's bounds and the hidden constraints found so far."""

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self.data = _scaled_data(objective)
        self.bounds = self.data.box
        self.noise = objective.precision * objective.data_norm / self.data.spread

    @property
    def is_narrowed(self) -> bool:
        return not np.array_equal(self.data.box, self.bounds)

    def evaluate(self, position: np.ndarray) -> _Iterate:
        position = self.data.box.clip(position).astype(self.objective.dtype)
        outputs = self.objective.level.compiled.loss_and_gradient(position, self.data)
        (value, predictions), gradient = jax.device_get(outputs)
        blocked = self.data.box.blocks(position, gradient) | self.objective.level.study.held
        return _Iterate(position, value, np.where(blocked, 0, gradient), blocked, predictions)

    def narrow_box(self, here: _Iterate, step: np.ndarray) -> _Iterate:
        """Look for hidden constraints along `step`, if a solve per parameter is affordable."""
        if step.size > FEW_PARAMETERS:
            return here
        box = narrow_to_feasible(
            self.data.box, here.position, step, lambda at: self.evaluate(at).is_finite
        )
        self.data = self.data._replace(box=box)
        return self.evaluate(here.position)

    def restore_box(self, here: _Iterate) -> _Iterate:
        self.data = self.data._replace(box=self.bounds)
        return self.evaluate(here.position)

    def search(self, here: _Iterate, step: np.ndarray, downhill: bool) -> tuple[_Iterate, bool]:
        """The first acceptable point as `step` is halved, and whether the model failed."""
        failed = False
        if downhill and not here.gradient @ step < 0:
            return here, failed
        for halving in range(_HALVINGS):
            trial = self.evaluate(here.position + step / 2**halving)
            if not trial.is_finite and not failed:
                failed, here = True, self.narrow_box(here, step)
                trial = self.evaluate(here.position + step / 2**halving)
            expected = min(here.gradient @ (trial.position - here.position), 0)
            lower = trial.value <= here.value + _SUFFICIENT_DECREASE * expected
            if trial.is_finite and (lower or not downhill):
                return trial, failed
        return here, failed

    def is_negligible(self, change: float, at: _Iterate) -> bool:
        """f / n estimates the variance of the noise, so `change` over that is chi-squared's."""
        return bool(change <= _GAIN * abs(at.value) / len(self.data.misfit.u) + self.noise**2)

    def is_stationary(self, at: _Iterate) -> bool:
        slope = np.linalg.norm(at.gradient * np.maximum(abs(at.position), 1))
        return bool(slope <= 2 * _SLOPE * np.sqrt(abs(at.value)) + 10 * self.noise)


def descend(
    objective: Objective,
    origin: np.ndarray,
    optimizer: "GradientTransformation | None",
    max_steps: int,
    report: Callable[[float], None],
) -> Estimate:
    """Run `optimizer`, or for None L-BFGS with backtracking."""
    backtracks = optimizer is None
    optimizer = optimizer or default_optimizer()
    scaled, shapes = _ScaledObjective(objective), Shapes.of(objective.tree)
    init = functools.partial(_init, optimizer, shapes)
    # Without the programs in its key, the default's update is compiled once for all models.
    compiled = None if backtracks else objective.level.compiled
    update = functools.partial(_update, optimizer, shapes, compiled)

    def stop(converged: bool, message: str) -> Estimate:
        vector = best.position.astype(float) * scaled.data.units
        return Estimate(objective, vector, best.predictions.astype(float), converged, message)

    best = here = scaled.evaluate(origin / scaled.data.units)
    if not here.is_finite:
        raise FailedStart
    state = init(here.position)
    values, last_halt = [float(here.value)], np.inf
    for steps in range(1, max_steps + 1):
        step, state = update(here, state, scaled.data)
        step = np.where(here.blocked, 0, np.asarray(step))
        trial, failed = scaled.search(here, step, downhill=backtracks)
        # A line search that found nothing has a useless memory. A schedule may just be warming up.
        searches = backtracks or searches_lines(state)
        stuck = searches and np.array_equal(trial.position, here.position)
        if stuck or not np.isfinite(step).all():
            state = init(trial.position)
        here = trial
        best = here if here.value < best.value else best
        values.append(float(here.value))
        report(float(best.value) * scaled.data.spread**2)

        window = 3 if stuck else _WINDOW
        if len(values) <= window or not scaled.is_negligible(np.ptp(values[-window - 1 :]), best):
            continue
        hindered = stuck or failed or scaled.is_narrowed
        if hindered:  # A constraint may have moved with the other parameters.
            best = here = scaled.restore_box(best)
        if scaled.is_stationary(best):
            return stop(True, f"The optimiser converged in {steps} steps.")
        if hindered:  # Try once more with the constraints found anew, as long as that helps.
            if scaled.is_negligible(last_halt - best.value, best):
                return stop(False, _HALTED)
            # optax's line searches hide the failures that they meet.
            here = scaled.narrow_box(here, -_PROBE * np.sign(here.gradient))
            values, last_halt = [float(here.value)], float(best.value)
    return stop(
        False,
        f"max_steps={max_steps} was reached. Raise it, or change the optimiser's learning rate.",
    )


def predict(objective: Objective, vector: np.ndarray) -> np.ndarray:
    scaled = _ScaledObjective(objective)
    return scaled.evaluate(vector / scaled.data.units).predictions.astype(float)


def _scaled_data(objective: Objective) -> ScaledData:
    misfit = objective.misfit
    u, weights = misfit.u, misfit.slopes(misfit.u)
    centred = misfit.residuals(np.average(u, weights=(weights / weights.max()) ** 2))
    spread = float(np.linalg.norm(centred)) if np.ptp(u) else objective.data_norm or 1.0

    sizes = abs(objective.start)
    if sizes.size > 10:  # entries of a field or of a network's layer share a unit
        for where in objective.tree.slices:
            sizes[where] = sizes[where].max(initial=0)
    # Powers of two scale without rounding, so a bound is met exactly.
    units = 2 ** np.round(np.log2(np.where(sizes > 0, sizes, 1)))
    box = Box(objective.box.low / units, objective.box.high / units)
    return ScaledData(objective.level.inputs, misfit, spread, units, box)
