"""Point masses and point sources on finite volumes.

Reading u at a point x is a weighted sum over the cells round it, u(x) = sum_i w_i(x) u_i. Dirac's
delta at x is the transpose of that: cell i gets the density w_i(x) / volume_i. So the total is
exact, the result is differentiable in x, and a source and a sensor may swap places.

A point that lies on a wall with storage goes into that wall's reservoir instead.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfrac._core.numerics import real
from jaxfrac._model.equation import Side, Sides
from jaxfrac._model.fields import Delta, any_reads, evaluate
from jaxfrac._space.interface import Stencil
from jaxfrac._space.sampling import scatter

from .cells import Cells
from .transport import Transport


def point_density(transport: Transport, sides: Sequence[Sides], delta: Delta, time: Array) -> Array:
    """`delta` at every unknown, led by the axes of `time`."""
    cells, position = transport.cells, [real(at) for at in delta.at]
    transport = transport.without_flow() if any_reads(transport, -1) else transport
    stencils, is_stored = [], jnp.zeros(len(position[0]), bool)
    for axis, pair in enumerate(sides):
        indices, weights = _cell_shares(transport, pair, axis, position)
        weights /= cells.volumes(axis).ravel()[indices]
        indices += int(cells.reservoirs[axis][0])
        for end in np.flatnonzero(cells.reservoirs[axis]).tolist():
            distance = abs(position[axis] - cells.edges[axis][-end])
            enters = (distance <= cells.rounding_at_wall(axis, end)) & ~is_stored
            indices = jnp.where(enters[:, None], end * (cells.shape[axis] - 1), indices)
            is_stored |= enters  # In a corner, by the first of the two walls.
        stencils.append(Stencil(indices, weights))
    return scatter(delta.amounts(time) / cells.geometry.unit_area, stencils, cells.shape)


def _cell_shares(
    transport: Transport, sides: Sides, axis: int, position: Sequence[Array]
) -> Stencil:
    """The weights w along one axis, with those of the two wall nodes passed on to cells."""
    cells, count = transport.cells, transport.cells.counts[axis]
    nodes, weights = transport.stencil(axis, position, real([0]), drifting=False)
    indices = jnp.clip(nodes - 1, 0, count - 1)
    on_wall = [nodes == 0, nodes == count + 1]
    if sides is not None:
        for end, side in enumerate(sides):
            kept = _share_kept(cells, side, axis, end, position)
            weights = jnp.where(on_wall[end], kept[:, None] * weights, weights)
        return Stencil(indices, weights)
    # A periodic axis has one wall node, which lies between its last cell and its first.
    on_seam = jnp.where(on_wall[0] | on_wall[1], weights, 0)
    gaps = jnp.diff(cells.nodes(axis))[None, np.array([-1, 0])]
    outer_cells = jnp.broadcast_to(jnp.array([0, count - 1], indices.dtype), indices.shape)
    return Stencil(
        jnp.concatenate([indices, outer_cells], 1),
        jnp.concatenate([weights - on_seam, on_seam.sum(1, keepdims=True) * gaps / gaps.sum()], 1),
    )


def _share_kept(cells: Cells, side: Side, axis: int, end: int, position: Sequence[Array]) -> Array:
    """Of a mass on a wall, the part that enters the cell: 1 if sealed, 0 if u is held there."""
    if not side.a or not side.b:
        return real([not side.a])
    point = [*position[:axis], cells.edges[axis][-end][None], *position[axis + 1 :], real(0)]
    a, b = (abs(evaluate(field, *point)) for field in (side.a, side.b))
    return b / (b + a * jnp.diff(cells.nodes(axis))[-end])
