"""Half lines and whole lines, which the elements cover up to a far wall.

On a far wall du/dn = 0. That is exact while u is uniform along the axis out there, whatever an
initial value, a reaction, a source or a flow makes of that uniform value. Beyond the wall, u is
read on it. So the solution is right as long as no disturbance has come near the wall.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfrac._core.numerics import epsilon, real
from jaxfrac._core.status import Inspector, Status
from jaxfrac._model.equation import Equation
from jaxfrac._model.fields import Delta, nodes_of_kind

from .layers import layer_edges
from .mesh import ElementMesh, broadcasting

# The part of the way to a far wall, next to it, over which u must be uniform.
OUTER_PART = 0.25
# A far field is more than this many times its own variation; the tail of a disturbance is less.
_LEVEL = 100


@broadcasting
def disturbance(mesh: ElementMesh, u: Array) -> Array:
    """(..., axes, 2): how much u varies along each axis near its far walls; 0 at other walls.

    The way to a far wall starts at the finite end, or in the middle of a whole line.
    """
    sizes, grid_axes = [], tuple(range(-mesh.rank, 0))
    for axis, ends in enumerate(mesh.far_walls):
        edges, lines = mesh.edges[axis], jnp.moveaxis(u, axis - mesh.rank, -1)
        for end, is_far in enumerate(ends):
            if not is_far:
                sizes.append(jnp.zeros(u.shape[: -mesh.rank], u.dtype))
                continue
            way = (edges[-1] - edges[0]) / sum(ends)
            is_near = abs(mesh.nodes(axis) - edges[-end]) <= OUTER_PART * way
            departure = abs(lines - lines[..., -end, None])
            sizes.append(jnp.where(is_near, departure, 0).max(grid_axes))
    return jnp.stack(sizes, -1).reshape(*u.shape[: -mesh.rank], mesh.rank, 2)


@broadcasting
def integral_beyond(mesh: ElementMesh, u: Array) -> Array:
    """Of u beyond the far walls: infinite, with its sign, if it levels off at anything but zero."""
    u, grid_axes = lax.stop_gradient(u), tuple(range(-mesh.rank, 0))
    rounding = _LEVEL * epsilon() * abs(u).max(grid_axes)
    spreads, total = disturbance(mesh, u), real(0)
    for axis, end in np.argwhere(mesh.far_walls).tolist():
        level = jnp.moveaxis(u, axis - mesh.rank, -1)[..., -end, None].mean(grid_axes)
        is_level = abs(level) > _LEVEL * (spreads[..., axis, end] + rounding)
        total += jnp.where(is_level, jnp.where(level > 0, np.inf, -np.inf), 0)
    return total


def check_far_walls(mesh: ElementMesh, equation: Equation, inspector: Inspector) -> None:
    """A point, or a jump in the data, would be lost beyond a far wall."""
    for axis, ends in enumerate(mesh.far_walls):
        if not any(ends):
            continue
        places = [delta.at[axis] for delta in nodes_of_kind(equation, Delta)]
        places += layer_edges((equation.initial, equation.initial_rate, equation.sources), axis)
        for place in map(real, places):
            if ends[0]:
                inspector.require(place > mesh.edges[axis][0], Status.FAR_WALL)
            if ends[1]:
                inspector.require(place < mesh.edges[axis][-1], Status.FAR_WALL)
