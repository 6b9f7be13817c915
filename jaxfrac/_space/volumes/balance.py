"""The balance of each cell along one axis: from the faces' fluxes to a tridiagonal matrix.

The flux is J = q u - p grad u, for the velocity q and the diffusion p. Out through a face with the
conductance G and the outflow Q passes `W (u_i - u_neighbour) + Q u_i`. The weight W(G, Q) >= 0 is
G - Q / 2 for a weak flow, and Scharfetter and Gummel's for a strong one (see `transport.py`). With
each Q counted towards higher coordinates, the net outflow from cell i, per its volume V_i, is

    (W_below (u_i - u_{i-1}) + W_above (u_i - u_{i+1}) + (Q_above - Q_below) u_i) / V_i.

The non-conservative form, q . grad u - p lap u, has no last term. `Bands` stores this form as it
is: lower = -W_below / V, upper = -W_above / V, and the row's sum, total = (Q_above - Q_below) / V.

Beside a wall whose condition has the value g, `faces.py` has eliminated u_wall, as
`W (u_wall - u_i) = gain * g - loss * u_i`; at a held wall, gain = loss = W. So that neighbour's
entry is 0, `loss` joins the total, and the operator subtracts `gain * g / V`.

A wall with storage s keeps its value as one more unknown, a *reservoir*. With the flow Q_in from
the wall into the cell, it obeys

    area s du_wall/dt + W(G, Q_in) (u_wall - u_i) + Q_in u_wall = area g.

Its row is divided by the volume of the cell beside it, and the stepper adds the time derivative.

Arrays end with the grid's axes, and have length one where they do not vary. `dim` counts this axis
from the end, and `aligned`, `leading` and `spanning` only reshape or broadcast.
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

    # `end` is 0 at the low wall and 1 at the high one, so `[-end]` picks the first or the last. A
    # periodic axis has no walls, and the axis r = 0, which has no area, has None for its inflow.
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
        row_scale = quotient(real(1), lax.stop_gradient(faces.row_factor), 1)  # 1 where p = 0.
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
    # In the non-conservative form the cell's row has a factor f = p_cell / p_wall, and else f = 1.
    # So gain = f area, loss = f Q_in, and the conductance is f G. Multiplying by area / gain takes
    # f out again. Where p vanishes, `quotient` gives its last argument in place of 0 / 0.
    conductance, gain, loss = aligned(conductance, *inflow)
    conductance, inwards = (quotient(part * area, gain, 0) for part in (conductance, loss))
    tie, total = -weigh(conductance, inwards) / volume, inwards / volume
    row = Bands(tie, total, 0 * total) if end else Bands(0 * total, total, tie)
    return row, leading(ratio(area, volume), total.ndim)
