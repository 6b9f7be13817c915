"""The coefficients of a collocated operator, at the unknowns' points.

The conservative form is expanded by the product rule, which needs smooth coefficients:

    div(q u - p grad u) = (div q) u + (q - grad p) . grad u - p lap u.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfrac._core.numerics import leading, real, trailing
from jaxfrac._core.status import Inspector, Rule, Status, finite, positive
from jaxfrac._model.equation import Equation
from jaxfrac._model.fields import Field, Formula, Interpolant, Medium, Table, evaluate
from jaxfrac._space.interface import Data
from jaxfrac._space.sampling import admit_coefficient, along, take

from .basis import TensorBasis
from .lines import Coefficients

# The product rule is refused where a coefficient's slope misses this part of its size in a cell.
_ROUGHNESS = 2e-3
# Or where measured values depart from a cell's chord by this part.
_BEND = 0.05


def sample(basis: TensorBasis, field: Field, *last: Array) -> Array:
    """A field at the unknowns' points."""
    if isinstance(field, Table):
        values = basis.restrict(real(field.values))
        return leading(values, basis.rank + sum(part.ndim for part in last))
    return evaluate(field, *basis.points(), *(trailing(part, basis.rank) for part in last))


def coefficients(
    equation: Equation, basis: TensorBasis, times: Array, c: Array, data: Data, check: Inspector
) -> Coefficients:
    extended = basis.extend(c, basis.lift(data)) if equation.has_nonlinear_diffusion else c

    def with_arguments(field: Field) -> tuple[Field, list[Array]]:
        time = trailing(times, basis.rank) if field.reads(-1) else real(0)
        if not isinstance(field, Medium):
            return field, [*basis.points(), time]
        return field.function, [*basis.points(), basis.values(extended), time]

    def admit(rule: Rule, field: Field, values: Array | None = None) -> Array:
        if values is None and isinstance(field, Table):
            values = sample(basis, field)
        elif values is None:
            function, point = with_arguments(field)
            values = evaluate(function, *point)
        return admit_coefficient(check, rule, field, values, times)

    def slope(rule: Rule, field: Field, axis: int) -> Array:
        function, point = with_arguments(field)
        is_diffusion = rule.status == Status.DIFFUSION
        if isinstance(field, Interpolant):
            secant, smooth = _secant(function, point, basis, axis, is_diffusion)
            check.require(smooth, Status.ROUGH_COEFFICIENT)
            return secant
        tangents = [jnp.full_like(part, k == axis) for k, part in enumerate(point)]
        if isinstance(field, Medium):
            tangents[-2] = basis.slope(extended, axis - basis.rank)
        if isinstance(function, Formula) and function.reads(axis):
            smooth = _is_smooth(*lax.stop_gradient((function, point, basis)), axis, is_diffusion)
            check.require(smooth, Status.ROUGH_COEFFICIENT)
        return admit(rule, field, jax.jvp(lambda *at: evaluate(function, *at), point, tangents)[1])

    zero = leading(real(0), basis.rank)
    shift = admit(finite(Status.REACTION), equation.reaction) if equation.reaction else zero
    diffusion = [admit(positive(Status.DIFFUSION), p) if p else zero for p in equation.diffusion]
    velocity = [admit(finite(Status.VELOCITY), q) if q else None for q in equation.velocity]
    for k, axis in enumerate(basis.axes if equation.conservative else ()):
        p, q, speed = equation.diffusion_along(k), equation.velocity[k], velocity[k]
        if q and speed is not None:
            rise = slope(finite(Status.VELOCITY), q, k) if q.reads(k) else zero
            shift = _sum(shift, axis.divergence(speed, rise, k - basis.rank))
        if p and p.reads(k):
            velocity[k] = _sum(
                zero if speed is None else speed, -slope(finite(Status.DIFFUSION), p, k)
            )
    return Coefficients(shift, tuple(diffusion), tuple(velocity))


def _sum(one: Array, other: Array) -> Array:
    rank = max(one.ndim, other.ndim)
    return leading(one, rank) + leading(other, rank)


def _secant(
    field: Field, point: Sequence[Array], basis: TensorBasis, axis: int, pointwise: bool
) -> tuple[Array, Array]:
    """For measured values, whose own slope jumps: that of each cell's chord, and if they fit."""
    line = basis.axes[axis]
    low, high = (
        jnp.clip(point[axis] + side * line.spacing / 2, line.low, line.high) for side in (-1, 1)
    )

    def at(share: Array) -> Array:
        return evaluate(field, *point[:axis], low + share * (high - low), *point[axis + 1 :])

    shares = jnp.linspace(0, 1, 9, dtype=low.dtype)
    values = jax.vmap(at)(shares)
    rise = values[-1] - values[0]
    missed = abs(values - values[:1] - trailing(shares, rise.ndim) * rise[None])
    size = abs(values).min(0, keepdims=True) if pointwise else abs(values).max()
    return rise / leading(high - low, rise.ndim), ~jnp.any(missed > _BEND * size)


def _is_smooth(
    field: Formula, point: Sequence[Array], basis: TensorBasis, axis: int, pointwise: bool
) -> Array:
    """Whether Simpson's rule on the slope gives each cell's change, as it does not at a jump."""
    line, dim = basis.axes[axis], axis - basis.rank
    nodes = line.nodes()
    others = [take(part, 0, 1, dim) if part.ndim else part for part in point]

    def at(places: Array) -> tuple[Array, Array]:
        places = along(places, axis, basis.rank)
        return jax.jvp(
            lambda x: field(*others[:axis], x, *others[axis + 1 :]),
            (places,),
            (jnp.ones_like(places),),
        )

    (values, slopes), middle = at(nodes), at((nodes[1:] + nodes[:-1]) / 2)[1]
    mean_slope = (take(slopes, 0, -1, dim) + 4 * middle + take(slopes, 1, None, dim)) / 6
    widths = leading(along(jnp.diff(nodes), axis, basis.rank), values.ndim)
    missed = abs(jnp.diff(values, axis=dim) - widths * mean_slope)
    if line.walls is None:
        missed += abs(take(values, 0, 1, dim) - take(values, -1, None, dim))
    size = jnp.maximum(abs(take(values, 0, -1, dim)), abs(take(values, 1, None, dim)))
    return ~jnp.any(missed > _ROUGHNESS * (size if pointwise else jnp.nanmax(size)))
