"""Point masses and point sources on elements.

u is read at x from the polynomial through an element's nodes and its two traces. Dirac's delta at x
is the transpose of that reading: each node takes its Lagrange weight, and each trace's weight loads
the equation of its edge. So the total is exact, the result is differentiable in x, and in 1D a
point on an edge, where u has a kink, costs no accuracy.

A point that lies on a wall with storage goes into that wall's reservoir instead.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfrac._core.numerics import dot, epsilon, ratio, real, trailing
from jaxfrac._core.status import Inspector
from jaxfrac._model.fields import Delta, Medium

from .line import Line, real_product, wall_ends
from .mesh import ElementMesh, both_ends, broadcasting
from .nodal import read_field
from .reference import lagrange
from .transport import AxisTransport


@broadcasting
def point_density(transports: Sequence[AxisTransport], delta: Delta, time: Array) -> Array:
    """`delta` at every unknown, led by the axes of `time`."""
    position = [real(at) for at in delta.at]
    density, is_stored = delta.amounts(time), jnp.zeros(len(position[0]), bool)
    factors = []
    for transport in transports:
        # In a corner, a point enters the first of the two reservoirs.
        shares, is_stored = jax.vmap(functools.partial(_along_axis, transport))(position, is_stored)
        factors.append(shares)
    product = factors[0]
    for factor in factors[1:]:
        product = product[..., None] * jnp.expand_dims(factor, range(1, product.ndim))
    return dot(density, product)


def _along_axis(
    transport: AxisTransport, position: Sequence[Array], is_stored: Array
) -> tuple[Array, Array]:
    """One point's density along the line through it, and whether a reservoir has now taken it."""
    mesh, axis = transport.mesh, transport.axis
    element, count, place = mesh.element, mesh.counts[axis], position[axis]
    index, fraction = mesh.locate(axis, place)
    is_own = (jnp.arange(count) == index)[:, None]
    weights = is_own * lagrange(element.nodes_and_ends, fraction)
    on_nodes, on_ends = weights[:, 1:-1], weights[:, np.array([0, -1])]
    # An end whose trace has no equation to load passes its weight to the nodes.
    moves = bool(transport.diffusion)
    is_free = wall_ends(count, mesh.reservoirs[axis]) | (not moves)
    on_nodes += real_product(on_ends * is_free, element.values[:, [0, -1]].T)
    density = mesh.density(axis, on_nodes)
    if moves:
        density += _from_edges(transport, position, on_ends * ~is_free)
    density, (low, high) = density.ravel(), mesh.reservoirs[axis]
    if not (low or high):
        return density, is_stored
    walls, widths = both_ends(mesh.edges[axis]), both_ends(mesh.widths(axis)[:, 0])
    has_room = [
        read_field(mesh, side.storage, position, None) > 0 if side.storage else False
        for side in transport.sides or ()
    ]
    enters = (abs(place - walls) <= mesh.rounding_at_walls(axis)) & jnp.array(has_room) & ~is_stored
    area = mesh.area(axis, walls)
    stored = enters / (widths if area is None else widths * jnp.where(enters, area, 1))
    parts = [stored[: int(low)], jnp.where(enters.any(), 0, density), stored[2 - high :]]
    return jnp.concatenate(parts), is_stored | enters.any()


def _from_edges(transport: AxisTransport, position: Sequence[Array], masses: Array) -> Array:
    """The density at the nodes that stands for masses on the elements' ends."""
    mesh, axis = transport.mesh, transport.axis
    if isinstance(transport.diffusion, Medium):
        transport = transport.unit()
    across = [trailing(at, 2) for at in position]
    line = transport.line(across, real(0), Inspector())
    line = jax.tree.map(lambda part: part.reshape(part.shape[-2:]), line)
    ends = np.array([0.0, 1.0])
    places = mesh.inside(mesh.places(axis, ends), real(ends), line.widths)
    assert transport.diffusion
    p = read_field(
        mesh, transport.diffusion, [*across[:axis], places, *across[axis + 1 :]], real(0)
    )
    p = jnp.where(p > 0, p, 1)  # The solve reports a diffusion that is not valid.
    # In its edge's equation, a mass counts like the flux p du/dn times the area.
    loads = masses * ratio(line.rule.slope, p)
    inside = jnp.zeros((line.count, mesh.degree + 1), masses.dtype)
    if line.areas is not None:
        area = line.areas[0][:, np.array([0, -1])]
        loads = jnp.where(area > 0, ratio(loads, jnp.where(area > 0, area, 1)), 0)
        # The axis r = 0 has no area, so its mass goes to the nodes.
        on_axis = real_product(masses * (area == 0), mesh.element.values[:, [0, -1]].T)
        inside = mesh.density(axis, on_axis)
    offsets = ratio(loads + line.facing(loads), line.rule.offset + line.facing(line.rule.offset))
    return inside - line.rows(line.profile(jnp.zeros_like(inside)), offsets)


@broadcasting
def loaded_ends(mesh: ElementMesh, line: Line, deltas: Sequence[Delta]) -> Array:
    """In 1D, (elements, 2): whether a point loads the equation of this end's edge."""
    index, fraction = mesh.locate(0, jnp.concatenate([real(delta.at[0]) for delta in deltas]))
    is_own = index[:, None] == np.arange(line.count)
    from_far_ends = jnp.stack([1 - fraction, fraction], 1)
    is_loaded = (is_own[..., None] & (from_far_ends[:, None] > epsilon() ** 0.75)).any(0)
    is_loaded = is_loaded & (line.rule.slope != 0) & ~wall_ends(line.count, line.reservoirs)
    return is_loaded | line.facing(is_loaded)
