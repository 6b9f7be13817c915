"""An equation collocated on a uniform grid."""

import abc
import math
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxfrac._core.aliases import PyTree
from jaxfrac._core.numerics import ratio, real, trailing
from jaxfrac._core.status import Inspector, Status, finite, positive
from jaxfrac._model.equation import Equation, Side
from jaxfrac._model.fields import (
    Delta,
    Field,
    Function,
    Layers,
    Medium,
    Table,
    any_reads,
    evaluate,
    fields_in,
    nodes_of_kind,
)
from jaxfrac._space.interface import Data, Snapshot, Start
from jaxfrac._space.linear.modes import Modes
from jaxfrac._space.sampling import refuse_infinite_domain

from .basis import TensorBasis
from .coefficients import coefficients, sample
from .ghosts import Balance
from .operator import CollocatedOperator, PointwiseOperator, fallback_numbers
from .reader import Coefficient

_POSITIVE = positive(Status.DIFFUSION)


class CollocatedGrid(eqx.Module):
    equation: Equation
    basis: TensorBasis
    modes: tuple[Modes | None, ...]

    @abc.abstractmethod
    def snapshot(self, values: Array, data: Data, times: Array) -> Snapshot: ...

    @property
    def can_grow(self) -> bool:
        robin = any(wall.phase is None for axis in self.basis.axes for wall in axis.walls or ())
        return robin or (self.equation.conservative and any(self.equation.velocity))

    @property
    def workspace(self) -> int:
        return 32 + fallback_numbers(self.basis) // math.prod(self.basis.shape)

    def sample(self, field: Field, *last: Array) -> Array:
        return sample(self.basis, field, *last)

    def expand(self, values: Array, data: Data) -> Array:
        return values

    def restrict(self, u: Array) -> Array:
        return self.basis.restrict(u)

    def storage(self, inspector: Inspector) -> Array | None:
        return None

    def operator(
        self, times: Array, c: Array, data: Data, inspector: Inspector
    ) -> CollocatedOperator:
        terms = coefficients(self.equation, self.basis, times, c, data, inspector)
        kind = PointwiseOperator if self.equation.is_immobile else CollocatedOperator
        return kind(self.basis, terms, self.modes)

    def boundary_data(self, times: Array, inspector: Inspector) -> Data:
        return tuple(
            self.on_walls(dim, [side.value for side in pair], times, inspector)
            if (pair := self.equation.sides[dim]) and self.has_data(pair)
            else None
            for dim, _ in self.basis.dims
        )

    def has_data(self, pair: Sequence[Side]) -> bool:
        return any(side.value for side in pair)

    def on_walls(
        self, dim: int, fields: Sequence[Field | None], times: Array, inspector: Inspector
    ) -> Array:
        """The data of an axis's two walls, from a field for each. A `Flux` is divided by p."""
        both = []
        for end, (field, side) in enumerate(
            zip(fields, self.equation.sides[dim] or (), strict=True)
        ):
            point = (*self.basis.wall_points(dim, end), trailing(times, self.basis.rank))
            values = evaluate(field, *point) if field else real(0)
            if field and side.is_flux and (p := self.equation.diffusion_along(dim)):
                values = ratio(values, inspector.admit(_POSITIVE, evaluate(p, *point)))
            both.append(jnp.broadcast_to(values, jnp.broadcast_shapes(*map(jnp.shape, point))))
        return inspector.admit(finite(Status.BOUNDARY), jnp.concatenate(both, dim), times)

    def start(self, inspector: Inspector) -> Start:
        basis, (field,) = self.basis, self.equation.initial
        point = basis.spread([axis.grid_points() for axis in basis.axes])
        initial = jnp.broadcast_to(evaluate(field, *point), [part.size for part in point])
        initial = inspector.admit(finite(Status.INITIAL), initial)[None]
        data = self.initial_data(initial, inspector)
        values = basis.restrict(initial)
        snapshot = self.snapshot(values, data, real([0]))._replace(u=initial)
        return Start(basis.coefficients(values, basis.lift(data)), data, snapshot)

    def initial_data(self, initial: Array, inspector: Inspector) -> Data:
        return self.boundary_data(real([0]), inspector)

    def flux_coefficients(self) -> list[tuple[Coefficient, ...]]:
        """The diffusion and the velocity, for a reader."""

        def keep(field: Field | None) -> Coefficient:
            if isinstance(field, Function | Medium) and field.reads(-1):
                return field
            return None if field is None else self.sample(field, real(0))

        return [
            tuple(map(keep, part)) for part in (self.equation.diffusion, self.equation.velocity)
        ]


def balances(
    equation: Equation, domain: Array, axis: int, inspector: Inspector
) -> tuple[Balance, Balance] | None:
    """Each wall as `a u + b du/dn = data`. For `Flux`, the data are its value over p."""

    def balance(end: int, side: Side) -> Balance:
        point = (*domain.mean(1).at[axis].set(domain[axis, end]), real(0))
        if side.is_flux:
            q, p = equation.velocity[axis], equation.diffusion_along(axis)
            if not q or not p:
                return Balance(None, real(1))
            speed = inspector.admit(finite(Status.VELOCITY), evaluate(q, *point))
            speed = ratio(speed, inspector.admit(_POSITIVE, evaluate(p, *point)))
            return Balance(-speed if end else speed, real(1))
        parts = [evaluate(field, *point) if field else None for field in (side.a, side.b)]
        valid = positive(Status.ROBIN).holds(sum(abs(part) for part in parts if part is not None))
        inspector.require(valid, Status.ROBIN)
        return Balance(*(None if part is None else jnp.where(valid, part, 1) for part in parts))

    pair = equation.sides[axis]
    return pair and (balance(0, pair[0]), balance(1, pair[1]))


def refuse_what_needs_volumes(equation: Equation, name: str) -> None:
    def refuse(what: str, cure: str = "") -> None:
        raise ValueError(f"{name} cannot take {what}. Use FiniteVolume(cells){cure}.")

    def has_array(fields: PyTree) -> bool:
        return any(isinstance(field, Table) and field.reads(0) for field in fields_in(fields))

    refuse_infinite_domain(equation, name)
    if not equation.geometry.is_named:
        refuse("a number as geometry", " or Elements(cells), or name the geometry")
    axes = range(equation.rank)
    if nodes_of_kind(equation, Delta):
        refuse("a Point")
    if any(layers.along in axes for layers in nodes_of_kind(equation, Layers)):
        refuse("a Piecewise in space, whose jumps would lie between its nodes")
    if not all(equation.diffusion) and not (equation.is_immobile and equation.is_member):
        refuse("a diffusion of 0, except in a member of a System that has no transport at all")
    if equation.conservative and has_array((equation.diffusion, equation.velocity)):
        refuse("an array as diffusion or velocity with conservative=True", ", or a smooth function")
    for axis, pair in enumerate(equation.sides):
        along_wall = [-1, *(other for other in axes if other != axis)]
        transport = p, q = equation.diffusion_along(axis), equation.velocity[axis]
        for side in pair or ():
            if any(any_reads((side.a, side.b), k) for k in along_wall):
                refuse("a Robin wall whose a or b varies along it or in time")
            if not side.is_flux:
                continue
            if q and any(any_reads(transport, k) for k in along_wall):
                refuse("a Flux wall with a flow, where p or q varies along it or in time")
            if (side.value or side.storage or q) and (
                has_array(transport) or isinstance(p, Medium)
            ):
                refuse("a Flux through a wall where p is Nonlinear, or p or q is an array")
