"""Approximate inverses of an operator that is not separable.

Its separable average is cheap to invert, but the iterations then grow with the contrast. So in 2D,
an operator that is far from its average gets multigrid.
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfrac._core.internals import unvmap_any
from jaxfrac._core.numerics import real
from jaxfrac._space.interface import LinearMap
from jaxfrac._space.linear.multigrid import Multigrid, stored_fields
from jaxfrac._space.linear.nine_point import NinePoint
from jaxfrac._space.linear.tridiagonal import Bands

from .balance import AxisBalance
from .cells import Cells
from .separable import Structured

# Beyond these, as measured, multigrid is the faster: the spread of the operator over its average,
# and the flow that the average lacks, over diffusion and shift.
_MOST_CONTRAST, _MOST_FLOW = 12.0, 2.0

Averaging = Callable[[Array, Sequence[Bands]], Structured]


def precondition(
    cells: Cells, shift: Array, axes: Sequence[AxisBalance], average: Averaging, transposed: bool
) -> LinearMap:
    # Where p multiplies whole rows, dividing by it leaves far less to average.
    scale, terms = axes[0].row_scale, (shift, [axis.bands for axis in axes])
    if scale is not None:
        terms = jax.tree.map(lambda part: part * scale.astype(part.dtype), terms)
    averaged = average(*terms)

    def cheap(rhs: Array) -> Array:
        if scale is None:
            return averaged.inverse(rhs)
        rows = scale.astype(rhs.dtype)
        return rows * averaged.inverse(rhs) if transposed else averaged.inverse(rows * rhs)

    if cells.rank != 2:
        return cheap
    # One answer for a whole batch, or vmap would take both ways.
    is_far, line = unvmap_any(_is_far(cells, *terms, averaged)), _line_axis(cells)

    def build() -> Multigrid:
        system = _nine_point(cells, shift, axes)
        measure, rows = cells.volumes(1 - line), axes[1 - line].row_scale
        measure = cells.with_reservoirs(measure, mode="edge") * (1 if rows is None else rows)
        measure = _on_lines(cells, measure).astype(system.total.dtype)
        return _hierarchy(system, measure, cells.periodic[line], transposed)

    def blank() -> Multigrid:
        return jax.tree.map(lambda part: jnp.zeros(part.shape, part.dtype), jax.eval_shape(build))

    cycle = lax.cond(is_far, build, blank)

    def sure(rhs: Array) -> Array:
        return _on_lines(cells, _run(cycle, _on_lines(cells, rhs)), back=True)

    return lambda rhs: lax.cond(is_far, sure, cheap, rhs)


def conserving(cells: Cells, shift: Array, inverse: LinearMap, transposed: bool) -> LinearMap:
    """`inverse`, plus the constant that makes it conserve mass, for transport between sealed walls.

    The fluxes then cancel in a sum over the volumes V, so the solution of A x = r has
    sum(V shift x) = sum(V r). An error in that is the one that no later step would damp.
    """
    volumes = math.prod(map(cells.volumes, range(cells.rank)), start=real(1))
    volumes = jnp.broadcast_to(cells.with_reservoirs(volumes, mode="edge"), cells.shape)
    volumes = (volumes / volumes.max()).astype(shift.dtype)
    masses = volumes * shift
    # A reaction that makes u grow may cancel the capacity in this sum.
    is_safe = 2 * abs(masses.sum()) > abs(masses).sum()
    factor = jnp.where(is_safe, 1 / jnp.where(is_safe, masses.sum(), 1), 0)

    def corrected(rhs: Array) -> Array:
        if transposed:
            share = factor * rhs.sum()
            return inverse(rhs - share * masses) + share * volumes
        x = inverse(rhs)
        return x + factor * (volumes * rhs - masses * x).sum()

    return corrected


# So that they are traced once, however many solves a program holds.
_hierarchy = jax.jit(Multigrid.of, static_argnums=(2, 3))
_run = jax.jit(Multigrid.__call__)


def multigrid_fields(cells: Cells) -> int:
    return stored_fields(cells.shape[1 - _line_axis(cells)]) if cells.rank == 2 else 0


def _line_axis(cells: Cells) -> int:
    """Lines are best long, and not periodic."""
    return max(range(2), key=lambda axis: (not cells.periodic[axis], cells.shape[axis]))


def _on_lines(cells: Cells, array: Array, back: bool = False) -> Array:
    """With the line axis first."""
    array = array if back else jnp.broadcast_to(array, cells.shape)
    return array.T if _line_axis(cells) else array


def _nine_point(cells: Cells, shift: Array, axes: Sequence[AxisBalance]) -> NinePoint:
    along, across = axes[_line_axis(cells)].bands, axes[1 - _line_axis(cells)].bands
    total = shift + along.total + across.total
    parts = total, along.lower, along.upper, across.lower, across.upper
    total, before, after, below, above = (_on_lines(cells, a).astype(total.dtype) for a in parts)
    zero = jnp.zeros_like(total)
    ties = jnp.stack([zero, before, zero, below, zero, above, zero, after, zero])
    return NinePoint(total, ties.reshape(3, 3, *total.shape))


def _is_far(cells: Cells, shift: Array, bands: Sequence[Bands], averaged: Structured) -> Array:
    """Compares the roughest mode along each axis, the smoothest, and the one most moved by flow."""
    pairs = list(zip(bands, averaged.bands, strict=True))
    lines = zip(averaged.bands, cells.shape, strict=True)
    smoothest = jnp.minimum(*(_coupling(mean) * (math.pi / n) ** 2 / 2 for mean, n in lines))
    own_level, level = (
        abs(part + x.total + y.total) + smoothest
        for part, (x, y) in ((shift, bands), (averaged.shift, averaged.bands))
    )
    ratios, flows = [own_level / level], []
    for own, mean in pairs:
        ratios.append((_coupling(own) + level) / (_coupling(mean) + level))
        flow = abs((own.upper - own.lower) - (mean.upper - mean.lower))
        flows.append(flow / level * flow / (2 * _coupling(mean) + level))
    least, most = (functools.reduce(pick, ratios) for pick in (jnp.minimum, jnp.maximum))
    is_swept = jnp.maximum(*flows) > _MOST_FLOW**2
    return jnp.any(is_swept | (most > _MOST_CONTRAST * least.min()))


def _coupling(bands: Bands) -> Array:
    return abs(bands.lower + bands.upper)
