"""What a term tells the steppers: its structure, and its value for a given u."""

import abc
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple, Protocol

import equinox as eqx
from jax import Array

from jaxfrac._core.pytrees import Record


class Structure(NamedTuple):
    """What a stepper may assume of a term. The defaults describe `slope(x) * u + source(x)`."""

    is_linear: bool = True  # Affine in u.
    is_steady: bool = True  # Its slope in u does not depend on t.
    is_autonomous: bool = True  # No part of it does.
    # It reads u at one place only, apart from the transport that a space's operator inverts.
    is_local: bool = True
    has_memory: bool = False  # It reads u at earlier times.
    has_symbol: bool = True  # Its Laplace transform is known in closed form.

    @staticmethod
    def of_sum(parts: Iterable["Structure"]) -> "Structure":
        linear, steady, autonomous, local, memory, symbol = zip(Structure(), *parts, strict=True)
        return Structure(
            all(linear), all(steady), all(autonomous), all(local), any(memory), all(symbol)
        )

    @property
    def is_shift(self) -> bool:
        """Whether the term only adds a steady multiple of u, so that a direct solve can hold it."""
        return self.is_linear and self.is_steady and self.is_local and not self.has_memory


class State(Protocol):
    """The solution at one member's unknowns. Arrays have a leading axis of times."""

    @property
    def u(self) -> Array: ...

    @property
    def members(self) -> Mapping[int, Array]:
        """u of each member of the system, by its position."""

    def pointwise(self, function: Callable[..., Array], *u: Array) -> Array:
        """A function of `(*u, x[, y, z], t)`."""


class Term(Record):
    """A function of the present solution, on the right-hand side of one member's equation.

    Steppers differentiate `rate` for its slopes, which are also its Laplace symbol if it has one.
    """

    name: str = eqx.field(static=True)  # As users know it.

    @property
    @abc.abstractmethod
    def structure(self) -> Structure: ...

    @abc.abstractmethod
    def rate(self, state: State) -> Array:
        """Its value, in an array that broadcasts to `state.u`."""

    def reads(self, member: int, own: int) -> bool:
        """Whether it depends on a member's u, when it acts on the member `own`."""
        return member == own
