"""The scan over blocks."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfrac._core import status as rules
from jaxfrac._core.containment import ALL_FINITE, unless_failed
from jaxfrac._core.numerics import real
from jaxfrac._core.status import Inspector, Rule, Status, Verdict
from jaxfrac._model.equation import Equation
from jaxfrac._space.collocation.basis import Data, Grid
from jaxfrac._space.haar.space import Space
from jaxfrac._space.linear.solve import LinearSolver
from jaxfrac._stepping.assembly import Assembly
from jaxfrac._stepping.meshes.graded import Graded, Mesh
from jaxfrac._stepping.progress import report

from .advance import State, advance
from .block_system import SOLVED_BLOCK
from .blocks import Scheme, tabulate
from .convolution.caputo import Caputo
from .convolution.history import History
from .convolution.volterra import Volterra
from .output import Output
from .plan import Options, make_plan
from .stabilise import stabilise


class Run(NamedTuple):
    times: Array
    u: Array
    data: Data
    grid: Grid
    mesh: Mesh
    verdict: Verdict


def march(
    equation: Equation, time: Graded, space: Space, sigma: Any, save_at: Any, options: Options
) -> Run:
    inspector = Inspector()
    assembly = Assembly.build(equation, space, inspector)
    grid, mesh = assembly.grid, Mesh.build(time, assembly.orders.max(), inspector)
    off_sigma = any(isinstance(term, Caputo) and term.off_sigma for term in assembly.terms)
    if sigma is not None:
        sigma = inspector.admit(rules.SIGMA, real(sigma))
    elif off_sigma:
        sigma = 1 - assembly.orders.min() / 2  # Below its own sigma, a corrected term is unstable.
    if save_at is not None:
        save_at = inspector.admit(Rule(Status.SAVE_AT, mesh.contains, 0.0), real(save_at))
    output = Output.build(mesh, save_at)
    plan = make_plan(assembly.terms, mesh.counts, grid.shape, output.kept, options)
    scheme = Scheme(sigma, options.quadratic, damped=bool(time.breaks))
    table = tabulate(mesh, plan.partition, scheme, assembly.orders, assembly.capacities)
    interpolated = [options.quadratic and isinstance(term, Volterra) for term in assembly.terms]
    if any(interpolated):
        table = stabilise(table, assembly.terms, assembly.operator.diffusion.min(), grid.stiffness)
    solver = LinearSolver.build(grid, options.dense)

    data = assembly.initial_data(inspector)
    c = grid.coefficients(grid.restrict(assembly.initial)[None], grid.lift(data))
    history = slots = None
    if len(table.size) > 1:
        history, slots = History.start(assembly.terms, table, c[0], plan.partition, plan.fast)

    step = _checkpointed_advance if history else advance

    def body(carry: tuple[State, Any], inputs: Any) -> tuple[tuple[State, Any], Any]:
        (state, buffers), (steps, slots) = carry, inputs
        state, values, data = step(assembly, solver, state, steps, slots)
        if not grid.axes[0].spline:
            values = grid.with_walls(values, data)
        return (state, output.store(buffers, steps, (values, data))), None

    increment, guess = (
        jnp.zeros_like(c) if used else None for used in (off_sigma, equation.nonlinear)
    )
    integrals = tuple(jnp.zeros_like(c) if leans else None for leans in interpolated)
    first = State(c, data, increment, guess, integrals, history, inspector.verdict)
    carry = first, output.start((assembly.initial[None], data))
    (state, buffers), _ = _scan(
        body, carry, (table, slots), plan.group, time.steps if options.progress else None
    )
    inspector = Inspector(state.verdict)
    if state.history:
        inspector.require(state.history.faithful, Status.COMPRESSION)
    u, data = jax.tree.map(
        lambda leaf: unless_failed(inspector.verdict.ok, leaf),
        output.finish(buffers),
    )
    return Run(mesh.times() if save_at is None else save_at, u, data, grid, mesh, inspector.verdict)


# Reverse mode recomputes a block's weights, which is cheap, but not its solves.
_checkpointed_advance = jax.checkpoint(
    advance,
    policy=jax.checkpoint_policies.save_only_these_names(SOLVED_BLOCK, ALL_FINITE),
    prevent_cse=False,
)


def _scan(body: Any, carry: Any, inputs: Any, group: int | None, reported: int | None) -> Any:
    """Scan over blocks. With `group`, reverse mode keeps only every so many and redoes the rest."""

    def reporting(body: Any) -> Any:
        def wrapped(carry: Any, inputs: Any) -> Any:
            result = body(carry, inputs)
            if reported:
                report(inputs[0].node.max(), reported)
            return result

        return wrapped

    if group is None:
        return lax.scan(reporting(body), carry, inputs)
    blocks = len(inputs[0].size)
    order = jnp.arange(blocks + -blocks % group).reshape(-1, group)
    steps, slots = jax.tree.map(lambda leaf: leaf[jnp.minimum(order, blocks - 1)], inputs)
    steps = eqx.tree_at(
        lambda steps: steps.active, steps, steps.active * real(order < blocks)[..., None]
    )
    inner = jax.checkpoint(lambda carry, inputs: lax.scan(body, carry, inputs), prevent_cse=False)
    return lax.scan(reporting(inner), carry, (steps, slots))
