"""The balance of each cell along one axis: its faces' fluxes, with the walls eliminated."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfrac._core.numerics import leading, real, trailing
from jaxfrac._core.status import Inspector, Status, positive
from jaxfrac._model.equation import Side
from jaxfrac._model.fields import Field, Medium, evaluate
from jaxfrac._space.linear.tridiagonal import Bands
from jaxfrac._space.sampling import along, take

from .cells import Cells
from .quadrature import PANELS, CellRule, varies
from .transport import Transport, Weight, checked


class WallRule(NamedTuple):
    """A quantity on a wall, as `gain * data - loss * u` of the cell beside it."""

    gain: Array
    loss: Array


class AxisBalance(NamedTuple):
    """Per unit volume, for all unknowns."""

    bands: Bands
    gains: tuple[Array | None, ...]  # Of each wall's data, in the row beside it.
    scale: Array | None  # The inverse of `Faces.factor`, for preconditioners.


class Faces(NamedTuple):
    """Along one axis, on the cells alone."""

    below: Array  # Each cell's conductance to the node below it,
    above: Array  # and above it.
    flow: Array | None  # Through each face.
    # For each wall, the inflow that is not carried by the flow, and u_wall - u_cell. On a periodic
    # axis there are no inflows, and an offset's data are u in the cell at the other end.
    inflows: tuple[WallRule | None, ...]
    offsets: tuple[WallRule | None, ...]
    factor: Array | None  # p in each cell, if that multiplies the row: if it is not conservative.


def on_wall(cells: Cells, field: Field, axis: int, end: int, *times: Array) -> Array:
    """A field's mean over each face of a wall."""
    count = sum(varies(field, other) for other in range(cells.rank) if other != axis)
    rule = CellRule.of(cells, field, PANELS[count], across=axis)
    point = rule.with_coordinate(axis, cells.edges[axis][-end])
    last = [trailing(t, 2 * cells.rank) if field.reads(-1) else real(0) for t in times]
    return rule.mean(evaluate(field, *point, *last))


def faces(
    transport: Transport,
    axis: int,
    sides: Sequence[Side] | None,
    times: Array,
    u: Array,
    data: Array | None,
    inspector: Inspector,
) -> Faces:
    """`u` and the walls' `data` matter only to a nonlinear diffusion."""
    cells, p, q = transport.cells, transport.diffusion[axis], transport.velocity[axis]
    rank, dim, count = cells.rank, axis - cells.rank, cells.counts[axis]
    admit, time, weigh = (
        checked(inspector, times),
        trailing(times, 2 * rank),
        transport.weight(axis),
    )
    robin = [
        _robin(cells, side, axis, end, times, inspector) for end, side in enumerate(sides or ())
    ]
    nodal = _at_nodes(transport, axis, robin, u, data) if isinstance(p, Medium) else None

    def state(*ranges: tuple[int, int | None]) -> list[Array]:
        return [] if nodal is None else [trailing(take(nodal, *at, dim), rank) for at in ranges]

    rule = CellRule.of(cells, (p, q), 1, across=axis)
    face = trailing(along(jnp.arange(count + 1), axis, rank), rank)
    stop = cells.nodes(axis)[face + 1]
    link = transport.link(axis, face, stop, rule.point, time, state((0, -1), (1, None)), admit)
    factor = leading(transport.area_factor(axis, face), link.resistance.ndim)
    conductance = rule.mean(factor * link.conductance)
    flow = None if link.flow is None else rule.mean(factor * link.flow)
    halves = [cells.outermost(conductance, axis, end) for end in (0, 1)]
    if sides is None:
        conductance, flow = _joined(conductance, flow, dim)
    below, above = take(conductance, 0, -1, dim), take(conductance, 1, None, dim)
    p_cell = None
    if not transport.conservative:
        inside = CellRule.of(cells, p, 4 if rank == 1 else 1)
        p_cell = transport.diffusion_at(axis, inside.point, time, state((1, -1)), admit)
        p_cell = (
            inside.mean(p_cell) if p is None or nodal is not None else 1 / inside.mean(1 / p_cell)
        )
        p_cell, below, above = aligned(p_cell, below, above)
        below, above = p_cell * below, p_cell * above

    def wall_flow(end: int) -> Array:
        place = cells.edges[axis][-end]
        speed = transport.velocity_at(axis, rule.with_coordinate(axis, place), time, admit)
        return cells.area(axis, place) * rule.mean(speed)

    if sides is None:
        flows = [wall_flow(end) if transport.conservative else real(0) for end in (0, 1)]
        return Faces(below, above, flow, (), _seam(weigh, *aligned(*halves, *flows)), p_cell)
    rules: list[tuple[WallRule | None, WallRule | None]] = []
    wall_flows = []
    for end, side in enumerate(sides):
        if cells.reaches_axis and not axis and not end:
            rules.append((None, None))
            wall_flows.append(real(0))
            continue
        place = cells.edges[axis][-end]
        point, area = rule.with_coordinate(axis, place), cells.area(axis, place)
        at_wall = state((-1, None) if end else (0, 1))
        p_wall = rule.mean(transport.diffusion_at(axis, point, time, at_wall, admit))
        wall_flows.append(wall_flow(end))
        p_row = p_wall if p_cell is None else cells.outermost(p_cell, axis, end)
        inner = cells.outermost(above if end else below, axis, end)
        outflow = wall_flows[-1] if end else -wall_flows[-1]
        rules.append(_wall(weigh, side, robin[end], *aligned(inner, outflow, p_row, p_wall, area)))
    if flow is not None:
        flow = join([wall_flows[0], take(flow, 1, -1, dim), wall_flows[1]], dim)
    inflows, offsets = zip(*rules, strict=True)
    return Faces(below, above, flow, inflows, offsets, p_cell)


def _robin(
    cells: Cells, side: Side, axis: int, end: int, times: Array, inspector: Inspector
) -> tuple[Array, Array] | None:
    """a and b, or None for a `Flux`."""
    if side.is_flux:
        return None
    a, b = aligned(
        *(on_wall(cells, f, axis, end, times) if f else real(0) for f in (side.a, side.b))
    )
    valid = positive(Status.ROBIN).holds(abs(a) + abs(b))
    inspector.require(valid, Status.ROBIN)
    return jnp.where(valid, a, 1), jnp.where(valid, b, 1)


def _wall(
    weigh: Weight,
    side: Side,
    robin: tuple[Array, Array] | None,
    conductance: Array,
    outflow: Array,
    p_row: Array,
    p_wall: Array,
    area: Array,
) -> tuple[WallRule, WallRule]:
    """The inflow and the offset. The cell's row reads `p_row * du/dn` on this wall."""
    weight = weigh(conductance, outflow)
    if robin is None:
        scale = _quotient(p_row, p_wall, 1)
        inflow = WallRule(scale * area, -scale * outflow)
        # A layer thinner than the cell holds the cell's content, and no more.
        weight = jnp.maximum(weight, conductance / 2)
        return inflow, WallRule(*(_quotient(part, weight, 0) for part in inflow))
    if side.b is None:
        offset = WallRule(1 / robin[0], jnp.ones_like(robin[0]))
    else:
        # du/dn = slope * (u_wall - u_cell)
        upstream = jnp.maximum(weight + outflow, 1e-8 * conductance)
        a, b, slope = aligned(*robin, _quotient(upstream, p_row * area, 1))
        offset = WallRule(1 / (a + b * slope), a / (a + b * slope))
    weight, *parts = aligned(weight, *offset)
    return WallRule(*(weight * part for part in parts)), offset


def _at_nodes(
    transport: Transport,
    axis: int,
    robin: Sequence[tuple[Array, Array] | None],
    u: Array,
    data: Array | None,
) -> Array:
    """u with an estimate on each wall, which needs no diffusion."""
    cells, dim = transport.cells, axis - transport.cells.rank
    u, nodes = cells.without_reservoirs(u, but=axis), cells.nodes(axis)
    outer = [cells.outermost(u, axis, end) for end in (0, 1)]
    low = int(cells.reservoirs[axis][0])
    u, gaps = take(u, low, low + cells.counts[axis], dim), jnp.diff(nodes)
    if not robin:
        return jnp.concatenate([outer[1], u, outer[0]], dim)
    for end, pair in enumerate(robin):
        if pair:
            given = real(0) if data is None else cells.outermost(data, axis, end)
            a, b, given, inner = aligned(*pair, given, outer[end])
            outer[end] = (given * gaps[-end] + b * inner) / (a * gaps[-end] + b)
        elif not transport.conservative and not cells.reservoirs[axis][end]:
            second = take(u, -2, -1, dim) if end else take(u, 1, 2, dim)
            outer[end] += (outer[end] - second) * gaps[-end] / gaps[-2 if end else 1]
    return join([outer[0], u, outer[1]], dim)


def _joined(conductance: Array, flow: Array | None, dim: int) -> tuple[Array, Array | None]:
    """On a periodic axis, the half cells at the two ends lie in series."""
    first, last = take(conductance, 0, 1, dim), take(conductance, -1, None, dim)
    share = _quotient(last, first + last, 0.5)
    conductance = join([first * share, take(conductance, 1, -1, dim), first * share], dim)
    if flow is not None:
        share, first, last = aligned(share, take(flow, 0, 1, dim), take(flow, -1, None, dim))
        through = share * first + (1 - share) * last
        flow = join([through, take(flow, 1, -1, dim), through], dim)
    return conductance, flow


def _seam(
    weigh: Weight, first: Array, last: Array, onwards: Array, arriving: Array
) -> tuple[WallRule, WallRule]:
    """Where a periodic axis closes, u is such that both half cells pass the same flux."""
    from_last, from_first = weigh(last, -arriving), weigh(first, onwards)
    drain = weigh(last, arriving) + weigh(first, -onwards)
    from_last, from_first = (_quotient(part, drain, 0.5) for part in (from_last, from_first))
    return WallRule(from_last, 1 - from_first), WallRule(from_first, 1 - from_last)


def balance(transport: Transport, axis: int, faces: Faces) -> AxisBalance:
    cells, weigh = transport.cells, transport.weight(axis)
    dim, count = axis - cells.rank, cells.counts[axis]
    lower, upper, total = faces.below, faces.above, real(0)
    flows = [real(0)] * 2
    if faces.flow is not None:
        lower, upper, *flows = aligned(
            lower, upper, take(faces.flow, 0, -1, dim), take(faces.flow, 1, None, dim)
        )
        lower, upper = weigh(lower, -flows[0]), weigh(upper, flows[1])
        total = flows[1] - flows[0] if transport.conservative else total
    weights, gains = [lower, upper], []
    reservoirs: list[list[Array] | None] = []
    for end, inflow in enumerate(faces.inflows):
        beside = along(real(np.arange(count) == (count - 1) * end), axis, cells.rank)
        gains.append(inflow and inflow.gain / _outermost_volume(cells, axis, end, inflow.gain))
        if inflow and cells.reservoirs[axis][end]:
            entries = _reservoir(transport, axis, end, faces, inflow)
            reservoirs.append(entries)
            gains[-1] = entries[2]
            continue
        reservoirs.append(None)
        weights[end] = weights[end] * leading(1 - beside, weights[end].ndim)
        if inflow:
            total, beside, loss = aligned(total, beside, inflow.loss)
            total += beside * loss
    *parts, volumes = aligned(-weights[0], total, -weights[1], cells.volumes(axis))
    bands = Bands(*(cells.spanning(part / volumes, axis) for part in parts))
    for end, row in enumerate(reservoirs):
        if row:
            coupling, own, _ = row
            extra = Bands(coupling, own, 0 * own) if end else Bands(0 * own, own, coupling)
            pairs = zip(bands, extra, strict=True)
            bands = Bands(*(join(pair if end else pair[::-1], dim) for pair in pairs))
    padded = [
        None if part is None else cells.with_reservoirs(part, axis) for part in (*bands, *gains)
    ]
    scale = None
    if faces.factor is not None:
        scale = _quotient(real(1), lax.stop_gradient(faces.factor), 1)
        scale = cells.with_reservoirs(scale, mode="edge")
    return AxisBalance(Bands(*padded[:3]), tuple(padded[3:]), scale)  # type: ignore[arg-type]


def _reservoir(
    transport: Transport, axis: int, end: int, faces: Faces, inflow: WallRule
) -> list[Array]:
    """Its row, per volume of the cell beside it: that cell's weight, its own, and the data's."""
    cells, weigh = transport.cells, transport.weight(axis)
    area = cells.area(axis, cells.edges[axis][-end])
    inner = cells.outermost(faces.above if end else faces.below, axis, end)
    inner, gain, loss = aligned(inner, *inflow)
    conductance, inward = inner * area / gain, loss * area / gain
    row = -weigh(conductance, inward), inward, leading(area, inward.ndim)
    return [part / _outermost_volume(cells, axis, end, part) for part in row]


def _outermost_volume(cells: Cells, axis: int, end: int, like: Array) -> Array:
    return leading(cells.volumes(axis).ravel()[-end], like.ndim)


def aligned(*arrays: Array) -> list[Array]:
    """With equal ranks."""
    rank = max(map(jnp.ndim, arrays))
    return [leading(array, rank) for array in arrays]


def join(parts: Sequence[Array], dim: int) -> Array:
    """Concatenate along `dim`, and broadcast along the other axes."""
    parts = aligned(*parts)
    shapes = np.array([part.shape for part in parts])
    common = np.where(np.arange(-parts[0].ndim, 0) == dim, shapes, shapes.max(0))
    return jnp.concatenate(
        [jnp.broadcast_to(*pair) for pair in zip(parts, common.tolist(), strict=True)], dim
    )


def _quotient(numerator: Array, denominator: Array, otherwise: float) -> Array:
    """Where a diffusion vanishes, a denominator may too."""
    valid = denominator > np.finfo(denominator.dtype).tiny ** 0.5
    return jnp.where(valid, numerator / jnp.where(valid, denominator, 1), otherwise)
