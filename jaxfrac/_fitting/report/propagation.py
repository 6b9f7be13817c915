"""The standard error of a function f of the estimates, to first order (the delta method):

variance of f = g' covariance g,    g = df/dp
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxfrac._core.aliases import PyTree
from jaxfrac._fitting.search.parameters import ParameterTree

from .uncertainty import Uncertainty

_STEP = 1e-2  # of a standard error, for a function that JAX cannot differentiate


def propagate(
    function: Callable[[PyTree], PyTree],
    tree: ParameterTree,
    vector: np.ndarray,
    errors: Uncertainty,
) -> tuple[PyTree, PyTree]:
    """The value of `function` at the estimates, and its standard errors in the same shape."""
    is_fixed = errors.on_bound | (errors.stderr == 0)

    def evaluate(point: jax.Array) -> PyTree:
        return _as_numbers(function(tree.unflatten_holding(point, is_fixed)))

    def flat(point: jax.Array) -> tuple[jax.Array, PyTree]:
        value = evaluate(point)
        return ravel_pytree(value)[0], value

    try:
        gradients, value = jax.jacfwd(flat, has_aux=True)(jnp.asarray(vector))
    except jax.errors.JAXTypeError:  # It uses NumPy, SciPy or math.
        value = _as_numbers(function(tree.present(vector)))
        gradients = _central_differences(function, tree, vector, errors, is_fixed)
    stderr = errors.stderr_of(np.where(is_fixed, 0, np.asarray(gradients, dtype=float)))
    leaves, structure = jax.tree.flatten(value)
    pieces = np.split(stderr, np.cumsum([leaf.size for leaf in leaves])[:-1])
    shaped = [piece.reshape(leaf.shape) for piece, leaf in zip(pieces, leaves, strict=True)]
    return jax.tree.map(_plain, (value, jax.tree.unflatten(structure, shaped)))


def _as_numbers(output: PyTree) -> PyTree:
    def convert(leaf: object) -> jax.Array:
        if callable(leaf) or isinstance(leaf, str) or jnp.iscomplexobj(leaf):
            raise TypeError(
                f"function must return real numbers or arrays, not {type(leaf).__name__}. Read a "
                "Solution where you want it, as in lambda p: model(p)(x, t)."
            )
        return jnp.asarray(leaf, dtype=float)

    return jax.tree.map(convert, output, is_leaf=callable)


def _central_differences(
    function: Callable[[PyTree], PyTree],
    tree: ParameterTree,
    vector: np.ndarray,
    errors: Uncertainty,
    is_fixed: np.ndarray,
) -> np.ndarray:
    def flat(point: np.ndarray) -> np.ndarray:
        leaves = jax.tree.leaves(function(tree.present(point)))
        return np.concatenate([np.asarray(leaf, dtype=float).ravel() for leaf in leaves])

    sizes = np.where(vector == 0, 1, abs(vector))
    least = np.finfo(jnp.result_type(float)).eps ** (1 / 3)
    steps = np.clip(np.fmin(_STEP * errors.stderr, _STEP * sizes), least * sizes, None)
    gradients = np.zeros((flat(vector).size, vector.size))
    for i in np.flatnonzero(~is_fixed):
        move = np.where(np.arange(vector.size) == i, steps, 0)
        gradients[:, i] = (flat(vector + move) - flat(vector - move)) / (2 * steps[i])
    return gradients


def _plain(leaf: np.ndarray) -> np.ndarray | float:
    return np.asarray(leaf, dtype=float) if leaf.ndim else float(leaf)
