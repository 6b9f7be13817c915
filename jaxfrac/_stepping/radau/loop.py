"""The loop over steps: solve a step, let the controller judge it, and keep it or try again."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfrac._core.aliases import PyTree
from jaxfrac._core.internals import unvmap_any, unvmap_max
from jaxfrac._core.numerics import real, zero_unless
from jaxfrac._core.status import Inspector, Status, Verdict
from jaxfrac._stepping.progress import report

from .newton import solve_stages
from .saving import Saving, Step, store
from .schedule import Span
from .selection import Controller, Trial
from .stages import Changes
from .step import Dynamics, Remembered, State, with_row
from .watched import choose

# The stages of at most this many steps are kept, to spare derivatives their solves.
_KEPT_STEPS, _KEPT_BYTES = 128, 2**27


class LoopState(NamedTuple):
    """Arrays over the steps have one row to spare, for steps that are not kept."""

    taken: Array
    is_running: Array
    verdict: Verdict
    controller_state: PyTree
    state: State
    spans: Span
    solved: Changes  # The stages of the first steps.
    archive: Remembered  # What the memory kernels act on, at the stages of every step.
    saved: PyTree


def run(
    dynamics: Dynamics,
    controller: Controller,
    saving: Saving,
    first: State,
    verdict: Verdict,
    progress: bool,
) -> LoopState:
    """From the state `first` to the end. It is not differentiable; `replay` is."""
    edges, capacity = dynamics.edges, controller.capacity
    size = sum(a.start.c.size for a in dynamics.assemblies) * 6 * edges.dtype.itemsize
    kept = min(capacity, _KEPT_STEPS, _KEPT_BYTES // size)

    def attempt(loop: LoopState) -> LoopState:
        index, inspector = loop.taken, Inspector()
        span = controller.propose(loop.controller_state, index)
        memory = dynamics.memory(span, loop.spans, loop.archive, index)
        system = dynamics.system(loop.state, span, memory, inspector)
        changes, status = solve_stages(system)
        system.views(changes, inspector)
        when = span.end(edges)[None]
        inspector.require(status[None] == 0, status, when)
        finite = jnp.stack([jnp.isfinite(change).all() for change in changes])
        inspector.require(finite[None], Status.BLOW_UP, when)
        trial = Trial(
            number=index,
            is_running=loop.is_running,
            span=span,
            system=system,
            changes=changes,
            verdict=inspector.verdict,
            state=loop.state,
            spans=loop.spans,
            archive=loop.archive,
        )
        decision = controller.judge(loop.controller_state, trial)
        state, remembered, snapshots = dynamics.complete(loop.state, span, system, changes)
        accepted = decision.accepted & decision.verdict.ok & loop.is_running
        taken, state = index + accepted, choose(accepted, state, loop.state)
        if decision.restarts is not None:
            taken, state = choose(decision.restarts, (0 * taken, first), (taken, state))
        if progress:
            done = 100 * (real(span.segment) + span.start) / (len(edges) - 1)
            report(jnp.minimum(unvmap_max(done.astype(jnp.int32)), 99), 100, "%")
        rows = saving.rows(index, span.follows(edges), span.reaches(edges))
        return LoopState(
            taken=taken,
            is_running=loop.is_running & decision.verdict.ok & ~decision.finished,
            verdict=choose(loop.is_running, decision.verdict, loop.verdict),
            controller_state=decision.controller_state,
            state=state,
            spans=with_row(loop.spans, index, span),
            solved=with_row(loop.solved, jnp.minimum(index, kept), changes),
            archive=with_row(loop.archive, index, zero_unless(accepted, remembered)),
            saved=store(saving, loop.saved, rows, accepted, Step(edges, span, snapshots)),
        )

    controller_state, zero = controller.start(), jnp.int32(0)
    opening = controller.propose(controller_state, zero)
    start = LoopState(
        taken=zero,
        is_running=verdict.ok,
        verdict=verdict,
        controller_state=controller_state,
        state=first,
        spans=jax.tree.map(lambda part: jnp.full(capacity + 1, part), opening),
        solved=dynamics.blank_stages(kept + 1),
        archive=dynamics.blank_archive(capacity + 1),
        saved=saving.blank(first, capacity),
    )
    # One test for a whole batch, or every buffer would be copied at every step.
    end = lax.while_loop(lambda loop: unvmap_any(loop.is_running), attempt, start)
    if progress:
        report(100 + 0 * unvmap_max(end.taken), 100, "%")
    return end
