"""Calling optax, which is imported on first use: most fits never need it."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax

from jaxfrac._core.aliases import PyTree

if TYPE_CHECKING:
    from optax import GradientTransformation

_MISUSE = AttributeError, IndexError, TypeError, ValueError


@functools.cache
def default_optimizer() -> "GradientTransformation":
    import optax

    # optax's line search would compile the model a second time, so ours searches on the host.
    return optax.lbfgs(memory_size=30, linesearch=None)


def initial_state(optimizer: "GradientTransformation", params: PyTree) -> PyTree:
    try:
        return optimizer.init(params)
    except _MISUSE as error:
        raise _refusal(error) from error


def next_update(
    optimizer: "GradientTransformation",
    state: PyTree,
    params: PyTree,
    value: float,
    gradient: PyTree,
    objective: Callable[[PyTree], jax.Array],
) -> tuple[PyTree, PyTree]:
    """The updates and the new state.

    optax cannot say which extra arguments an optimiser needs, and some refuse all others. So
    those of a line search, of Sophia and of SAM are offered in turn, while tracing.
    """
    import optax

    update, errors = optax.with_extra_args_support(optimizer).update, []
    for extras in (
        {"value": value, "grad": gradient, "value_fn": objective},
        {"obj_fn": objective},
        {"grad_fn": lambda params, _: jax.grad(objective)(params)},
    ):
        try:
            return update(gradient, state, params, **extras)
        except _MISUSE as error:
            errors.append(error)
    raise _refusal(errors[0]) from errors[0]


def searches_lines(state: PyTree) -> bool:
    import optax

    kinds = optax.ScaleByZoomLinesearchState, optax.ScaleByBacktrackingLinesearchState
    parts = jax.tree.leaves(state, is_leaf=lambda part: isinstance(part, kinds))
    return any(isinstance(part, kinds) for part in parts)


def _refusal(error: Exception) -> TypeError:
    return TypeError(
        f"optimizer cannot step with parameters shaped like start ({error}). It gets one set of "
        "parameters and one gradient, so optax's lookahead and dpsgd do not work, nor does sm3 "
        "with scalars. Use another, such as optax.adam(0.01) or optax.lbfgs()."
    )
