"""Transport along one axis: the mixed method of Raviart and Thomas, with Lobatto's rule.

In an element of width h, u is a polynomial. Each edge has one more value, the trace of u, which
exceeds the polynomial's end by an offset d. The gradient at the flux nodes is

    g = u' + n d / (w h) at the two ends, with n the outward normal and w Lobatto's weight,
    g = u'               between them,

and the operator at u's own nodes, with A the area across the axis, is

    (A (q u - p g))' / A       if transport is conservative,
    -p (A g)' / A + q u'       if not.

Where the flow enters an element it carries the trace, so it is upwinded. One equation at each edge
gives the trace: the flux is continuous (or g, if transport is not conservative), or a wall's
condition holds. At degree 0 this would be the finite-volume scheme with harmonic means.

Everything is computed from differences of u, so that rounding feeds no false source into an
element that is many decades narrower than the domain.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfrac._core.numerics import dot, epsilon, ratio, real

from .axis_element import AxisTerms
from .mesh import both_ends, broadcasting
from .reference import Reference, interpolation, reference

NORMALS = np.array([-1.0, 1.0])
# Flows that differ by less than this many roundings are equal.
_ROUNDING = 256


class EdgeRule(NamedTuple):
    """Each end of an element adds `level u + slope du/dn + offset d` to its edge's equation.

    The sum at an edge is zero, or a wall's data. Arrays broadcast to (..., elements, 2).
    """

    level: Array
    slope: Array
    offset: Array

    def without_offset(self, u: "Profile") -> Array:
        return self.level * u.ends + self.slope * u.outward


class Profile(NamedTuple):
    """The polynomial of each element."""

    rise: Array  # At its own nodes, above the first of them.
    values: Array  # At the flux nodes,
    slopes: Array  # and du/dx there.

    @property
    def ends(self) -> Array:
        return both_ends(self.values)

    @property
    def outward(self) -> Array:
        return both_ends(self.slopes) * real(NORMALS)


class Line(eqx.Module):
    """Arrays are on the lines of its axis. Walls' data and reservoirs are (..., 1, 2)."""

    widths: Array
    areas: tuple[Array, Array] | None  # At the flux nodes, and at u's.
    axis_terms: AxisTerms | None
    # These two are at the flux nodes if transport is conservative, and else at u's.
    diffusion: Array
    velocity: Array | None
    inflow: Array | None  # The speed at which the flow enters each end.
    rule: EdgeRule
    degree: int = eqx.field(static=True)
    conservative: bool = eqx.field(static=True)
    periodic: bool = eqx.field(static=True)
    reservoirs: tuple[bool, bool] = eqx.field(static=True)

    @property
    def element(self) -> Reference:
        return reference(self.degree)

    @property
    def count(self) -> int:
        return self.widths.shape[-2]

    @property
    def is_wall(self) -> np.ndarray:
        return wall_ends(self.count, (not self.periodic,) * 2)

    @property
    def wall_widths(self) -> Array:
        """A reservoir's equation is divided by the width of the element beside it."""
        return both_ends(self.widths.mT)

    @broadcasting
    def profile(self, u: Array) -> Profile:
        first = u[..., :1]
        rise = u - first
        slopes = real_product(rise, self.element.slopes) / self.widths
        return Profile(rise, first + real_product(rise, self.element.values), slopes)

    @broadcasting
    def offsets(self, u: Profile, data: Array | None, stored: Array | None) -> Array:
        """Solve each edge's equation. `stored` is u in the reservoirs."""
        known = -self.rule.without_offset(u)
        if data is not None:
            known += jnp.where(self.is_wall, data, 0)
        facing = self.facing(self.rule.offset)
        known += self.facing(known) + facing * (self.facing(u.ends) - u.ends)
        offsets = known * ratio(real(1), self.rule.offset + facing)
        if stored is None:
            return offsets
        return jnp.where(wall_ends(self.count, self.reservoirs), stored - u.ends, offsets)

    def facing(self, ends: Array) -> Array:
        """For each end of an element, the entry across that edge, or zero on a wall."""
        return across_edges(ends, self.count, self.periodic)

    @broadcasting
    def rows(self, u: Profile, offsets: Array) -> Array:
        """The operator, at u's nodes."""
        element, outward = self.element, offsets * real(NORMALS)
        gradient = u.slopes + self._on_flux_nodes(outward / (element.end_weight * self.widths))
        if terms := self.axis_terms:
            lifted = terms.low_lift * outward[..., :1] + terms.high_lift * outward[..., 1:]
            gradient += lifted / self.widths
        if self.conservative:
            flux = -self.diffusion * gradient
            if self.velocity is not None and self.inflow is not None:
                flux += self.velocity * u.values - self._on_flux_nodes(self.inflow * outward)
            return self._divergence(flux)
        rows = -self.diffusion * self._divergence(gradient)
        if self.velocity is not None and self.inflow is not None:
            carried = self.velocity * real_product(u.rise, element.derivative)
            rows += (carried - real_product(self.inflow * offsets, element.lift)) / self.widths
        return rows

    @broadcasting
    def reservoir_rows(self, u: Profile, offsets: Array, data: Array) -> Array:
        """What each wall passes into the medium, less what it is given."""
        passed = on_walls(self.rule.without_offset(u) + self.rule.offset * offsets)
        return (passed - data) / self.wall_widths

    @property
    @broadcasting
    def norm(self) -> Array:
        """About the largest eigenvalue."""
        resolution = 1 / (self.element.end_weight * self.widths)
        rates = abs(self.diffusion) * resolution**2
        return (rates if self.velocity is None else rates + abs(self.velocity) * resolution).max()

    @property
    @broadcasting
    def dilution(self) -> Array:
        """The rate at which a spreading flow lowers a uniform u, rounded up."""
        if not self.conservative or self.velocity is None:
            return real([[0]])
        flow = self.velocity * jnp.ones((self.count, self.degree + 2), self.velocity.dtype)
        rounding = _ROUNDING * epsilon() * abs(flow).max(-1, keepdims=True) / self.widths
        return self._divergence(flow) + rounding / self.element.end_weight

    @property
    @broadcasting
    def is_fed(self) -> Array:
        """(..., elements, 1): whether an edge returns more to this element the larger u is."""
        level = self.rule.level * jnp.sign(self.rule.slope) * real(np.ones((self.count, 2)))
        feeds = level + self.facing(level) < -_ROUNDING * epsilon() * abs(level)
        return feeds.any(-1, keepdims=True)

    def _divergence(self, flux: Array) -> Array:
        if self.areas is None:
            return real_product(flux, self.element.divergence) / self.widths
        at_flux_nodes, at_nodes = self.areas
        net = real_product(at_flux_nodes * flux, self.element.divergence)
        if self.axis_terms:
            element = self.element
            over_radius = interpolation(element.flux_nodes, element.nodes) / element.nodes
            net += self.axis_terms.powers * real_product(at_flux_nodes * flux, over_radius)
        return net / self.widths * ratio(real(1), at_nodes)

    def _on_flux_nodes(self, ends: Array) -> Array:
        between = [(0, 0, 0)] * (ends.ndim - 1) + [(0, 0, self.degree)]
        return lax.pad(ends, np.zeros((), ends.dtype), between)


def real_product(array: Array, matrix: np.ndarray) -> Array:
    """`array @ matrix`, for an array that may be complex."""
    return dot(array, matrix.astype(array.dtype))


def wall_ends(count: int, walls: tuple[bool, bool]) -> np.ndarray:
    """(elements, 2): true at the outer ends of the line, for those of its walls that are named."""
    mask = np.zeros((count, 2), bool)
    mask[0, 0], mask[-1, 1] = walls
    return mask


def on_walls(ends: Array) -> Array:
    """From (..., elements, 2) to the two walls' (..., 1, 2)."""
    return both_ends(ends.reshape(*ends.shape[:-2], 1, -1))


@broadcasting
def across_edges(ends: Array, count: int, periodic: bool) -> Array:
    """Swap the two entries of (..., elements, 2) that meet at each edge. A wall's becomes zero."""
    shape = (*ends.shape[:-2], count, 2)
    flat = jnp.broadcast_to(ends, shape).reshape(*shape[:-2], -1)
    inner = flat[..., 1:-1].reshape(*shape[:-2], count - 1, 2)
    swapped = lax.rev(inner, [inner.ndim - 1]).reshape(*shape[:-2], 2 * count - 2)
    if periodic:
        return jnp.concatenate([flat[..., -1:], swapped, flat[..., :1]], -1).reshape(shape)
    walls = [(0, 0, 0)] * (flat.ndim - 1) + [(1, 1, 0)]
    return lax.pad(swapped, np.zeros((), flat.dtype), walls).reshape(shape)
