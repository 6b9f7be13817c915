"""Sampling the diffusion, the flow and the walls of one axis into a `Line`.

With G = p / (w h) + (the speed of any inflow), an element's end adds to its edge's equation

    -q_n u + p du/dn + G d         in a balance of fluxes, which this sum sets to a `Flux` or to 0,
    du/dn + (G + q_n) d / p        where the gradient is continuous instead,
    a (u + d) + b (that gradient)  on a Robin wall.
"""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfrac._core.numerics import epsilon, ratio, real, trailing
from jaxfrac._core.status import Inspector, Rule, Status, finite, positive
from jaxfrac._model.equation import Side, Sides
from jaxfrac._model.fields import ONE, Field, Medium
from jaxfrac._space.sampling import admit_coefficient, nonlinear_diffusion

from .line import NORMALS, EdgeRule, Line, across_edges, real_product, wall_ends
from .mesh import ElementMesh, both_ends, broadcasting
from .nodal import read_field
from .reference import interpolation

# A polynomial overshoots the true range of u by less than this many times its last coefficients.
_OVERSHOOT = 8.0
# Where p vanishes, errors in u may take it below zero by this part of its largest value.
_UNDERSHOOT = 1e-2


class AxisTransport(eqx.Module):
    """What the equation says about one axis."""

    mesh: ElementMesh
    diffusion: Field | None
    velocity: Field | None
    sides: Sides
    axis: int = eqx.field(static=True)
    conservative: bool = eqx.field(static=True)

    @staticmethod
    def of(
        mesh: ElementMesh,
        axis: int,
        p: Field | None,
        q: Field | None,
        sides: Sides,
        conservative: bool,
    ) -> "AxisTransport":
        """Where both forms are the same it takes the plain one, which separates."""
        differs = bool(q or (p and p.reads(axis)))
        return AxisTransport(mesh, p, q, sides, axis, conservative and differs)

    def unit(self) -> "AxisTransport":
        """Minus the second derivative, with no flow through the walls."""
        return AxisTransport(self.mesh, ONE, None, self.sides, self.axis, False)

    @broadcasting
    def line(
        self,
        across: Sequence[Array],
        times: Array,
        inspector: Inspector,
        state: tuple[Array, Array] | None = None,
        laplacian: bool = False,
    ) -> Line:
        """On the lines whose other coordinates are in `across`.

        A nonlinear diffusion needs a `state`: u on those lines, and the walls' data or reservoirs.
        With `laplacian` it is minus the Laplacian, which shares the walls of this transport.
        """
        mesh, element = self.mesh, self.mesh.element
        sampler = _Sampler(self, across, times, inspector)
        conservative = self.conservative and not laplacian
        fractions = element.flux_nodes if conservative else element.nodes
        p, q = sampler.coefficients(fractions, state)
        if conservative:
            p_ends, q_ends = both_ends(p), None if q is None else both_ends(q)
        elif any(field and field.reads(self.axis) for field in (self.diffusion, self.velocity)):
            p_ends, q_ends = sampler.coefficients(np.array([0.0, 1.0]), state)
        else:
            p_ends, q_ends = p, q
        outflow = None if q_ends is None else q_ends * real(NORMALS)
        inflow = None if outflow is None else jnp.maximum(-outflow, 0)
        rule = sampler.edge_rule(p_ends, outflow, conservative)
        if laplacian:
            p, q, inflow = jnp.ones((1,) * (mesh.rank + 1), p.dtype), None, None
        return Line(
            mesh.widths(self.axis),
            self._areas(),
            first.terms(mesh.counts[0]) if (first := mesh.axis_element) else None,
            p,
            q,
            inflow,
            rule,
            mesh.degree,
            conservative,
            mesh.periodic[self.axis],
            mesh.reservoirs[self.axis],
        )

    def _areas(self) -> tuple[Array, Array] | None:
        mesh, axis = self.mesh, self.axis
        at_flux_nodes, at_nodes = (
            mesh.areas(axis, fractions)
            for fractions in (mesh.element.flux_nodes, mesh.element.nodes)
        )
        return None if at_flux_nodes is None or at_nodes is None else (at_flux_nodes, at_nodes)


class _Sampler:
    """Reads fields along some lines, and checks them."""

    def __init__(
        self, transport: AxisTransport, across: Sequence[Array], times: Array, inspector: Inspector
    ) -> None:
        self.transport, self.mesh, self.axis = transport, transport.mesh, transport.axis
        self.across, self.times, self.inspector = across, times, inspector
        self.time = trailing(times, self.mesh.rank + 1)

    def point(self, places: Array) -> list[Array]:
        return [*self.across[: self.axis], places, *self.across[self.axis + 1 :]]

    def coefficients(
        self, fractions: np.ndarray, state: tuple[Array, Array] | None
    ) -> tuple[Array, Array | None]:
        """p and q at these fractions of each element."""
        mesh, p, q = self.mesh, self.transport.diffusion, self.transport.velocity
        places = self.across[self.axis]
        if any(field and field.reads(self.axis) for field in (p, q)):
            places = mesh.places(self.axis, fractions)
            places = mesh.inside(places, real(fractions), mesh.widths(self.axis))
        point = self.point(places)

        def read(rule: Rule, field: Field) -> Array:
            values = read_field(mesh, field, point, self.time)
            return admit_coefficient(self.inspector, rule, field, values, self.times)

        velocity = None if q is None else read(finite(Status.VELOCITY), q)
        if isinstance(p, Medium):
            assert state is not None
            return self._nonlinear(p, point, fractions, *state), velocity
        if p is None:
            return jnp.zeros((1,) * (mesh.rank + 1), places.dtype), velocity
        return read(positive(Status.DIFFUSION), p), velocity

    def _nonlinear(
        self, p: Medium, point: Sequence[Array], fractions: np.ndarray, u: Array, on_walls: Array
    ) -> Array:
        """p(u). Each end takes its mean over both sides, or nothing could enter a dry element."""
        element = self.mesh.element
        values = real_product(u, interpolation(element.nodes, fractions))
        # Beside a steep front the polynomial leaves the range of u, where p need not be valid. So
        # p is checked nearer to the element's mean.
        slack = _OVERSHOOT * abs(real_product(u, element.tail)).sum(-1, keepdims=True)
        mean = real_product(u, element.weights[:, None])
        cautious = values + jnp.clip(mean - values, -slack, slack)
        has_ends = fractions[0] == 0
        if has_ends:
            values = jnp.concatenate([values, self._beyond(both_ends(values), on_walls)], -1)
            cautious = jnp.concatenate([cautious, self._beyond(both_ends(cautious), on_walls)], -1)
            places = point[self.axis]
            point = self.point(jnp.concatenate([places, both_ends(places)], -1))
        fixed, at = lax.stop_gradient((p, point))
        checked = nonlinear_diffusion(fixed, at, lax.stop_gradient(cautious), self.time)
        holds = (checked >= -_UNDERSHOOT * jnp.nanmax(abs(checked))) & (checked < np.inf)
        holds = jnp.broadcast_to(lax.stop_gradient(holds), values.shape)
        self.inspector.require(holds, Status.NEGATIVE_DIFFUSION, self.times)
        is_defined = abs(fixed.function(*at, lax.stop_gradient(values), self.time)) < np.inf
        sampled = nonlinear_diffusion(p, point, jnp.where(is_defined, values, 0), self.time)
        sampled = jnp.broadcast_to(jnp.where(is_defined, abs(sampled), 0), values.shape)
        if not has_ends:
            return sampled
        own, ends = sampled[..., :-2], (both_ends(sampled[..., :-2]) + sampled[..., -2:]) / 2
        return jnp.concatenate([ends[..., :1], own[..., 1:-1], ends[..., 1:]], -1)

    def _beyond(self, ends: Array, on_walls: Array) -> Array:
        """u across each end: the neighbour's, a reservoir's or a held wall's, or else its own."""
        count = self.mesh.counts[self.axis]
        beyond = across_edges(ends, count, self.mesh.periodic[self.axis])
        for end, side in enumerate(self.transport.sides or ()):
            outside = on_walls if side.storage else ends
            if side.a and not side.b:
                outside = on_walls / self._on_wall(side.a, end)
            beyond = jnp.where(wall_ends(count, (not end, bool(end))), outside, beyond)
        return beyond

    def edge_rule(self, p: Array, outflow: Array | None, conservative: bool) -> EdgeRule:
        """From p and the outward velocity at the ends of the elements."""
        mesh, zero = self.mesh, real(0)
        first = mesh.axis_element
        weights = first.end_weights(mesh.counts[0]) if first else mesh.element.end_weight
        reach = weights * mesh.widths(self.axis)
        if isinstance(self.transport.diffusion, Medium | None):
            # Where p vanishes, the trace must still be determined.
            scale = p.max() if outflow is None else p.max() + reach * abs(outflow)
            p = jnp.maximum(p, lax.stop_gradient(epsilon() * scale) + np.finfo(p.dtype).tiny ** 0.5)
        if outflow is None:
            fluxes, gradients = EdgeRule(zero, p, p / reach), EdgeRule(zero, real(1), 1 / reach)
        else:
            fluxes = EdgeRule(-outflow, p, p / reach + jnp.maximum(-outflow, 0))
            gradients = EdgeRule(zero, real(1), 1 / reach + ratio(jnp.maximum(outflow, 0), p))
        rule = fluxes if conservative else gradients
        for end, side in enumerate(self.transport.sides or ()):
            wall = fluxes if side.is_flux else self._robin(side, end, gradients)
            if wall is not rule:
                is_wall = wall_ends(mesh.counts[self.axis], (not end, bool(end)))
                rule = jax.tree.map(lambda *parts, at=is_wall: jnp.where(at, *parts), wall, rule)
        return rule

    def _on_wall(self, field: Field, end: int) -> Array:
        point = self.point(trailing(self.mesh.edges[self.axis][-end], 2))
        return read_field(self.mesh, field, point, self.time)

    def _robin(self, side: Side, end: int, gradients: EdgeRule) -> EdgeRule:
        a, b = (self._on_wall(field, end) if field else real(0) for field in (side.a, side.b))
        valid = positive(Status.ROBIN).holds(abs(a) + abs(b))
        self.inspector.require(valid, Status.ROBIN)
        a, b = jnp.where(valid, a, 1), jnp.where(valid, b, 1)
        return EdgeRule(a, b, a + b * gradients.offset)
