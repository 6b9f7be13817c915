"""An equation sampled on its grid, with every value checked on the way."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from jaxfrac._core import status as rules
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
from jaxfrac._space.interface import Data, Grid, Operator, Space, Start


class MemoryTerm(eqx.Module):
    """`factor * integral of lag**-singularity * kernel(x, lag) * v`. None stands for 1."""

    factor: Array
    singularity: Array | None
    kernel: Formula | None
    medium: Formula | None  # If v is a function of u.
    on_laplacian: bool = eqx.field(static=True)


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
    nonlinear: Formula | None
    medium: Array  # One at each unknown that terms of the equation act on, and else zero.
    start: Start
    initial_rate: Array | None
    is_autonomous: bool = eqx.field(static=True)
    is_immobile: bool = eqx.field(static=True)
    has_nonlinear_diffusion: bool = eqx.field(static=True)
    can_grow: bool = eqx.field(static=True)
    stencil: Hashable = eqx.field(static=True)

    @staticmethod
    def build(equation: Equation, space: Space, t_end: Array, inspector: Inspector) -> "Assembly":
        _check_coordinates(equation, inspector)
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
        memories = []
        for kernel in equation.kernels:
            in_space, in_lag = separate(kernel.function)
            factor = admit(finite(Status.WEIGHT), kernel.weight)
            factor *= admit(finite(Status.KERNEL), in_space, real(0))
            theta = kernel.singularity
            theta = None if theta is None else inspector.admit(rules.SINGULARITY, real(theta))
            memories.append(MemoryTerm(factor, theta, in_lag, kernel.medium, kernel.on_laplacian))
        sources = tuple(
            Source(admit(finite(Status.SOURCE), in_space, real(0)), in_time)
            for in_space, in_time in map(separate, equation.sources)
        )
        start, rate = grid.start(inspector), equation.initial_rate
        # What changes during the run is checked as it is read.
        watcher = inspector if equation.is_autonomous else Inspector()
        return Assembly(
            grid,
            grid.operator(t_end[None], start.c, start.data, watcher).at(0),
            orders,
            capacities,
            grid.storage(inspector),
            tuple(memories),
            sources,
            equation.nonlinear,
            medium,
            start,
            None if rate is None else admit(finite(Status.INITIAL_RATE), rate),
            equation.is_autonomous,
            equation.is_immobile,
            equation.has_nonlinear_diffusion,
            grid.can_grow or any((equation.reaction, equation.kernels, equation.nonlinear)),
            equation.stencil,
        )

    def operator_at(self, times: Array, c: Array, data: Data, inspector: Inspector) -> Operator:
        """`c` and `data` are those at `times`, and matter only to a nonlinear diffusion."""
        return (
            self.operator if self.is_autonomous else self.grid.operator(times, c, data, inspector)
        )

    def source(self, times: Array, inspector: Inspector) -> Any:
        """At `times`, which lead the shape unless it is steady; or zero."""
        total: Any = 0
        for profile, in_time in self.sources:
            factor = real(1) if in_time is None else self.grid.sample(in_time, times)
            factor = (
                factor if in_time is None else inspector.admit(finite(Status.SOURCE), factor, times)
            )
            total += profile[None] * factor
        return total


def _check_coordinates(equation: Equation, inspector: Inspector) -> None:
    """What the constructors could not check, since it was traced."""
    lists = [layers.edges for layers in nodes_of_kind(equation, Layers)]
    lists += [nodes for table in nodes_of_kind(equation, Interpolant) for nodes in table.nodes]
    for nodes in lists:
        increases = jnp.all(jnp.diff(nodes) > 0) & jnp.all(jnp.isfinite(nodes))
        inspector.require(increases, Status.COORDINATES)
    for delta in nodes_of_kind(equation, Delta):
        for at, (low, high) in zip(delta.at, equation.domain, strict=True):
            inspector.require((real(low) <= real(at)) & (real(at) <= real(high)), Status.POINT)
