"""What a run saves: an array of rows, each of which is a function of one step.

On a step, u is the polynomial through its start and its stages. `EveryStep` saves those values,
one row for each step. `ChosenTimes` saves the polynomial's value, one row for each time.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfrac._core.aliases import PyTree
from jaxfrac._core.internals import unvmap_max
from jaxfrac._core.numerics import dot, zero_unless
from jaxfrac._space.interface import Snapshot
from jaxfrac._stepping.interface import Trajectory
from jaxfrac._stepping.saved import SavedTimes

from .schedule import Polynomials, Span
from .step import State, row, with_row
from .tableau import tableau

Carry = TypeVar("Carry")


class Step(NamedTuple):
    edges: Array
    span: Span
    snapshots: tuple[Snapshot, ...]  # For each member, at the start and at each stage.


class Rows(NamedTuple):
    """The positions from `first` up to, but not including, `stop`."""

    first: Array
    stop: Array


class Saving(Protocol):
    """It is a pytree. What it saves has an entry for each member."""

    def blank(self, first: State, capacity: int) -> PyTree:
        """Zeros, with room for every row."""

    def rows(self, number: Array, after: Array, until: Array) -> Rows:
        """Those of the step with this number, which holds the times in `(after, until]`."""

    def address(self, position: Array) -> Array:
        """Where the row at this position in time is stored."""

    def value(self, address: Array, step: Step) -> PyTree:
        """One row."""

    def finish(
        self, saved: Snapshot, edges: Array, spans: Span, count: Array
    ) -> tuple[Array, Snapshot, Trajectory]:
        """For one member: the times and snapshots that users see, and how to read them."""


class EveryStep(eqx.Module):
    def blank(self, first: State, capacity: int) -> tuple[Snapshot, ...]:
        return _zeros(first, capacity + 1, tableau().stages + 1)

    def rows(self, number: Array, after: Array, until: Array) -> Rows:
        return Rows(number, number + 1)

    def address(self, position: Array) -> Array:
        return position

    def value(self, address: Array, step: Step) -> tuple[Snapshot, ...]:
        return step.snapshots

    def finish(
        self, saved: Snapshot, edges: Array, spans: Span, count: Array
    ) -> tuple[Array, Snapshot, Trajectory]:
        values = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), saved)
        trajectory = Polynomials(edges, spans, count, values)
        return *trajectory.nodes(), trajectory


class ChosenTimes(eqx.Module):
    times: Array
    order: Array  # The indices that sort them.

    @staticmethod
    def of(times: Array) -> "ChosenTimes":
        return ChosenTimes(times, jnp.argsort(lax.stop_gradient(times)).astype(jnp.int32))

    def blank(self, first: State, capacity: int) -> tuple[Snapshot, ...]:
        return _zeros(first, len(self.times))

    def rows(self, number: Array, after: Array, until: Array) -> Rows:
        return Rows(*(jnp.sum(self.times <= time, dtype=jnp.int32) for time in (after, until)))

    def address(self, position: Array) -> Array:
        return self.order[position]

    def value(self, address: Array, step: Step) -> tuple[Snapshot, ...]:
        weights = step.span.weights(step.edges, self.times[address])
        return jax.tree.map(lambda leaf: dot(weights, leaf), step.snapshots)

    def finish(
        self, saved: Snapshot, edges: Array, spans: Span, count: Array
    ) -> tuple[Array, Snapshot, Trajectory]:
        return self.times, saved, SavedTimes(self.times)


def store(saving: Saving, saved: PyTree, rows: Rows, is_taken: Array, step: Step) -> PyTree:
    """Write the rows of one step, and touch no others."""

    def write(address: Array, is_own: Array, saved: PyTree) -> PyTree:
        new, old = saving.value(address, step), row(saved, address)
        return with_row(
            saved, address, jax.tree.map(lambda a, b: jnp.where(is_own, a, b), new, old)
        )

    return for_each_row(saving, rows, is_taken, write, saved)


def fetch(saved: PyTree, address: Array, is_own: Array) -> PyTree:
    return zero_unless(is_own, row(saved, address))


def for_each_row(
    saving: Saving,
    rows: Rows,
    is_taken: Array,
    visit: Callable[[Array, Array, Carry], Carry],
    carry: Carry,
) -> Carry:
    """A batch loops as often as any member needs, so `visit` is told whether a turn counts."""
    count = jnp.where(is_taken, rows.stop - rows.first, 0).astype(jnp.int32)

    def turn(k: Array, carry: Carry) -> Carry:
        return visit(saving.address(rows.first + k), k < count, carry)

    return lax.fori_loop(jnp.int32(0), unvmap_max(count), turn, carry)


def _zeros(first: State, *lead: int) -> tuple[Snapshot, ...]:
    snapshots = tuple(member.snapshot for member in first)
    return jax.tree.map(lambda leaf: jnp.zeros(lead + leaf.shape[1:], leaf.dtype), snapshots)
