"""An inverse of the stage equations: a complex shifted solve for each pair of stages.

It is exact for one linear equation with steady, separable coefficients and no kernel. Otherwise it
freezes the coefficients in the middle of the step, and keeps a kernel's diagonal in V's basis.
Members of a system are eliminated in turn, as if each were immobile while it is eliminated.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfrac._core.numerics import scaled
from jaxfrac._space.interface import Operator

from .stages import Changes, MemberStages, StageSystem, View
from .tableau import tableau

Inverse = Callable[[Changes], Changes]


def frozen(view: View) -> Operator:
    return view.operator.at(tableau().stages // 2)


def is_exact(system: StageSystem) -> bool:
    (member, *_), operator = system.members, system.members[0].operator
    if not system.is_linear or member.memories or not member.assembly.is_autonomous:
        return False
    assert operator is not None
    shift = jax.eval_shape(
        lambda: sum(t.factor * t.eigenvalues[0].real for t in member.derivatives)
    )
    return system.solver.is_direct(operator.shifted(jnp.zeros(shift.shape, shift.dtype)))


def preconditioner(system: StageSystem, views: Sequence[View], transposed: bool) -> Inverse:
    method, members = tableau(), system.members
    # Eliminating an immobile member is exact, so those go first.
    order = sorted(range(len(members)), key=lambda k: not members[k].assembly.is_immobile)
    shifts, laplacians = map(list, zip(*map(_shifts, members, views), strict=True))
    # links[a][b] is the slope of member a's residual in member b's u.
    links: list[list[Any]] = [
        [None if slope is None else -slope[None] for slope in system.slopes(k, views)]
        for k in range(len(members))
    ]
    for place, a in enumerate(order):
        own = links[a][a]
        if own is not None and len(members) > 1 and not members[a].assembly.is_immobile:
            # An activator's growth, which the others hold in check, could make this singular.
            own = own - jnp.minimum(own.real, 0)
        shifts[a] = _add(shifts[a], own)
        for c in order[place + 1 :]:
            if links[a][c] is None:
                continue
            share = links[a][c] / (shifts[a] + frozen(views[a]).shift[None])
            for b in order[place + 1 :]:
                if links[b][a] is not None:
                    links[b][c] = _add(-links[b][a] * system.transfer(share, a, b), links[b][c])

    def solve(k: int, rhs: Array) -> Array:
        def one(pair: tuple[Array, Array | None, Array]) -> Array:
            operator = frozen(views[k]).shifted(*pair[:2])
            return system.solver.approximate_inverse(operator, transposed)(pair[2])

        def each(rhs: Array) -> Array:
            # In turn, since XLA makes one kernel of a loop as small as that along one line.
            return lax.map(one, (shifts[k], laplacians[k], rhs))

        if not transposed:
            return each(rhs)
        # Only the transpose of this map is used, and this is JAX's way to state it.
        return lax.custom_linear_solve(lambda x: x, rhs, lambda _, x: x, lambda _, x: each(x))

    def coupled(a: int, others: Sequence[int], amplitudes: dict[int, Array]) -> list[Array]:
        return [
            links[a][b]
            * system.transfer(members[b].basis.values(members[b].basis.extend(amplitudes[b])), b, a)
            for b in others
            if links[a][b] is not None
        ]

    def inverse(residuals: Changes) -> Changes:
        amplitudes: dict[int, Array] = {}
        for place, a in enumerate(order):
            known = coupled(a, order[:place], amplitudes)
            amplitudes[a] = solve(
                a, functools.reduce(jnp.subtract, known, method.diagonalised(residuals[a]))
            )
        for place, a in reversed(list(enumerate(order))):
            if later := coupled(a, order[place + 1 :], amplitudes):
                amplitudes[a] -= solve(a, functools.reduce(jnp.add, later))
        return tuple(method.recombined(amplitudes[k]) for k in range(len(members)))

    if transposed:
        return lambda changes: jax.linear_transpose(inverse, changes)(changes)[0]
    return inverse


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
