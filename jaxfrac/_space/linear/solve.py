"""Solving A c = rhs for any space's operator A, with zero data on the walls.

A separable operator is inverted directly. Any other is iterated, with its approximate inverse as
the preconditioner; if that stalls, the operator's fallback takes over.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfrac._core.numerics import epsilon, single_precision
from jaxfrac._space.interface import LinearMap, Operator

from .krylov import LinearSolution, iterate

_MOST_ITERATIONS = 2000


def apply(operator: Operator, c: Array, transposed: bool = False) -> Array:
    """With zero boundary data."""
    if transposed:
        return jax.linear_transpose(lambda c: apply(operator, c), c)(c)[0]
    return operator.act(operator.basis.extend(c))


class LinearSolver(eqx.Module):
    """Callers differentiate the system, never these solves."""

    dense: bool = eqx.field(static=True)

    def is_direct(self, operator: Operator) -> bool:
        return self.dense or operator.is_separable

    def approximate_inverse(self, operator: Operator, transposed: bool) -> LinearMap:
        """Exact if `is_direct`."""
        if self.dense:
            return _dense_inverse(operator, transposed)
        return operator.approximate_inverse(transposed)

    def workspace(self, shape: tuple[int, ...]) -> int:
        """In fields, beyond what the space itself needs."""
        return 4 * math.prod(shape) * self.dense

    def solve(
        self, operator: Operator, rhs: Array, guess: Array, transposed: bool = False
    ) -> LinearSolution:
        inverse = self.approximate_inverse(operator, transposed)
        if self.is_direct(operator):
            return LinearSolution(inverse(rhs), jnp.bool_(True), jnp.int32(0))

        def multiply(c: Array) -> Array:
            return apply(operator, c, transposed)

        def solves(c: Array) -> Array:
            """The true residual, since a recurrence can drift and elimination can lose accuracy."""
            tolerance, residual = 1e-4 if single_precision() else 1e-9, multiply(c) - rhs
            if not operator.has_even_rows:
                return abs(inverse(residual)).max() <= tolerance * abs(c).max()
            rounding = 100 * epsilon() * operator.norm * abs(c).max()
            return abs(residual).max() <= tolerance * abs(rhs).max() + rounding

        can_fall_back = operator.fallback(transposed) is not None
        # Past this many iterations, the fallback is the cheaper way.
        limit = 64 + max(rhs.shape) if can_fall_back else _MOST_ITERATIONS
        if operator.has_even_rows:
            result = iterate(multiply, inverse, rhs, guess, limit)
        else:  # Preconditioned from the left, the residual is in the units of u.
            result = iterate(
                lambda c: inverse(multiply(c)), lambda r: r, inverse(rhs), guess, limit
            )
        result = result._replace(converged=result.converged & solves(result.solution))
        if not can_fall_back:
            return result

        def fall_back(state: tuple[Array, LinearSolution]) -> tuple[Array, LinearSolution]:
            tried, result = state
            # Tied to the loop's state, or XLA would hoist the factorisation and always run it.
            tied, _ = lax.optimization_barrier((operator, tried))
            solution = tied.fallback(transposed)(rhs)
            return ~tried, LinearSolution(solution, solves(solution), result.iterations)

        # A loop of no pass or one, since under vmap a cond would run both branches every time.
        return lax.while_loop(lambda state: ~state[0], fall_back, (result.converged, result))[1]

    def is_stable(self, operator: Operator) -> Array:
        """Whether the operator is positive: a unit source then raises u wherever u could grow."""
        sites, basis = operator.growth_sites, operator.basis
        # With nothing to test, a source of zero ends an iteration at once.
        source = jnp.full(basis.shape, sites.any(), operator.shift.dtype)
        c, solved, _ = self.solve(operator, source, jnp.zeros_like(source))
        response = basis.values(basis.extend(c))
        floor = jnp.where(operator.is_monotone, 0, -0.5 * abs(response.max()))
        return (operator.least_diffusion >= 0) & solved & jnp.all((response >= floor) | ~sites)


def _dense_inverse(operator: Operator, transposed: bool) -> LinearMap:
    shape = operator.basis.shape
    count = math.prod(shape)
    columns = apply(operator, jnp.eye(count, dtype=operator.shift.dtype).reshape(count, *shape))
    matrix = columns.reshape(count, count)
    matrix = matrix if transposed else matrix.T
    return lambda rhs: jnp.linalg.solve(matrix, rhs.ravel()).reshape(shape)
