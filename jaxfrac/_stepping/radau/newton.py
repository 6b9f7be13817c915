"""Solving the stage equations R(z, p) = 0 for the changes z, and differentiating the solution.

With M the preconditioner's inverse of J = dR/dz, each of Newton's updates solves

    M J dz = M R(z)

by BiCGStab. `M R` is in the units of u, so its size against u's is the test of convergence. An
update that doubles it is halved. Where M is exact, as for a linear, separable equation, z = -M R(0)
and there is no loop. Derivatives are implicit: J dz = -(dR/dp) dp, by the same linear solver.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxfrac._core.aliases import PyTree
from jaxfrac._core.numerics import epsilon, real
from jaxfrac._core.status import Status
from jaxfrac._space.linear.bicgstab import bicgstab
from jaxfrac._space.linear.krylov import finest_tolerance
from jaxfrac._stepping.members.elimination import FieldMap

from .preconditioner import preconditioner
from .stages import Changes, StageSystem
from .watched import choose, inherited, maxima, on_grids

# Far from the solution, a Newton update need not be more exact than this.
_FORCING = 1e-3


def solve_stages(system: StageSystem) -> tuple[Changes, Array]:
    """The changes, and a status. It is not differentiable; `as_solution` is."""
    zeros = system.zeros()
    if not system.has_terms_in_u:
        inverse, rounding = preconditioner(system, system.views(zeros), False)
        if rounding is not None:
            changes = inverse(system.residual_at_rest())
            return tuple(-change for change in changes), jnp.int32(Status.OK)
    return _newton(system, zeros)


def _is_enough(system: StageSystem, rounding: Array | None) -> Array | bool:
    """Whether one use of the preconditioner solves the equations, and keeps mass to rounding."""
    return rounding is not None and rounding <= jnp.minimum(
        system.newton_tolerance, 1e3 * epsilon()
    )


class _Iterate(NamedTuple):
    passes: Array
    base: Changes  # The last iterate that was kept,
    misfit: Array  # its error, as the preconditioner estimates it,
    update: Changes  # and the step from it.
    was_solved: Array  # Whether Krylov's method found that step.
    status: Array


def _newton(system: StageSystem, zeros: Changes) -> tuple[Changes, Array]:
    has_terms_in_u = system.has_terms_in_u
    failure = Status.NEWTON if has_terms_in_u else Status.LINEAR_SOLVER

    def improve(state: _Iterate) -> _Iterate:
        changes = jax.tree.map(jnp.subtract, state.base, state.update)
        residual, jacobian = jax.linearize(system.residual, changes)
        inverse, rounding = preconditioner(system, system.views(changes), False)
        error = inverse(residual)
        assess = functools.partial(update_from, state, changes, error, jacobian, inverse)
        if rounding is None:
            return assess()
        is_finite = jnp.isfinite(sum(part.sum() for part in error))
        solved = state._replace(base=changes, update=error, status=jnp.int32(Status.OK))
        return lax.cond(_is_enough(system, rounding) & is_finite, lambda: solved, assess)

    def update_from(
        state: _Iterate, changes: Changes, error: Changes, jacobian: FieldMap, inverse: FieldMap
    ) -> _Iterate:
        scales = _scales(system, changes, [m.c for m in system.members], changes, error)
        misfit = jnp.stack([abs(e / s).max() for e, s in zip(error, scales, strict=True)]).max()
        # Rounding may keep the misfit a little above the goal.
        floor = jnp.maximum(30 * system.newton_tolerance, 3e3 * epsilon())
        stalled = (misfit < floor) & (misfit > state.misfit / 2)
        converged = (misfit <= system.newton_tolerance) | stalled
        retreats = ~converged & ~(misfit <= 2 * state.misfit)
        goal = jnp.maximum(
            system.newton_tolerance / (4 * misfit), 0 if system.structure.is_linear else _FORCING
        )
        hopeless = ~state.was_solved & ~(misfit < state.misfit / 3)
        goal = jnp.where(converged | retreats | hopeless, 2, goal)
        update, is_solved = _krylov(
            jacobian, inverse, error, scales, goal, 16 * system.newton_iterations
        )
        # The preconditioner conserves mass, so its own last update restores that to rounding.
        update = choose(converged, error, update)
        halved = jax.tree.map(lambda part: part / 2, state.update)
        kept: tuple[Changes, Array, Changes] = choose(
            retreats, (state.base, state.misfit, halved), (changes, misfit, update)
        )
        undefined = (state.passes == 0) & ~jnp.isfinite(misfit) & has_terms_in_u
        status = jnp.where(converged, Status.OK, jnp.where(undefined, Status.NONLINEAR, failure))
        passes = jnp.where(hopeless, system.newton_iterations, state.passes + 1)
        return _Iterate(passes, *kept, is_solved | retreats, status.astype(jnp.int32))

    first = _Iterate(jnp.int32(0), zeros, real(jnp.inf), zeros, jnp.bool_(True), jnp.int32(failure))
    last = lax.while_loop(
        lambda state: (state.status == int(failure)) & (state.passes < system.newton_iterations),
        improve,
        first,
    )
    update = choose(last.status == 0, last.update, zeros)
    return jax.tree.map(jnp.subtract, last.base, update), last.status


def _scales(system: StageSystem, at: Changes | None, *parts: Sequence[Array]) -> list[Array]:
    """A size for each member, which is never zero, shaped to broadcast with its stages.

    A member inherits the rounding of those that drive it, so its size is at least a small part of
    what they add to it in a step. `at` holds the changes at which to judge that. With None, any
    member may drive any other.
    """
    assemblies = system.assemblies
    sizes = sum((maxima(assemblies, part) for part in parts), real(0))
    driven = sizes.max()
    if at is not None and len(sizes) > 1:
        shifts = [
            sum((term.factor * abs(term.eigenvalues[0]) for term in member.derivatives), real(0))
            for member in system.members
        ]
        driven = inherited(system, at, sizes, shifts)
    sizes = jnp.maximum(sizes, 1e-9 * jnp.where(sizes > 0, driven, sizes.max()))
    least = jnp.finfo(sizes.dtype).tiny / epsilon() ** 2
    sizes = jnp.where(sizes.max() > 0, jnp.maximum(sizes, jnp.minimum(least, sizes.max())), 1)
    return [size[None] for size in on_grids(assemblies, sizes)]


def _krylov(
    jacobian: FieldMap,
    inverse: FieldMap,
    rhs: Changes,
    scales: list[Array],
    tolerance: Array,
    limit: int,
) -> tuple[Changes, Array]:
    """Solve `inverse(jacobian(x)) = rhs`, whose residual is in the units of u."""

    def flattened(changes: Changes) -> tuple[Array, Callable[[Array], Changes]]:
        return ravel_pytree(
            tuple(part / scale for part, scale in zip(changes, scales, strict=True))
        )

    def restored(vector: Array) -> Changes:
        return tuple(part * scale for part, scale in zip(unravel(vector), scales, strict=True))

    def apply(vector: Array) -> Array:
        return flattened(inverse(jacobian(restored(vector))))[0]

    known, unravel = flattened(rhs)
    result = bicgstab(apply, known, limit, tolerance)
    return restored(result.solution), result.converged


@eqx.filter_custom_jvp
def as_solution(system: StageSystem, changes: Changes) -> Changes:
    """`changes`, which must solve the system, as a differentiable function of it."""
    return changes


@as_solution.def_jvp
def _as_solution_jvp(
    primals: tuple[StageSystem, Changes], tangents: PyTree
) -> tuple[Changes, Changes]:
    system, changes = primals[0], as_solution(*primals)
    moved = eqx.filter_jvp(lambda system: system.residual(changes), (system,), tangents[:1])[1]
    rhs = tuple(
        jnp.zeros_like(change) if part is None else -part
        for part, change in zip(moved, changes, strict=True)
    )
    fixed, at = lax.stop_gradient((system, changes))

    def solve(transposed: bool, jacobian: FieldMap, rhs: Changes) -> Changes:
        inverse, rounding = preconditioner(fixed, fixed.views(at), transposed)
        first, is_direct = inverse(rhs), _is_enough(fixed, rounding)
        if rounding is not None and not fixed.has_terms_in_u:
            return first
        tolerance = jnp.where(
            is_direct, 2, jnp.maximum(fixed.newton_tolerance, 10 * finest_tolerance())
        )
        scales = _scales(fixed, None if transposed else at, first)
        solution, converged = _krylov(jacobian, inverse, first, scales, tolerance, 2000)
        solution = choose(is_direct, first, solution)
        return tuple(jnp.where(converged, part, jnp.nan) for part in solution)

    return changes, lax.custom_linear_solve(
        lambda direction: jax.jvp(system.residual, (changes,), (direction,))[1],
        rhs,
        lambda jacobian, rhs: solve(False, jacobian, rhs),
        lambda jacobian, rhs: solve(True, jacobian, rhs),
    )
