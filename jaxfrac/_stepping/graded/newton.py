"""Newton's method for one step of a nonlinear problem, A z = rhs + F(z):

    (A - dF/du) dz = rhs + F(z) - A z,    z <- z + dz / 2**k,

with the least k for which the residual does not grow, and no pole of F is crossed.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfrac._core.numerics import epsilon, real, scaled, trailing
from jaxfrac._core.status import Status
from jaxfrac._model.fields import Formula
from jaxfrac._space.interface import Basis, Operator
from jaxfrac._space.linear.solve import LinearSolver, apply

_MOST_ITERATIONS = 100
_MOST_HALVINGS = 30


class Nonlinearity(eqx.Module):
    """F at the targets of a block, or of one step. Its arrays have the steps first."""

    function: Formula
    base: Array  # u where the unknowns are zero.
    times: Array
    active: Array
    medium: Array
    # The unknowns at the target before the block. The node after it may overshoot F's domain.
    start: Array

    def values(self, basis: Basis, c: Array) -> Array:
        return self.base + basis.values(basis.extend(c))

    def __call__(self, basis: Basis, c: Array) -> tuple[Array, Array]:
        """F and dF/du."""
        u, rank = self.values(basis, c), len(basis.shape)
        times, active = trailing(self.times, rank), trailing(self.active, rank)
        pair = jax.jvp(
            lambda u: self.function(u, *basis.points(), times), (u,), (jnp.ones_like(u),)
        )
        acts = scaled(self.medium, active) > 0
        value, slope = (jnp.broadcast_to(jnp.where(acts, part, 0), u.shape) for part in pair)
        return value, slope

    def at(self, step: Array) -> "Nonlinearity":
        arrays = self.base[step], self.times[step], self.active[step]
        return Nonlinearity(self.function, *arrays, self.medium, self.start)


class _Trial(NamedTuple):
    c: Array
    residual: Array
    u: Array
    value: Array
    slope: Array

    def lies_across_a_pole_from(self, other: "_Trial") -> Array:
        """Whether F moved against its slope at both ends. A plain jump has equal slopes."""
        rise = self.value - other.value
        trend = jnp.sign(rise) * jnp.sign(self.u - other.u)
        against = (trend * self.slope < 0) & (trend * other.slope < 0)
        visible = abs(rise) > epsilon() ** 0.75 * abs(self.value)
        curved = abs(self.slope - other.slope) > epsilon() ** 0.4 * abs(self.slope)
        return jnp.any(against & visible & curved)

    @property
    def misfit(self) -> Array:
        """NaN or infinite outside the domain of F."""
        return abs(self.residual).max() + jnp.where(jnp.isfinite(self.slope).all(), 0, jnp.inf)


def newton(
    solver: LinearSolver, operator: Operator, forcing: Nonlinearity, rhs: Array, start: Array
) -> tuple[Array, Array]:
    """Solve `operator c = rhs + F`. Returns c and a status."""
    # The error after an update is about its square.
    tolerance = epsilon() ** 0.6

    def evaluate(c: Array) -> _Trial:
        value, slope = forcing(operator.basis, c)
        return _Trial(
            c, rhs + value - apply(operator, c), forcing.values(operator.basis, c), value, slope
        )

    def improve(state: tuple[Array, Array, _Trial]) -> tuple[Array, Array, _Trial]:
        count, change, now = state
        # Where F grows faster than the step can follow, plain Newton heads for an unstable root.
        # Reflecting that part of the Jacobian, while updates are large, leads to the stable one.
        shift = operator.shift - now.slope
        reflected = 2 * jnp.minimum(10 * change, 1) * jnp.maximum(-shift, 0)
        jacobian = operator.shifted(reflected - now.slope)
        update, solved, _ = solver.solve(jacobian, now.residual, jnp.zeros_like(rhs))
        update = jnp.where(solved, update, jnp.nan)
        size = abs(forcing.base).max() + abs(now.c + update).max()
        change = abs(update).max() / jnp.where(size > 0, size, 1)
        # Leaving an unstable root raises the residual first, and near the end it is all rounding.
        lenient = jnp.any(reflected > 0) | (change < 1e-3)
        ceiling = jnp.where(lenient, 4 * now.misfit + abs(shift).max() * size, now.misfit)

        def halve(trial: tuple[Array, _Trial]) -> tuple[Array, _Trial]:
            return trial[0] + 1, evaluate(now.c + update * 0.5 ** real(trial[0]))

        def rejected(trial: tuple[Array, _Trial]) -> Array:
            # Beyond a pole, as of u / (K + u), lies a root that the solution could never reach.
            bad = ~(trial[1].misfit <= ceiling) | trial[1].lies_across_a_pole_from(now)
            return (trial[0] == 0) | (bad & (trial[0] < _MOST_HALVINGS))

        return count + 1, change, lax.while_loop(rejected, halve, (jnp.int32(0), now))[1]

    def unfinished(state: tuple[Array, Array, _Trial]) -> Array:
        count, change, now = state
        return (change > tolerance) & (count < _MOST_ITERATIONS) & jnp.isfinite(now.misfit)

    first = evaluate(start)
    _, change, last = lax.while_loop(unfinished, improve, (jnp.int32(0), real(1), first))
    status = jnp.where((change <= tolerance) & jnp.isfinite(last.misfit), Status.OK, Status.NEWTON)
    return last.c, jnp.where(jnp.isfinite(first.misfit), status, Status.NONLINEAR).astype(jnp.int32)
