"""An equation sampled on its grid, with every value checked on the way."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxfrac._core import status as rules
from jaxfrac._core.containment import contained
from jaxfrac._core.numerics import leading, real, trailing
from jaxfrac._core.status import Inspector, Rule, Status, finite, positive
from jaxfrac._model.equation import Equation, Side
from jaxfrac._model.fields import Field, Formula, Table, separate
from jaxfrac._space.collocation.axis import take
from jaxfrac._space.collocation.basis import Data, Grid
from jaxfrac._space.collocation.operator import Operator
from jaxfrac._space.collocation.walls import Balance
from jaxfrac._space.haar.space import Space

from .graded.convolution.caputo import Caputo
from .graded.convolution.term import Term
from .graded.convolution.volterra import Volterra


def _evaluate(formula: Formula, *arguments: Array) -> Array:
    return contained(Formula.__call__, formula, *arguments)


def sample(field: Field, grid: Grid, *last: Array) -> Array:
    """A field at the unknowns' points. `last` is the time or lag of a field that takes one."""
    if isinstance(field, Table):
        return leading(
            grid.restrict(real(field.values)), grid.rank + sum(part.ndim for part in last)
        )
    return _evaluate(field, *grid.points(), *(trailing(part, grid.rank) for part in last))


def build_grid(equation: Equation, space: Space, inspector: Inspector) -> Grid:
    domain = jnp.stack([jnp.stack([real(low), real(high)]) for low, high in equation.domain])
    valid = jnp.all(positive(Status.DOMAIN).holds(domain[:, 1] - domain[:, 0]))
    inspector.require(valid, Status.DOMAIN)
    domain = jnp.where(valid, domain, real([[0, 1]]))

    def balance(side: Side) -> Balance:
        size = sum(abs(real(part)) for part in side[:2] if part is not None)
        valid = positive(Status.ROBIN).holds(size)
        inspector.require(valid, Status.ROBIN)
        return Balance(
            *(None if part is None else jnp.where(valid, real(part), 1) for part in side[:2])
        )

    balances = [pair and (balance(pair[0]), balance(pair[1])) for pair in equation.sides]
    return Grid.build(
        space, domain, balances, [equation.mirrors(axis) for axis in range(len(domain))]
    )


class Assembly(eqx.Module):
    operator: Operator  # Its shift is the reaction.
    terms: tuple[Term, ...]
    orders: Array
    capacities: Array  # Means over space.
    initial: Array  # On the grid that users see.
    source: Field | None
    sides: tuple[tuple[Side, Side] | None, ...]
    nonlinear: Formula | None
    can_grow: bool = eqx.field(static=True)

    @property
    def grid(self) -> Grid:
        return self.operator.grid

    @staticmethod
    def build(equation: Equation, space: Space, inspector: Inspector) -> "Assembly":
        orders = inspector.admit(rules.ALPHA, jnp.stack([real(order) for order in equation.orders]))
        grid = build_grid(equation, space, inspector)
        one = leading(real(1), grid.rank)

        def admit(rule: Rule, field: Field, *last: Array) -> Array:
            return inspector.admit(rule, sample(field, grid, *last))

        capacities = [admit(rules.CAPACITY, field) for field in equation.capacities]
        inspector.require(sum(capacities) > 0, Status.CAPACITY)
        means = jnp.stack([capacity.mean() for capacity in capacities])
        terms: list[Term] = [Caputo(one, orders, means)]
        if any(capacity.size > 1 for capacity in capacities):
            terms = [
                Caputo(field, orders[k : k + 1], real([1]), off_sigma=len(orders) > 1)
                for k, field in enumerate(capacities)
            ]
        for kernel in equation.kernels:
            in_space, in_lag = separate(kernel.function)
            factor = admit(finite(Status.WEIGHT), kernel.weight) * admit(
                finite(Status.KERNEL), in_space, real(0)
            )
            theta = kernel.singularity
            theta = None if theta is None else inspector.admit(rules.SINGULARITY, real(theta))
            terms.append(
                Volterra(factor, theta, in_lag, grid.points(), on_laplacian=kernel.on_laplacian)
            )
        operator = Operator(
            grid,
            admit(finite(Status.REACTION), equation.reaction) if equation.reaction else 0 * one,
            admit(positive(Status.DIFFUSION), equation.diffusion),
            tuple(
                admit(finite(Status.VELOCITY), part) if part else None for part in equation.velocity
            ),
        )
        points = grid.spread([axis.grid_points() for axis in grid.axes])
        start = equation.initial
        initial = real(start.values) if isinstance(start, Table) else _evaluate(start, *points)
        initial = jnp.broadcast_to(initial, jnp.broadcast_shapes(*(part.shape for part in points)))
        robin = any(wall.phase is None for axis in grid.axes for wall in axis.walls or ())
        return Assembly(
            operator,
            tuple(terms),
            orders,
            means,
            inspector.admit(finite(Status.INITIAL), initial),
            equation.source,
            equation.sides,
            equation.nonlinear,
            can_grow=bool(equation.reaction or equation.kernels or equation.nonlinear or robin),
        )

    def boundary_data(self, times: Array, inspector: Inspector) -> Data:
        """At `times`, which lead the shapes."""
        grid = self.grid

        def on_wall(dim: int, side: int, value: Field | None) -> Array:
            points = (*grid.wall_points(dim, side), trailing(times, grid.rank))
            values = (
                _evaluate(value, *points)
                if isinstance(value, Formula)
                else real(value.values if value else 0)
            )
            return jnp.broadcast_to(values, jnp.broadcast_shapes(*(part.shape for part in points)))

        def on_walls(dim: int, pair: Sequence[Side] | None) -> Array | None:
            # Finite differences always carry data: see `initial_data`.
            if pair is None or (grid.axes[dim].spline and not any(side.value for side in pair)):
                return None
            both = jnp.concatenate(
                [on_wall(dim, k, side.value) for k, side in enumerate(pair)], dim
            )
            return inspector.admit(finite(Status.BOUNDARY), both, times)

        return tuple(on_walls(dim, self.sides[dim]) for dim, _ in grid.along)

    def initial_data(self, inspector: Inspector) -> Data:
        """The boundary data at t = 0, with a leading axis of length one."""
        data = self.boundary_data(real([0]), inspector)
        axis, walls = self.grid.axes[0], data[0]
        if axis.spline or axis.walls is None or walls is None:
            return data
        # As in the paper, the end nodes of finite differences start from the initial data.
        ends = [
            self.initial[-side][None, None] / wall.gains[0]
            if wall.fixes_value
            else take(walls, side, side + 1, -1)
            for side, wall in enumerate(axis.walls)
        ]
        return (jnp.concatenate(ends, -1),)
