"""The compiled programs of a fit. The model is traced once, and they all derive from that trace."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxfrac._core.aliases import PyTree
from jaxfrac._core.compilation import FrugalJit
from jaxfrac._core.internals.recording import Recording
from jaxfrac._fitting.data.experiments import Experiment, Experiments, Sites
from jaxfrac._fitting.noise.misfit import Misfit
from jaxfrac._solve.planning.movable import PlanNumbers
from jaxfrac._solve.solution import SystemSolution

from .bounds import Box
from .parameters import ParameterTree

# Functions of the user's parameters. `read_output` says what a model may return.
Model: TypeAlias = Callable[[PyTree], object]
Penalty: TypeAlias = Callable[[PyTree], ArrayLike]

# Tangents that go through the model together, which bounds the memory of a large Jacobian.
_TANGENTS_AT_ONCE = 16


class Study(NamedTuple):
    """What the user has asked to fit."""

    model: Model
    penalty: Penalty | None
    tree: ParameterTree
    experiments: Experiments
    held: np.ndarray  # the entries of the vector that equal bounds hold

    def parameters(self, vector: jax.Array) -> PyTree:
        return self.tree.unflatten_holding(vector, self.held)

    def predict(self, vector: jax.Array, sites: Sequence[Sites]) -> jax.Array:
        """The predictions for the rows of all experiments."""
        output = self.model(self.parameters(vector))
        pairs = zip(self.experiments, sites, strict=True)
        return jnp.concatenate([read_output(output, part, at) for part, at in pairs])

    def penalise(self, vector: jax.Array) -> jax.Array:
        value = self.penalty(self.parameters(vector)) if self.penalty else 0
        if shape := jnp.shape(value := jnp.asarray(value, vector.dtype)):
            raise ValueError(f"penalty must return one number, not shape {shape}. Sum it.")
        return value


class Inputs(NamedTuple):
    """What the programs take besides the parameters. New values need no new compilation."""

    sites: tuple[Sites, ...]  # for each experiment
    plans: tuple[PlanNumbers, ...]  # for each of the model's solves that has no grid of its own


class ScaledData(NamedTuple):
    """The data and the parameters' units of a problem scaled to order one."""

    inputs: Inputs
    misfit: Misfit
    spread: float  # the norm of the residuals about the data's mean, which scales the objective
    units: np.ndarray  # a typical size of each parameter
    box: Box  # in those units


class CompiledModel:
    """A model and a penalty as functions of the vector of parameters."""

    def __init__(self, predict: Recording, penalise: Recording) -> None:
        self.predict, self.penalise = predict, penalise
        self.values = FrugalJit(lambda vector, inputs: predict(vector, inputs), runs_once=True)
        self.linearise = FrugalJit(self._linearise)
        self.loss_and_gradient = FrugalJit(jax.value_and_grad(self.loss, has_aux=True))
        self.penalty = jax.jit(lambda vector: penalise(vector))
        self.penalty_hessian = jax.jit(jax.hessian(lambda vector: penalise(vector)))

    def loss(self, position: jax.Array, data: ScaledData) -> tuple[jax.Array, jax.Array]:
        """The objective in units of the data's spread, and the predictions."""
        vector = position * data.units
        predictions = self.predict(vector, data.inputs)
        misfit = jnp.sum((data.misfit.residuals(predictions, jnp) / data.spread) ** 2)
        return misfit + self.penalise(vector) / data.spread / data.spread, predictions

    def _linearise(self, vector: jax.Array, inputs: Inputs) -> tuple[jax.Array, jax.Array]:
        """Predictions and their Jacobian, from one pass in forward mode."""

        def push(tangent: jax.Array) -> tuple[jax.Array, jax.Array]:
            return jax.jvp(lambda v: self.predict(v, inputs), (vector,), (tangent,))

        push_all = jax.vmap(push, out_axes=(None, 0))
        batches = -(-vector.size // _TANGENTS_AT_ONCE)
        if batches == 1:
            predictions, columns = push_all(jnp.eye(vector.size))
            return predictions, columns.T
        width = -(-vector.size // batches)
        tangents = jnp.eye(batches * width, vector.size).reshape(batches, width, -1)
        repeated, columns = jax.lax.map(push_all, tangents)
        return repeated[0], columns.reshape(batches * width, -1)[: vector.size].T


_cached = functools.lru_cache(maxsize=32)(CompiledModel)


def compile_model(
    predict: Callable[[jax.Array, Inputs], jax.Array], study: Study, inputs: Inputs
) -> CompiledModel:
    """The programs of an earlier fit if the model and the penalty trace the same, or new ones."""
    vector = jax.ShapeDtypeStruct(study.held.shape, jnp.result_type(float))
    return _cached(Recording(predict, vector, inputs), Recording(study.penalise, vector))


def output_for(experiment: Experiment, output: object) -> object:
    """The part of what the model returned that belongs to one experiment."""
    if experiment.name is None:
        if isinstance(output, Mapping):
            raise TypeError(
                f"model must return one Solution or array for these observations, not a dict of "
                f"{list(output)}. For several experiments, pass a dict of Observations too."
            )
        return output
    if not isinstance(output, Mapping | SystemSolution):
        raise TypeError(
            "the observations are a dict, so model must return a dict with the same keys, or the "
            f"solution of a System with such members, not {type(output).__name__}."
        )
    if experiment.name not in list(output):
        raise ValueError(
            f"the observations name {experiment.name!r}, but model returned only {list(output)}."
        )
    return output[experiment.name]


def read_output(output: object, experiment: Experiment, sites: Sites) -> jax.Array:
    """One prediction for each of an experiment's observations, from whatever the model returned."""
    output = output_for(experiment, output)
    try:
        return _predictions(output, sites, experiment.observations._kept.shape)
    except (TypeError, ValueError) as error:
        if experiment.name is not None:
            error.add_note(f"This is about the experiment {experiment.name!r}.")
        raise


def _predictions(output: object, sites: Sites, given_shape: tuple[int, ...]) -> jax.Array:
    if callable(output):
        dimensions = len(getattr(output, "domain", sites.coordinates[1:]))
        if dimensions != len(sites.coordinates) - 1:
            given = len(sites.coordinates) - 1
            names = " and ".join("xyz"[min(given, dimensions) : max(given, dimensions)])
            cure = (
                f"Give the observations {names}." if dimensions > given else f"Leave {names} out."
            )
            raise ValueError(f"The model is {dimensions}D, but the observations are not. {cure}")
        output = output(*sites.coordinates)
    try:
        predictions = jnp.asarray(output)
    except (TypeError, ValueError):
        raise TypeError(
            "model must return the Solution from jaxfrac.solve, or an array of predictions, "
            f"not {type(output).__name__}."
        ) from None
    if jnp.iscomplexobj(predictions):
        raise TypeError("model must return real predictions. Take their real part or modulus.")
    predictions = jnp.atleast_1d(predictions).astype(float)
    if predictions.shape == sites.kept.shape:
        return predictions
    if predictions.shape in (given_shape, (np.prod(given_shape),)):
        return predictions.ravel()[sites.kept]
    shapes = " or ".join(map(str, dict.fromkeys([sites.kept.shape, given_shape])))
    raise ValueError(
        f"model returned predictions of shape {predictions.shape}, but the observations need "
        f"shape {shapes}. Return one value for each, or return the Solution itself."
    )
