"""An equation sampled on its grid, with every value checked on the way:

sum_k capacity_k d^order_k u + storage du/dt + operator(u) + memories(u) = sources + terms(u)
"""

from collections.abc import Hashable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from jaxfrac._core import status as rules
from jaxfrac._core.aliases import PyTree
from jaxfrac._core.numerics import epsilon, leading, real
from jaxfrac._core.status import Inspector, Rule, Status, finite
from jaxfrac._model.equation import Equation
from jaxfrac._model.fields import (
    ONE,
    Delta,
    Field,
    Formula,
    Interpolant,
    Layers,
    nodes_of_kind,
    separate,
)
from jaxfrac._model.terms.interface import Structure, Term
from jaxfrac._model.terms.memory import MemoryTerm
from jaxfrac._model.terms.reaction import reaction_in
from jaxfrac._space.interface import Data, Grid, Operator, Space, Start


class Source(NamedTuple):
    profile: Array
    in_time: Field | None  # Its factor, which may vary in space too.


class Assembly(eqx.Module):
    grid: Grid
    operator: Operator  # At the last time, if it depends on time.
    orders: tuple[Array, ...]
    capacities: tuple[Array, ...]
    storage: Array | None
    memories: tuple[MemoryTerm, ...]
    sources: tuple[Source, ...]
    terms: tuple[Term, ...]
    medium: Array  # One at each unknown that terms of the equation act on, and else zero.
    start: Start
    initial_rate: Array | None
    # Those in the model of the members that it holds: one, unless it is a stack.
    positions: tuple[int, ...] = eqx.field(static=True)
    couples_inside: bool = eqx.field(static=True)  # Whether members of a stack read each other.
    transport: Structure = eqx.field(static=True)  # Of the operator.
    structure: Structure = eqx.field(static=True)  # Of the whole equation.
    is_immobile: bool = eqx.field(static=True)
    can_grow: bool = eqx.field(static=True)
    stencil: Hashable = eqx.field(static=True)

    @staticmethod
    def build(
        equation: Equation, space: Space, t_end: Array, inspector: Inspector, position: int = 0
    ) -> "Assembly":
        check_coordinates(equation, inspector)
        _check_points(equation, inspector)
        grid = space._discretise(equation, inspector)
        medium = grid.sample(ONE)

        def admit(rule: Rule, field: Field, *last: Array) -> Array:
            return inspector.admit(rule, grid.sample(field, *last))

        def order(field: Field) -> Array:
            rule = rules.ALPHA if equation.initial_rate is None else rules.WAVE_ORDER
            if not any(map(field.reads, range(equation.rank))):
                value = grid.sample(field).max()
                return leading(inspector.admit(rule, value), equation.rank)
            values = grid.sample(field) + (1 - medium)
            # A mean of values on the rule's upper limit may exceed that by rounding.
            excess = lax.stop_gradient(values - jnp.round(values))
            rounded = (excess > 0) & (excess < 64 * epsilon())
            return inspector.admit(rule, values - jnp.where(rounded, excess, 0))

        orders = tuple(map(order, equation.orders))
        capacities = tuple(admit(rules.CAPACITY, field) for field in equation.capacities)
        inspector.require((sum(capacities) > 0) | (medium == 0), Status.CAPACITY)
        memories = tuple(kernel.sampled(grid.sample, inspector) for kernel in equation.kernels)
        sources = tuple(
            Source(admit(finite(Status.SOURCE), in_space, real(0)), in_time)
            for in_space, in_time in map(separate, equation.sources)
        )
        start, rate = grid.start(inspector), equation.initial_rate
        # What changes during the run is checked as it is read.
        watcher = inspector if _is_fixed(equation.transport) else Inspector()
        return Assembly(
            grid=grid,
            operator=grid.operator(t_end[None], start.c, start.data, watcher).at(0),
            orders=orders,
            capacities=capacities,
            storage=grid.storage(inspector),
            memories=memories,
            sources=sources,
            terms=equation.terms,
            medium=medium,
            start=start,
            initial_rate=None if rate is None else admit(finite(Status.INITIAL_RATE), rate),
            positions=(position,),
            couples_inside=False,
            transport=equation.transport,
            structure=Structure.of_sum(equation.structures.values()),
            is_immobile=equation.is_immobile,
            can_grow=grid.can_grow or any((equation.reaction, equation.kernels, equation.terms)),
            stencil=equation.stencil,
        )

    @property
    def count(self) -> int:
        return len(self.positions)

    @property
    def is_stack(self) -> bool:
        """Whether the first axis of its grid runs over members."""
        return self.count > 1

    def maxima(self, values: Array, kept: int = 0) -> Array:
        """The largest magnitude in each of its members, for an array on the grid.

        The first `kept` axes stay, before that of the members.
        """
        rank = len(self.grid.basis.shape)
        values = abs(leading(values, max(values.ndim, rank)))
        members = values.ndim - rank if self.is_stack else None
        largest = values.max([axis for axis in range(kept, values.ndim) if axis != members])
        lead = values.shape[:kept]
        return jnp.broadcast_to(largest.reshape(*lead, -1), (*lead, self.count))

    @property
    def has_fixed_operator(self) -> bool:
        return _is_fixed(self.transport)

    @property
    def nonlinear(self) -> Formula | None:
        return reaction_in(self.terms)

    def operator_at(self, times: Array, c: Array, data: Data, inspector: Inspector) -> Operator:
        """`c` and `data` are those at `times`, and matter only to a nonlinear diffusion."""
        if self.has_fixed_operator:
            return self.operator
        return self.grid.operator(times, c, data, inspector)

    def source(self, times: Array, inspector: Inspector) -> Array | int:
        """At `times`, which lead the shape unless it is steady; or zero."""
        total: Array | int = 0
        for profile, in_time in self.sources:
            factor = real(1) if in_time is None else self.grid.sample(in_time, times)
            factor = (
                factor if in_time is None else inspector.admit(finite(Status.SOURCE), factor, times)
            )
            total += profile[None] * factor
        return total


def _is_fixed(transport: Structure) -> bool:
    return transport.is_linear and transport.is_steady


def check_coordinates(fields: PyTree, inspector: Inspector) -> None:
    """What the constructors could not check, since it was traced."""
    lists = [layers.edges for layers in nodes_of_kind(fields, Layers)]
    lists += [nodes for table in nodes_of_kind(fields, Interpolant) for nodes in table.nodes]
    for nodes in lists:
        increases = jnp.all(jnp.diff(nodes) > 0) & jnp.all(jnp.isfinite(nodes))
        inspector.require(increases, Status.COORDINATES)


def _check_points(equation: Equation, inspector: Inspector) -> None:
    for delta in nodes_of_kind(equation, Delta):
        for at, (low, high) in zip(delta.at, equation.domain, strict=True):
            inspector.require((real(low) <= real(at)) & (real(at) <= real(high)), Status.POINT)
