"""Advancing the solution through one block of steps."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import Array, lax

from jaxfrac._core.numerics import dot, leading, real, trailing, zero_unless
from jaxfrac._core.status import Inspector, Status, Verdict, finite
from jaxfrac._space.collocation.basis import Data
from jaxfrac._space.linear.solve import LinearSolver
from jaxfrac._stepping.assembly import Assembly, sample

from .block_system import BlockSystem, solve_block
from .blocks import Block, StepTable
from .convolution.history import History, Recalled, Slots
from .convolution.volterra import Volterra
from .coupling import Coupling, Integral, merged, observe
from .newton import Nonlinearity


class State(eqx.Module):
    """Everything at a block's start. The fields have a leading axis of length one."""

    c: Array
    data: Data
    increment: Array | None  # Of u over the last step; None if no term needs it.
    guess: Array | None  # The unknowns at the last target, less `c`; None if the problem is linear.
    integrals: tuple[Array | None, ...]  # At the last step, of each term that leans on it.
    history: History | None  # None if the whole run is one block.
    verdict: Verdict


def advance(
    assembly: Assembly, solver: LinearSolver, state: State, steps: StepTable, slots: Slots | None
) -> tuple[State, Array, Data]:
    """The state after the block, and u and the boundary data at the end of each of its steps."""
    grid, terms, block = assembly.grid, assembly.terms, Block.of(steps)
    inspector = Inspector(state.verdict)
    data = _block_data(assembly, state.data, steps, inspector)
    lifted = grid.lift(data)
    start_lift = _rows(lifted, slice(1))
    moved_at_nodes = jax.tree.map(jnp.subtract, lifted, start_lift)
    # Boundary data reach the targets by the rule that u follows.
    behind = trailing(1 - steps.sigma, grid.rank)
    moved = jax.tree.map(lambda at: at[1:] + behind * (at[:-1] - at[1:]), moved_at_nodes)
    target_lift = jax.tree.map(jnp.add, start_lift, moved)
    start = grid.pad(state.c, start_lift)
    shape = (len(steps.size), *grid.shape)

    # With the unknowns at zero, only the boundary data move within the block.
    has_data = bool(jax.tree.leaves(data))
    frozen = grid.pad(jnp.broadcast_to(state.c, shape), target_lift) if has_data else start
    rhs = -assembly.operator.on_padded(frozen)
    if assembly.source:
        source = sample(assembly.source, grid, steps.target)
        rhs += inspector.admit(
            finite(Status.SOURCE),
            jnp.broadcast_to(source, shape[:1] + source.shape[1:]),
            steps.target,
        )
    if state.history:
        recalled, history = state.history.recall(terms, block)
    else:
        own = [term.apply(type(term).local, term.collocated(block)) for term in terms]
        recalled = [Recalled(local, real(0)) for local in own]
        history = None
    integrals, couplings = [], []
    for term, (local, known), before in zip(terms, recalled, state.integrals, strict=True):
        if isinstance(term, Volterra) and term.kernel and local.start is not None:
            admit = functools.partial(inspector.admit, finite(Status.KERNEL), times=steps.target)
            local = local._replace(start=admit(local.start))
            known = admit(known) if state.history else known
        coupling = Coupling(term.factor, local.matrix, term.on_laplacian)
        if local.start is not None:
            weights = trailing(local.start, len(shape) - local.start.ndim)
            known += weights * observe(grid, start, term.on_laplacian)
        if local.carried is not None and state.increment is not None:
            known += trailing(local.carried, grid.rank) * state.increment
        if has_data and (term.on_laplacian or grid.axes[0].spline):
            drift = observe(grid, grid.pad(jnp.zeros(shape, rhs.dtype), moved), term.on_laplacian)
            known += coupling.mix(drift)
        integrals.append(Integral(coupling, known))
        if before is not None:
            coupling, known = integrals[-1].at_targets(steps, before)
        couplings.append(coupling)
        rhs -= leading(term.factor, len(shape)) * known

    # Idle steps, and all steps after a failure, change nothing.
    active = jnp.where(inspector.verdict.ok, steps.active, 0)
    rhs = jnp.where(trailing(active, grid.rank) > 0, jnp.broadcast_to(rhs, shape), 0)
    nonlinearity = None
    if assembly.nonlinear and state.guess is not None:
        base = jnp.broadcast_to(grid.values(frozen), shape)
        nonlinearity = Nonlinearity(assembly.nonlinear, base, steps.target, active, state.guess[0])
    system = BlockSystem(assembly.operator, merged(couplings), nonlinearity, rhs, solver)
    c, status = solve_block(system)
    inspector.require(status == 0, status, steps.end)
    if assembly.can_grow:
        stable = lax.stop_gradient(system).is_stable(lax.stop_gradient(c))
        inspector.require(stable[None], Status.UNSTABLE, steps.end[-1:])

    changes = dot(block.to_nodes, c)
    padded = grid.pad(changes, moved_at_nodes)
    if history and slots:
        rows = [
            term.rows(*(observe(grid, part, term.on_laplacian) for part in (start[0], padded)))
            for term in terms
        ]
        # Slots that wait for the solve show XLA that the past has been read, which spares its copy.
        waiting = zero_unless(unvmap_any(inspector.verdict.ok), slots)
        history = history.record(terms, block, rows, waiting)
    values = grid.values(start) + grid.values(padded)[1:]
    increment = None if state.increment is None else grid.values(padded[-1:] - padded[-2:-1])
    guess = None if state.guess is None else lax.stop_gradient(c[-1:] - changes[-1:])
    last = tuple(
        None if before is None else integral.at_last_step(grid, c)
        for integral, before in zip(integrals, state.integrals, strict=True)
    )
    last_data = _rows(data, slice(-1, None))
    end = State(
        state.c + changes[-1:], last_data, increment, guess, last, history, inspector.verdict
    )
    return end, values, _rows(data, slice(1, None))


def _block_data(assembly: Assembly, start: Data, steps: StepTable, inspector: Inspector) -> Data:
    """Boundary data at the block's nodes."""
    active = trailing(steps.active, assembly.grid.rank) > 0
    ends = assembly.boundary_data(steps.end, inspector)
    return jax.tree.map(
        lambda first, new: jnp.concatenate([first, jnp.where(active, new, first)]), start, ends
    )


def _rows(data: Data, which: slice) -> Data:
    return jax.tree.map(lambda leaf: leaf[which], data)
