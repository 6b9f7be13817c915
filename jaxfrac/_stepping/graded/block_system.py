"""The equations of one block of steps, solved by substitution and differentiated implicitly.

    R(z) = sum over terms of factor W z + L z - F(z) - rhs = 0

Each W is lower triangular over the steps, so step n needs one solve in space, with L + factor W_nn.
A derivative solves (dR/dz) dz = -dR at fixed z, by one more substitution, forwards or backwards. No
iteration is differentiated, and reverse mode keeps nothing of a step but its solution.
"""

import dataclasses
import functools
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from jaxfrac._core.internals import unvmap_all
from jaxfrac._core.numerics import dot, real, real_dtype, scaled, zero_unless
from jaxfrac._core.status import Status
from jaxfrac._space.interface import Operator
from jaxfrac._space.linear.solve import LinearSolver, apply

from .coupling import StepCoupling, u_or_laplacian
from .newton import Nonlinearity, newton

SOLVED_BLOCK = "jaxfrac_solved_block"
_EXTRAPOLATED_STEPS = 5
# The solution so far; its values or Laplacians, by `on_laplacian`; and whether no step has failed.
_Sweep = tuple[Array, dict[bool, Array], Array]


class BlockSystem(eqx.Module):
    """`couplings c + operator c - F = rhs`, for c of shape (steps, *grid) with zero wall data."""

    operator: Operator
    couplings: tuple[StepCoupling, ...]
    nonlinearity: Nonlinearity | None
    rhs: Array
    solver: LinearSolver

    def linear_part(self, c: Array) -> Array:
        total = apply(self.operator, c)
        for coupling in self.couplings:
            operand = u_or_laplacian(self.operator, c, None, coupling.on_laplacian)
            total += scaled(coupling.factor, coupling.mix(operand))
        return total

    def residual(self, c: Array) -> Array:
        forcing = self.nonlinearity(self.operator.basis, c)[0] if self.nonlinearity else 0
        return self.linear_part(c) - self.rhs - forcing

    def slopes(self, c: Array) -> Array | None:
        """dF/du"""
        return self.nonlinearity(self.operator.basis, c)[1] if self.nonlinearity else None

    def step_operator(self, step: Array, slopes: Array | None = None) -> Operator:
        """The diagonal block of one step."""
        own: dict[bool, Array] = {} if slopes is None else {False: -slopes[step]}
        for coupling in self.couplings:
            kind, weight = coupling.on_laplacian, coupling.factor * coupling.matrix[step, step]
            own[kind] = own[kind] + weight if kind in own else weight
        return self.operator.at(step).shifted(own.get(False, real(0)), own.get(True))

    def _without_varying_terms(self) -> "tuple[BlockSystem, Array]":
        """The system without the terms that vary in space, and whether its diagonal is the same.

        It is if their kernels vanish at lag 0. A direct solver can then replace an iteration.
        """
        same_diagonal = jnp.bool_(True)
        for coupling in self.couplings:
            if coupling.varies:
                same_diagonal &= jnp.all(jnp.diagonal(coupling.matrix) == 0)
        kept = tuple(coupling for coupling in self.couplings if not coupling.varies)
        # One answer for a whole batch, or vmap would take both ways.
        return dataclasses.replace(self, couplings=kept), unvmap_all(same_diagonal)

    def substitute(
        self, rhs: Array, slopes: Array | None = None, transposed: bool = False
    ) -> tuple[Array, Array]:
        """Solve step by step: the system itself, or with `slopes` its linearisation.

        Returns the solution and each step's status.
        """
        return _substitute(self, rhs, slopes, transposed)

    def _sweep(
        self, diagonal: "BlockSystem", rhs: Array, slopes: Array | None, transposed: bool
    ) -> tuple[Array, Array]:
        """Each step's own operator is taken from `diagonal`."""
        count = len(rhs)
        kinds = sorted({coupling.on_laplacian for coupling in self.couplings})
        extrapolation = real(
            np.flip(_extrapolation(count)) if transposed else _extrapolation(count)
        )

        def operand(c: Array, on_laplacian: bool) -> Array:
            return u_or_laplacian(self.operator, c, None, on_laplacian)

        # Rows of `solved` and `operands` are zero until their step is done, so no sum needs a mask.
        def advance(carry: _Sweep, inputs: tuple[Array, Array]) -> tuple[_Sweep, Array]:
            solved, operands, ok = carry
            step, known = inputs
            for coupling in self.couplings:
                if transposed:
                    pulled = coupling.factor * coupling.mix_one(step, solved, transposed)
                    back = jax.linear_transpose(
                        lambda c, kind=coupling.on_laplacian: operand(c, kind), known
                    )
                    known -= back(pulled)[0]
                else:
                    rows = operands[coupling.on_laplacian]
                    known -= coupling.factor * coupling.mix_one(step, rows, transposed)
            operator = diagonal.step_operator(step, slopes)
            if self.nonlinearity and slopes is None:
                # After a failure, NaN makes every later iteration stop at once.
                known = jnp.where(ok, known, jnp.nan)
                forcing = self.nonlinearity.at(step)
                guess = jnp.where(step > 0, solved[step - 1], forcing.start)
                c, status = newton(self.solver, operator, forcing, known, guess)
            else:
                if not self.solver.is_direct(operator):
                    known = jnp.where(ok, known, 0)
                guess = dot(extrapolation[step], solved)
                c, converged, _ = self.solver.solve(operator, known, guess, transposed)
                status = jnp.where(converged, Status.OK, Status.LINEAR_SOLVER).astype(jnp.int32)
            solved = lax.dynamic_update_index_in_dim(solved, c, step, 0)
            operands = {
                kind: lax.dynamic_update_index_in_dim(rows, operand(c, kind), step, 0)
                for kind, rows in operands.items()
            }
            return (solved, operands, ok & (status == 0)), status

        empty = jnp.zeros_like(rhs)
        start = (empty, {} if transposed else dict.fromkeys(kinds, empty), jnp.bool_(True))
        (solved, _, _), status = lax.scan(
            advance, start, (jnp.arange(count, dtype=jnp.uint32), rhs), reverse=transposed
        )
        return solved, status

    def is_stable(self, c: Array) -> Array:
        """Whether the step in which the solution can grow fastest is short enough to follow it."""
        slopes = self.slopes(c)
        step = jnp.int32(len(c) - 1)
        if slopes is not None or self.operator.shift.ndim == c.ndim:
            step = jnp.argmin(
                jax.vmap(lambda n: self.step_operator(n, slopes).shift.min())(jnp.arange(len(c)))
            )
        return self.solver.is_stable(self.step_operator(step, slopes))


# The derivative rule calls this again, and `jit` spares it a second trace.
@functools.partial(jax.jit, static_argnums=3)
def _substitute(
    system: BlockSystem, rhs: Array, slopes: Array | None, transposed: bool
) -> tuple[Array, Array]:
    def sweep(diagonal: BlockSystem) -> tuple[Array, Array]:
        return system._sweep(diagonal, rhs, slopes, transposed)

    def is_direct(diagonal: BlockSystem) -> bool:
        return system.solver.is_direct(diagonal.step_operator(jnp.uint32(0), slopes))

    if not system.nonlinearity and any(coupling.varies for coupling in system.couplings):
        uniform, same_diagonal = system._without_varying_terms()
        if is_direct(uniform) and not is_direct(system):
            return lax.cond(same_diagonal, lambda: sweep(uniform), lambda: sweep(system))
    return sweep(system)


def _extrapolation(count: int) -> np.ndarray:
    """Row n predicts step n from those before it, by a polynomial in the step's number."""
    matrix = np.zeros((count, count))
    for step in range(count):
        known = min(step, _EXTRAPOLATED_STEPS)
        for back in range(1, known + 1):
            matrix[step, step - back] = (-1) ** (back + 1) * math.comb(known, back)
    return matrix


@eqx.filter_custom_jvp
def solve_block(system: BlockSystem) -> tuple[Array, Array]:
    """The block's unknowns, and each step's status. A failed block gives zeros."""
    c, status = system.substitute(system.rhs)
    # Beyond this size, products in the history or in a gradient could overflow.
    bounded = jnp.all(abs(c) < float(np.finfo(real_dtype()).max) ** 0.75, tuple(range(1, c.ndim)))
    status = jnp.where((status == 0) & ~bounded, Status.BLOW_UP, status).astype(jnp.int32)
    return jnp.where(jnp.all(status == 0), c, 0), status


@solve_block.def_jvp
def _solve_block_jvp(
    primals: tuple[BlockSystem], tangents: tuple[BlockSystem]
) -> tuple[tuple[Array, Array], tuple[Array, None]]:
    (system,) = primals
    c, status = solve_block(system)
    c, status = checkpoint_name(c, SOLVED_BLOCK), checkpoint_name(status, SOLVED_BLOCK)
    slopes = system.slopes(c)
    if system.nonlinearity and slopes is not None:
        # F may be infinite from a failed block on, and zero cotangents would then turn to NaN.
        solved = jnp.all(status == 0) & jnp.any(system.nonlinearity.active > 0)
        slopes, masked = zero_unless(solved, (slopes, tangents[0].nonlinearity))
        tangents = (dataclasses.replace(tangents[0], nonlinearity=masked),)
    _, push = eqx.filter_jvp(lambda system: -system.residual(c), primals, tangents)

    def jacobian(change: Array) -> Array:
        linear = system.linear_part(change)
        return (
            linear
            if slopes is None
            else linear - slopes * u_or_laplacian(system.operator, change, None, False)
        )

    def inverse(transposed: bool) -> Callable[[object, Array], Array]:
        def solve(_: object, rhs: Array) -> Array:
            solution, status = system.substitute(rhs, slopes, transposed)
            return jnp.where(jnp.all(status == 0), solution, jnp.nan)

        return solve

    change = lax.custom_linear_solve(jacobian, push, inverse(False), inverse(True))
    return (c, status), (change, None)
