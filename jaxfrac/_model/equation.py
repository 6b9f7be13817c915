"""A problem with its functions recorded: the form in which it travels down to the stepper."""

import dataclasses
from collections.abc import Hashable, Sequence

import equinox as eqx
import numpy as np

from jaxfrac._core.aliases import ArrayLeaf, PyTree
from jaxfrac._core.arguments import Absent, known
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
from .geometry import Domain, EndFlags, Geometry, infinite_ends
from .media import AXES, Nonlinear, Point
from .problem import OptionalField, Points, Problem, as_tuple
from .recording import to_coefficient, to_field
from .system import System
from .terms.interface import Structure, Term
from .terms.memory import Kernel
from .terms.reaction import Coupling, Reaction, reaction_in, record_coupling


class Side(Record):
    """`a u + b du/dn = value`, or if `is_flux`, `-J . n = value - storage du/dt`. None is zero."""

    a: Field | None = None
    b: Field | None = None
    value: Field | None = None
    storage: Field | None = None
    is_flux: bool = eqx.field(static=True, default=False)

    @property
    def structure(self) -> Structure:
        """Of its part in the operator. Its value is data."""
        return _of_coefficients((self.a, self.b))


Sides = tuple[Side, Side] | None  # None for a periodic axis.
_SEALED = Side(b=ONE)


class Equation(Record):
    domain: Domain
    geometry: Geometry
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
    terms: tuple[Term, ...]  # In u, on the right-hand side.
    order_varies: bool = eqx.field(static=True, default=False)
    is_member: bool = eqx.field(static=True, default=False)  # Of a system.
    # In a system, every member's layers in space, for a grid that all must share.
    shared_layers: tuple[Layers, ...] = ()

    @property
    def rank(self) -> int:
        return len(self.domain)

    @property
    def reaches_axis(self) -> bool:
        return isinstance(self.domain[0][0], Absent)

    @property
    def radial_power(self) -> float:
        """`geometry.power` as a plain number, for judging a problem. It is NaN if it is hidden."""
        kind = self.geometry.kind
        return self.geometry.named_power if isinstance(kind, str) else float(known(kind)) - 1

    @property
    def far_walls(self) -> EndFlags:
        """Whether each end is infinite. A grid stops short of it, at a wall with du/dn = 0."""
        return infinite_ends(self.domain)

    @property
    def reservoirs(self) -> EndFlags:
        """Whether each wall has storage."""
        return tuple(
            (bool(pair[0].storage), bool(pair[1].storage)) if pair else (False, False)
            for pair in self.sides
        )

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
    def nonlinear(self) -> Formula | None:
        return reaction_in(self.terms)

    @property
    def transport(self) -> Structure:
        """Of the operator that a space builds: diffusion, flow, reaction and the walls."""
        inside = _of_coefficients((self.diffusion, self.velocity, self.reaction))
        return Structure.of_sum([inside, *(side.structure for side in self.walls)])

    @property
    def structures(self) -> dict[str, Structure]:
        """Of every term, by the name that users know."""
        return {
            "the diffusion": _of_coefficients(self.diffusion),
            "the velocity": _of_coefficients(self.velocity),
            "the reaction": _of_coefficients(self.reaction),
            "a wall's condition": Structure.of_sum(side.structure for side in self.walls),
            "a wall's value": _of_data([side.value for side in self.walls]),
            "the source": _of_data(self.sources),
            "a memory term": Structure.of_sum(kernel.structure for kernel in self.kernels),
            **{term.name: term.structure for term in self.terms},
        }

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
    names: tuple[str, ...] | None = eqx.field(static=True, default=None)

    @property
    def rank(self) -> int:
        return self.members[0].rank

    @property
    def coupling(self) -> list[Formula | None]:
        """For each member of a system, its term of (every member's u, x[, y, z], t)."""
        return [
            next((term.function for term in member.terms if isinstance(term, Coupling)), None)
            for member in self.members
            if member.is_member
        ]

    @property
    def jump_times(self) -> list[ArrayLeaf]:
        """Arrays of the times at which the data are known to jump."""
        timed = [member.functions_of_time for member in self.members]
        return [layers.edges.ravel() for layers in nodes_of_kind(timed, Layers)]

    @property
    def kink_times(self) -> list[ArrayLeaf]:
        timed = [member.functions_of_time for member in self.members]
        return [table.nodes[0].ravel() for table in nodes_of_kind(timed, Interpolant)]


def _of_coefficients(fields: PyTree) -> Structure:
    media = nodes_of_kind(fields, Medium)
    others = [field for field in fields_in(fields) if not isinstance(field, Medium)]
    is_steady = not any_reads((others, [medium.function for medium in media]), -1)
    return Structure(not media, is_steady, is_steady, has_symbol=is_steady and not media)


def _of_data(fields: PyTree) -> Structure:
    """Layers and measured values in time have a transform, but a formula in t has none."""
    has_symbol = not any_reads(nodes_of_kind(fields, Formula), -1)
    return Structure(is_autonomous=not any_reads(fields, -1), has_symbol=has_symbol)


def state_model(problem: Problem | System) -> Model:
    """Record the user's functions."""
    if isinstance(problem, Problem):
        return Model((_state_equation(problem),))
    names = tuple(sorted(problem.problems))
    alone = [_state_equation(problem.problems[name]) for name in names]
    layers = tuple(part for part in nodes_of_kind(alone, Layers) if not part.reads(-1))
    coupling = record_coupling(problem.coupling, names, alone[0].rank)
    members = (
        dataclasses.replace(
            equation,
            terms=(*equation.terms, coupling[name]) if name in coupling else equation.terms,
            is_member=True,
            shared_layers=layers,
        )
        for name, equation in zip(names, alone, strict=True)
    )
    return Model(tuple(members), names)


def _state_equation(problem: Problem) -> Equation:
    point = AXES[: len(problem.domain)]

    def each(
        name: str, value: OptionalField | Points | tuple[OptionalField, ...], *further: str
    ) -> tuple[Field, ...]:
        given: tuple[OptionalField | Point, ...] = as_tuple(value)
        parts = [to_field(name, part, (*point, *further)) for part in given]
        deltas = Delta.joined([part for part in parts if isinstance(part, Delta)])
        return deltas or tuple(part for part in parts if part is not None)

    diffusion: tuple[OptionalField | Nonlinear, ...] = as_tuple(problem.diffusion)
    velocity = problem.velocity
    velocity = velocity if isinstance(velocity, tuple) else (velocity,) * len(point)
    equation = Equation(
        domain=problem.domain,
        geometry=Geometry(problem.geometry),
        conservative=problem.conservative,
        orders=each("alpha", problem.alpha),
        capacities=each("capacity", problem.capacity),
        diffusion=tuple(to_coefficient("diffusion", p, point) for p in diffusion),
        velocity=tuple(to_coefficient("velocity", q, point) for q in velocity),
        reaction=to_coefficient("reaction", problem.reaction, point),
        sources=each("source", problem.source, "t"),
        initial=each("initial", problem.initial),
        initial_rate=to_field("initial_rate", problem.initial_rate, point),
        sides=((_SEALED, _SEALED),) * len(point),
        kernels=tuple(Kernel.of(term, point) for term in as_tuple(problem.memory)),
        terms=Reaction.of(problem.nonlinear, point),
    )
    if any(order.reads(axis) for order in equation.orders for axis in range(len(point))):
        equation = _with_varying_orders(equation)
    if equation.is_immobile:
        return equation
    conditions = by_axis(problem.boundary, problem.domain)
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
