"""A problem with its functions recorded: the form in which it travels down to the stepper."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxfrac._core.arguments import Absent
from jaxfrac._core.numerics import real
from jaxfrac._core.pytrees import Record

from .boundary import SIDES, Condition, Dirichlet, Flux, Neumann, Periodic, by_axis
from .fields import (
    ONE,
    Delta,
    Field,
    Formula,
    Interpolant,
    Layers,
    Medium,
    Product,
    Table,
    any_reads,
    fields_in,
    nodes_of_kind,
)
from .media import AXES, Gridded, Nonlinear, Piecewise
from .problem import GEOMETRIES, Memory, Problem, as_tuple
from .recording import as_real_scalar, call_traced, to_coefficient, to_field, to_formula
from .system import System


class Side(Record):
    """`a u + b du/dn = value`, or if `is_flux`, `-J . n = value - storage du/dt`. None is zero."""

    a: Field | None = None
    b: Field | None = None
    value: Field | None = None
    storage: Field | None = None
    is_flux: bool = eqx.field(static=True, default=False)


Sides = tuple[Side, Side] | None  # None for a periodic axis.
_SEALED = Side(b=ONE)


class Kernel(eqx.Module):
    function: Field
    weight: Field
    singularity: Any
    on_laplacian: bool = eqx.field(static=True)
    medium: Formula | None = None  # Of (u, x[, y, z], t), in place of u.


class Equation(Record):
    domain: tuple[tuple[Any, Any], ...]
    # The volume element is r**radial_power dr along the first axis.
    radial_power: int = eqx.field(static=True)
    conservative: bool = eqx.field(static=True)
    orders: tuple[Field, ...]
    capacities: tuple[Field, ...]
    # One field for all axes, or one for each. None is zero.
    diffusion: tuple[Field | None, ...]
    velocity: tuple[Field | None, ...]
    reaction: Field | None
    # These two are sums of fields.
    sources: tuple[Field, ...]
    initial: tuple[Field, ...]
    initial_rate: Field | None
    sides: tuple[Sides, ...]
    kernels: tuple[Kernel, ...]
    nonlinear: Formula | None
    order_varies: bool = eqx.field(static=True, default=False)
    is_member: bool = eqx.field(static=True, default=False)  # Of a system.
    # In a system, every member's layers in space, for a grid that all must share.
    shared_layers: tuple[Layers, ...] = ()

    @property
    def rank(self) -> int:
        return len(self.domain)

    @property
    def reaches_axis(self) -> bool:
        return bool(self.radial_power) and isinstance(self.domain[0][0], Absent)

    @property
    def is_immobile(self) -> bool:
        return not fields_in((self.diffusion, self.velocity))

    @property
    def has_nonlinear_diffusion(self) -> bool:
        return any(isinstance(part, Medium) for part in self.diffusion)

    @property
    def walls(self) -> list[Side]:
        return [side for pair in self.sides for side in pair or ()]

    @property
    def is_autonomous(self) -> bool:
        """Whether the linear operator, with its walls, is the same at all times."""
        balances = [(side.a, side.b) for side in self.walls]
        return not any_reads((self.diffusion, self.velocity, self.reaction, balances), -1)

    @property
    def stencil(self) -> Hashable:
        """Equal for members whose transport differs only by a factor; None if that is unknown."""
        coefficients = self.diffusion, [(side.a, side.b) for side in self.walls]
        if (
            len(self.diffusion) > 1
            or any(self.velocity)
            or any(any_reads(coefficients, axis) for axis in range(self.rank))
            or any(side.storage or (side.a and side.b) for side in self.walls)
        ):
            return None
        return tuple(pair and tuple(side.a is None for side in pair) for pair in self.sides)

    def diffusion_along(self, axis: int) -> Field | None:
        return self.diffusion[axis % len(self.diffusion)]

    @property
    def functions_of_time(self) -> list[Field]:
        """The fields of (x[, y, z], t) that do depend on t."""
        timed = self.diffusion, self.velocity, self.reaction, self.sources, self.sides
        return [f for f in fields_in(timed) if f.reads(-1) and not isinstance(f, Medium)]


class Model(Record):
    """The equations that are solved together: one problem, or the members of a system."""

    members: tuple[Equation, ...]
    # For each member, its term as a function of (every member's u, x[, y, z], t).
    coupling: tuple[Formula | None, ...] | None = None
    names: tuple[str, ...] | None = eqx.field(static=True, default=None)

    @property
    def rank(self) -> int:
        return self.members[0].rank

    @property
    def jump_times(self) -> list[Array]:
        """Arrays of the times at which the data are known to jump."""
        timed = [member.functions_of_time for member in self.members]
        return [layers.edges.ravel() for layers in nodes_of_kind(timed, Layers)]

    @property
    def kink_times(self) -> list[Array]:
        timed = [member.functions_of_time for member in self.members]
        return [table.nodes[0].ravel() for table in nodes_of_kind(timed, Interpolant)]


def state_model(problem: Problem | System) -> Model:
    """Record the user's functions."""
    if isinstance(problem, Problem):
        return Model((_state_equation(problem),))
    names = tuple(sorted(problem.problems))
    alone = [_state_equation(problem.problems[name]) for name in names]
    layers = tuple(part for part in nodes_of_kind(alone, Layers) if not part.reads(-1))
    members = tuple(dataclasses.replace(e, is_member=True, shared_layers=layers) for e in alone)
    return Model(members, _record_coupling(problem.coupling, names, members[0].rank), names)


def _state_equation(problem: Problem) -> Equation:
    point = AXES[: len(problem.domain)]

    def each(name: str, value: Any, *further: str) -> tuple[Field, ...]:
        parts = [to_field(name, part, (*point, *further)) for part in as_tuple(value)]
        deltas = Delta.joined([part for part in parts if isinstance(part, Delta)])
        return deltas or tuple(part for part in parts if part is not None)

    velocity = problem.velocity
    velocity = velocity if isinstance(velocity, tuple) else (velocity,) * len(point)
    equation = Equation(
        domain=problem.domain,
        radial_power=GEOMETRIES.index(problem.geometry),
        conservative=problem.conservative,
        orders=each("alpha", problem.alpha),
        capacities=each("capacity", problem.capacity),
        diffusion=tuple(to_coefficient("diffusion", p, point) for p in as_tuple(problem.diffusion)),
        velocity=tuple(to_coefficient("velocity", q, point) for q in velocity),
        reaction=to_coefficient("reaction", problem.reaction, point),
        sources=each("source", problem.source, "t"),
        initial=each("initial", problem.initial),
        initial_rate=to_field("initial_rate", problem.initial_rate, point),
        sides=((_SEALED, _SEALED),) * len(point),
        kernels=tuple(_kernel(term, point) for term in as_tuple(problem.memory)),
        nonlinear=to_field("nonlinear", problem.nonlinear, ("u", *point, "t")),
    )
    if any(order.reads(axis) for order in equation.orders for axis in range(len(point))):
        equation = _with_varying_orders(equation)
    if equation.is_immobile:
        return equation
    conditions = by_axis(problem.boundary, len(point), equation.reaches_axis)
    sides = tuple(
        None
        if isinstance(low, Periodic)
        else (_side(names[0], low, point), _side(names[1], high, point))
        for names, (low, high) in zip(SIDES, conditions, strict=False)
    )
    return dataclasses.replace(equation, sides=sides)


def _with_varying_orders(equation: Equation) -> Equation:
    """Make each layer of an order a term of its own, since s**alpha is not linear in alpha."""
    terms: list[tuple[Field, Field]] = []
    for order, capacity in zip(equation.orders, equation.capacities, strict=True):
        if not isinstance(order, Layers):
            terms.append((order, capacity))
            continue
        for value, inside in zip(order.values, np.eye(len(order.values)), strict=True):
            layer = Layers(order.edges, inside, order.along)
            terms.append((Table(value, "alpha"), Product((capacity, layer))))
    orders, capacities = zip(*terms, strict=True)
    return dataclasses.replace(equation, orders=orders, capacities=capacities, order_varies=True)


def _side(name: str, condition: Condition, point: Sequence[str]) -> Side:
    assert not isinstance(condition, Periodic)
    arguments = (*point, "t")
    value = to_field(f"the {name} boundary value", condition.value, arguments)
    if isinstance(condition, Dirichlet):
        return Side(a=ONE, value=value)
    if isinstance(condition, Neumann):
        return Side(b=ONE, value=value)
    if isinstance(condition, Flux):
        storage = to_field(f"the {name} wall's storage", condition.storage, point)
        return Side(value=value, storage=storage, is_flux=True)
    a, b = (to_field(f"Robin's {k} on the {name}", getattr(condition, k), arguments) for k in "ab")
    return Side(a, b, value)


def _kernel(term: Memory, point: Sequence[str]) -> Kernel:
    function = to_field("kernel", term.kernel, (*point, "lag"))
    if isinstance(term.kernel, Piecewise | Gridded):
        table = function
        function = to_formula("kernel", lambda *at: table(*at), (*point, "lag"))
    medium = None
    if isinstance(term.acts_on, Nonlinear):
        medium = to_formula("acts_on", term.acts_on.function, ("u", *point, "t"))
    return Kernel(
        function,
        to_field("weight", term.weight, point),
        None if isinstance(term.singularity, Absent) else term.singularity,
        medium is None and term.acts_on == "laplacian",
        medium,
    )


def _record_coupling(coupling: Any, names: Sequence[str], rank: int) -> tuple[Formula | None, ...]:
    arguments = (*(f"u[{name!r}]" for name in names), *AXES[:rank], "t")
    usage = f"coupling(u, {', '.join(arguments[len(names) :])})"

    def terms(*values: Array) -> dict[str, Array]:
        u = dict(zip(names, values, strict=False))
        try:
            result = call_traced(usage, lambda: coupling(u, *values[len(names) :]))
        except KeyError as error:
            raise ValueError(f"{usage} reads u[{error}], but the members are {names}") from None
        if not isinstance(result, Mapping):
            raise TypeError(f"{usage} must return a dict of terms by name, over any of {names}")
        if unknown := [name for name in result if name not in names]:
            raise ValueError(f"{usage} returns a term for {unknown}, but the members are {names}")
        return {name: as_real_scalar(f"{usage}[{name!r}]", term) for name, term in result.items()}

    present = jax.eval_shape(terms, *[real(0)] * len(arguments))
    return tuple(
        to_formula("coupling", lambda *values, name=name: terms(*values)[name], arguments)
        if name in present
        else None
        for name in names
    )
