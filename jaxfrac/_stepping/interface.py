"""What a stepper offers to `solve` and to `Solution`."""

from typing import NamedTuple, Protocol, Self

import numpy as np
from jax import Array

from jaxfrac._core.aliases import ArrayLeaf, PyTree
from jaxfrac._core.status import Verdict
from jaxfrac._model.equation import Model
from jaxfrac._space.interface import Reader, Snapshot, Space, Stencil


class Trajectory(Protocol):
    """How one member's solution is read in time."""

    def rows(self, saved: Snapshot) -> Snapshot:
        """The snapshots that `stencil` points into, given those that users see."""

    def stencil(self, time: Array) -> tuple[Stencil | Array, Array]:
        """For a vector of times, and whether each can be read. A matrix weighs every row."""

    @property
    def is_continuous(self) -> bool:
        """Whether it can be read between the saved times."""


class Run(NamedTuple):
    """The tuples have an entry for each member. After a failure, all snapshots are NaN."""

    times: Array
    u: tuple[Array, ...]
    walls: tuple[PyTree, ...]
    readers: tuple[Reader, ...]
    trajectories: tuple[Trajectory, ...]
    steps: Array  # Without `save_at`, rows beyond this many steps repeat the last.
    verdict: Verdict


class Timeline(NamedTuple):
    """The steps in NumPy, for judging them before a solve. What is traced is NaN."""

    breaks: np.ndarray  # The times at which the data may jump.
    nodes: np.ndarray | None = None  # None if they are chosen during the run.
    degree: int = 1  # Of the polynomial by which a step follows the data.
    # For each step, whether it may change the sign of a stiff mode. None if none does.
    rings: np.ndarray | None = None
    sigma: float | None = None  # Where those steps enforce the equation, if the user chose that.
    is_padded: bool = False  # Whether a run without `save_at` has more rows than nodes.


class Stepper(Protocol):
    """A scheme, with its mesh or its tolerance. It is a pytree."""

    @property
    def t_end(self) -> ArrayLeaf: ...

    def check(self, model: Model) -> None:
        """Refuse what this stepper cannot do, and name one that can."""

    @property
    def breaks(self) -> PyTree:
        """A pytree of the times at which the data may jump, traced as they came."""

    def timeline(self, highest_order: float) -> Timeline: ...

    def march(self, model: Model, space: Space, save_at: Array | None) -> Run: ...

    def refined(self, factor: int) -> Self:
        """With about `factor` times the steps."""

    def after_failure(self, status: int) -> Self | None:
        """A slower stepper that may succeed, if the user left that choice to us."""
