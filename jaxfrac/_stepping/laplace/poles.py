"""How far out the transform may have poles that are neither on the negative axis nor well damped.

Diffusion alone is self-adjoint, so its poles are all on that axis. Flow, growth, memory, a coupling
or a wave can put others anywhere within a radius, which these rough bounds give. The contour then
runs well past that radius, where a test of its own sums shows any pole that it has left out. A
bound that is ten times too large costs only a few nodes.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfrac._core.numerics import flat, real, trailing
from jaxfrac._model.equation import Equation, Model
from jaxfrac._stepping.assembly import Assembly

from .transform import Transform, inertia

# The logarithms of the radii that are tried, times t_end.
_LADDER = np.log(4) * np.arange(-3, 45)


class Radii(NamedTuple):
    growth: Array  # Of the poles in the right half plane.
    oscillation: Array  # Of those on the left that have not died away by t_first.


def pole_radii(
    model: Model, transform: Transform, exponent: Array, t_first: Array, t_end: Array
) -> Radii:
    ladder = real(_LADDER) - jnp.log(t_end)

    def beyond(is_safe: Array) -> Array:
        """The radius from which on all are safe. Infinite if there is none."""
        unsafe = jnp.where(is_safe, -jnp.inf, ladder).max()
        return jnp.where(is_safe[-1], 4 * jnp.exp(unsafe), jnp.inf)

    oscillation, margins = real(0), []
    count = sum(assembly.count for assembly in transform.assemblies)
    for assembly, links in zip(transform.assemblies, transform.links, strict=True):
        log_s = trailing(ladder, len(assembly.grid.basis.shape))
        least = _least(assembly, inertia(assembly, log_s))
        margins.append(least / 2 - _gain(assembly, log_s))
        radius = _undamped(model.members[assembly.positions[0]], assembly, exponent, t_first)
        linked = sum((count * abs(link).max() for link in links if link is not None), real(0))
        # No pole lies where the derivatives outweigh all that acts on u.
        radius = jnp.minimum(radius, beyond(least.min(1) > 2 * (assembly.operator.norm + linked)))
        if count > 2:
            # A cycle of decays among n members has poles as little as pi / n left of the vertical.
            cycles = exponent / (t_first * np.sin(np.pi / count))
            radius = jnp.maximum(radius, jnp.minimum(cycles, beyond(least.min(1) > 2 * linked)))
        oscillation = jnp.maximum(oscillation, radius)
    return Radii(beyond(_dominate(jnp.concatenate(margins, 1), transform)), oscillation)


def _least(assembly: Assembly, values: Array) -> Array:
    """Over the medium, as (radii, members)."""
    values = jnp.where(assembly.medium[None] > 0, values, jnp.inf)
    if not assembly.is_stack:
        return flat(values).min(1)[:, None]
    least = values.reshape(*values.shape[:2], -1).min(2)
    return jnp.broadcast_to(least, (len(values), assembly.count))


def _gain(assembly: Assembly, log_s: Array) -> Array:
    """The most by which a member's own terms can work against M(s), as (radii, members)."""
    operator, basis = assembly.operator, assembly.grid.basis
    gain = -operator.shift[None] + 0 * log_s
    for term in assembly.memories:
        size = abs(term.symbol(log_s))
        if term.on_laplacian:
            size = jnp.where(size < operator.least_diffusion / 2, 0, 2 * size * operator.stiffness)
        gain += size
    if not assembly.is_stack and assembly.grid.can_grow:
        # A wall or a flow that feeds u does so at no more than the operator's row sums.
        transport = operator.shifted(-operator.shift)
        sums = transport.act(basis.extend(jnp.ones(basis.shape, log_s.dtype)))
        gain += jnp.where(transport.growth_sites, jnp.maximum(-sums, 0), 0).max()
    return -_least(assembly, -gain)


def _dominate(margins: Array, transform: Transform) -> Array:
    """For each radius, whether `margins` outweigh the links between members, at every point.

    They do if the matrix with the links' moduli off its diagonal is an M-matrix, and so maps some
    positive vector to ones. An exchange or a decay always passes, however stiff it is.
    """
    if all(link is None for row in transform.links for link in row):
        return jnp.all(margins > 0, 1)
    links = _link_matrices(transform.assemblies, transform.links)
    identity = jnp.eye(margins.shape[1], dtype=margins.dtype)[None]
    own = jnp.diagonal(links, 0, 1, 2)[None]
    # An exchange is singular by itself, and rounding must not tip it.
    diagonal = margins[:, None] + own + 1e3 * jnp.finfo(own.dtype).eps * abs(own)
    others = (abs(links) * (1 - identity))[None] / diagonal[..., None]
    if margins.shape[1] <= 2:
        is_dominant = others[..., 0, -1] * others[..., -1, 0] < 1
    else:
        ones = jnp.ones_like(others[..., :1])
        is_dominant = jnp.all(jnp.linalg.solve(identity[None] - others, ones) > 0, (2, 3))
    return jnp.all(is_dominant & jnp.all(diagonal > 0, 2), 1)


def _link_matrices(
    assemblies: Sequence[Assembly], links: Sequence[Sequence[Array | None]]
) -> Array:
    """(points, members, members), on the points that all members share."""
    blocks = []
    for target, row in zip(assemblies, links, strict=True):
        blocks.append(
            [_block(link, target, source) for source, link in zip(assemblies, row, strict=True)]
        )
    shapes = np.array([block.shape[2:] for row in blocks for block in row])
    # Walls add a point or two to some members, which a rough bound can do without.
    shape = np.where(shapes == 1, shapes.max(0), shapes).min(0).tolist()
    kept = (..., *(slice(length) for length in shape))
    rows = [
        jnp.concatenate([jnp.broadcast_to(b[kept], (*b.shape[:2], *shape)) for b in row], 1)
        for row in blocks
    ]
    matrix = jnp.concatenate(rows)
    return jnp.moveaxis(matrix.reshape(*matrix.shape[:2], -1), 2, 0)


def _block(link: Array | None, target: Assembly, source: Assembly) -> Array:
    """(the target's members, the source's members, *grid)"""
    rank, counts = len(target.grid.basis.shape) - target.is_stack, (target.count, source.count)
    if link is None:
        return trailing(real(np.zeros(counts)), rank)
    if target is source and target.is_stack and not target.couples_inside:
        return trailing(real(np.eye(target.count)), rank) * link
    grid = link.shape[-rank:]
    link = link.reshape(-1, source.count, *grid) if source.is_stack else link.reshape(-1, 1, *grid)
    return jnp.broadcast_to(link, (*counts, *grid))


def _undamped(equation: Equation, assembly: Assembly, exponent: Array, t_first: Array) -> Array:
    """The radius beyond which a flow's or a wave's poles have `Re(s) t_first < -exponent`."""
    radius, grid = real(0), assembly.grid
    for axis, velocity in enumerate(equation.velocity):
        if velocity:
            # A wave of wavenumber k has the pole -p k**2 + i q k, on a parabola.
            diffusion = equation.diffusion_along(axis)
            q, p = (grid.sample(f, real(0)) if f else real(0) for f in (velocity, diffusion))
            rate = inertia(assembly, trailing(-jnp.log(t_first), equation.rank + 1))[0]
            peclet = jnp.where(q == 0, 0, (q / p) * (q / rate)).max()
            radius = jnp.maximum(radius, jnp.sqrt(exponent * peclet) / t_first)
    if assembly.initial_rate is not None:
        # Above order 1, the poles lie at the angle pi / alpha.
        order = jnp.stack([order.max() for order in assembly.orders]).max()
        damping = jnp.maximum(-jnp.cos(np.pi / order), 0)
        radius = jnp.maximum(radius, jnp.where(order > 1, exponent / (t_first * damping), 0))
    return radius
