"""Approximate inverses of an operator that is not separable.

Its separable average is cheap to invert, but the iterations then grow with the contrast. So in 2D,
an operator that is far from its average gets multigrid.
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxfrac._core.numerics import real
from jaxfrac._space.interface import LinearMap
from jaxfrac._space.linear.five_point import FivePoint, Plane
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

    def system() -> FivePoint:
        measures = [
            cells.with_reservoirs(cells.volumes(k), mode="edge")
            * (1 if axis.row_scale is None else axis.row_scale)
            for k, axis in enumerate(axes)
        ]
        return FivePoint(shift, [axis.bands for axis in axes], measures)

    is_far = _is_far(cells, *terms, averaged)
    return Plane(cells.shape, cells.periodic).multigrid_if(is_far, system, cheap, transposed)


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


def _is_far(cells: Cells, shift: Array, bands: Sequence[Bands], averaged: Structured) -> Array:
    """Whether the averaged operator would precondition this one badly.

    In each cell, the two operators' symbols are compared at the smoothest mode, at the roughest
    along each axis, and at the one that a flow moves most.
    """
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
