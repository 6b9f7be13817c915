"""The conductance and the flow of every face across one axis, and the rules at its two walls.

The rate at which u leaves a cell through a face is

    F = W (u - u_next) + Q u,

where Q is the flow (velocity times area) out through it, and the weight W(G, Q) >= 0 is about the
face's conductance G (diffusion times area over distance); see `transport.py`. A wall is a node half
a cell away, whose value is eliminated by its condition, with the data g:

    a u_wall + b du/dn = g:  du/dn = slope (u_wall - u), so u_wall - u = (g - a u) / (a + b slope);
    -J . n = g (a `Flux`):   F = -area g.

Either way, both u_wall - u and the inflow W (u_wall - u) are linear in g and u: each is a
`WallRule`. In the non-conservative form, a cell's conductances are those of the Laplacian times its
own p, so the two cells beside a face see different ones.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfrac._core.numerics import leading, ratio, real, trailing
from jaxfrac._core.status import Inspector, Status, positive
from jaxfrac._model.equation import Side, Sides
from jaxfrac._model.fields import Medium
from jaxfrac._space.sampling import aligned, along, join, take

from .cells import Cells
from .quadrature import CellRule, varies
from .transport import Transport, Weight, checked, quotient
from .walls import extrapolated_offset, on_wall

RobinCoefficients = tuple[Array, Array] | None  # a and b, or None for a `Flux`.


class WallRule(NamedTuple):
    """A quantity on a wall, as `gain * g - loss * u`, from its data and the cell beside it."""

    gain: Array
    loss: Array


class Faces(NamedTuple):
    """Along one axis. Arrays cover the cells, without the walls' reservoirs."""

    below: Array  # Each cell's conductance to the node below it,
    above: Array  # and to the node above it.
    flow: Array | None  # Through each face, walls included, towards higher coordinates.
    # For each wall, W (u_wall - u) and u_wall - u; None on the axis r = 0. A periodic axis has no
    # inflows, and the data of its offsets are u in the cell at the other end.
    inflows: tuple[WallRule | None, ...]
    offsets: tuple[WallRule | None, ...]
    row_factor: Array | None  # p in each cell, in the non-conservative form.


class _HalfCell(NamedTuple):
    """Between a wall and the centre of the cell beside it."""

    conductance: Array
    outflow: Array
    p_row: Array  # The p that multiplies du/dn in the cell's equation.
    p_wall: Array
    area: Array
    width: Array


def faces(
    transport: Transport,
    axis: int,
    sides: Sides,
    times: Array,
    u: Array,
    data: Array | None,
    inspector: Inspector,
) -> Faces:
    """`sides` is None on a periodic axis. `u` and the walls' `data` matter only to p(u)."""
    cells, p, q = transport.cells, transport.diffusion[axis], transport.velocity[axis]
    rank, dim, nodes = cells.rank, axis - cells.rank, cells.nodes(axis)
    admit, time = checked(inspector, times), trailing(times, 2 * rank)
    robin = [_robin(cells, s, axis, end, times, inspector) for end, s in enumerate(sides or ())]
    nodal = _at_nodes(transport, axis, robin, u, data) if isinstance(p, Medium) else None

    def u_at(*ranges: tuple[int, int | None]) -> list[Array]:
        return [] if nodal is None else [trailing(take(nodal, *at, dim), rank) for at in ranges]

    # A face's G and Q are means over the grid lines through its Gauss points.
    rule = CellRule.of(cells, (p, q), 1, across=axis)
    face = trailing(along(jnp.arange(len(nodes) - 1), axis, rank), rank)
    ends, cuts = (nodes[face], nodes[face + 1]), transport.jumps(axis)
    link = transport.link(axis, face, ends, cuts, rule.point, time, u_at((0, -1), (1, None)), admit)
    area = leading(transport.area_factor(axis, face), link.resistance.ndim)
    conductance = rule.mean(area * link.conductance)
    flow = None if link.flow is None else rule.mean(area * link.flow)
    halves = [cells.outermost(conductance, axis, end) for end in (0, 1)]
    if sides is None:
        conductance, flow = _in_series_across_seam(conductance, flow, dim)
    below, above = take(conductance, 0, -1, dim), take(conductance, 1, None, dim)
    p_cell = None
    if not transport.conservative:
        inside = CellRule.of(cells, p, 4 if rank == 1 else 1)
        values = transport.diffusion_at(axis, inside.point, time, u_at((1, -1)), admit)
        p_cell = inside.harmonic_mean(values) if nodal is None else inside.mean(values)
        p_cell, below, above = aligned(p_cell, below, above)
        below, above = p_cell * below, p_cell * above

    def flow_at_wall(end: int) -> Array:
        place = cells.edges[axis][-end]
        speed = transport.velocity_at(axis, rule.with_coordinate(axis, place), time, admit)
        return cells.area(axis, place) * rule.mean(speed)

    weigh = transport.weight(axis)
    if sides is None:
        flows = [flow_at_wall(end) if transport.conservative else real(0) for end in (0, 1)]
        return Faces(below, above, flow, (), _seam(weigh, *aligned(*halves, *flows)), p_cell)
    inflows: list[WallRule | None] = [None, None]
    offsets: list[WallRule | None] = [None, None]
    flows = [real(0), real(0)]
    for end in (1,) if cells.reaches_axis and not axis else (0, 1):
        # Just inside, since rounding may take a p that vanishes on the wall below zero there.
        point = rule.with_coordinate(axis, cells.beside_wall(axis, end, real(-1)))
        u_wall = u_at((-1, None) if end else (0, 1))
        p_wall = rule.mean(transport.diffusion_at(axis, point, time, u_wall, admit))
        p_row = p_wall if p_cell is None else cells.outermost(p_cell, axis, end)
        p_row, p_wall, width = *aligned(p_row, p_wall), jnp.diff(nodes)[-end]
        if p_cell is not None and varies(p, axis):
            vanishes = p_wall * width < 16 * cells.rounding_at_wall(axis, end) * p_row
            p_wall = jnp.where(vanishes, 0, p_wall)
        flows[end], area = flow_at_wall(end), cells.area(axis, cells.edges[axis][-end])
        inner = cells.outermost(above if end else below, axis, end)
        outflow = flows[end] if end else -flows[end]
        half = _HalfCell(*aligned(inner, outflow, p_row, p_wall, area, width))
        inflows[end], offset = _wall_rules(weigh, sides[end], robin[end], half)
        if nodal is None:  # A wall that neither diffusion nor flow leaves has no hold on u.
            is_felt = (half.p_row > 0) | (half.conductance > 0) | (half.outflow < 0)
            is_felt, gain, loss = aligned(is_felt, *offset)
            offset = WallRule(jnp.where(is_felt, gain, 0), jnp.where(is_felt, loss, 0))
        offsets[end] = offset
    if flow is not None:
        flow = join([flows[0], take(flow, 1, -1, dim), flows[1]], dim)
    return Faces(below, above, flow, tuple(inflows), tuple(offsets), p_cell)


def _robin(
    cells: Cells, side: Side, axis: int, end: int, times: Array, inspector: Inspector
) -> RobinCoefficients:
    if side.is_flux:
        return None
    means = (on_wall(cells, f, axis, end, times) if f else real(0) for f in (side.a, side.b))
    a, b = aligned(*means)
    valid = positive(Status.ROBIN).holds(abs(a) + abs(b))
    inspector.require(valid, Status.ROBIN)
    return jnp.where(valid, a, 1), jnp.where(valid, b, 1)


def _wall_rules(
    weigh: Weight, side: Side, robin: RobinCoefficients, half: _HalfCell
) -> tuple[WallRule, WallRule]:
    """The inflow W (u_wall - u), and the offset u_wall - u."""
    conductance, outflow, p_row, p_wall, area, width = half
    weight = weigh(conductance, outflow)
    if robin is None:
        scale = quotient(p_row, p_wall, 1)
        inflow = WallRule(scale * area, -scale * outflow)
        # Flow against a sealed wall makes a layer thinner than the cell, and W vanishes. The cell
        # cannot show that layer, so the offset is kept to a few times its u.
        weight = jnp.maximum(weight, conductance / 2)
        return inflow, WallRule(*(quotient(part, weight, 0) for part in inflow))
    if side.b is None:
        offset = WallRule(1 / robin[0], jnp.ones_like(robin[0]))
    else:
        # On the wall, diffusion carries (W + Q) (u_wall - u) inwards, and that is p area du/dn.
        diffusive = jnp.maximum(weight + outflow, 1e-8 * conductance)
        # As p vanishes, the slope tends to 0 at an inlet, and else to infinity.
        limit = jnp.where(outflow < -conductance, 1e-8, 1e8) / width
        a, b, slope = aligned(*robin, quotient(diffusive, p_row * area, limit))
        offset = WallRule(*(ratio(part, a + b * slope) for part in (real(1), a)))
    weight, *parts = aligned(weight, *offset)
    return WallRule(*(weight * part for part in parts)), offset


def _at_nodes(
    transport: Transport,
    axis: int,
    robin: Sequence[RobinCoefficients],
    u: Array,
    data: Array | None,
) -> Array:
    """u at the cells and on both walls, for p(u). The walls' values are estimated without p."""
    cells, dim = transport.cells, axis - transport.cells.rank
    u = cells.without_reservoirs(u, but=axis)
    outer = [cells.outermost(u, axis, end) for end in (0, 1)]
    low = int(cells.reservoirs[axis][0])
    u, gaps = take(u, low, low + cells.counts[axis], dim), jnp.diff(cells.nodes(axis))
    if not robin:
        return jnp.concatenate([outer[1], u, outer[0]], dim)
    for end, pair in enumerate(robin):
        if pair:
            given = real(0) if data is None else cells.outermost(data, axis, end)
            a, b, given, inner = aligned(*pair, given, outer[end])
            outer[end] = (given * gaps[-end] + b * inner) / (a * gaps[-end] + b)
        elif not transport.conservative and not cells.reservoirs[axis][end]:
            outer[end] += extrapolated_offset(cells, u, axis, end)
    return join([outer[0], u, outer[1]], dim)


def _in_series_across_seam(
    conductance: Array, flow: Array | None, dim: int
) -> tuple[Array, Array | None]:
    """On a periodic axis, the half cells at the two ends make one link, the first and the last."""
    first, last = take(conductance, 0, 1, dim), take(conductance, -1, None, dim)
    share = quotient(last, first + last, 0.5)
    conductance = join([first * share, take(conductance, 1, -1, dim), first * share], dim)
    if flow is not None:
        share, first, last = aligned(share, take(flow, 0, 1, dim), take(flow, -1, None, dim))
        through = share * first + (1 - share) * last
        flow = join([through, take(flow, 1, -1, dim), through], dim)
    return conductance, flow


def _seam(
    weigh: Weight, first: Array, last: Array, onwards: Array, arriving: Array
) -> tuple[WallRule, WallRule]:
    """The offsets where a periodic axis closes: u there makes both half cells pass one flux.

    `first` and `last` are their conductances, and `onwards` and `arriving` their flows.
    """
    from_last, from_first = weigh(last, -arriving), weigh(first, onwards)
    drain = weigh(last, arriving) + weigh(first, -onwards)
    from_last, from_first = (quotient(part, drain, 0.5) for part in (from_last, from_first))
    return WallRule(from_last, 1 - from_first), WallRule(from_first, 1 - from_last)
