"""A finished run as a function of its inputs, with the steps held fixed, forwards and in reverse.

Both loops are as long as the run was. They are traced only when a derivative is taken.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfrac._core.internals import unvmap_max
from jaxfrac._core.numerics import zero_unless
from jaxfrac._core.status import Inspector

from .newton import as_solution, solve_stages
from .output import Buffers, Output
from .schedule import Span
from .stages import Changes
from .step import Dynamics, Remembered, State, row, with_row

# Reverse mode keeps at most this many states on its tape, and as many checkpoints.
_TAPE_LENGTH, _TAPE_BYTES = 16, 2**28


class Course(eqx.Module):
    dynamics: Dynamics
    first: State
    spans: Span
    output: Output
    count: Array  # Zero if the run failed.
    solved: Changes  # Of the first steps, and a spare row.

    @property
    def capacity(self) -> int:
        return len(self.spans.start) - 1

    def span(self, index: Array) -> Span:
        """In a batch, a run that has ended repeats its last step, to no effect."""
        return self.spans.at(jnp.clip(index, 0, jnp.maximum(self.count - 1, 0)))

    def memory(self, index: Array, archive: Remembered) -> Remembered:
        if not self.dynamics.has_kernels:
            return archive
        memory = self.dynamics.memory(
            self.span(index), self.spans, archive, jnp.minimum(index, self.count - 1)
        )
        return zero_unless(index < self.count, memory)

    def step(
        self, index: Array, state: State, memory: Remembered, changes: Changes | None = None
    ) -> tuple[tuple[State, Remembered, Buffers], Changes]:
        dynamics, span = self.dynamics, self.span(index)
        system = dynamics.system(state, span, memory, Inspector())
        if changes is None:
            solved, fixed = lax.stop_gradient((self.solved, system))
            kept = len(solved[0]) - 1
            changes = row(solved, index)
            if kept < self.capacity:
                changes = lax.cond(index < kept, lambda: changes, lambda: solve_stages(fixed)[0])
            changes = zero_unless(index < self.count, changes)
        end, remembered, snapshots = dynamics.complete(
            state, span, system, as_solution(system, changes)
        )
        return (end, remembered, self.output.piece(dynamics.edges, span, snapshots)), changes


def forward(course: Course) -> Buffers:
    def advance(index: Array, carry: Any) -> Any:
        state, archive, buffers = carry
        (state, remembered, piece), _ = course.step(index, state, course.memory(index, archive))
        buffers = course.output.store(buffers, index, jnp.zeros(()), piece, index < course.count)
        return state, with_row(archive, index, remembered), buffers

    with jax.numpy_dtype_promotion("standard"):
        buffers = course.output.blank(tuple(m.snapshot for m in course.first), course.capacity)
        start = course.first, course.dynamics.blank_archive(course.capacity + 1), buffers
        return lax.fori_loop(jnp.int32(0), unvmap_max(course.count), advance, start)[2]


class _Recording(NamedTuple):
    checkpoints: State
    archive: Remembered
    tape: tuple[State, Remembered, Changes]


class _Adjoint(NamedTuple):
    inputs: Any
    state: State
    archive: Remembered


def backward(course: Course, weights: Buffers, wanted: Any) -> Any:
    """The gradient of `weights . forward(course)` in the leaves that are `wanted`."""
    with jax.numpy_dtype_promotion("standard"):
        adjoint = _sweep(course, weights, wanted)
    first = jax.tree.map(
        lambda is_wanted, leaf: leaf if is_wanted else None, wanted.first, adjoint.state
    )
    gradient = eqx.tree_at(lambda c: c.first, adjoint.inputs, first)
    # A failed run has a gradient of zero if its weights are, and else of NaN.
    failed = 0 * sum(leaf.sum() for leaf in jax.tree.leaves(weights))
    return jax.tree.map(lambda leaf: jnp.where(course.count > 0, leaf, failed), gradient)


def _sweep(course: Course, weights: Buffers, wanted: Any) -> _Adjoint:
    """Tape the last few steps from a checkpoint, go back through them, and repeat."""
    dynamics, total = course.dynamics, unvmap_max(course.count)
    size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(course.first))
    length = min(max(_TAPE_BYTES // size, 3), _TAPE_LENGTH, course.capacity)
    slots = min(length, math.ceil(course.capacity / length))
    stride = length * (1 + (total - 1) // (length * slots))
    inputs, fixed = eqx.partition(course, wanted)

    def record(index: Array, carry: tuple[State, _Recording]) -> tuple[State, _Recording]:
        state, (checkpoints, archive, tape) = carry
        memory = course.memory(index, archive)
        (end, remembered, _), changes = course.step(index, state, memory)
        tape = with_row(tape, index % length, (state, memory, changes))
        return end, _Recording(checkpoints, with_row(archive, index, remembered), tape)

    def record_chunk(chunk: Array, carry: tuple[State, _Recording], end: Array) -> Any:
        (state, recording), start = carry, chunk * length
        slot = jnp.where(start % stride == 0, start // stride, slots)
        recording = recording._replace(checkpoints=with_row(recording.checkpoints, slot, state))
        return lax.fori_loop(start, jnp.minimum(start + length, end), record, (state, recording))

    def pull(index: Array, adjoint: _Adjoint, recording: _Recording) -> _Adjoint:
        state, memory, changes = row(recording.tape, index % length)
        pullback = jax.vjp(
            lambda inputs, *rest: eqx.combine(inputs, fixed).step(index, *rest, changes)[0],
            *(inputs, state, memory),
        )[1]
        on_piece = course.output.fetch(weights, index, index < course.count)
        on_inputs, on_state, on_memory = pullback(
            (adjoint.state, row(adjoint.archive, index), on_piece)
        )

        def pull_memory(earlier: Array, adjoint: _Adjoint) -> _Adjoint:
            def part(inputs: Any, remembered: Remembered) -> Remembered:
                own = eqx.combine(inputs, fixed)
                return own.dynamics.memory_of(own.span(index), own.span(earlier), remembered)

            on_inputs, on_row = jax.vjp(part, inputs, row(recording.archive, earlier))[1](on_memory)
            archive = with_row(
                adjoint.archive, earlier, _add(row(adjoint.archive, earlier), on_row)
            )
            return _Adjoint(_add(adjoint.inputs, on_inputs), adjoint.state, archive)

        adjoint = _Adjoint(_add(adjoint.inputs, on_inputs), on_state, adjoint.archive)
        return (
            lax.fori_loop(jnp.int32(0), index, pull_memory, adjoint)
            if dynamics.has_kernels
            else adjoint
        )

    def go_back(carry: tuple[Array, _Recording, _Adjoint]) -> tuple[Array, _Recording, _Adjoint]:
        end, recording, adjoint = carry
        last = (end - 1) // length
        slot = jnp.where(end == total, 0, last * length // stride)
        recording = lax.fori_loop(
            slot * stride // length,
            last + 1,
            lambda chunk, carry: record_chunk(chunk, carry, end),
            (row(recording.checkpoints, slot), recording),
        )[1]
        adjoint = lax.fori_loop(
            jnp.int32(0),
            end - last * length,
            lambda k, own: pull(end - 1 - k, own, recording),
            adjoint,
        )
        return last * length, recording, adjoint

    def stacked(count: int) -> State:
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), course.first)

    archive = dynamics.blank_archive(course.capacity + 1)
    tape = stacked(length), dynamics.blank_archive(length), dynamics.blank_stages(length)
    adjoint = _Adjoint(*jax.tree.map(jnp.zeros_like, (inputs, course.first, archive)))
    start = total, _Recording(stacked(slots + 1), archive, tape), adjoint
    return lax.while_loop(lambda carry: carry[0] > 0, go_back, start)[2]


def _add(one: Any, other: Any) -> Any:
    return jax.tree.map(jnp.add, one, other)
