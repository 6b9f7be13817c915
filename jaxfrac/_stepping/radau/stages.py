"""The equations for the stages of one step. The unknowns are changes from the step's start."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxfrac._core.numerics import leading, real, scaled, trailing
from jaxfrac._core.status import Inspector
from jaxfrac._model.fields import Formula
from jaxfrac._space.interface import Basis, Data, Operator
from jaxfrac._space.linear.solve import LinearSolver
from jaxfrac._stepping.assembly import Assembly

from .caputo import LocalTerm
from .tableau import tableau

Changes = tuple[Array, ...]  # For each member.


class View(NamedTuple):
    """One member at the stages, for given changes."""

    extended: Any
    u: Array
    operator: Operator

    @property
    def frozen(self) -> Operator:
        """In the middle of the step."""
        return self.operator.at(tableau().stages // 2)


class MemberStages(eqx.Module):
    assembly: Assembly
    times: Array
    c: Array  # At the start, with a leading axis of length one.
    data: Data
    lifted: Data
    lifted_change: Data
    operator: Operator | None  # None if it depends on u.
    derivatives: tuple[LocalTerm, ...]
    memories: tuple[LocalTerm, ...]
    inertia: Array  # The derivatives, if u stays as it is.
    forcing: Any  # The source, less the memory of earlier steps.

    @property
    def basis(self) -> Basis:
        return self.assembly.grid.basis

    def view(self, change: Array, inspector: Inspector | None = None) -> View:
        c = self.c + change
        operator = self.operator or self.assembly.operator_at(
            self.times, c, self.data, inspector or Inspector()
        )
        extended = self.basis.extend(c, self.lifted)
        return View(extended, self.basis.values(extended), operator)

    def rise(self, change: Array) -> Array:
        """The change of u."""
        return self.basis.values(self.basis.extend(change, self.lifted_change))

    def pointwise(self, function: Formula, *u: Array) -> Array:
        """A function of `(*u, x[, y, z], t)`, where the equation acts."""
        times = trailing(self.times, len(self.basis.shape))
        values = function(*u, *self.basis.points(), times)
        return jnp.where(self.assembly.medium[None] > 0, values, jnp.zeros_like(u[0]))

    def remembered(self, view: View) -> tuple[Array, ...]:
        """What each kernel acts on."""
        return tuple(
            view.operator.laplacian(view.extended)
            if term.on_laplacian
            else (self.pointwise(term.medium, view.u) if term.medium else view.u)
            for term in self.assembly.memories
        )


class StageSystem(eqx.Module):
    members: tuple[MemberStages, ...]
    coupling: tuple[Formula | None, ...] | None
    solver: LinearSolver
    accuracy: Array  # Of the changes, relative to the unknowns.
    patience: int = eqx.field(static=True)  # The most iterations of Newton's method.

    @property
    def is_linear(self) -> bool:
        """With a coupling whose slopes are steady, if there is one."""
        terms = [term for term in self.coupling or () if term]
        return all(term.program.is_affine(len(self.members)) for term in terms) and not any(
            member.assembly.nonlinear
            or member.operator is None
            or any(term.medium for term in member.assembly.memories)
            for member in self.members
        )

    def zeros(self) -> Changes:
        return tuple(jnp.zeros_like(member.inertia) for member in self.members)

    def views(self, changes: Changes, inspector: Inspector | None = None) -> list[View]:
        return [m.view(change, inspector) for m, change in zip(self.members, changes, strict=True)]

    def transfer(self, values: Array, source: int, target: int, with_data: bool = False) -> Array:
        """From one member's unknowns to another's, whose walls may give it other points."""
        if source == target:
            return values
        member = self.members[source]
        data = (
            member.data
            if with_data
            else jax.tree.map(lambda leaf: 0 * leaf[: len(values)], member.data)
        )
        return self.members[target].assembly.grid.restrict(
            member.assembly.grid.expand(values, data)
        )

    def seen_by(self, target: int, views: Sequence[View]) -> list[Array]:
        """Every member's u, on the points of one."""
        return [self.transfer(view.u, k, target, True) for k, view in enumerate(views)]

    def reaction(self, index: int, u: Sequence[Array]) -> Any:
        """F and the coupling, on the right-hand side of one member."""
        member = self.members[index]
        total: Any = 0
        if member.assembly.nonlinear:
            total += member.pointwise(member.assembly.nonlinear, u[index])
        if self.coupling and (function := self.coupling[index]):
            total += member.pointwise(function, *u)
        return total

    def drive(self, views: Sequence[View]) -> Changes:
        """Everything but the time derivatives, on the right-hand side."""
        drives = []
        for index, (member, view) in enumerate(zip(self.members, views, strict=True)):
            total = member.forcing - view.operator.act(view.extended)
            for term, values in zip(member.memories, member.remembered(view), strict=True):
                total -= term(values)
            drives.append(total + self.reaction(index, self.seen_by(index, views)))
        return tuple(drives)

    def residual(self, changes: Changes) -> Changes:
        """Zero at the solution. It grows with the changes."""
        drives = self.drive(self.views(changes))
        return tuple(
            sum((term(member.rise(change)) for term in member.derivatives), member.inertia) - drive
            for member, change, drive in zip(self.members, changes, drives, strict=True)
        )

    def residual_at_rest(self) -> Changes:
        """With no changes. Then only the walls' data can make u rise."""
        zeros = self.zeros()
        if any(m.basis.values_use_walls and jax.tree.leaves(m.data) for m in self.members):
            return self.residual(zeros)
        drives = self.drive(self.views(zeros))
        return tuple(m.inertia - drive for m, drive in zip(self.members, drives, strict=True))

    def slopes(self, index: int, views: Sequence[View]) -> list[Array | None]:
        """Of `reaction` in each member's u, as a mean over the stages. None is zero."""
        u, member = self.seen_by(index, views), self.members[index]
        function = self.coupling and self.coupling[index]
        if self.is_linear:  # Then any u will do, and a uniform slope stays one number.
            u = [leading(real(0), values.ndim) for values in u]

        def slope(k: int) -> Array | None:
            if not (function and function.reads(k)) and not (
                k == index and member.assembly.nonlinear
            ):
                return None
            changed = jax.jvp(
                lambda value: self.reaction(index, [*u[:k], value, *u[k + 1 :]]),
                (u[k],),
                (jnp.ones_like(u[k]),),
            )[1]
            return scaled(member.assembly.medium, changed).mean(0)

        return [slope(k) for k in range(len(u))]
