"""How the steps of a run are found: from a given mesh, or from a tolerance.

A `StepSelection` is what the user asked for. Once the equations are on their grids it gives a
`Controller`, which proposes each step and then accepts or rejects it.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxfrac._core.aliases import ArrayLeaf, PyTree
from jaxfrac._core.status import Inspector, Verdict
from jaxfrac._model.equation import Model
from jaxfrac._space.linear.solve import LinearSolver
from jaxfrac._stepping.assembly import Assembly
from jaxfrac._stepping.interface import Timeline

from .caputo import Derivatives
from .rates import Rates
from .schedule import Span
from .stages import Changes, StageSystem
from .step import Dynamics, Remembered, State

# From the user's inputs to the equations of a step and the first state.
Discretise = Callable[[PyTree], tuple[Dynamics, State]]


class Trial(NamedTuple):
    """A step that has been solved, and awaits the controller's decision."""

    number: Array  # Of the steps before it.
    is_running: Array  # False for a run that has ended, while others of its batch go on.
    span: Span
    system: StageSystem
    changes: Changes
    verdict: Verdict
    # What the step started from: the state, and the earlier steps that a kernel integrates over.
    state: State
    spans: Span
    archive: Remembered


class Decision(NamedTuple):
    accepted: Array
    finished: Array
    verdict: Verdict  # A failure here ends the run.
    controller_state: PyTree
    # Whether to discard all steps and start again. None if this controller never does.
    restarts: Array | None = None


class Controller(Protocol):
    """It is a pytree. What it remembers from step to step is in a state of its own."""

    @property
    def capacity(self) -> int:
        """The most steps that the run may take."""

    def start(self) -> PyTree: ...

    def propose(self, state: PyTree, number: Array) -> Span: ...

    def judge(self, state: PyTree, trial: Trial) -> Decision: ...

    def differentiable(self, taken: Span) -> Span:
        """The steps that were taken, with whatever derivatives they have."""

    def for_derivatives(self, discretise: Discretise, inputs: PyTree, moving: PyTree) -> Self:
        """The controller for a run that is differentiated in the `moving` leaves of `inputs`."""


class StepSelection(Protocol):
    """It is a pytree. Its first five members are those of a `Stepper`."""

    @property
    def t_end(self) -> ArrayLeaf: ...

    @property
    def breaks(self) -> PyTree: ...

    def timeline(self, highest_order: float) -> Timeline: ...

    def refined(self, factor: int) -> Self: ...

    def after_failure(self, status: int) -> Self | None: ...

    def prepare(
        self,
        model: Model,
        assemblies: tuple[Assembly, ...],
        solver: LinearSolver,
        save_at: Array | None,
        step_bytes: int,
        inspector: Inspector,
    ) -> tuple[Dynamics, Controller]:
        """`step_bytes` is the memory that the run must keep of each step."""


def dynamics_of(
    assemblies: tuple[Assembly, ...],
    rates: Rates,
    edges: Array,
    solver: LinearSolver,
    newton_tolerance: Array,
    newton_iterations: int,
) -> Dynamics:
    return Dynamics(
        assemblies=assemblies,
        derivatives=tuple(Derivatives.build(assembly, rates) for assembly in assemblies),
        rates=rates,
        edges=edges,
        solver=solver,
        newton_tolerance=lax.stop_gradient(newton_tolerance),
        newton_iterations=newton_iterations,
    )


def highest_order(assemblies: Sequence[Assembly]) -> Array:
    return jnp.stack([order.max() for assembly in assemblies for order in assembly.orders]).max()
