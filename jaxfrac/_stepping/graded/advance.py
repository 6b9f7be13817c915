"""Advancing the solution through one block of steps.

The unknowns are the changes z_n = u^{n + sigma} - u_0 from the block's start. Each convolution is
affine in them, `factor * (W z + known)` with W lower triangular, so the block's equations are

    sum over terms of factor W z + L z - F(u_0 + z) = f - L u_0 - sum over terms of factor known.

This module forms the right-hand side for all steps at once, has `block_system` solve for z, and
adds the block to the history. `c` always holds a space's coefficients of u or of z.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfrac._core.internals import unvmap_any
from jaxfrac._core.numerics import dot, leading, real, trailing, zero_unless
from jaxfrac._core.status import Inspector, Status, Verdict, finite
from jaxfrac._space.interface import Data, Operator, Snapshot
from jaxfrac._space.linear.solve import LinearSolver
from jaxfrac._stepping.assembly import Assembly

from .block_system import BlockSystem, solve_block
from .blocks import Block, StepTable
from .convolution.history import History, Slots, SplitSum
from .convolution.interface import Convolution
from .coupling import Integral, StepCoupling, merged, u_or_laplacian
from .newton import Nonlinearity


class BlockState(eqx.Module):
    """Everything at a block's start. The fields have a leading axis of length one."""

    c: Array
    data: Data
    increment: Array | None  # Of u over the last step; None if no term needs it.
    guess: Array | None  # The unknowns at the last target, less `c`; None if the problem is linear.
    integrals: tuple[Array | None, ...]  # At the last step, of each term that interpolates.
    history: History | None  # None if the whole run is one block.
    verdict: Verdict


class WallMotion(NamedTuple):
    """The walls' data through a block. All but `at_nodes` have been through `Basis.lift`."""

    at_nodes: Data
    start: Data
    # Their changes from the start.
    to_nodes: Data
    to_targets: Data


def advance(
    assembly: Assembly,
    terms: tuple[Convolution, ...],
    solver: LinearSolver,
    state: BlockState,
    steps: StepTable,
    slots: Slots | None,
) -> tuple[BlockState, Snapshot]:
    """The state after the block, and a snapshot at the end of each of its steps."""
    block, inspector = Block.of(steps), Inspector(state.verdict)
    walls = _wall_motion(assembly, state.data, steps, inspector)
    operator = assembly.operator_at(steps.target, state.c, state.data, inspector)
    source = assembly.source(steps.target, inspector)
    recalled, history = _recall(terms, block, state.history)
    integrals = [
        _integral(term, part, operator, state, walls, steps, inspector)
        for term, part in zip(terms, recalled, strict=True)
    ]
    at_targets = [
        integral if before is None else integral.at_targets(steps, before)
        for integral, before in zip(integrals, state.integrals, strict=True)
    ]
    # Idle steps, and all steps after a failure, change nothing.
    active = jnp.where(inspector.verdict.ok, steps.active, 0)
    system = _system(assembly, operator, solver, source, at_targets, state, walls, steps, active)
    c = _solve(system, assembly.can_grow, steps, inspector)

    changes = dot(block.to_nodes, c)

    def operand(on_laplacian: bool) -> tuple[Array, Array]:
        """u or its Laplacian at the block's start, and its change at each node."""
        start = u_or_laplacian(operator, state.c, walls.start, on_laplacian)
        return start[0], u_or_laplacian(operator, changes, walls.to_nodes, on_laplacian)

    operands = {
        kind: operand(kind) for kind in sorted({False, *(term.on_laplacian for term in terms)})
    }
    if history and slots:
        rows = [term.rows(*operands[term.on_laplacian]) for term in terms]
        # Making the slots depend on the solve orders the write after all reads of the history, so
        # XLA updates it in place. They change only after a failure.
        ordered = zero_unless(unvmap_any(inspector.verdict.ok), slots)
        history = history.record(terms, block, rows, ordered)
    first, rise = operands[False]
    end = BlockState(
        state.c + changes[-1:],
        _rows(walls.at_nodes, slice(-1, None)),
        None if state.increment is None else rise[-1:] - rise[-2:-1],
        None if state.guess is None else lax.stop_gradient(c[-1:] - changes[-1:]),
        tuple(
            None if before is None else integral.at_last_step(operator, c)
            for integral, before in zip(integrals, state.integrals, strict=True)
        ),
        history,
        inspector.verdict,
    )
    data = _rows(walls.at_nodes, slice(1, None))
    return end, assembly.grid.snapshot(first[None] + rise[1:], data, steps.end)


def _wall_motion(
    assembly: Assembly, start: Data, steps: StepTable, inspector: Inspector
) -> WallMotion:
    basis = assembly.grid.basis
    active, behind = (trailing(part, len(basis.shape)) for part in (steps.active, 1 - steps.sigma))
    at_nodes = jax.tree.map(
        lambda first, new: jnp.concatenate([first, jnp.where(active > 0, new, first)]),
        start,
        assembly.grid.boundary_data(steps.end, inspector),
    )
    lifted = basis.lift(at_nodes)
    first = _rows(lifted, slice(1))
    to_nodes = jax.tree.map(jnp.subtract, lifted, first)
    # Boundary data reach the targets by the rule that u follows.
    to_targets = jax.tree.map(lambda at: at[1:] + behind * (at[:-1] - at[1:]), to_nodes)
    return WallMotion(at_nodes, first, to_nodes, to_targets)


def _recall(
    terms: Sequence[Convolution], block: Block, history: History | None
) -> tuple[list[SplitSum], History | None]:
    if history:
        return history.recall(terms, block)
    own = [term.apply(type(term).local, term.collocated(block)) for term in terms]
    return [SplitSum(local, real(0)) for local in own], None


def _integral(
    term: Convolution,
    recalled: SplitSum,
    operator: Operator,
    state: BlockState,
    walls: WallMotion,
    steps: StepTable,
    inspector: Inspector,
) -> Integral:
    """A term through the block, split into what the unknowns add and what is known."""
    (local, known), basis = recalled, operator.basis
    shape = (len(steps.size), *basis.shape)
    if term.may_be_nan and local.start is not None:
        admit = functools.partial(inspector.admit, finite(Status.KERNEL), times=steps.target)
        local = local._replace(start=admit(local.start))
        known = admit(known) if state.history else known
    coupling = StepCoupling(term.factor, local.matrix, term.on_laplacian)
    if local.start is not None:
        weights = trailing(local.start, len(shape) - local.start.ndim)
        known += weights * u_or_laplacian(operator, state.c, walls.start, term.on_laplacian)
    if local.carried is not None and state.increment is not None:
        known += trailing(local.carried, len(basis.shape)) * state.increment
    if jax.tree.leaves(walls) and (term.on_laplacian or basis.values_use_walls):
        rest = jnp.zeros(shape, state.c.dtype)
        known += coupling.mix(u_or_laplacian(operator, rest, walls.to_targets, term.on_laplacian))
    return Integral(coupling, known)


def _system(
    assembly: Assembly,
    operator: Operator,
    solver: LinearSolver,
    source: Array | int,
    integrals: Sequence[Integral],
    state: BlockState,
    walls: WallMotion,
    steps: StepTable,
    active: Array,
) -> BlockSystem:
    basis, c = operator.basis, state.c
    shape = (len(steps.size), *basis.shape)
    # With the unknowns at zero, only the boundary data move within the block.
    c = (
        jnp.broadcast_to(c, shape)
        if jax.tree.leaves(walls) or not assembly.has_fixed_operator
        else c
    )
    frozen = basis.extend(c, jax.tree.map(jnp.add, walls.start, walls.to_targets))
    rhs = source - operator.act(frozen)
    for coupling, known in integrals:
        rhs -= leading(coupling.factor, len(shape)) * known
    rhs = jnp.where(trailing(active, len(basis.shape)) > 0, jnp.broadcast_to(rhs, shape), 0)
    nonlinearity = None
    if assembly.nonlinear and state.guess is not None:
        base = jnp.broadcast_to(basis.values(frozen), shape)
        nonlinearity = Nonlinearity(
            assembly.nonlinear, base, steps.target, active, assembly.medium, state.guess[0]
        )
    couplings = merged([integral.coupling for integral in integrals])
    return BlockSystem(operator, couplings, nonlinearity, rhs, solver)


def _solve(system: BlockSystem, can_grow: bool, steps: StepTable, inspector: Inspector) -> Array:
    c, status = solve_block(system)
    inspector.require(status == 0, status, steps.end)
    if can_grow:
        stable = lax.stop_gradient(system).is_stable(lax.stop_gradient(c))
        inspector.require(stable[None], Status.UNSTABLE, steps.end[-1:])
    return c


def _rows(data: Data, which: slice) -> Data:
    return jax.tree.map(lambda leaf: leaf[which], data)
