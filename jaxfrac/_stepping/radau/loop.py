"""The run itself: try a step, let the control judge it, and keep it or not."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfrac._core.internals import unvmap_any, unvmap_max
from jaxfrac._core.numerics import real
from jaxfrac._core.status import Inspector, Status, Verdict
from jaxfrac._stepping.progress import report

from .newton import solve_stages
from .output import Buffers, Output
from .schedule import Span
from .stages import Changes, StageSystem
from .step import Dynamics, Remembered, State, with_row

# The stages of at most this many steps are kept, to spare derivatives their solves.
_KEPT_STEPS, _KEPT_BYTES = 128, 2**27


class Trial(NamedTuple):
    number: Array  # Of the steps before it.
    span: Span
    system: StageSystem
    changes: Changes
    verdict: Verdict


class Decision(NamedTuple):
    accepted: Array
    finished: Array
    verdict: Verdict  # A failure here ends the run.
    memo: Any


class Control(Protocol):
    """It chooses the steps. `memo` is what it remembers between them."""

    @property
    def capacity(self) -> int:
        """The most steps."""

    def start(self) -> Any: ...

    def propose(self, memo: Any, index: Array) -> Span: ...

    def judge(self, memo: Any, trial: Trial) -> Decision: ...

    def differentiable(self, taken: Span) -> Span:
        """The steps that were taken, with whatever derivatives they have."""


class Loop(NamedTuple):
    """Arrays over the steps have one row to spare."""

    taken: Array
    running: Array
    verdict: Verdict
    memo: Any
    state: State
    spans: Span
    solved: Changes
    archive: Remembered
    buffers: Buffers


def run(
    dynamics: Dynamics, control: Control, output: Output, verdict: Verdict, progress: bool
) -> Loop:
    """It is not differentiable; `replay` is."""
    edges, capacity = dynamics.edges, control.capacity
    size = sum(a.start.c.size for a in dynamics.assemblies) * 6 * edges.dtype.itemsize
    kept = min(capacity, _KEPT_STEPS, _KEPT_BYTES // size)

    def attempt(loop: Loop) -> Loop:
        index, inspector = loop.taken, Inspector()
        span = control.propose(loop.memo, index)
        memory = dynamics.memory(span, loop.spans, loop.archive, index)
        system = dynamics.system(loop.state, span, memory, inspector)
        changes, status = solve_stages(system)
        system.views(changes, inspector)
        when = span.end(edges)[None]
        inspector.require(status[None] == 0, status, when)
        finite = jnp.stack([jnp.isfinite(change).all() for change in changes])
        inspector.require(finite[None], Status.BLOW_UP, when)
        decision = control.judge(loop.memo, Trial(index, span, system, changes, inspector.verdict))
        state, remembered, snapshots = dynamics.complete(loop.state, span, system, changes)
        accepted = decision.accepted & decision.verdict.ok & loop.running
        piece = output.piece(edges, span, snapshots)
        if progress:
            done = 100 * (real(span.segment) + span.start) / (len(edges) - 1)
            report(jnp.minimum(unvmap_max(done.astype(jnp.int32)), 99), 100, "%")
        return Loop(
            index + accepted,
            loop.running & decision.verdict.ok & ~decision.finished,
            _where(loop.running, decision.verdict, loop.verdict),
            _where(loop.running & ~decision.finished, decision.memo, loop.memo),
            _where(accepted, state, loop.state),
            with_row(loop.spans, index, span),
            with_row(loop.solved, jnp.minimum(index, kept), changes),
            with_row(
                loop.archive, index, jax.tree.map(lambda v: jnp.where(accepted, v, 0), remembered)
            ),
            output.store(loop.buffers, index, span.follows(edges), piece, accepted),
        )

    state, memo, zero = dynamics.start(), control.start(), jnp.int32(0)
    first = Loop(
        zero,
        verdict.ok,
        verdict,
        memo,
        state,
        jax.tree.map(lambda part: jnp.full(capacity + 1, part), control.propose(memo, zero)),
        dynamics.blank_stages(kept + 1),
        dynamics.blank_archive(capacity + 1),
        output.blank(tuple(member.snapshot for member in state), capacity),
    )
    # One test for a whole batch, or every buffer would be copied at every step.
    last = lax.while_loop(lambda loop: unvmap_any(loop.running), attempt, first)
    if progress:
        report(100 + 0 * unvmap_max(last.taken), 100, "%")
    return last


def _where(condition: Array, new: Any, old: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)
