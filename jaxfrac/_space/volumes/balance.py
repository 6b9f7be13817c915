"""The balance of each cell along one axis: from the faces' fluxes to a tridiagonal matrix.

Cell i, of volume V_i, loses u through its two faces. With the flows Q counted towards higher
coordinates, and the weights W >= 0 of `transport.py` (about the faces' conductances), the net
outflow per unit volume, which stands for div J, is

    (W_below (u_i - u_{i-1}) + W_above (u_i - u_{i+1}) + (Q_above - Q_below) u_i) / V_i.

The non-conservative form, q . grad u - p lap u, has no last term. `Bands` stores this form as it
is: lower = -W_below / V, upper = -W_above / V, and the row's sum, total = (Q_above - Q_below) / V.

Beside a wall with the data g, `faces.py` has eliminated the wall's value, as
W (u_wall - u_i) = gain g - loss u_i. So that neighbour's entry is 0, `loss` joins the total, and
the operator subtracts `gain g / V`.

A wall with storage s keeps its value as one more unknown, a *reservoir*, which obeys

    area s du_wall/dt + W (u_wall - u_i) + Q_inwards u_wall = area g.

Its row is divided by the volume of the cell beside it, and the stepper adds the time derivative.
"""

from typing import NamedTuple

import numpy as np
from jax import Array, lax

from jaxfrac._core.numerics import leading, ratio, real
from jaxfrac._space.linear.tridiagonal import Bands
from jaxfrac._space.sampling import aligned, along, join, take

from .faces import Faces, WallRule
from .transport import Transport, quotient


class AxisBalance(NamedTuple):
    """One axis's part of the operator, on all unknowns: the cells and the reservoirs."""

    bands: Bands
    gains: tuple[Array | None, ...]  # For each wall, gain / V in the row that its data enter.
    # In the non-conservative form, 1 / p: rows times this are the Laplacian's, for preconditioners.
    row_scale: Array | None


def balance(transport: Transport, axis: int, faces: Faces) -> AxisBalance:
    cells, weigh = transport.cells, transport.weight(axis)
    dim, count = axis - cells.rank, cells.counts[axis]
    weights, total = [faces.below, faces.above], real(0)
    if faces.flow is not None:
        flows = take(faces.flow, 0, -1, dim), take(faces.flow, 1, None, dim)
        below, above, flow_below, flow_above = aligned(*weights, *flows)
        weights = [weigh(below, -flow_below), weigh(above, flow_above)]
        if transport.conservative:
            total = flow_above - flow_below

    # `end` is 0 at the low wall and 1 at the high one. A periodic axis has neither.
    gains: list[Array | None] = []
    reservoirs: dict[int, Bands] = {}
    for end, inflow in enumerate(faces.inflows):
        volume = cells.volumes(axis).ravel()[-end]
        if inflow and cells.reservoirs[axis][end]:
            reservoirs[end], gain = _reservoir_row(transport, axis, end, faces, inflow)
            gains.append(gain)
            continue
        gains.append(inflow.gain / volume if inflow else None)
        is_beside = along(real(np.arange(count) == (count - 1) * end), axis, cells.rank)
        weights[end] = weights[end] * leading(1 - is_beside, weights[end].ndim)
        if inflow:
            total, is_beside, loss = aligned(total, is_beside, inflow.loss)
            total += is_beside * loss

    *parts, volumes = aligned(-weights[0], total, -weights[1], cells.volumes(axis))
    bands = Bands(*(cells.spanning(part / volumes, axis) for part in parts))
    for end, row in reservoirs.items():
        pairs = zip(bands, row, strict=True)
        bands = Bands(*(join(pair if end else pair[::-1], dim) for pair in pairs))

    def padded(array: Array) -> Array:
        """Nothing moves along this axis within the reservoirs of the other axes' walls."""
        return cells.with_reservoirs(array, but=axis)

    row_scale = None
    if faces.row_factor is not None:
        row_scale = quotient(real(1), lax.stop_gradient(faces.row_factor), 1)
        row_scale = cells.with_reservoirs(row_scale, mode="edge")
    padded_gains = tuple(None if gain is None else padded(gain) for gain in gains)
    return AxisBalance(Bands(*map(padded, bands)), padded_gains, row_scale)


def _reservoir_row(
    transport: Transport, axis: int, end: int, faces: Faces, inflow: WallRule
) -> tuple[Bands, Array]:
    """The reservoir's row and the gain of its data, both over the volume of the cell beside it."""
    cells, weigh = transport.cells, transport.weight(axis)
    area, volume = cells.area(axis, cells.edges[axis][-end]), cells.volumes(axis).ravel()[-end]
    conductance = cells.outermost(faces.above if end else faces.below, axis, end)
    # The `inflow` of a Flux wall is (area, Q_inwards) times p_cell / p_wall, which is 1 unless the
    # form is non-conservative. The cell's conductance has that factor too; a reservoir's does not.
    conductance, gain, loss = aligned(conductance, *inflow)
    conductance, inwards = (quotient(part * area, gain, 0) for part in (conductance, loss))
    tie, total = -weigh(conductance, inwards) / volume, inwards / volume
    row = Bands(tie, total, 0 * total) if end else Bands(0 * total, total, tie)
    return row, leading(ratio(area, volume), total.ndim)
