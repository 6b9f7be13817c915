"""One step: from a state to its stage equations, and from their solution to the next state.

A step h from t has its stages at `t + h c_i`, for Radau's nodes c_i, of which the last is 1.
The state is u at t, and the fields by which the derivatives remember the past (see `caputo`). A
memory kernel also needs the stages of every earlier step, which are kept apart in an archive.
"""

from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfrac._core.numerics import put, real, scaled
from jaxfrac._core.status import Inspector, Status, finite
from jaxfrac._space.interface import Data, Snapshot
from jaxfrac._space.linear.solve import LinearSolver
from jaxfrac._stepping.assembly import Assembly

from .caputo import Derivatives, LocalTerm, Past
from .kernels import local_matrix, past_matrix
from .rates import Rates
from .schedule import Span
from .stages import Changes, MemberStages, StageSystem
from .tableau import mix, tableau

Tree = TypeVar("Tree")


class MemberState(NamedTuple):
    """All but `past` have a leading axis of length one."""

    c: Array  # The space's unknowns.
    lifted: Data  # The walls' data, in the form that `Basis.extend` takes.
    snapshot: Snapshot  # u as it is saved.
    past: Past


State = tuple[MemberState, ...]
# For each member and each of its kernels, an array of stages. In an archive, the steps lead them.
Remembered = tuple[tuple[Array, ...], ...]


class Outcome(NamedTuple):
    state: State
    remembered: Remembered
    snapshots: tuple[Snapshot, ...]  # At the start and at each stage.


class Dynamics(eqx.Module):
    """All that the steps of one run share. `edges` bound its segments, where data may jump."""

    assemblies: tuple[Assembly, ...]
    derivatives: tuple[Derivatives, ...]
    rates: Rates
    edges: Array
    solver: LinearSolver
    newton_tolerance: Array
    newton_iterations: int = eqx.field(static=True)

    @property
    def has_kernels(self) -> bool:
        return any(assembly.memories for assembly in self.assemblies)

    @property
    def is_forced(self) -> bool:
        """Whether anything but steady, linear transport and steady data acts on u."""
        return any(
            a.terms or a.memories or not (a.structure.is_linear and a.structure.is_autonomous)
            for a in self.assemblies
        )

    def start(self) -> State:
        return tuple(
            MemberState(a.start.c, a.grid.basis.lift(a.start.data), a.start.snapshot, own.start(a))
            for a, own in zip(self.assemblies, self.derivatives, strict=True)
        )

    def blank_stages(self, *lead: int) -> Changes:
        shapes = [(*lead, tableau().stages, *a.grid.basis.shape) for a in self.assemblies]
        return tuple(jnp.zeros(shape, self.edges.dtype) for shape in shapes)

    def blank_archive(self, *lead: int) -> Remembered:
        pairs = zip(self.assemblies, self.blank_stages(*lead), strict=True)
        return tuple((zeros,) * len(assembly.memories) for assembly, zeros in pairs)

    def memory_of(self, span: Span, earlier: Span, remembered: Remembered) -> Remembered:
        """What one earlier step adds to each kernel's integral."""
        where = span.size(self.edges), span.since(self.edges, earlier), earlier.size(self.edges)
        return tuple(
            tuple(
                mix(past_matrix(term, assembly.grid.basis.points(), *where), values)
                for term, values in zip(assembly.memories, own, strict=True)
            )
            for assembly, own in zip(self.assemblies, remembered, strict=True)
        )

    def memory(self, span: Span, spans: Span, archive: Remembered, count: Array) -> Remembered:
        """Of the first `count` steps."""

        def add(index: Array, total: Remembered) -> Remembered:
            part = self.memory_of(span, spans.at(index), row(archive, index))
            return jax.tree.map(jnp.add, total, part)

        blank = self.blank_archive()
        return lax.fori_loop(0, count, add, blank) if self.has_kernels else blank

    def system(
        self, state: State, span: Span, memory: Remembered, inspector: Inspector
    ) -> StageSystem:
        method, size = tableau(), span.size(self.edges)
        times, resolvents = (
            span.data_times(self.edges, real(method.nodes)),
            self.rates.resolvents(size),
        )
        members = []
        for assembly, derivatives, own, integrals in zip(
            self.assemblies, self.derivatives, state, memory, strict=True
        ):
            basis, data = assembly.grid.basis, assembly.grid.boundary_data(times, inspector)
            lifted, forcing, kernels = basis.lift(data), assembly.source(times, inspector), []
            for term, integral in zip(assembly.memories, integrals, strict=True):
                matrix = inspector.admit(
                    finite(Status.KERNEL), local_matrix(term, basis.points(), size)
                )
                kernels.append(LocalTerm(term.factor, matrix, method.eigenvalues(matrix)))
                forcing -= scaled(
                    term.factor, inspector.admit(finite(Status.KERNEL), integral, times)
                )
            operator = None
            if assembly.transport.is_linear:
                operator = assembly.operator_at(times, own.c, data, inspector)
            members.append(
                MemberStages(
                    assembly,
                    times,
                    own.c,
                    data,
                    lifted,
                    jax.tree.map(jnp.subtract, lifted, own.lifted),
                    operator,
                    derivatives.local(resolvents, size),
                    tuple(kernels),
                    derivatives.recall(resolvents, own.past),
                    forcing,
                )
            )
        return StageSystem(
            tuple(members), self.solver, self.newton_tolerance, self.newton_iterations
        )

    def complete(self, state: State, span: Span, system: StageSystem, changes: Changes) -> Outcome:
        size = span.size(self.edges)
        resolvents, members, remembered, snapshots = self.rates.resolvents(size), [], [], []
        for own, derivatives, member, change in zip(
            state, self.derivatives, system.members, changes, strict=True
        ):
            view = member.view(change)
            stages = member.assembly.grid.snapshot(view.u, member.data, member.times)
            lifted, snapshot = jax.tree.map(lambda leaf: leaf[-1:], (member.lifted, stages))
            past = derivatives.advance(resolvents, size, own.past, member.rise(change))
            members.append(MemberState(own.c + change[-1:], lifted, snapshot, past))
            remembered.append(member.remembered(view))
            snapshots.append(
                jax.tree.map(lambda *pair: jnp.concatenate(pair), own.snapshot, stages)
            )
        return Outcome(tuple(members), tuple(remembered), tuple(snapshots))


def row(tree: Tree, index: Array) -> Tree:
    return jax.tree.map(lambda leaf: lax.dynamic_index_in_dim(leaf, index, keepdims=False), tree)


def with_row(tree: Tree, index: Array, values: Tree) -> Tree:
    return jax.tree.map(lambda leaf, value: put(leaf, index, value), tree, values)
