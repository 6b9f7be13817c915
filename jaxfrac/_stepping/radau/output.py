"""What a run keeps of its steps: all their polynomials, or the values at a few times."""

from typing import Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxfrac._core.numerics import dot, trailing
from jaxfrac._space.interface import Snapshot
from jaxfrac._stepping.interface import Trajectory
from jaxfrac._stepping.saved import SavedTimes

from .schedule import Polynomials, Span
from .step import row, with_row
from .tableau import tableau

Buffers = tuple[Snapshot, ...]  # For each member.


class Output(Protocol):
    def blank(self, first: Buffers, capacity: int) -> Buffers: ...

    def piece(self, edges: Array, span: Span, snapshots: Buffers) -> Buffers:
        """What one step may add."""

    def store(
        self, buffers: Buffers, index: Array, after: Array, piece: Buffers, is_taken: Array
    ) -> Buffers:
        """`after` is the time that the step follows."""

    def fetch(self, buffers: Buffers, index: Array, is_taken: Array) -> Buffers:
        """The transpose of `store`."""

    def settled(self, starts: Array) -> "Output":
        """Once it is known what time each step follows."""

    def finish(
        self, buffer: Snapshot, edges: Array, spans: Span, count: Array
    ) -> tuple[Array, Snapshot, Trajectory]:
        """For one member: the times and snapshots that users see, and how to read them."""


class EveryStep(eqx.Module):
    def blank(self, first: Buffers, capacity: int) -> Buffers:
        lead = capacity + 1, tableau().stages + 1
        return jax.tree.map(lambda leaf: jnp.zeros(lead + leaf.shape[1:], leaf.dtype), first)

    def piece(self, edges: Array, span: Span, snapshots: Buffers) -> Buffers:
        return snapshots

    def store(
        self, buffers: Buffers, index: Array, after: Array, piece: Buffers, is_taken: Array
    ) -> Buffers:
        return with_row(buffers, index, _where(is_taken, piece))

    def fetch(self, buffers: Buffers, index: Array, is_taken: Array) -> Buffers:
        return _where(is_taken, row(buffers, index))

    def settled(self, starts: Array) -> "EveryStep":
        return self

    def finish(
        self, buffer: Snapshot, edges: Array, spans: Span, count: Array
    ) -> tuple[Array, Snapshot, Trajectory]:
        values = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), buffer)
        trajectory = Polynomials(edges, spans, count, values)
        return *trajectory.nodes(), trajectory


class ChosenTimes(eqx.Module):
    times: Array
    steps: Array | None = None  # The step that holds each time. Until then, later ones overwrite.

    def blank(self, first: Buffers, capacity: int) -> Buffers:
        return jax.tree.map(
            lambda leaf: jnp.zeros(self.times.shape + leaf.shape[1:], leaf.dtype), first
        )

    def piece(self, edges: Array, span: Span, snapshots: Buffers) -> Buffers:
        weights = span.weights(edges, self.times)
        return jax.tree.map(lambda leaf: dot(weights, leaf), snapshots)

    def store(
        self, buffers: Buffers, index: Array, after: Array, piece: Buffers, is_taken: Array
    ) -> Buffers:
        holds = self.times > after if self.steps is None else self.steps == index
        return _where(holds & is_taken, piece, buffers)

    def fetch(self, buffers: Buffers, index: Array, is_taken: Array) -> Buffers:
        return _where((self.steps == index) & is_taken, buffers)

    def settled(self, starts: Array) -> "ChosenTimes":
        return ChosenTimes(self.times, jnp.searchsorted(starts[1:], self.times).astype(jnp.int32))

    def finish(
        self, buffer: Snapshot, edges: Array, spans: Span, count: Array
    ) -> tuple[Array, Snapshot, Trajectory]:
        return self.times, buffer, SavedTimes(self.times)


def _where(rows: Array, new: Buffers, old: Buffers | None = None) -> Buffers:
    old = jax.tree.map(jnp.zeros_like, new) if old is None else old
    return jax.tree.map(lambda a, b: jnp.where(trailing(rows, a.ndim - rows.ndim), a, b), new, old)
