"""What a stepper offers to `solve` and to `Solution`."""

from typing import Any, NamedTuple, Protocol, Self

from jax import Array

from jaxfrac._core.status import Verdict
from jaxfrac._model.equation import Model
from jaxfrac._space.interface import Reader, Snapshot, Space, Stencil


class Trajectory(Protocol):
    """How one member's solution is read in time."""

    def rows(self, saved: Snapshot) -> Snapshot:
        """The snapshots that `stencil` points into, given those that users see."""

    def stencil(self, time: Array) -> tuple[Stencil, Array]:
        """For a vector of times, and whether each can be read."""

    @property
    def is_continuous(self) -> bool:
        """Whether it can be read between the saved times."""


class Run(NamedTuple):
    """The tuples have an entry for each member. After a failure, all snapshots are NaN."""

    times: Array
    u: tuple[Array, ...]
    walls: tuple[Any, ...]
    readers: tuple[Reader, ...]
    trajectories: tuple[Trajectory, ...]
    steps: Array  # Without `save_at`, rows beyond this many steps repeat the last.
    verdict: Verdict


class Stepper(Protocol):
    """A scheme, with its mesh or its tolerance. It is a pytree."""

    @property
    def t_end(self) -> Any: ...

    def check(self, model: Model) -> None:
        """Refuse what this stepper cannot do, and name one that can."""

    def march(self, model: Model, space: Space, save_at: Any) -> Run: ...

    def refined(self, factor: int) -> Self:
        """With about `factor` times the steps."""

    def after_failure(self, status: int) -> Self | None:
        """A slower stepper that may succeed, if the user left that choice to us."""
