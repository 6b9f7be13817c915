"""Choosing how to solve one step's linear system."""

import math

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from jaxfrac._core.numerics import epsilon, single_precision
from jaxfrac._space.collocation.basis import Grid
from jaxfrac._space.collocation.block_elimination import solve_by_blocks, stored_numbers
from jaxfrac._space.collocation.lines import line_solver
from jaxfrac._space.collocation.modes import Modes, modal_solver, modes_of
from jaxfrac._space.collocation.operator import Operator

from .krylov import LinearSolution, iterate
from .tridiagonal import Solve

# Block elimination stands by only where its factors fit in 512 MiB of float64.
_LARGEST_FALLBACK = 2**26
_MOST_ITERATIONS = 2000


class LinearSolver(eqx.Module):
    """Solves `Operator` systems. Callers differentiate the system, never these solves."""

    modes: tuple[Modes | None, ...]
    dense: bool = eqx.field(static=True)

    @staticmethod
    def build(grid: Grid, dense: bool) -> "LinearSolver":
        return LinearSolver(
            tuple(modes_of(axis) if grid.rank == 2 else None for axis in grid.axes), dense
        )

    def is_direct(self, operator: Operator) -> bool:
        grid = operator.grid
        separable = grid.rank == 1 or operator.uniform_along(-1) or operator.uniform_along(-2)
        return self.dense or (separable and grid.axes[0].order == 2)

    def solve(
        self, operator: Operator, rhs: Array, guess: Array, transposed: bool = False
    ) -> LinearSolution:
        if self.is_direct(operator):
            direct = (
                _dense_solver(operator, transposed)
                if self.dense
                else self.approximate(operator, transposed)
            )
            return LinearSolution(direct(rhs), jnp.bool_(True), jnp.int32(0))

        def apply(c: Array) -> Array:
            return operator.apply(c, transposed)

        def solves(c: Array) -> Array:
            """The true residual, since a recurrence can drift and elimination can lose accuracy."""
            rounding = 100 * epsilon() * operator.norm * abs(c).max()
            allowed = (1e-4 if single_precision() else 1e-9) * abs(rhs).max() + rounding
            return abs(apply(c) - rhs).max() <= allowed

        grid = operator.grid
        can_fall_back = grid.rank == 2 and stored_numbers(grid) <= _LARGEST_FALLBACK
        # Past this many iterations, block elimination is the cheaper way.
        limit = 64 + max(grid.shape) if can_fall_back else _MOST_ITERATIONS
        result = iterate(apply, self.approximate(operator, transposed), rhs, guess, limit)
        result = result._replace(converged=result.converged & solves(result.solution))
        if not can_fall_back:
            return result

        def fall_back(state: tuple[Array, LinearSolution]) -> tuple[Array, LinearSolution]:
            tried, result = state
            # Tied to the loop's state, or XLA would hoist the factorisation and always run it.
            tied, _ = lax.optimization_barrier((operator, tried))
            solution = solve_by_blocks(tied, rhs, transposed)
            return ~tried, LinearSolution(solution, solves(solution), result.iterations)

        # A loop of no pass or one, since under vmap a cond would run both branches every time.
        return lax.while_loop(lambda state: ~state[0], fall_back, (result.converged, result))[1]

    def approximate(self, operator: Operator, transposed: bool = False) -> Solve:
        """The structured solve, with its lines along whichever axis suits the operator."""
        x, y = self.modes[0], self.modes[-1]
        if x and y and operator.uniform_along(-1) and operator.uniform_along(-2):
            return modal_solver(operator, x, y)
        if operator.grid.rank == 1 or not _prefers_y_lines(operator):
            return line_solver(operator, self.modes[-1], transposed)
        swapped = line_solver(operator.swapped(), self.modes[0], transposed)
        return lambda rhs: swapped(rhs.T).T

    def is_stable(self, operator: Operator) -> Array:
        """Whether the operator is positive: a unit source then raises u wherever u feeds itself."""
        feeds, grid = operator.feeds, operator.grid
        # With nothing to test, a source of zero ends an iteration at once.
        source = jnp.full(grid.shape, feeds.any(), operator.shift.dtype)
        c, solved, _ = self.solve(operator, source, jnp.zeros_like(source))
        response = grid.values(grid.pad(c))
        # Central differences wiggle at a high Peclet number.
        floor = jnp.where(operator.cell_peclet < 1, 0, -0.5 * abs(response.max()))
        return jnp.all(operator.diffusion > 0) & solved & jnp.all((response >= floor) | ~feeds)


def _prefers_y_lines(operator: Operator) -> bool:
    if operator.uniform_along(-1) or operator.uniform_along(-2):
        return not operator.uniform_along(-1)
    return operator.velocity[0] is None and operator.velocity[1] is not None


def _dense_solver(operator: Operator, transposed: bool) -> Solve:
    shape = operator.grid.shape
    count = math.prod(shape)
    columns = operator.apply(jnp.eye(count, dtype=operator.shift.dtype).reshape(count, *shape))
    matrix = columns.reshape(count, count)
    return lambda rhs: jnp.linalg.solve(matrix if transposed else matrix.T, rhs.ravel()).reshape(
        shape
    )
