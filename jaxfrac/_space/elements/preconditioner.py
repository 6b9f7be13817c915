"""Approximate inverses of an operator that is not separable.

Its separable average is cheap to invert, and the iterations then do not grow with the grid, but
they do with the contrast. So in 2D, an operator that is far from its average gets multigrid, for
upwind finite volumes on the same nodes. Those are spectrally equivalent to it (Orszag 1980).
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfrac._core.numerics import leading, real
from jaxfrac._space.interface import LinearMap
from jaxfrac._space.linear.five_point import FivePoint, Plane
from jaxfrac._space.linear.tridiagonal import Bands
from jaxfrac._space.sampling import along

from .line import Line, on_walls, wall_ends
from .mesh import ElementMesh, broadcasting

# Beyond these multigrid takes over: the spread of the operator over its average, and the Peclet
# number of the flow that the average lacks.
_MOST_CONTRAST, _MOST_PECLET = 4.0, 12.0


@broadcasting
def precondition(
    mesh: ElementMesh,
    shift: Array,
    lines: Sequence[Line | None],
    direct: int | None,
    averaged: LinearMap,
    transposed: bool,
) -> LinearMap:
    """`averaged` inverts the mean of the operator over all axes but the `direct` one."""
    if mesh.rank != 2 or direct is None:
        return averaged

    @broadcasting
    def low_order() -> FivePoint:
        bands = [_bands(mesh, axis, line) for axis, line in enumerate(lines)]
        return FivePoint(shift, bands, [_measure(mesh, *pair) for pair in enumerate(lines)])

    is_far = _is_far(mesh, shift, lines, direct)
    return Plane(mesh.shape, mesh.periodic).multigrid_if(is_far, low_order, averaged, transposed)


def _is_far(mesh: ElementMesh, shift: Array, lines: Sequence[Line | None], direct: int) -> Array:
    other, faults, slowest = 1 - direct, [jnp.bool_(all(map(any, mesh.reservoirs)))], real(np.inf)

    def varies_much(values: Array, dims: tuple[int, ...]) -> Array:
        return jnp.any(values.max(dims) > _MOST_CONTRAST * values.min(dims))

    for axis, line in enumerate(lines):
        if line is None:
            continue
        length, dims = line.widths.sum(), (0,) if axis == direct else (1, 2)
        p = abs(leading(line.diffusion, 3))
        slowest = jnp.minimum(slowest, p.mean() * (np.pi / length) ** 2)
        faults.append(varies_much(p, dims))
        # A wall's conductance, for a change over the whole length. Part of it may be held.
        level, slope = (abs(on_walls(_at_every_end(mesh, axis, part))) for part in line.rule[:2])
        gap = mesh.element.end_weight * line.wall_widths
        faults.append(varies_much(1 / length + level / (slope + level * gap), (0,)))
        if line.velocity is not None:
            q = leading(line.velocity, 3)
            lacking = abs(q - q.mean(0) if axis == direct else q).max()
            damping = p.mean() / length + jnp.sqrt(p.mean() * abs(shift).min())
            faults.append(lacking > _MOST_PECLET * damping)
    faults.append(varies_much(abs(shift) + slowest, (other,)))
    return jnp.stack(faults).any()


def _bands(mesh: ElementMesh, axis: int, line: Line | None) -> Bands:
    """Each node is tied to the next through the flux node between them."""
    if line is None:
        return Bands(*[real([[0]])] * 3)
    element, rule = line.element, line.rule
    gaps = np.concatenate([[element.end_weight], np.diff(element.nodes), [element.end_weight]])
    areas, own_area = line.areas or (real([1]), real(1))
    volumes = own_area * line.widths * real(element.weights)
    # At an edge, the offset is `share` times the rise to the node beyond it, less `loss` times u.
    level, offset = (_at_every_end(mesh, axis, part) for part in (rule.level, rule.offset))
    both = offset + line.facing(offset)
    is_stored = wall_ends(line.count, line.reservoirs)
    share = jnp.where(is_stored, 1, line.facing(offset - level) / both)
    loss = jnp.where(is_stored, 0, (level + line.facing(level)) / both)
    ties, total = [], real(0)
    for end, normal in enumerate((-1, 1)):

        def beside(values: Array, end: int = end) -> Array:
            """At the flux node on this side of each node."""
            is_at_flux_nodes = values.shape[-1] == len(gaps)
            return values[..., end : len(gaps) - 1 + end] if is_at_flux_nodes else values

        outflow = real(0) if line.velocity is None else normal * beside(line.velocity)
        conductance = beside(line.diffusion) / (beside(real(gaps)) * line.widths)
        scale = beside(areas) / volumes
        weight = scale * (conductance + jnp.maximum(-outflow, 0))
        is_outermost = np.arange(line.degree + 1) == end * line.degree
        ties.append(-weight * jnp.where(is_outermost, share[..., end, None], 1))
        total += weight * is_outermost * loss[..., end, None] + scale * outflow * line.conservative
    to_node, stored = (on_walls(part) / line.wall_widths for part in (level - offset, level))
    parts = (ties[0], to_node * real([0, 1])), (total, stored), (ties[1], to_node * real([1, 0]))
    return Bands(*(mesh.with_reservoirs(mesh.joined(*pair, axis), but=axis) for pair in parts))


def _at_every_end(mesh: ElementMesh, axis: int, values: Array) -> Array:
    return jnp.broadcast_to(values, (mesh.sizes[1 - axis], mesh.counts[axis], 2))


def _measure(mesh: ElementMesh, axis: int, line: Line | None) -> Array:
    measure = along(mesh.volumes(axis), axis, mesh.rank)
    if line is not None and not line.conservative:
        p = mesh.to_grid(line.diffusion, axis) if line.diffusion.shape[-1] > 1 else real(1)
        measure /= jnp.where(abs(p) > 0, abs(p), 1)
    return mesh.with_reservoirs(measure, mode="edge")
