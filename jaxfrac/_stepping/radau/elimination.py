"""Separating the members of a system, so that each takes shifted solves of its own.

They are eliminated in turn, as if each were immobile while it is eliminated. That is exact, unless
members that move act on each other both ways. If those are `Similar`, they are solved together.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxfrac._core.device import on_accelerator
from jaxfrac._core.numerics import epsilon, real, scaled
from jaxfrac._space.interface import Operator

from .similar import Similar
from .stages import MemberStages, StageSystem, View


class Factors(NamedTuple):
    order: list[int]  # Of the members that are eliminated in turn. The rest are similar.
    links: list[list[Any]]  # [a][b] is the slope of member a's residual in member b's u, or None.
    shifts: list[Array]
    laplacians: list[Array | None]
    similar: Similar | None
    rounding: Array | None


def eliminate(system: StageSystem, views: Sequence[View]) -> Factors:
    members, operators, order = system.members, [view.frozen for view in views], _order(system)
    shifts, laplacians = map(list, zip(*map(_shifts, members, views), strict=True))
    links: list[list[Any]] = [
        [None if slope is None else -slope[None] for slope in system.slopes(k, views)]
        for k in range(len(members))
    ]
    is_exact = system.is_linear and all(
        member.assembly.is_autonomous and not member.memories for member in members
    )
    stiffness = [abs(links[a][a] / shifts[a]).max() for a in order if links[a][a] is not None]
    rounding = epsilon() * jnp.stack([real(1), *stiffness]).max()
    for place, a in enumerate(order):
        later, own, moves = order[place + 1 :], links[a][a], not members[a].assembly.is_immobile
        effects = [b for b in later if links[b][a] is not None]
        causes = [c for c in later if links[a][c] is not None]
        if effects and causes and moves:
            rest = sorted(order[place:])
            if is_exact and (similar := _as_similar(system, rest, operators, links, shifts)):
                rounding = jnp.maximum(rounding, similar.error)
                return Factors(order[:place], links, shifts, laplacians, similar, rounding)
            is_exact = False
        if own is not None and moves and len(members) > 1 and not is_exact:
            # An activator's growth, which the others hold in check, could make this singular.
            own = own - jnp.minimum(own.real, 0)
        shifts[a] = _add(shifts[a], own)
        is_exact = is_exact and system.solver.is_direct(operators[a].shifted(shifts[a][0]))
        for b, c in itertools.product(effects, causes):
            share = links[a][c] / (shifts[a] + operators[a].shift[None])
            links[b][c] = _add(-links[b][a] * _carried(system, share, a, b), links[b][c])
    return Factors(order, links, shifts, laplacians, None, rounding if is_exact else None)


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
    if None in stencils or len(stencils) > 1 or not is_uniform or on_accelerator():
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
