"""Solving a linear system of fields, for several complex shifts at once. For each member a,

    (A_a + shift_a + laplacian_a lap) c_a + sum_b link_ab u_b = rhs_a

where A_a is its transport, u_b the values of c_b, and the links are pointwise. This is block
Gaussian elimination, in which each member counts as immobile while it is eliminated. That is exact,
unless members that move act on each other both ways. If those are `Similar`, they are solved
together; otherwise the result only preconditions an iteration.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfrac._core.device import on_accelerator
from jaxfrac._core.numerics import epsilon, real
from jaxfrac._space.interface import LinearMap, Operator
from jaxfrac._space.linear.solve import LinearSolver
from jaxfrac._stepping.assembly import Assembly

from .coupling import transfer
from .similar import Similar

# Beyond this many, the solves along one line are faster side by side than in turn.
_FEW_SHIFTS = 8

Fields: TypeAlias = tuple[Array, ...]  # For each assembly.
FieldMap: TypeAlias = Callable[[Fields], Fields]
_Links: TypeAlias = list[list[Array | None]]


class ShiftedSystem(NamedTuple):
    """The equations above. Arrays have a leading axis over the shifts. None is zero."""

    assemblies: Sequence[Assembly]
    operators: Sequence[Operator]
    shifts: Sequence[Array]
    laplacians: Sequence[Array | None]
    links: Sequence[Sequence[Array | None]]  # Shaped like `Terms.slopes`.
    solver: LinearSolver

    def multiply(self, unknowns: Fields) -> Fields:
        """The left-hand sides."""
        members, products = self.assemblies, []
        values = [_values(member, c) for member, c in zip(members, unknowns, strict=True)]
        for a, (member, operator) in enumerate(zip(members, self.operators, strict=True)):
            extended = member.grid.basis.extend(unknowns[a])
            total = operator.act(extended) + self.shifts[a] * values[a]
            if (weight := self.laplacians[a]) is not None:
                total += weight * operator.laplacian(extended)
            for other, link, u in zip(members, self.links[a], values, strict=True):
                if link is not None:
                    total += _linked(link, transfer(u, other, member), other, member)
            products.append(total)
        return tuple(products)


def _linked(link: Array, u: Array, source: Assembly, target: Assembly) -> Array:
    if not source.is_stack or (target.is_stack and not target.couples_inside):
        return link * u
    return (link * u[:, None]).sum(2) if target.is_stack else (link * u).sum(1)


class Inverse(NamedTuple):
    apply: FieldMap
    # If it is exact, its relative error from rounding, which a stiff coupling magnifies.
    rounding: Array | None


def invert(
    system: ShiftedSystem,
    is_exact: bool,
    transposed: bool,
    before: LinearMap = lambda field: field,
    after: LinearMap = lambda field: field,
) -> Inverse:
    """The map `after(solve(before(rhs)))`, or its transpose.

    `is_exact` says whether `system` is the caller's true system, and not just an approximation.
    """
    links = [list(row) for row in system.links]
    stiffness = [
        abs(own).max() / abs(shift).min() if own.ndim > shift.ndim else abs(own / shift).max()
        for a, shift in enumerate(system.shifts)
        if (own := links[a][a]) is not None and not _only_passes_on(system, a)
    ]
    stack = _Stack.condense(system, links) if system.assemblies[-1].is_stack else None
    factors = _eliminate(system, links, is_exact, len(links) - bool(stack))
    rounding = epsilon() * jnp.stack([real(1), *stiffness]).max()
    if factors.similar:
        rounding = jnp.maximum(rounding, factors.similar.error)

    def inverse(fields: Fields) -> Fields:
        rhs = list(map(before, fields))
        if stack is None:
            return tuple(map(after, _substitute(system, factors, rhs, transposed)))
        unknowns = _substitute(system, factors, stack.reduced(rhs), transposed)
        return tuple(map(after, (*unknowns, stack.recovered(rhs[-1], unknowns))))

    def transpose(fields: Fields) -> Fields:
        return jax.linear_transpose(inverse, fields)(fields)[0]

    return Inverse(transpose if transposed else inverse, rounding if factors.is_exact else None)


def _only_passes_on(system: ShiftedSystem, a: int) -> bool:
    """Whether a member is immobile, and reads no other that is. Its pivot then cancels nothing."""
    members, own = system.assemblies, system.assemblies[a]
    others = [members[b] for b, link in enumerate(system.links[a]) if link is not None and b != a]
    return own.is_immobile and not own.couples_inside and not any(m.is_immobile for m in others)


class _Stack(NamedTuple):
    """The stack of immobile members, eliminated first and exactly, point by point."""

    system: ShiftedSystem
    solve: LinearMap  # With its own block of the matrix.

    @staticmethod
    def condense(system: ShiftedSystem, links: _Links) -> "_Stack":
        """It turns the other members' `links` into their Schur complement."""
        *others, stack = system.assemblies
        diagonal, own = system.shifts[-1] + system.operators[-1].shift[None], links[-1][-1]
        if own is None or not stack.couples_inside:
            pivots = _add(diagonal, own)
            result = _Stack(system, lambda rhs: rhs / pivots)
        else:
            identity = jnp.eye(stack.count).reshape(own.shape[1:3] + (1,) * (own.ndim - 3))
            matrices = jnp.moveaxis(own + identity[None] * diagonal[:, None], (1, 2), (-2, -1))
            inverses = jnp.moveaxis(jnp.linalg.inv(matrices), (-2, -1), (1, 2))
            result = _Stack(system, lambda rhs: (inverses * rhs[:, None]).sum(2))
        for b, c in itertools.product(range(len(others)), repeat=2):
            if (effect := links[b][-1]) is not None and (cause := links[-1][c]) is not None:
                share = _carried(result.solve(cause), stack, others[b])
                links[b][c] = _add(-(effect * share).sum(1), links[b][c])
        return result

    def reduced(self, rhs: Sequence[Array]) -> list[Array]:
        """The other members' right-hand sides."""
        (*others, stack), at_rest = self.system.assemblies, self.solve(rhs[-1])
        return [
            known if row[-1] is None else known - (row[-1] * transfer(at_rest, stack, other)).sum(1)
            for other, known, row in zip(others, rhs, self.system.links, strict=False)
        ]

    def recovered(self, known: Array, unknowns: Sequence[Array]) -> Array:
        *others, stack = self.system.assemblies
        for other, c, link in zip(others, unknowns, self.system.links[-1], strict=False):
            if link is not None:
                known -= link * transfer(_values(other, c), other, stack)
        return self.solve(known)


class _Factors(NamedTuple):
    order: list[int]  # Of the members that are eliminated in turn.
    together: list[int]  # The rest, which are `similar`.
    similar: Similar | None
    links: _Links
    shifts: list[Array]  # With each member's link to itself.
    is_exact: bool


def _eliminate(system: ShiftedSystem, links: _Links, is_exact: bool, count: int) -> _Factors:
    """Of the first `count` members."""
    members, operators, shifts = system.assemblies, system.operators, list(system.shifts)
    order = _order(members[:count], links)
    for place, a in enumerate(order):
        later, own, moves = order[place + 1 :], links[a][a], not members[a].is_immobile
        effects = [(b, link) for b in later if (link := links[b][a]) is not None]
        causes = [(c, link) for c in later if (link := links[a][c]) is not None]
        if effects and causes and moves:
            rest = sorted(order[place:])
            if is_exact and (similar := _as_similar(system, rest, links, shifts)):
                return _Factors(order[:place], rest, similar, links, shifts, True)
            is_exact = False
        if own is not None and moves and len(members) > 1 and not is_exact:
            # An activator's growth, which the others hold in check, could make this singular.
            own = own - jnp.minimum(own.real, 0)
        shifts[a] = _add(shifts[a], own)
        weight = system.laplacians[a]
        shifted = operators[a].shifted(shifts[a][0], None if weight is None else weight[0])
        is_exact = is_exact and system.solver.is_direct(shifted)
        for (b, effect), (c, cause) in itertools.product(effects, causes):
            share = cause / (shifts[a] + operators[a].shift[None])
            links[b][c] = _add(-effect * _carried(share, members[a], members[b]), links[b][c])
    return _Factors(order, [], None, links, shifts, is_exact)


def _substitute(
    system: ShiftedSystem, factors: _Factors, rhs: list[Array], transposed: bool
) -> list[Array]:
    """Forwards through the order of elimination, and then back."""
    members, operators = system.assemblies, system.operators
    order, together, similar, links, shifts, _ = factors
    unknowns: dict[int, Array] = {}
    values: dict[int, Array] = {}

    def solve(
        operator: Operator, shift: Array, rhs: Array, laplacian: Array | None = None
    ) -> Array:
        return _shifted_solve(system.solver, operator, (shift, laplacian), rhs, transposed)

    def subtract(a: int, others: Sequence[int]) -> Array:
        for b in others:
            if (link := links[a][b]) is not None:
                rhs[a] -= link * transfer(values[b], members[b], members[a])
        return rhs[a]

    def keep(a: int, c: Array) -> None:
        unknowns[a], values[a] = c, _values(members[a], c)

    for place, a in enumerate(order):
        known = subtract(a, order[:place])
        if members[a].is_immobile:
            values[a] = known / (shifts[a] + operators[a].shift[None])
        else:
            keep(a, solve(operators[a], shifts[a], known, system.laplacians[a]))
    if similar:
        solutions = similar.solve([subtract(a, order) for a in together], solve)
        for a, c in zip(together, solutions, strict=True):
            keep(a, c)
    for place, a in reversed(list(enumerate(order))):
        later = [b for b in order[place + 1 :] + together if links[a][b] is not None]
        if later or a not in unknowns:
            keep(a, solve(operators[a], shifts[a], subtract(a, later), system.laplacians[a]))
    return [unknowns[a] for a in sorted(unknowns)]


def _shifted_solve(
    solver: LinearSolver,
    operator: Operator,
    shifts: tuple[Array, Array | None],
    rhs: Array,
    transposed: bool,
) -> Array:
    def one(pair: tuple[tuple[Array, Array | None], Array]) -> Array:
        return solver.approximate_inverse(operator.shifted(*pair[0]), transposed)(pair[1])

    def each(rhs: Array) -> Array:
        if len(operator.basis.shape) > 1 or len(rhs) > _FEW_SHIFTS or on_accelerator():
            return jax.vmap(one)((shifts, rhs))
        # In turn, since XLA makes one kernel of a loop as small as that along one line.
        return lax.map(one, (shifts, rhs))

    if not transposed:
        return each(rhs)
    # Only the transpose of this map is used, and this is JAX's way to state it.
    return lax.custom_linear_solve(lambda x: x, rhs, lambda _, x: x, lambda _, x: each(x))


def _order(members: Sequence[Assembly], links: _Links) -> list[int]:
    """Immobile members first, since eliminating them is exact; then a chain from its head."""
    indices = range(len(members))
    causes = [{a} | {b for b in indices if links[a][b] is not None} for a in indices]
    for _ in indices:
        causes = [set().union(*(causes[b] for b in own)) for own in causes]
    return sorted(indices, key=lambda a: (not members[a].is_immobile, len(causes[a])))


def _as_similar(
    system: ShiftedSystem, group: Sequence[int], links: _Links, shifts: Sequence[Array]
) -> Similar | None:
    stencils = {system.assemblies[a].stencil for a in group}
    zero = jnp.zeros_like(shifts[group[0]])
    entries = [_add(shifts[a] if a == b else zero, links[a][b]) for a in group for b in group]
    own = [system.operators[a] for a in group]
    is_uniform = (
        all(entry[0].size == 1 for entry in entries)
        and all(system.laplacians[a] is None for a in group)
        and all(operator.shift.size == 1 and system.solver.is_direct(operator) for operator in own)
    )
    if None in stencils or len(stencils) > 1 or not is_uniform or on_accelerator():
        return None
    return Similar.of(own, jnp.stack(entries, -1).reshape(-1, len(group), len(group)))


def _carried(values: Array, source: Assembly, target: Assembly) -> Array:
    """A coefficient on another member's points, still of length one where it does not vary."""
    lead = 1 + source.is_stack
    if all(length == 1 for length in values.shape[lead:]):
        return values
    whole = jnp.broadcast_to(values, (len(values), *source.grid.basis.shape))
    kept = tuple(slice(1 if length == 1 else None) for length in values.shape)
    return transfer(whole, source, target)[kept]


def _values(member: Assembly, c: Array) -> Array:
    basis = member.grid.basis
    return basis.values(basis.extend(c))


def _add(term: Array, other: Array | None) -> Array:
    return term if other is None else term + other
