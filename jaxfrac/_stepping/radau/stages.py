"""The equations for the stages of one step, whose unknowns are the changes from the step's start.

At each stage, and for each member, the residual is

    D(change of u) + inertia + A u + memory terms - forcing - F(u)

D holds the derivatives in time within the step, `inertia` what they recall of earlier steps, A the
transport, and F the member's terms in u. Arrays have a leading axis over the stages.
"""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxfrac._core.aliases import PyTree
from jaxfrac._core.status import Inspector
from jaxfrac._model.fields import Formula
from jaxfrac._model.terms.interface import Structure
from jaxfrac._space.interface import Basis, Data, Operator
from jaxfrac._space.linear.solve import LinearSolver
from jaxfrac._stepping.assembly import Assembly
from jaxfrac._stepping.members.coupling import Terms, pointwise, transfer

from .caputo import LocalTerm
from .tableau import tableau

Changes = tuple[Array, ...]  # For each member.


class StageValues(NamedTuple):
    """One member at the stages, for given changes."""

    extended: PyTree  # The unknowns with the walls' data, in the space's own form.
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
    forcing: Array | int  # The source, less the memory of earlier steps.

    @property
    def basis(self) -> Basis:
        return self.assembly.grid.basis

    def view(self, change: Array, inspector: Inspector | None = None) -> StageValues:
        c = self.c + change
        operator = self.operator or self.assembly.operator_at(
            self.times, c, self.data, inspector or Inspector()
        )
        extended = self.basis.extend(c, self.lifted)
        return StageValues(extended, self.basis.values(extended), operator)

    def rise(self, change: Array) -> Array:
        """The change of u."""
        return self.basis.values(self.basis.extend(change, self.lifted_change))

    def pointwise(self, function: Formula, *u: Array) -> Array:
        return pointwise(self.assembly, self.times, function, *u)

    def remembered(self, view: StageValues) -> tuple[Array, ...]:
        """What each kernel acts on."""
        return tuple(
            view.operator.laplacian(view.extended)
            if term.on_laplacian
            else (self.pointwise(term.medium, view.u) if term.medium else view.u)
            for term in self.assembly.memories
        )


class StageSystem(eqx.Module):
    members: tuple[MemberStages, ...]
    solver: LinearSolver
    newton_tolerance: Array  # Of the changes, relative to the unknowns.
    newton_iterations: int = eqx.field(static=True)

    @property
    def assemblies(self) -> list[Assembly]:
        return [member.assembly for member in self.members]

    @property
    def structure(self) -> Structure:
        return Structure.of_sum(assembly.structure for assembly in self.assemblies)

    @property
    def has_terms_in_u(self) -> bool:
        """Beyond linear transport and linear memory."""
        return not self.structure.is_linear or any(a.terms for a in self.assemblies)

    def zeros(self) -> Changes:
        return tuple(jnp.zeros_like(member.inertia) for member in self.members)

    def views(self, changes: Changes, inspector: Inspector | None = None) -> list[StageValues]:
        return [m.view(change, inspector) for m, change in zip(self.members, changes, strict=True)]

    def seen_by(self, target: int, views: Sequence[StageValues]) -> list[Array]:
        """Every member's u, on the points of one."""
        own = self.members[target].assembly
        pairs = zip(self.members, views, strict=True)
        return [transfer(view.u, member.assembly, own, member.data) for member, view in pairs]

    def terms(self, target: int) -> Terms:
        return Terms(self.assemblies, target, self.members[target].times)

    def drive(self, views: Sequence[StageValues]) -> Changes:
        """Everything but the time derivatives, on the right-hand side."""
        drives = []
        for index, (member, view) in enumerate(zip(self.members, views, strict=True)):
            total = member.forcing - view.operator.act(view.extended)
            for term, values in zip(member.memories, member.remembered(view), strict=True):
                total -= term(values)
            drives.append(total + self.terms(index).rate(self.seen_by(index, views)))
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

    def slopes(self, index: int, views: Sequence[StageValues]) -> list[Array | None]:
        """Of one member's terms in each member's u, as a mean over the stages. None is zero."""
        return self.terms(index).slopes(self.seen_by(index, views))
