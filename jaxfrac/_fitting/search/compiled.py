"""The compiled programs of a fit. The model is traced once, and they all derive from that trace."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxfrac._core.aliases import PyTree
from jaxfrac._core.compilation import FrugalJit
from jaxfrac._core.internals.recording import Recording
from jaxfrac._fitting.data.observations import Observations
from jaxfrac._fitting.noise.misfit import Misfit

from .bounds import Box
from .parameters import ParameterTree

# Functions of the user's parameters. `read_output` says what a model may return.
Model: TypeAlias = Callable[[PyTree], object]
Penalty: TypeAlias = Callable[[PyTree], ArrayLike]

# Tangents that go through the model together, which bounds the memory of a large Jacobian.
_TANGENTS_AT_ONCE = 16


class Sites(NamedTuple):
    """Where the model is read. These are arguments of the programs, so new data reuse them."""

    coordinates: tuple[np.ndarray, ...]  # x[, y[, z]], t
    kept: np.ndarray  # the flat positions of the complete measurements among those given

    @classmethod
    def of(cls, observations: Observations) -> "Sites":
        columns = observations.x, observations.y, observations.z, observations.t
        coordinates = tuple(column for column in columns if column is not None)
        return cls(coordinates, np.flatnonzero(observations._kept))


class ScaledData(NamedTuple):
    """The data and the parameters' units of a problem scaled to order one."""

    sites: Sites
    misfit: Misfit
    spread: float  # the norm of the residuals about the data's mean, which scales the objective
    units: np.ndarray  # a typical size of each parameter
    box: Box  # in those units


class CompiledModel:
    """A model and a penalty as functions of the vector of parameters."""

    def __init__(self, predict: Recording, penalise: Recording) -> None:
        self.predict, self.penalise = predict, penalise
        self.values = FrugalJit(lambda vector, sites: predict(vector, sites), runs_once=True)
        self.linearise = FrugalJit(self._linearise)
        self.loss_and_gradient = FrugalJit(jax.value_and_grad(self.loss, has_aux=True))
        self.penalty = jax.jit(lambda vector: penalise(vector))
        self.penalty_hessian = jax.jit(jax.hessian(lambda vector: penalise(vector)))

    def loss(self, position: jax.Array, data: ScaledData) -> tuple[jax.Array, jax.Array]:
        """The objective in units of the data's spread, and the predictions."""
        vector = position * data.units
        predictions = self.predict(vector, data.sites)
        misfit = jnp.sum((data.misfit.residuals(predictions, jnp) / data.spread) ** 2)
        return misfit + self.penalise(vector) / data.spread / data.spread, predictions

    def _linearise(self, vector: jax.Array, sites: Sites) -> tuple[jax.Array, jax.Array]:
        """Predictions and their Jacobian, from one pass in forward mode."""

        def push(tangent: jax.Array) -> tuple[jax.Array, jax.Array]:
            return jax.jvp(lambda v: self.predict(v, sites), (vector,), (tangent,))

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
    model: Model, penalty: Penalty | None, tree: ParameterTree, observations: Observations
) -> CompiledModel:
    """The programs of an earlier fit if the model and the penalty trace the same, or new ones."""
    predict = predictor(model, tree, observations)

    def penalise(vector: jax.Array) -> jax.Array:
        value = jnp.asarray(penalty(tree.unflatten(vector)) if penalty else 0, vector.dtype)
        if value.shape:
            raise ValueError(f"penalty must return one number, not shape {value.shape}. Sum it.")
        return value

    vector = jax.ShapeDtypeStruct((tree.slices[-1].stop,), jnp.result_type(float))
    return _cached(Recording(predict, vector, Sites.of(observations)), Recording(penalise, vector))


def predictor(
    model: Model, tree: ParameterTree, observations: Observations
) -> Callable[[jax.Array, Sites], jax.Array]:
    """The model as a function from the vector of parameters to the predictions at some sites."""
    given_shape = observations._kept.shape
    return lambda vector, sites: read_output(model(tree.unflatten(vector)), sites, given_shape)


def read_output(output: object, sites: Sites, given_shape: tuple[int, ...]) -> jax.Array:
    """One prediction for each observation, from whatever the model returned."""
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
