"""What every space does alike before it samples an equation."""

from collections.abc import Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfrac._core.numerics import epsilon, leading, real, scaled, trailing
from jaxfrac._core.status import Inspector, Rule, Status, positive
from jaxfrac._model.equation import Equation
from jaxfrac._model.fields import Field, Medium, evaluate
from jaxfrac._model.geometry import Geometry, Power

from .interface import Stencil

_Tree = TypeVar("_Tree")

# A front that moves into a dry medium undershoots zero by less than this part of u.
_UNDERSHOOT = 1e-2


def checked_domain(equation: Equation, inspector: Inspector) -> Array:
    """The ends of each axis, as (axes, 2). A valid domain stands in for one that is not."""
    domain = jnp.stack([jnp.stack([real(low), real(high)]) for low, high in equation.domain])
    valid = jnp.all(positive(Status.DOMAIN).holds(domain[:, 1] - domain[:, 0]))
    inspector.require(valid, Status.DOMAIN)
    if equation.geometry.is_radial and not equation.reaches_axis:
        inspector.require(domain[0, 0] > 0, Status.RADIUS)
        valid &= domain[0, 0] > 0
    return jnp.where(valid, domain, real([[1, 2]]))


def refuse_infinite_domain(equation: Equation, space: str) -> None:
    if any(map(any, equation.far_walls)):
        raise ValueError(
            f"{space} cannot take an infinite domain. Use solve(problem, t_end), which makes a "
            "plan, or Elements(edges=...), whose outermost edge stands for infinity."
        )


def admit_coefficient(
    inspector: Inspector, rule: Rule, field: Field, values: Array, times: Array | None
) -> Array:
    """Check a coefficient's values. If it changes during the run, the failure gives the time."""
    if not field.reads(-1):
        return inspector.admit(rule, values)
    status = Status.NEGATIVE_DIFFUSION if rule.status == Status.DIFFUSION else rule.status
    return inspector.admit(rule._replace(status=status), values, times)


def mean_power(low: Array, high: Array, power: Power) -> Array:
    """The mean of r**power between two radii, which may be equal."""
    if not isinstance(power, int):
        low, high = aligned(low, high)
        return _mean_real_power(low, high, power)
    if power == -1:
        growth = (high - low) / low
        tiny = abs(growth) < 1e-5
        safe = jnp.where(tiny, 1, growth)
        return jnp.where(tiny, 1 - growth / 2 + growth**2 / 3, jnp.log1p(safe) / safe) / low
    if power == -2:
        return 1 / (low * high)
    if power == 2:
        return (low * low + low * high + high * high) / 3
    return (low + high) / 2 if power else jnp.ones_like(high - low)


def _mean_real_power(low: Array, high: Array, power: Array) -> Array:
    """In a form that is smooth at equal radii and at a power of -1. From r = 0, power > -1."""
    from_axis, high = low <= 0, jnp.where(high > 0, high, 1)
    span = jnp.log(jnp.where(from_axis, high, low) / high)
    mean = high**power * _exprel((power + 1) * span) / _exprel(span)
    return mean / jnp.where(from_axis, power + 1, 1)


def _exprel(x: Array) -> Array:
    """(exp(x) - 1) / x"""
    is_small = abs(x) < epsilon() ** 0.2
    safe = jnp.where(is_small, 1, x)
    series = 1 + x / 2 * (1 + x / 3 * (1 + x / 4 * (1 + x / 5)))
    return jnp.where(is_small, series, jnp.expm1(safe) / safe)


def volume_integral(u: Array, edges: Sequence[Array], geometry: Geometry) -> Array:
    """The sum of u times volume, over the cells between `edges` on the last axes of u."""
    for axis in reversed(range(len(edges))):
        low, high = edges[axis][:-1], edges[axis][1:]
        volumes = (high - low) * mean_power(low, high, geometry.along(axis).power)
        u = jnp.sum(u * leading(volumes, u.ndim), -1)
    return geometry.unit_area * u


def aligned(*arrays: Array) -> list[Array]:
    """With equal ranks, by leading axes of length one."""
    rank = max(map(jnp.ndim, arrays))
    return [leading(array, rank) for array in arrays]


def join(parts: Sequence[Array], dim: int) -> Array:
    """Concatenate along `dim`, which counts from the end, and broadcast along the other axes."""
    parts = aligned(*parts)
    shapes = np.array([part.shape for part in parts])
    common = np.where(np.arange(-parts[0].ndim, 0) == dim, shapes, shapes.max(0))
    return jnp.concatenate(
        [jnp.broadcast_to(*pair) for pair in zip(parts, common.tolist(), strict=True)], dim
    )


def along(vector: Array, axis: int, rank: int) -> Array:
    """A vector, shaped to lie along one of `rank` axes."""
    return leading(trailing(vector, rank - 1 - axis), rank)


def take(array: Array, start: int, stop: int | None, dim: int) -> Array:
    """A slice along `dim`, which counts from the end."""
    return lax.slice_in_dim(array, start, stop, axis=array.ndim + dim)


def ends(array: Array, dim: int) -> Array:
    """The first and last entries along `dim`."""
    return jnp.concatenate([take(array, 0, 1, dim), take(array, -1, None, dim)], dim)


def at_time(tree: _Tree, index: Array | int, rank: int) -> _Tree:
    """The arrays of a pytree at one time. Those with only the `rank` axes of space are steady."""
    return jax.tree.map(
        lambda part: part if part.ndim <= rank else part[index if len(part) > 1 else 0], tree
    )


def gather(array: Array, stencils: Sequence[Stencil]) -> Array:
    """For each point, the sum over the product of one stencil for each axis of `array`."""
    indices, weights = _tensor_product(stencils)
    terms = weights * array[indices]
    return terms.sum(tuple(range(1, terms.ndim)))


def initial_row(rows: Array, in_time: Stencil, time: Array) -> Array:
    """The one row that those of the points read whose `time` is 0, if there are any."""
    indices, weights = (part[jnp.argmax(time == 0)] for part in in_time)
    return (trailing(weights, rows.ndim - 1) * rows[indices]).sum(0, keepdims=True)


def scatter(values: Array, stencils: Sequence[Stencil], shape: tuple[int, ...]) -> Array:
    """The transpose of `gather`. The last axis of `values`, over the points, becomes `shape`."""
    indices, weights = _tensor_product(stencils)
    terms = scaled(weights, trailing(values, len(shape)))
    return jnp.zeros(values.shape[:-1] + shape, terms.dtype).at[..., *indices].add(terms)


def _tensor_product(stencils: Sequence[Stencil]) -> tuple[tuple[Array, ...], Array]:
    """Indices and weights that broadcast to (points, entries of the first, of the second, ...)."""
    indices, weights = [], real(1)
    for k, (index, weight) in enumerate(stencils):
        others = [1 + j for j in range(len(stencils)) if j != k]
        indices.append(jnp.expand_dims(index, others))
        weights = weights * jnp.expand_dims(weight, others)
    return tuple(indices), weights


def nonlinear_diffusion(medium: Medium, point: Sequence[Array], u: Array, time: Array) -> Array:
    """p(u), taken at u = 0 where u is just below that and p has no valid value there."""
    probe = lax.stop_gradient(medium).function(*lax.stop_gradient((*point, u, time)))
    undershoots = ~(probe >= 0) & (u < 0) & (-u < _UNDERSHOOT * abs(u).max())
    # Below this, a fractional power of u has a slope that overflows.
    dry = undershoots | (abs(u) < np.finfo(u.dtype).tiny ** 0.5)
    u = jnp.where(dry, jnp.where(undershoots, 0, u - lax.stop_gradient(u)), u)
    return evaluate(medium.function, *point, u, time)
