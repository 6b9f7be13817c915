"""Immobile members of a system as one array, so that the program does not grow with their number.

A member with no transport obeys `sum_k c_k d^alpha_k u + r u = f + G` at each point by itself. A
stack of such members is therefore one equation, on a grid with one more axis, whose orders and
coefficients vary along that axis.
"""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import NamedTuple, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfrac._core.numerics import leading, real, scaled
from jaxfrac._core.status import Inspector, Status, Verdict
from jaxfrac._model.equation import Equation, Model
from jaxfrac._model.terms.interface import State, Structure, Term
from jaxfrac._model.terms.reaction import Coupling
from jaxfrac._space.interface import Data, Grid, Operator, Reader, Snapshot, Space, Start
from jaxfrac._stepping.assembly import Assembly, Source
from jaxfrac._stepping.interface import Run


class Members(NamedTuple):
    """A model on its grid. If there is a stack, it is the last of the assemblies."""

    assemblies: tuple[Assembly, ...]

    @staticmethod
    def build(model: Model, space: Space, t_end: Array, inspector: Inspector) -> "Members":
        groups = _like_members(model)
        stacked = {position for group in groups for position in group}
        assemblies = [
            Assembly.build(equation, space, t_end, inspector, position)
            for position, equation in enumerate(model.members)
            if position not in stacked
        ]
        if groups:
            assemblies.append(_stack(model, groups, space, t_end, inspector))
        if len(model.members) > 1:
            domains = real([equation.domain for equation in model.members])
            same = jnp.isclose(domains, domains[:1], rtol=1e-6, atol=0)
            inspector.require(same, Status.SHARED_DOMAIN)
            if not model.members[0].geometry.is_named:
                dimensions = real([equation.geometry.kind for equation in model.members])
                same = jnp.isclose(dimensions, dimensions[0], rtol=1e-6, atol=0)
                inspector.require(same, Status.SHARED_DOMAIN)
        return Members(tuple(assemblies))

    def unstacked(self, run: Run) -> Run:
        """From a run with an entry for each assembly to one with an entry for each member."""
        entries = {}
        for k, assembly in enumerate(self.assemblies):
            entry = Snapshot(run.u[k], run.walls[k]), run.readers[k], run.trajectories[k]
            for row, position in enumerate(assembly.positions):
                entries[position] = _member_of(entry, row) if assembly.is_stack else entry
        saved, readers, trajectories = zip(*map(entries.get, sorted(entries)), strict=True)
        u, walls = zip(*saved, strict=True)
        return run._replace(u=u, walls=walls, readers=readers, trajectories=trajectories)


def _member_of(tree: tuple[object, ...], row: int) -> tuple[object, ...]:
    def pick(node: object) -> object:
        is_snapshot = isinstance(node, Snapshot)
        return jax.tree.map(lambda leaf: leaf[:, row], node) if is_snapshot else node

    return jax.tree.map(pick, tree, is_leaf=lambda node: isinstance(node, Snapshot))


def _like_members(model: Model) -> list[list[int]]:
    """The positions of the members to stack, in groups that differ only in their numbers."""
    groups: dict[Hashable, list[int]] = {}
    for position, equation in enumerate(model.members):
        is_plain = not (equation.kernels or equation.functions_of_time or equation.initial_rate)
        only_coupled = all(isinstance(term, Coupling) for term in equation.terms)
        if equation.is_immobile and is_plain and only_coupled:
            leaves, form = jax.tree.flatten(dataclasses.replace(equation, terms=()))
            key = form, tuple((np.shape(leaf), jnp.result_type(leaf)) for leaf in leaves)
            groups.setdefault(key, []).append(position)
    return list(groups.values()) if sum(map(len, groups.values())) > 1 else []


class _Arrays(NamedTuple):
    """All that a stack needs of its members."""

    orders: tuple[Array, ...]
    capacities: tuple[Array, ...]
    reaction: Array
    source: Array
    initial: Array


def _stack(
    model: Model, groups: Sequence[Sequence[int]], space: Space, t_end: Array, inspector: Inspector
) -> Assembly:
    positions = tuple(position for group in groups for position in group)
    equations = [dataclasses.replace(member, terms=()) for member in model.members]
    count = max(len(equations[position].orders) for position in positions)

    def sample(equation: Equation) -> tuple[_Arrays, Verdict]:
        own = Inspector()
        one = Assembly.build(equation, space, t_end, own)
        zero, basis, spare = 0 * one.medium, one.grid.basis, count - len(one.orders)
        source = sum((part.profile for part in one.sources), zero)
        initial = basis.values(basis.extend(one.start.c, basis.lift(one.start.data)))[0]
        orders, capacities = one.orders + one.orders[:1] * spare, one.capacities + (zero,) * spare
        return _Arrays(orders, capacities, one.operator.shift, source, initial), own.verdict

    sampled = []
    for group in groups:
        together = jax.tree.map(lambda *leaves: jnp.stack(leaves), *(equations[k] for k in group))
        arrays, verdicts = jax.vmap(sample)(together)
        inspector.require(verdicts.ok, verdicts.status[jnp.argmin(verdicts.ok)])
        sampled.append(arrays)
    arrays = jax.tree.map(_concatenate, *sampled)
    grid = _StackGrid(space._discretise(equations[positions[0]], Inspector()), len(positions))
    rows = tuple(next(iter(model.members[k].terms), None) for k in positions)
    terms = (_StackCoupling("the coupling", cast(tuple[Coupling | None, ...], rows)),) * any(rows)
    data = grid.boundary_data(real([0]), inspector)
    c = arrays.initial[None]
    return Assembly(
        grid=cast(Grid, grid),
        operator=cast(Operator, _Shift(arrays.reaction)),
        orders=arrays.orders,
        capacities=arrays.capacities,
        storage=None,
        memories=(),
        sources=(Source(arrays.source, None),),
        terms=terms,
        medium=leading(real(1), len(grid.shape)),
        start=Start(c, data, grid.snapshot(c, data, real([0]))),
        initial_rate=None,
        positions=positions,
        couples_inside=any(
            row.reads(other, own)
            for own, row in zip(positions, rows, strict=True)
            for other in positions
            if row and other != own
        ),
        transport=Structure(),
        structure=Structure.of_sum(term.structure for term in terms),
        is_immobile=True,
        can_grow=True,
        stencil=None,
    )


def _concatenate(*parts: Array) -> Array:
    """Along the members. An axis of the grid keeps length one if it has that in every part."""
    shape = jnp.broadcast_shapes(*(part.shape[1:] for part in parts))
    return jnp.concatenate([jnp.broadcast_to(part, (len(part), *shape)) for part in parts])


class _StackCoupling(Term):
    rows: tuple[Coupling | None, ...]

    @property
    def structure(self) -> Structure:
        return Structure.of_sum(row.structure for row in self.rows if row)

    def reads(self, member: int, own: int) -> bool:
        return any(row.reads(member, own) for row in self.rows if row)

    def rate(self, state: State) -> Array:
        formulas = [row.function if row else None for row in self.rows]
        present = [formula for formula in formulas if formula]

        def at_point(*point: Array) -> Array:
            return jnp.stack([f.program(f.constants, point) if f else real(0) for f in formulas])

        def function(*arguments: Array) -> Array:
            # An argument that no row reads must not widen the result.
            read = [
                argument if any(formula.reads(k) for formula in present) else real(0)
                for k, argument in enumerate(arguments)
            ]
            read = [leading(argument, state.u.ndim) for argument in read]
            signature = ",".join(["()"] * len(read)) + "->(n)"
            return jnp.swapaxes(jnp.vectorize(at_point, signature=signature)(*read), 1, -1)[..., 0]

        return state.pointwise(function, *(state.members[k] for k in range(len(state.members))))


class _StackGrid(eqx.Module):
    """As much of a `Grid` and its `Basis` as a stepper asks of a steady, immobile member.

    The unknowns are the values themselves, which no wall binds.
    """

    one: Grid  # Of any of the members.
    count: int = eqx.field(static=True)

    @property
    def basis(self) -> Self:
        return self

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.count, *self.one.basis.shape)

    @property
    def values_use_walls(self) -> bool:
        return False

    @property
    def workspace(self) -> int:
        return self.one.workspace

    def points(self) -> tuple[Array, ...]:
        return tuple(part[None] for part in self.one.basis.points())

    def lift(self, data: Data) -> Data:
        return data

    def extend(self, c: Array, lifted: Data | None = None) -> Array:
        return c

    def values(self, extended: Array) -> Array:
        return extended

    def expand(self, values: Array, data: Data) -> Array:
        return values

    def restrict(self, u: Array) -> Array:
        return u

    def boundary_data(self, times: Array, inspector: Inspector) -> Data:
        return (None,) * len(self.one.basis.shape)

    def snapshot(self, values: Array, data: Data, times: Array) -> Snapshot:
        sealed = self.one.boundary_data(times, Inspector())
        return jax.vmap(lambda own: self.one.snapshot(own, sealed, times), 1, 1)(values)

    def reader(self) -> Reader:
        return self.one.reader()


class _Shift(eqx.Module):
    """The operator `shift * u`."""

    shift: Array

    def act(self, extended: Array) -> Array:
        return scaled(self.shift, extended)

    def at(self, index: Array) -> Self:
        return self

    @property
    def is_separable(self) -> bool:
        return True

    @property
    def norm(self) -> Array:
        return abs(self.shift).max()
