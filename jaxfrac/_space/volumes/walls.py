"""Fields on the walls of a finite-volume grid, and the state of those walls at t = 0.

A wall with storage s obeys `s du/dt = value + J . n`, so its u is an unknown: a reservoir. Its row
is divided by the volume of the cell beside it, like that cell's own.
"""

from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array, lax

from jaxfrac._core.numerics import leading, real, trailing
from jaxfrac._core.status import Inspector, Status, not_negative
from jaxfrac._model.equation import Equation, Side
from jaxfrac._model.fields import Delta, Field, Function, evaluate
from jaxfrac._space.sampling import along, take

from .cells import Cells
from .quadrature import PANELS, CellRule, varies


def on_wall(cells: Cells, field: Field, axis: int, end: int, *times: Array) -> Array:
    """A field's mean over each face of a wall."""
    return _on_plane(cells, field, axis, cells.edges[axis][-end], *times)


def _on_plane(cells: Cells, field: Field, axis: int, place: Array, *times: Array) -> Array:
    count = sum(varies(field, other) for other in range(cells.rank) if other != axis)
    rule = CellRule.of(cells, field, PANELS[count], across=axis)
    last = [trailing(t, 2 * cells.rank) if field.reads(-1) else real(0) for t in times]
    return rule.mean(evaluate(field, *rule.with_coordinate(axis, place), *last))


def _storing_walls(equation: Equation) -> Iterator[tuple[int, int, Field]]:
    """The axis, the end and the storage of each."""
    for axis, pair in enumerate(equation.sides):
        for end, side in enumerate(pair or ()):
            if side.storage:
                yield axis, end, side.storage


def _on_reservoir(cells: Cells, values: Array, axis: int, end: int) -> Array:
    """Values on one wall's reservoirs, and zero at all other unknowns."""
    rest = cells.shape[axis] - 1
    return cells.pad(cells.with_reservoirs(values, but=axis), axis, end * rest, (1 - end) * rest)


def _storage_per_volume(cells: Cells, storage: Array, axis: int, end: int) -> Array:
    return storage * cells.area(axis, cells.edges[axis][-end]) / cells.volumes(axis).ravel()[-end]


def reservoir_capacity(cells: Cells, equation: Equation, inspector: Inspector) -> Array | None:
    """The coefficient of du/dt at every unknown, or None if no wall stores."""
    if not any(map(any, cells.reservoirs)):
        return None
    one = leading(real(1), cells.rank)
    # Where two reservoirs meet lies an unknown that nothing reaches. It gets du/dt = 0.
    capacity, unreached = real(0), 1 - cells.with_reservoirs(one)
    for axis, end, field in _storing_walls(equation):
        storage = inspector.admit(not_negative(Status.STORAGE), on_wall(cells, field, axis, end))
        capacity += _on_reservoir(cells, _storage_per_volume(cells, storage, axis, end), axis, end)
        unreached -= _on_reservoir(cells, one, axis, end)
    return capacity + unreached


def with_initial_reservoirs(cells: Cells, equation: Equation, field: Field, c: Array) -> Array:
    """u at t = 0, from `c`, the samples of one initial `field` as a term of the equation."""
    for axis, end, storage in _storing_walls(equation):
        if not isinstance(field, Delta):
            c += _on_reservoir(cells, _reservoir_start(cells, field, axis, end), axis, end)
            continue
        # A point on the wall is the reservoir's content. With no room there, it enters the cell.
        content = cells.outermost(cells.without_reservoirs(c, but=axis), axis, end)
        room = _storage_per_volume(cells, on_wall(cells, storage, axis, end), axis, end)
        level = jnp.where(room > 0, content / jnp.where(room > 0, room, 1), 0)
        spilled = _on_reservoir(cells, jnp.where(room > 0, 0, content), axis, end)
        c += _on_reservoir(cells, level - content, axis, end)
        c += jnp.roll(spilled, -1 if end else 1, axis)
    return c


def _reservoir_start(cells: Cells, field: Field, axis: int, end: int) -> Array:
    """The initial data on the wall. If they jump there, the value that is not the medium's."""
    field = cells.as_functions(field)
    if not varies(field, axis):
        return on_wall(cells, field, axis, end)
    places = cells.beside_wall(axis, end, real([1, 0, -1]))
    probes = _on_plane(cells, lax.stop_gradient(field), axis, along(places, axis, cells.rank))
    outside, on, inside = jnp.split(probes, 3, axis)
    jumps_outside = jnp.isfinite(outside) & (abs(outside - on) > 4 * abs(on - inside))
    return _on_plane(cells, field, axis, jnp.where(jumps_outside.any(), places[0], places[1]))


def extrapolated_offset(cells: Cells, u: Array, axis: int, end: int) -> Array:
    """`u_wall - u_cell`, on the straight line through the two cells nearest to a wall."""
    dim, gaps = axis - cells.rank, jnp.diff(cells.nodes(axis))
    second = take(u, -2, -1, dim) if end else take(u, 1, 2, dim)
    return (cells.outermost(u, axis, end) - second) * gaps[-end] / gaps[-2 if end else 1]


def initial_offset(
    cells: Cells, initial: Field, side: Side, axis: int, end: int, c: Array, imposed: Array
) -> Array:
    """`u_wall - u_cell` at t = 0, where `imposed` is what the wall's condition makes it.

    A condition on the flux acts only from then on, so the initial data need not meet it.
    """
    if not side.is_flux and side.b is None:
        return imposed
    u = cells.without_reservoirs(c)
    if side.storage:
        on = cells.outermost(cells.without_reservoirs(c, but=axis), axis, end)
        return on - cells.outermost(u, axis, end)
    if isinstance(initial, Function):
        on = _on_plane(cells, initial, axis, cells.beside_wall(axis, end, real(-1)))[None]
        offset = jnp.where(jnp.isfinite(on), on - cells.outermost(u, axis, end), 0)
    else:  # Only the cells' values are known. Go no further than they and the condition agree.
        offset = extrapolated_offset(cells, u, axis, end)
        offset = jnp.clip(imposed, jnp.minimum(offset, 0), jnp.maximum(offset, 0))
    if side.b is None or side.a is None:
        return offset
    is_held = leading(on_wall(cells, side.b, axis, end, real([0])), offset.ndim) == 0
    return jnp.where(is_held, imposed, offset)
