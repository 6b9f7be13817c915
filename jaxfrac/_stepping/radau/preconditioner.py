"""An inverse of the stage equations: a complex shifted solve for each pair of stages.

It is exact for linear equations with steady, separable coefficients and no kernel. Otherwise it
freezes the coefficients in the middle of the step, and keeps a kernel's diagonal in V's basis.
Members of a system are eliminated in turn, as if each were immobile while it is eliminated. That
too is exact, unless members that move act on each other both ways, and are not `Similar`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfrac._core.numerics import epsilon, real, scaled
from jaxfrac._space.interface import Operator

from .similar import Similar
from .stages import Changes, MemberStages, StageSystem, View
from .tableau import tableau

Inverse = Callable[[Changes], Changes]


class Preconditioner(NamedTuple):
    inverse: Inverse
    # If it is exact, its relative error from rounding, which a stiff coupling magnifies.
    rounding: Array | None


def frozen(view: View) -> Operator:
    return view.operator.at(tableau().stages // 2)


def preconditioner(system: StageSystem, views: Sequence[View], transposed: bool) -> Preconditioner:
    method, members, operators = tableau(), system.members, list(map(frozen, views))
    order, links, shifts, laplacians, similar, rounding = _eliminate(system, views)
    together = [a for a in range(len(members)) if a not in order]

    def solve(operator: Operator, shift: Array, rhs: Array, laplacian: Any = None) -> Array:
        def one(pair: tuple[Array, Array | None, Array]) -> Array:
            inverse = system.solver.approximate_inverse(operator.shifted(*pair[:2]), transposed)
            return inverse(pair[2])

        def each(rhs: Array) -> Array:
            if len(operator.basis.shape) > 1:
                return jax.vmap(one)((shift, laplacian, rhs))
            # In turn, since XLA makes one kernel of a loop as small as that along one line.
            return lax.map(one, (shift, laplacian, rhs))

        if not transposed:
            return each(rhs)
        # Only the transpose of this map is used, and this is JAX's way to state it.
        return lax.custom_linear_solve(lambda x: x, rhs, lambda _, x: x, lambda _, x: each(x))

    def inverse(residuals: Changes) -> Changes:
        rhs = list(map(method.diagonalised, residuals))
        unknowns: dict[int, Array] = {}
        values: dict[int, Array] = {}

        def subtract(a: int, others: Sequence[int]) -> Array:
            for b in others:
                if links[a][b] is not None:
                    rhs[a] -= links[a][b] * system.transfer(values[b], b, a)
            return rhs[a]

        def keep(a: int, c: Array) -> None:
            unknowns[a], values[a] = c, members[a].basis.values(members[a].basis.extend(c))

        for place, a in enumerate(order):
            known = subtract(a, order[:place])
            if members[a].assembly.is_immobile:
                values[a] = known / (shifts[a] + operators[a].shift[None])
            else:
                keep(a, solve(operators[a], shifts[a], known, laplacians[a]))
        if similar:
            solutions = similar.solve([subtract(a, order) for a in together], solve)
            for a, c in zip(together, solutions, strict=True):
                keep(a, c)
        for place, a in reversed(list(enumerate(order))):
            later = [b for b in order[place + 1 :] + together if links[a][b] is not None]
            if later or a not in unknowns:
                keep(a, solve(operators[a], shifts[a], subtract(a, later), laplacians[a]))
        return tuple(method.recombined(unknowns[k]) for k in range(len(members)))

    def transpose(changes: Changes) -> Changes:
        return jax.linear_transpose(inverse, changes)(changes)[0]

    return Preconditioner(transpose if transposed else inverse, rounding)


class _Factors(NamedTuple):
    order: list[int]  # Of the members that are eliminated in turn. The rest are similar.
    links: list[list[Any]]  # [a][b] is the slope of member a's residual in member b's u, or None.
    shifts: list[Array]
    laplacians: list[Array | None]
    similar: Similar | None
    rounding: Array | None


def _eliminate(system: StageSystem, views: Sequence[View]) -> _Factors:
    members, operators, order = system.members, list(map(frozen, views)), _order(system)
    shifts, laplacians = map(list, zip(*map(_shifts, members, views), strict=True))
    links: list[list[Any]] = [
        [None if slope is None else -slope[None] for slope in system.slopes(k, views)]
        for k in range(len(members))
    ]
    is_exact = system.is_linear and all(
        member.assembly.is_autonomous and not member.memories for member in members
    )
    errors = [real(epsilon())]
    errors += [
        epsilon() * (abs(links[a][a]) / abs(shifts[a])).max()
        for a in order
        if links[a][a] is not None
    ]
    for place, a in enumerate(order):
        later, own = order[place + 1 :], links[a][a]
        pairs = [
            (b, c)
            for b in later
            for c in later
            if links[b][a] is not None and links[a][c] is not None
        ]
        if pairs and not members[a].assembly.is_immobile:
            rest = sorted(order[place:])
            if is_exact and (similar := _as_similar(system, rest, operators, links, shifts)):
                error = jnp.stack([*errors, similar.error]).max()
                return _Factors(order[:place], links, shifts, laplacians, similar, error)
            is_exact = False
        if own is not None and not (
            is_exact or len(members) == 1 or members[a].assembly.is_immobile
        ):
            # An activator's growth, which the others hold in check, could make this singular.
            own = own - jnp.minimum(own.real, 0)
        shifts[a] = _add(shifts[a], own)
        is_exact = is_exact and system.solver.is_direct(operators[a].shifted(shifts[a][0]))
        for b, c in pairs:
            share = links[a][c] / (shifts[a] + operators[a].shift[None])
            links[b][c] = _add(-links[b][a] * _carried(system, share, a, b), links[b][c])
    rounding = jnp.stack(errors).max() if is_exact else None
    return _Factors(order, links, shifts, laplacians, None, rounding)


def _order(system: StageSystem) -> list[int]:
    """Immobile members first, since eliminating them is exact; then a chain from its head."""
    members, coupling = range(len(system.members)), system.coupling
    causes = [
        {a} | {b for b in members if coupling and (term := coupling[a]) and term.reads(b)}
        for a in members
    ]
    for _ in members:
        causes = [set().union(*(causes[b] for b in own)) for own in causes]
    return sorted(
        members, key=lambda a: (not system.members[a].assembly.is_immobile, len(causes[a]))
    )


def _as_similar(
    system: StageSystem,
    group: Sequence[int],
    operators: Sequence[Operator],
    links: Sequence[Sequence[Any]],
    shifts: Sequence[Array],
) -> Similar | None:
    stencils = {system.members[a].assembly.stencil for a in group}
    zero = jnp.zeros_like(shifts[group[0]])
    entries = [_add(shifts[a] if a == b else zero, links[a][b]) for a in group for b in group]
    own = [operators[a] for a in group]
    is_uniform = all(entry[0].size == 1 for entry in entries) and all(
        operator.shift.size == 1 and system.solver.is_direct(operator) for operator in own
    )
    if None in stencils or len(stencils) > 1 or not is_uniform:
        return None
    return Similar.of(own, jnp.stack(entries, -1).reshape(-1, len(group), len(group)))


def _carried(system: StageSystem, values: Array, source: int, target: int) -> Array:
    """A coefficient on another member's points, still of length one where it does not vary."""
    if values[0].size == 1:
        return values
    whole = jnp.broadcast_to(values, (len(values), *system.members[source].basis.shape))
    kept = tuple(slice(1 if length == 1 else None) for length in values.shape)
    return system.transfer(whole, source, target)[kept]


def _shifts(member: MemberStages, view: View) -> tuple[Array, Array | None]:
    """What the derivatives and the kernels add to the operator: multiples of u and of lap u."""
    first, *rest = (scaled(term.factor, term.eigenvalues) for term in member.derivatives)
    shift, laplacian = sum(rest, first), None
    for term, kernel in zip(member.memories, member.assembly.memories, strict=True):
        weight = scaled(term.factor, term.eigenvalues)
        if kernel.medium:
            function = functools.partial(member.pointwise, kernel.medium)
            weight *= jax.jvp(function, (view.u,), (jnp.ones_like(view.u),))[1].mean(0)[None]
        if kernel.on_laplacian:
            laplacian = _add(weight, laplacian)
        else:
            shift += weight
    return shift, laplacian


def _add(term: Array, other: Array | None) -> Array:
    return term if other is None else term + other
