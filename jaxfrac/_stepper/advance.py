"""Advancing the solution through one block of steps."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._numerics import dot, leading, trailing
from .._space.grid import Data
from .._space.solvers import LinearSolver
from .._status import Inspector, Status, Verdict, finite
from .._time.history import History, Slots
from .._time.steps import Block, Steps
from .._time.volterra import Volterra
from .assembly import Assembly, sample
from .newton import Nonlinearity
from .system import BlockSystem, Coupling, observe, solve_block


class State(eqx.Module):
    """Everything at a block's start. `c` and `data` have a leading axis of length one."""

    c: Array
    data: Data
    history: History | None  # None if the whole run is one block.
    verdict: Verdict


def advance(
    assembly: Assembly, solver: LinearSolver, state: State, steps: Steps, slots: Slots | None
) -> tuple[State, Array, Data]:
    """The state after the block, and u and the boundary data at the end of each of its steps."""
    grid, terms, block = assembly.grid, assembly.terms, Block.of(steps)
    inspector = Inspector(state.verdict)
    data, at_targets = _block_data(assembly, state.data, steps, inspector)
    start_lift, target_lift = grid.lift(state.data), grid.lift(at_targets)
    moved = jax.tree.map(jnp.subtract, target_lift, start_lift)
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
    recalled = state.history.recall(terms, block) if state.history else [0] * len(terms)
    couplings = []
    for term, known in zip(terms, recalled, strict=True):
        local = term.local(block)
        if isinstance(term, Volterra) and term.kernel:
            admit = functools.partial(inspector.admit, finite(Status.KERNEL), times=steps.target)
            local = jax.tree.map(admit, local)
            known = admit(known) if state.history else known
        coupling = Coupling(term.factor, local.matrix, term.on_laplacian)
        couplings.append(coupling)
        if local.start is not None:
            weights = trailing(local.start, len(shape) - local.start.ndim)
            known += weights * observe(grid, start, term.on_laplacian)
        if has_data and (term.on_laplacian or grid.axes[0].spline):
            drift = observe(grid, grid.pad(jnp.zeros(shape, rhs.dtype), moved), term.on_laplacian)
            known += coupling.mix(local.matrix, drift)
        rhs -= leading(term.factor, len(shape)) * known

    # Idle steps, and all steps after a failure, change nothing.
    active = steps.active * inspector.verdict.ok
    rhs = jnp.where(trailing(active, grid.rank) > 0, jnp.broadcast_to(rhs, shape), 0)
    nonlinearity = None
    if assembly.nonlinear:
        base = jnp.broadcast_to(grid.values(frozen), shape)
        nonlinearity = Nonlinearity(assembly.nonlinear, base, steps.target, active)
    system = BlockSystem(assembly.operator, _merged(couplings), nonlinearity, rhs, solver)
    c, status = solve_block(system)
    inspector.require(status == 0, status, steps.end)
    if assembly.can_grow:
        stable = lax.stop_gradient(system).is_stable(lax.stop_gradient(c))
        inspector.require(stable[None], Status.UNSTABLE, steps.end[-1:])

    padded, history = grid.pad(c, moved), state.history
    if history and slots:
        rows = [
            term.rows(
                block,
                observe(grid, start, term.on_laplacian)[0],
                observe(grid, padded, term.on_laplacian),
            )
            for term in terms
        ]
        history = history.record(terms, block, rows, slots)
    values = grid.values(start) + dot(block.to_nodes[1:], grid.values(padded))
    end = State(state.c + dot(block.to_nodes[-1:], c), _last(data), history, inspector.verdict)
    return end, values, data


def _block_data(
    assembly: Assembly, start: Data, steps: Steps, inspector: Inspector
) -> tuple[Data, Data]:
    """Boundary data at the ends of the steps, and at their targets by the rule that u follows."""
    rank = assembly.grid.rank
    active, sigma = trailing(steps.active, rank), trailing(steps.sigma, rank)

    def at_target(first: Array, ends: Array) -> Array:
        return ends + (1 - sigma) * (jnp.concatenate([first, ends[:-1]]) - ends)

    sampled = assembly.boundary_data(steps.end, inspector)
    ends = jax.tree.map(lambda first, new: jnp.where(active > 0, new, first), start, sampled)
    return ends, jax.tree.map(at_target, start, ends)


def _merged(couplings: list[Coupling]) -> tuple[Coupling, ...]:
    """Terms that are uniform in space share one matrix, and so one product in each step."""
    kept, uniform = [], dict[bool, Coupling]()
    for coupling in couplings:
        if coupling.factor.size > 1 or coupling.matrix.ndim > 2:
            kept.append(coupling)
            continue
        kind, matrix = coupling.on_laplacian, coupling.factor.reshape(()) * coupling.matrix
        matrix += uniform[kind].matrix if kind in uniform else 0
        uniform[kind] = Coupling(jnp.ones_like(coupling.factor), matrix, kind)
    return (*uniform.values(), *kept)


def _last(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[-1:], tree)
