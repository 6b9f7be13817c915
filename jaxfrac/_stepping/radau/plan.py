"""How the steps of a run are to be found: from a mesh, or from a tolerance."""

from typing import Any, NamedTuple, Protocol, Self

from jax import Array

from jaxfrac._core.status import Inspector
from jaxfrac._model.equation import Model
from jaxfrac._stepping.interface import Timeline

from .loop import Control
from .rates import Needs
from .step import Dynamics


class Frame(NamedTuple):
    """What the equations of a step need to know of the plan."""

    edges: Array  # Of the segments.
    rates: Needs
    accuracy: Array  # Of the stages' solves.
    patience: int
    details: Any  # The plan's own.


class Plan(Protocol):
    """It is a pytree."""

    @property
    def t_end(self) -> Any: ...

    @property
    def breaks(self) -> Any: ...

    def timeline(self, highest_order: float) -> Timeline: ...

    def refined(self, factor: int) -> Self: ...

    def after_failure(self, status: int) -> Self | None: ...

    def frame(self, highest_order: Array, save_at: Array | None, inspector: Inspector) -> Frame: ...

    def control(
        self, model: Model, frame: Frame, dynamics: Dynamics, row_bytes: int, inspector: Inspector
    ) -> Control:
        """`row_bytes` is what the run must keep of each step."""
