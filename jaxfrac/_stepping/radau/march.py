"""A march: from a state through all segments to the last state, with its derivatives.

The steps are chosen in a loop that JAX does not differentiate. Derivatives come from `replay`,
which takes the same steps again. If one is asked for, the controller is told which inputs move, so
that it can choose steps that suit the derivative too.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfrac._core.aliases import PyTree
from jaxfrac._core.internals.derivatives import with_derivatives
from jaxfrac._core.status import Verdict

from . import loop, replay
from .saving import Saving
from .schedule import Span
from .selection import Controller
from .step import Dynamics, State

Rebuild = Callable[[Dynamics, PyTree], tuple[Dynamics, State]]


class Origin(NamedTuple):
    """Where the equations came from: `discretise(dynamics, inputs)` builds them anew."""

    inputs: PyTree
    discretise: Rebuild  # It closes over no tracer.


class Marched(NamedTuple):
    """If the verdict is a failure, the state and what was saved mean nothing."""

    state: State
    saved: PyTree
    spans: Span
    steps: Array
    verdict: Verdict


def march(
    dynamics: Dynamics,
    controller: Controller,
    saving: Saving,
    first: State,
    origin: Origin,
    verdict: Verdict,
    progress: bool = False,
) -> Marched:
    """It does not start unless `verdict` is ok."""
    fixed = lax.stop_gradient((dynamics, controller, saving, first, verdict))
    end = _run(origin.inputs, fixed, discretise=origin.discretise, progress=progress)
    end = lax.stop_gradient(end)
    spans, count = controller.differentiable(end.spans), jnp.where(end.verdict.ok, end.taken, 0)
    is_taken = jnp.arange(controller.capacity + 1) < count
    follows = jnp.where(is_taken, end.spans.follows(fixed[0].edges), jnp.inf)
    finished = replay.FinishedRun(dynamics, first, spans, follows, saving, count, end.solved)
    state, saved = with_derivatives(
        (end.state, end.saved), finished, replay.forward, replay.backward
    )
    return Marched(state, saved, spans, end.taken, end.verdict)


@eqx.filter_custom_jvp
def _run(inputs: PyTree, fixed: PyTree, *, discretise: Rebuild, progress: bool) -> loop.LoopState:
    dynamics, controller, saving, first, verdict = fixed
    end = loop.run(dynamics, controller, saving, first, verdict, progress)
    return end._replace(controller_state=None, archive=())


@_run.def_jvp
def _run_for_derivatives(
    primals: PyTree, tangents: PyTree, *, discretise: Rebuild, progress: bool
) -> tuple[loop.LoopState, PyTree]:
    """Only here does JAX tell which inputs move: the others have no tangent."""
    inputs, (dynamics, controller, *rest) = lax.stop_gradient(primals)
    moving = jax.tree.map(lambda _, tangent: tangent is not None, inputs, tangents[0])
    with jax.numpy_dtype_promotion("standard"):
        controller = controller.for_derivatives(
            functools.partial(discretise, dynamics), inputs, moving
        )
        end = _run(None, (dynamics, controller, *rest), discretise=discretise, progress=progress)
    return end, jax.tree.map(lambda _: None, end)
