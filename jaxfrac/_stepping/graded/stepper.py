"""The L1 and L2-1sigma schemes: a scan over blocks of steps.

Step n enforces the equation at its target, the time t_{n + sigma} = t_n + sigma (t_{n+1} - t_n):

    sum_k c_k D^{alpha_k} u + L u^{n + sigma} + Volterra terms = f + F(u^{n + sigma}),

where u^{n + sigma} = (1 - sigma) u^n + sigma u^{n+1}, L is transport and reaction, and D is
Caputo's derivative of an interpolant of u. L1 has sigma = 1 and a piecewise linear interpolant;
L2-1sigma's is quadratic on past steps. Steps go in blocks, so that sums over the past are matrix
products.
"""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfrac._core import status as rules
from jaxfrac._core.aliases import ArrayLeaf, PyTree
from jaxfrac._core.arguments import known
from jaxfrac._core.containment import ALL_FINITE, unless_failed
from jaxfrac._core.numerics import real
from jaxfrac._core.pytrees import Record
from jaxfrac._core.status import Inspector, Status, positive
from jaxfrac._model.equation import Equation, Model
from jaxfrac._model.fields import any_reads
from jaxfrac._model.terms.reaction import Reaction
from jaxfrac._space.interface import Snapshot, Space
from jaxfrac._space.linear.solve import LinearSolver
from jaxfrac._stepping.assembly import Assembly
from jaxfrac._stepping.footprint import check_footprint
from jaxfrac._stepping.interface import Run, Timeline
from jaxfrac._stepping.meshes.mesh import FixedTime, Mesh
from jaxfrac._stepping.progress import report
from jaxfrac._stepping.saved import SavedTimes, admit_save_at

from .advance import BlockState, advance
from .block_system import SOLVED_BLOCK
from .blocks import Partition, Scheme, StepTable, tabulate
from .convolution.caputo import Caputo
from .convolution.history import History, Slots
from .convolution.interface import Convolution
from .convolution.sampling import is_resolved
from .convolution.volterra import Volterra
from .output import NodeOutput
from .plan import make_plan
from .stabilise import stabilise

_Carry = tuple[BlockState, Snapshot]  # The second holds the output so far.
_Blocks = tuple[StepTable, Slots | None]
_Body = Callable[[_Carry, _Blocks], tuple[_Carry, None]]


class BlockStepper(Record):
    time: FixedTime
    new_breaks: ArrayLeaf | None
    scheme: Scheme
    solver: LinearSolver
    history: str = eqx.field(static=True)
    progress: bool = eqx.field(static=True)

    @property
    def t_end(self) -> ArrayLeaf:
        return self.time._end

    def check(self, model: Model) -> None:
        feature = "a System" if model.names else _unsupported(model.members[0])
        if feature:
            raise ValueError(
                f"the L1 and L2-1sigma schemes cannot take {feature}. Use Adaptive(t_end), or pass "
                'scheme="radau".'
            )

    @property
    def breaks(self) -> PyTree:
        return self.time._breaks, self.new_breaks

    def timeline(self, highest_order: float) -> Timeline:
        line, sigma = self.time._timeline(self.new_breaks, highest_order), self.scheme.sigma
        if not self.scheme.quadratic:
            return line._replace(rings=None)
        return line._replace(sigma=None if sigma is None else float(known(sigma)))

    def refined(self, factor: int) -> "BlockStepper":
        return dataclasses.replace(self, time=self.time._refined(factor))

    def after_failure(self, status: int) -> "BlockStepper | None":
        too_rough = status == Status.COMPRESSION and self.history == "auto"
        return dataclasses.replace(self, history="direct") if too_rough else None

    def march(self, model: Model, space: Space, save_at: Array | None) -> Run:
        inspector = Inspector()
        t_end = Inspector().admit(positive(Status.T_END), real(self.t_end))
        assembly = Assembly.build(model.members[0], space, t_end, inspector)
        terms, (c, data, first) = _terms(assembly), assembly.start
        mesh = self.time._mesh(self.new_breaks, jnp.stack(assembly.orders).max(), inspector)
        save_at = admit_save_at(save_at, mesh.edges[-1], inspector)
        _check_kernels(model.members[0], assembly, terms, mesh, inspector)
        output = NodeOutput.build(mesh, save_at)
        plan = make_plan(terms, mesh.counts, c.shape[1:], self._history_for(mesh))
        check_footprint(model, [assembly], self.solver, 1, output.kept, plan.fields)
        table = self._tabulate(assembly, terms, mesh, plan.partition, inspector)
        history = slots = None
        if len(table.size) > 1:
            history, slots = History.start(terms, table, c[0], plan.partition, plan.fast)
        step = _checkpointed_advance if history else advance

        def body(carry: _Carry, inputs: _Blocks) -> tuple[_Carry, None]:
            (state, buffers), (steps, slots) = carry, inputs
            state, snapshot = step(assembly, terms, self.solver, state, steps, slots)
            return (state, output.store(buffers, steps, snapshot)), None

        def zeros_if(is_used: object) -> Array | None:
            return jnp.zeros_like(c) if is_used else None

        integrals = tuple(zeros_if(self._interpolates(term)) for term in terms)
        increment, guess = zeros_if(_is_off_sigma(terms)), zeros_if(assembly.nonlinear)
        state = BlockState(c, data, increment, guess, integrals, history, inspector.verdict)
        count = sum(mesh.counts)
        (state, buffers), _ = _scan(
            body, (state, output.start(first)), (table, slots), plan.group, self.progress * count
        )
        inspector = Inspector(state.verdict)
        if state.history:
            inspector.require(state.history.is_accurate, Status.COMPRESSION)
        verdict = inspector.verdict
        u, walls = jax.tree.map(
            lambda leaf: unless_failed(verdict.ok, leaf), output.finish(buffers)
        )
        times, trajectory = (
            (mesh.times(), mesh) if save_at is None else (save_at, SavedTimes(save_at))
        )
        readers = (assembly.grid.reader(),)
        return Run(times, (u,), (walls,), readers, (trajectory,), jnp.int32(count), verdict)

    def _history_for(self, mesh: Mesh) -> str:
        if self.history == "fast" and not mesh.steps_grow:
            raise ValueError(
                'history="fast" needs the growing steps of Graded. With Steps, leave it out, or '
                'pass scheme="radau", whose history is always fast.'
            )
        return self.history if mesh.steps_grow else "direct"

    def _interpolates(self, term: Convolution) -> bool:
        """Whether a term may be integrated beyond the targets; see `stabilise`."""
        return self.scheme.quadratic and isinstance(term, Volterra)

    def _tabulate(
        self,
        assembly: Assembly,
        terms: tuple[Convolution, ...],
        mesh: Mesh,
        partition: Partition,
        inspector: Inspector,
    ) -> StepTable:
        orders, capacities = _orders_and_means(assembly)
        sigma = self.scheme.sigma
        if sigma is not None:
            sigma = inspector.admit(rules.SIGMA, real(sigma))
        elif _is_off_sigma(terms):
            sigma = 1 - orders.min() / 2  # Below its own sigma, a corrected term is unstable.
        table = tabulate(mesh, partition, Scheme(sigma, self.scheme.quadratic), orders, capacities)
        if not any(map(self._interpolates, terms)):
            return table
        operator = assembly.operator
        return stabilise(table, terms, operator.least_diffusion, operator.stiffness)


def _unsupported(equation: Equation) -> str | None:
    # The history keeps Laplacians, which must then be those of one set of walls.
    transport = equation.diffusion, equation.velocity
    walls_change = any(
        any_reads(transport, -1) and bool(side.value or any(equation.velocity))
        if side.is_flux
        else any_reads((side.a, side.b), -1)
        for side in equation.walls
    )
    features = {
        **{term.name: not isinstance(term, Reaction) for term in equation.terms},
        "initial_rate, or an order above 1": equation.initial_rate is not None,
        "an order that varies in space": equation.order_varies,
        "a Nonlinear diffusion": equation.has_nonlinear_diffusion,
        "a Nonlinear memory": any(kernel.medium for kernel in equation.kernels),
        "a memory on the Laplacian beside a Robin or Flux wall whose coefficients depend on time": (
            walls_change and any(kernel.on_laplacian for kernel in equation.kernels)
        ),
    }
    return next((name for name, is_used in features.items() if is_used), None)


def _derivatives(assembly: Assembly) -> list[tuple[Array, Array]]:
    """Each order with its capacity. A wall's storage is a capacity for the order 1."""
    pairs = [(a.reshape(()), c) for a, c in zip(assembly.orders, assembly.capacities, strict=True)]
    return pairs if assembly.storage is None else [*pairs, (real(1), assembly.storage)]


def _orders_and_means(assembly: Assembly) -> tuple[Array, Array]:
    orders, capacities = zip(*_derivatives(assembly), strict=True)
    return jnp.stack(orders), jnp.stack([capacity.mean() for capacity in capacities])


def _terms(assembly: Assembly) -> tuple[Convolution, ...]:
    pairs = _derivatives(assembly)
    if all(capacity.size == 1 for _, capacity in pairs):
        derivatives = [Caputo(jnp.ones_like(pairs[0][1]), *_orders_and_means(assembly))]
    else:
        derivatives = [
            Caputo(capacity, order[None], real([1]), off_sigma=len(pairs) > 1)
            for order, capacity in pairs
        ]
    points = assembly.grid.basis.points()
    integrals = [
        Volterra(term.factor, term.singularity, term.kernel, points, on_laplacian=term.on_laplacian)
        for term in assembly.memories
    ]
    return (*derivatives, *integrals)


def _check_kernels(
    equation: Equation,
    assembly: Assembly,
    terms: tuple[Convolution, ...],
    mesh: Mesh,
    inspector: Inspector,
) -> None:
    for term in terms:
        if not isinstance(term, Volterra) or term.kernel is None:
            continue
        others = diffusion = assembly.operator.least_diffusion
        if not term.on_laplacian:
            # The derivatives over the whole run, and the slowest decay towards walls that hold u.
            others = sum(
                (c.mean() * mesh.edges[-1] ** -a for a, c in _derivatives(assembly)), real(0)
            )
            for (low, high), sides in zip(equation.domain, equation.sides, strict=True):
                held = sum(bool(side.a) and not side.b for side in sides or ())
                others += diffusion * (held * jnp.pi / 2 / (real(high) - real(low))) ** 2
        inspector.require(is_resolved(term, mesh, others), Status.ROUGH_KERNEL)


def _is_off_sigma(terms: tuple[Convolution, ...]) -> bool:
    return any(isinstance(term, Caputo) and term.off_sigma for term in terms)


# Reverse mode recomputes a block's weights, which is cheap, but not its solves.
_checkpointed_advance = jax.checkpoint(
    advance,
    policy=jax.checkpoint_policies.save_only_these_names(SOLVED_BLOCK, ALL_FINITE),
    prevent_cse=False,
)


def _scan(
    body: _Body, carry: _Carry, inputs: _Blocks, group: int | None, reported: int
) -> tuple[_Carry, None]:
    """Scan over blocks, with a progress bar of `reported` steps unless that is 0.

    With `group`, reverse mode keeps the carry once in that many blocks, and recomputes the rest.
    """

    def reporting(body: _Body) -> _Body:
        def wrapped(carry: _Carry, inputs: _Blocks) -> tuple[_Carry, None]:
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
