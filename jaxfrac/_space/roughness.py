"""How well a grid of low order resolves u, judged from the values along its lines.

The surplus at a node is what its two neighbours fail to predict. With the conductances G of the
links below and above it, which are 1 / h in a uniform medium,

    s_i = (G_below (u_i - u_below) + G_above (u_i - u_above)) / (G_below + G_above).

Where u is smooth, s is -h**2 u'' / 2. The error of a second-order scheme is about half of that, in
a peak's height and in the flux through a boundary layer alike.

Two shapes are told apart by the surpluses within two nodes:

- A kink, as at a point source, has a surplus of first order and does little harm. It shows at one
  node, or at two with one sign. So a surplus counts only as far as a node two away shows half as
  much. Beside a wall, or a sharp change of medium, it may be a boundary layer and counts in full.
- A front has surpluses of both signs, and they count twice, since its error grows as it travels.

All of this runs in NumPy or in JAX, whichever holds the values.
"""

import functools
import operator

from jaxfrac._core.aliases import ArrayLeaf

# The medium changes sharply at a node if either link has less than this share of its conductance.
_UNEVEN = 0.1


def errors_from_surplus(
    u: ArrayLeaf, conductances: ArrayLeaf, flows: ArrayLeaf | float = 0.0
) -> ArrayLeaf:
    """For u at the nodes along the last axis, the error near each node but the first and last.

    A link carries the flux `conductance * (u_below - u_above) + flow * u_below`.
    """
    xp, links = u.__array_namespace__(), u[..., 1:].shape
    below = xp.broadcast_to(conductances + flows, links)[..., :-1]
    above = xp.broadcast_to(conductances, links)[..., 1:]
    conducts = (below > 0) & (above > 0)
    share = below / xp.where(conducts, below + above, 1)
    rises = xp.diff(u)
    surplus = xp.where(conducts, share * rises[..., :-1] - (1 - share) * rises[..., 1:], 0)
    is_even = conducts & (share > _UNEVEN) & (share < 1 - _UNEVEN)
    sizes, sign = abs(surplus), xp.sign(surplus)
    opposed = functools.reduce(xp.maximum, [-sign * near for near in _neighbours(surplus, 0)])
    is_inside = functools.reduce(operator.and_, _neighbours(is_even, False), is_even)
    two_below, _, _, two_above = _neighbours(sizes, 0)
    smooth = xp.where(is_inside, xp.minimum(sizes / 2, xp.maximum(two_below, two_above)), sizes / 2)
    return xp.maximum(smooth, xp.minimum(sizes, opposed))


def _neighbours(values: ArrayLeaf, beyond: float) -> list[ArrayLeaf]:
    """The entries two below, one below, one above and two above each, along the last axis."""
    widths = [(0, 0)] * (values.ndim - 1) + [(2, 2)]
    padded = values.__array_namespace__().pad(values, widths, constant_values=beyond)
    return [padded[..., start : start + values.shape[-1]] for start in (0, 1, 3, 4)]


def between_walls(lines: ArrayLeaf, walls: ArrayLeaf) -> ArrayLeaf:
    """Values along the last axis, with those on its two walls, (..., 2), at either end."""
    return lines.__array_namespace__().concatenate([walls[..., :1], lines, walls[..., 1:]], -1)
