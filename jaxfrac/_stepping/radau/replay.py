"""A finished run as a function of its inputs, with the steps held fixed, forwards and in reverse.

Step n maps a state to the next, y_{n+1} = F_n(y_n, p), and saves rows r_n = G_n(y_n, p). `forward`
repeats that, for JAX to differentiate. `backward` runs the discrete adjoint from the last step,

    (a_n, dp_n) = (dF_n)' a_{n+1} + (dG_n)' w_n,

where w_n weighs the rows, and the gradient is the sum of the dp_n. It needs the states in reverse
order, so it recomputes a few at a time from checkpoints. Both loops are as long as the run was, and
are traced only when a derivative is taken.
"""

import dataclasses
import math
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfrac._core.aliases import PyTree
from jaxfrac._core.internals import unvmap_max
from jaxfrac._core.numerics import zero_unless
from jaxfrac._core.status import Inspector

from .newton import as_solution, solve_stages
from .saving import Rows, Saving, Step, fetch, for_each_row, store
from .schedule import Span
from .stages import Changes
from .step import Dynamics, Remembered, State, row, with_row
from .watched import choose

Tree = TypeVar("Tree")

# Reverse mode keeps at most this many states on its tape, and as many checkpoints.
_TAPE_LENGTH, _TAPE_BYTES = 16, 2**28


class FinishedRun(eqx.Module):
    dynamics: Dynamics
    first: State
    spans: Span
    follows: Array  # The time that each step follows. Infinite beyond the last.
    saving: Saving
    count: Array  # Zero if the run failed.
    solved: Changes  # Of the first steps, and a spare row.

    @property
    def capacity(self) -> int:
        return len(self.spans.start) - 1

    def span(self, index: Array) -> Span:
        """In a batch, a run that has ended repeats its last step, to no effect."""
        return self.spans.at(jnp.clip(index, 0, jnp.maximum(self.count - 1, 0)))

    def rows(self, index: Array) -> Rows:
        return self.saving.rows(index, self.follows[index], self.follows[index + 1])

    def memory(self, index: Array, archive: Remembered) -> Remembered:
        if not self.dynamics.has_kernels:
            return archive
        memory = self.dynamics.memory(
            self.span(index), self.spans, archive, jnp.minimum(index, self.count - 1)
        )
        return zero_unless(index < self.count, memory)

    def step(
        self, index: Array, state: State, memory: Remembered, changes: Changes | None = None
    ) -> tuple[tuple[State, Remembered, Step], Changes]:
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
        return (end, remembered, Step(dynamics.edges, span, snapshots)), changes


def forward(run: FinishedRun) -> tuple[State, PyTree]:
    """The last state, and what was saved."""

    def advance(
        index: Array, carry: tuple[State, Remembered, PyTree]
    ) -> tuple[State, Remembered, PyTree]:
        (state, archive, saved), is_taken = carry, index < run.count
        (end, remembered, step), _ = run.step(index, state, run.memory(index, archive))
        saved = store(run.saving, saved, run.rows(index), is_taken, step)
        return choose(is_taken, end, state), with_row(archive, index, remembered), saved

    with jax.numpy_dtype_promotion("standard"):
        archive = run.dynamics.blank_archive(run.capacity + 1)
        start = run.first, archive, run.saving.blank(run.first, run.capacity)
        state, _, saved = lax.fori_loop(jnp.int32(0), unvmap_max(run.count), advance, start)
    return state, saved


class _Tape(NamedTuple):
    checkpoints: State
    archive: Remembered
    recent: tuple[State, Remembered, Changes]  # What each of the last few steps needs.


class _Adjoint(NamedTuple):
    inputs: FinishedRun  # None in place of each leaf that is not wanted.
    state: State
    archive: Remembered


def backward(run: FinishedRun, weights: tuple[State, PyTree], wanted: PyTree) -> FinishedRun:
    """The gradient of `weights . forward(run)` in the leaves that are `wanted`."""
    with jax.numpy_dtype_promotion("standard"):
        adjoint = _sweep(run, weights, wanted)
    first = jax.tree.map(
        lambda is_wanted, leaf: leaf if is_wanted else None, wanted.first, adjoint.state
    )
    gradient = eqx.tree_at(lambda c: c.first, adjoint.inputs, first)
    # A failed run has a gradient of zero if its weights are, and else of NaN.
    failed = 0 * sum(leaf.sum() for leaf in jax.tree.leaves(weights))
    return jax.tree.map(lambda leaf: jnp.where(run.count > 0, leaf, failed), gradient)


def _sweep(run: FinishedRun, weights: tuple[State, PyTree], wanted: PyTree) -> _Adjoint:
    """Tape the last few steps from a checkpoint, go back through them, and repeat."""
    dynamics, total = run.dynamics, unvmap_max(run.count)
    size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(run.first))
    length = min(max(_TAPE_BYTES // size, 3), _TAPE_LENGTH, run.capacity)
    slots = min(length, math.ceil(run.capacity / length))
    stride = length * (1 + (total - 1) // (length * slots))
    inputs, fixed = eqx.partition(run, wanted)

    def record(index: Array, carry: tuple[State, _Tape]) -> tuple[State, _Tape]:
        state, (checkpoints, archive, tape) = carry
        memory = run.memory(index, archive)
        (end, remembered, _), changes = run.step(index, state, memory)
        tape = with_row(tape, index % length, (state, memory, changes))
        return end, _Tape(checkpoints, with_row(archive, index, remembered), tape)

    def record_chunk(chunk: Array, carry: tuple[State, _Tape], end: Array) -> tuple[State, _Tape]:
        (state, recording), start = carry, chunk * length
        slot = jnp.where(start % stride == 0, start // stride, slots)
        recording = recording._replace(checkpoints=with_row(recording.checkpoints, slot, state))
        return lax.fori_loop(start, jnp.minimum(start + length, end), record, (state, recording))

    def pull_rows(index: Array, step: Step, on_saving: Saving) -> tuple[Saving, Step]:
        """The weights on the step's rows, as weights on the step and on the saved times."""
        reals, rest = eqx.partition(step, eqx.is_inexact_array)

        def visit(address: Array, is_own: Array, total: tuple[Saving, Step]) -> tuple[Saving, Step]:
            def value(saving: Saving, reals: Step) -> PyTree:
                return eqx.combine(saving, fixed.saving).value(address, eqx.combine(reals, rest))

            pullback = jax.vjp(value, inputs.saving, reals)[1]
            return _add(total, pullback(fetch(weights[1], address, is_own)))

        start = on_saving, jax.tree.map(jnp.zeros_like, reals)
        rows, is_taken = run.rows(index), index < run.count
        on_saving, on_reals = for_each_row(run.saving, rows, is_taken, visit, start)
        none = jax.tree.map(lambda leaf: np.zeros(leaf.shape, jax.dtypes.float0), rest)
        return on_saving, eqx.combine(on_reals, none)

    def pull(index: Array, adjoint: _Adjoint, recording: _Tape) -> _Adjoint:
        state, memory, changes = row(recording.recent, index % length)
        (_, _, step), pullback = jax.vjp(
            lambda inputs, *rest: eqx.combine(inputs, fixed).step(index, *rest, changes)[0],
            *(inputs, state, memory),
        )
        on_saving, on_step = pull_rows(index, step, adjoint.inputs.saving)
        on_end = choose(index == run.count - 1, weights[0], adjoint.state)
        on_inputs, on_state, on_memory = pullback((on_end, row(adjoint.archive, index), on_step))

        def pull_memory(earlier: Array, adjoint: _Adjoint) -> _Adjoint:
            def part(inputs: FinishedRun, remembered: Remembered) -> Remembered:
                own = eqx.combine(inputs, fixed)
                return own.dynamics.memory_of(own.span(index), own.span(earlier), remembered)

            on_inputs, on_row = jax.vjp(part, inputs, row(recording.archive, earlier))[1](on_memory)
            archive = with_row(
                adjoint.archive, earlier, _add(row(adjoint.archive, earlier), on_row)
            )
            return _Adjoint(_add(adjoint.inputs, on_inputs), adjoint.state, archive)

        total = dataclasses.replace(_add(adjoint.inputs, on_inputs), saving=on_saving)
        adjoint = _Adjoint(total, on_state, adjoint.archive)
        return (
            lax.fori_loop(jnp.int32(0), index, pull_memory, adjoint)
            if dynamics.has_kernels
            else adjoint
        )

    def go_back(carry: tuple[Array, _Tape, _Adjoint]) -> tuple[Array, _Tape, _Adjoint]:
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
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), run.first)

    archive = dynamics.blank_archive(run.capacity + 1)
    tape = stacked(length), dynamics.blank_archive(length), dynamics.blank_stages(length)
    adjoint = _Adjoint(*jax.tree.map(jnp.zeros_like, (inputs, run.first, archive)))
    start = total, _Tape(stacked(slots + 1), archive, tape), adjoint
    return lax.while_loop(lambda carry: carry[0] > 0, go_back, start)[2]


def _add(one: Tree, other: Tree) -> Tree:
    return jax.tree.map(jnp.add, one, other)
