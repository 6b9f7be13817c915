"""The flux between two neighbouring nodes on a grid line.

Along one axis the flux is J = q u - p u', through the area A = r**power (1, r or r**2). The nodes
are the cells' centres and the two walls, and face k lies between nodes k and k + 1. A *link* is the
stretch of line from a node at a to a place b, usually the next node. If the rate F = A J is the
same all along it, as in a steady state, then dividing by p A and integrating gives

    F = G (u_a - u_b) + Q u_mean,
    G = 1 / integral of dx / (p A)    (the conductance),
    Q = G * integral of q / p dx      (the flow: q A if q A is constant).

So steady layers and steady radial diffusion are exact on any grid. The scheme's choice of u_mean
is a *weight* W(G, Q), with which F = W (u_a - u_b) + Q u_a. Central differences have W = G - Q / 2,
and Scharfetter and Gummel's flux, which is exact for constant coefficients, has
W = Q / (exp(Q / G) - 1). As G vanishes, that becomes upwinding, W = max(-Q, 0).

In the non-conservative form, p lap u - q . grad u, links are those of p = 1, and `balance.py`
multiplies each cell's conductances by its own p.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfrac._core.internals import unvmap_any
from jaxfrac._core.numerics import leading, ratio, real, single_precision, trailing
from jaxfrac._core.status import Inspector, Rule, Status, finite, not_negative
from jaxfrac._model.fields import Drift, Field, Medium, evaluate
from jaxfrac._space.interface import Stencil
from jaxfrac._space.sampling import admit_coefficient, aligned, mean_power, nonlinear_diffusion

from .cells import Cells, interval
from .quadrature import gauss_rule, jumps, varies

# Fluxes are central up to the first cell Peclet number, and Scharfetter-Gummel's from the second.
_CENTRAL, _EXPONENTIAL = 0.8, 1.4
# A nonlinear diffusion is averaged over the values of u between two nodes (Kirchhoff's transform).
_KIRCHHOFF = np.polynomial.legendre.leggauss(3)
# Up to this many jumps, reading cuts every link at all of them.
_FEW_JUMPS = 4

# Checks a field's values against a rule, and returns them with harmless ones in place of bad ones.
Admit = Callable[[Rule, Field, Array], Array]
# W, from the conductance G and the flow Q out of the node.
Weight = Callable[[Array, Array], Array]


def neighbour_weight(conductance: Array, outflow: Array) -> Array:
    """W, by the cell Peclet number |Q| / 2G: central, Scharfetter-Gummel's, or a smooth blend.

    It is never negative, which keeps u from turning negative.
    """
    central = abs(outflow) <= 2 * _CENTRAL * conductance
    speed = jnp.where(central, 1, abs(outflow))
    peclet = ratio(speed, jnp.where(central, 1, jnp.maximum(2 * conductance, speed / 40)))
    ramp = jnp.clip((peclet - _CENTRAL) / (_EXPONENTIAL - _CENTRAL), 0, 1)
    blend = ramp**3 * (10 - 15 * ramp + 6 * ramp**2)
    downstream = (1 - blend) * (1 - peclet) + blend * ratio(2 * peclet, jnp.expm1(2 * peclet))
    upwinded = conductance * downstream + jnp.maximum(-outflow, 0)
    return jnp.where(central, conductance - outflow / 2, upwinded)


def exponential_weight(conductance: Array, outflow: Array) -> Array:
    """Scharfetter and Gummel's W, at every Peclet number."""
    drop = quotient(abs(outflow), jnp.maximum(conductance, abs(outflow) / 40), 0)
    small = drop < 1e-2
    large = jnp.where(small, 1, drop)
    series = conductance * (1 + drop**2 / 12 - drop**4 / 720) - outflow / 2
    exact = conductance * large / jnp.expm1(large) + jnp.maximum(-outflow, 0)
    return jnp.where(small, series, exact)


def quotient(numerator: Array, denominator: Array, otherwise: Array | float) -> Array:
    """`otherwise` where the denominator vanishes, as it may together with a diffusion."""
    valid = denominator > np.finfo(denominator.dtype).tiny ** 0.875
    return jnp.where(valid, ratio(numerator, jnp.where(valid, denominator, 1)), otherwise)


class Link(NamedTuple):
    """The integrals along a link, with p = scale * shape(x) so that p may be tiny or zero."""

    scale: Array
    resistance: Array  # Of 1 / (shape A).
    drift: Array | None  # Of q / shape. None if nothing flows.

    @property
    def conductance(self) -> Array:
        return ratio(self.scale, self.resistance)

    @property
    def flow(self) -> Array | None:
        return None if self.drift is None else ratio(self.drift, self.resistance)


class Transport(eqx.Module):
    """The coefficients p and q on a grid.

    In its methods, `point` holds a coordinate for each axis, and so picks the grid lines. `u` is
    empty unless p depends on u; then it holds one value, or two between which p is averaged. All
    these arrays broadcast and have one rank, but `time` and `u` may lead with an axis of times.
    """

    cells: Cells
    diffusion: tuple[Field | None, ...]  # For each axis. None is zero.
    velocity: tuple[Field | None, ...]
    conservative: bool = eqx.field(static=True)

    def without_flow(self) -> "Transport":
        """Whose links are those of the Laplacian."""
        return Transport(self.cells, self.diffusion, (None,) * self.cells.rank, False)

    def weight(self, axis: int) -> Weight:
        """A potential's flux is always exponential, which makes Boltzmann's equilibrium exact."""
        return exponential_weight if isinstance(self.velocity[axis], Drift) else neighbour_weight

    def diffusion_at(
        self, axis: int, point: Sequence[Array], time: Array, u: Sequence[Array], admit: Admit
    ) -> Array:
        p = self.diffusion[axis]
        if p is None:
            return real(0)
        if not isinstance(p, Medium):
            return admit(not_negative(Status.DIFFUSION), p, _read(p, point, time))
        levels, weights = _KIRCHHOFF if len(u) == 2 else ([0.0], [2.0])
        low, rise = u[0][..., None], (u[-1] - u[0])[..., None]
        between = low + rise * leading(real((np.array(levels) + 1) / 2), rise.ndim)
        values = nonlinear_diffusion(p, [at[..., None] for at in point], between, time[..., None])
        # Where p vanishes, errors in u may take it just below zero.
        least = -1e-2 * lax.stop_gradient(jnp.nanmax(abs(values)))
        rule = Rule(Status.DIFFUSION, lambda p: (p >= least) & (p < np.inf), 1.0)
        values = jnp.broadcast_to(values, jnp.broadcast_shapes(values.shape, low.shape))
        values = admit(rule, p, values)
        return _product(jnp.where(values < 0, 0, values), real(weights) / 2).sum(-1)

    def velocity_at(self, axis: int, point: Sequence[Array], time: Array, admit: Admit) -> Array:
        q = self.velocity[axis]
        return real(0) if q is None else admit(finite(Status.VELOCITY), q, _read(q, point, time))

    def jumps(self, axis: int) -> list[Array]:
        """Arrays of the places along an axis at which a link's integrands are known to jump."""
        return jumps(
            (self.diffusion[axis] if self.conservative else None, self.velocity[axis]), axis
        )

    def link(
        self,
        axis: int,
        face: Array,
        ends: tuple[Array, Array],
        cuts: Sequence[Array],
        point: Sequence[Array],
        time: Array,
        u: Sequence[Array],
        admit: Admit,
    ) -> Link:
        """Between two `ends` that lie between the nodes round each `face`, an index.

        Gauss's rule is split at the face, and at the places on the last axis of each of `cuts`.
        """
        cells, q, (start, stop) = self.cells, self.velocity[axis], ends
        p = self.diffusion[axis] if self.conservative else None
        edge = cells.edges[axis][face]
        # The integral of 1 / A diverges at r = 0. There `area_factor` supplies A at the face.
        is_curved = cells.is_radial(axis) and not cells.reaches_axis
        power = -cells.power(axis) if is_curved else 0
        p_varies, q_varies = varies(p, axis), varies(q, axis) and not isinstance(q, Drift)

        def on_line(place: Array, extra: int = 0) -> list[Array]:
            others = [trailing(at, extra) for at in point]
            return [*others[:axis], place, *others[axis + 1 :]]

        scale, length = real(1), stop - start
        resistance, drift = length * mean_power(start, stop, power), None
        if self.conservative and not p_varies:
            scale = self.diffusion_at(axis, on_line(edge), time, u, admit)
        if p_varies or q_varies:
            is_inner = (face > 0) & (face < cells.counts[axis])
            knots = [jnp.where(is_inner, edge, (start + stop) / 2)[..., None], *cuts]
            panels = 4 if cells.rank == 1 and not isinstance(p, Medium) else 1
            places, lengths = gauss_rule(start, stop, knots, panels, 0)
            line, later, inverse = on_line(places, 1), time[..., None], real(1)
            if p_varies:
                values = self.diffusion_at(axis, line, later, [v[..., None] for v in u], admit)
                scale, inverse = _scale_and_inverse_shape(values)
                masses = gauss_rule(start, stop, knots, panels, power)[1] if is_curved else lengths
                resistance = _product(masses, inverse).sum(-1)
            if q:
                speeds = self.velocity_at(axis, line, later, admit)
                drift = _product(lengths, inverse, speeds).sum(-1)
        elif isinstance(q, Drift):
            rise = q.antiderivative(*on_line(stop)) - q.antiderivative(*on_line(start))
            drift = admit(finite(Status.VELOCITY), q, rise)
        elif q:
            drift = _product(length, self.velocity_at(axis, on_line(edge), time, admit))
        if drift is None:
            scale, resistance = aligned(scale, resistance)
            return Link(scale, resistance, None)
        return Link(*aligned(scale, resistance, drift))

    def link_for_reading(
        self,
        axis: int,
        face: Array,
        stop: Array,
        point: Sequence[Array],
        time: Array,
        u: Sequence[Array],
    ) -> Link:
        """From the node before each `face` to `stop`, for many points and unchecked.

        Among many layers, each link visits only the jumps that lie on it, one after another.
        """
        start, cuts = self.cells.nodes(axis)[face], self.jumps(axis)
        if sum(map(len, cuts)) <= _FEW_JUMPS:
            return self.link(axis, face, (start, stop), cuts, point, time, u, unchecked)
        places = jnp.sort(jnp.concatenate(cuts))
        between = lax.stop_gradient(places + jnp.roll(places, 1)) / 2
        first = jnp.searchsorted(places, start, side="left")
        count = jnp.searchsorted(places, stop, side="right") - first

        def add_piece(k: Array, total: Link) -> Link:
            """The part of each link round its k-th jump, which has no length if there is none."""
            low = jnp.where(k == 0, start, jnp.where(k < count, between[first + k], stop))
            high = jnp.where(k + 1 < count, between[first + k + 1], stop)
            cut = jnp.where(k < count, places[first + k], jnp.inf)[..., None]
            piece = self.link(axis, face, (low, high), [cut], point, time, u, unchecked)
            scale = jnp.where(k == 0, piece.scale, total.scale)
            factor = quotient(scale, piece.scale, 1)
            sums = jax.tree.map(lambda a, b: a + factor * b, total[1:], piece[1:])
            return Link(scale, *sums)

        @jax.checkpoint
        def visit(total: Link, k: Array) -> tuple[Link, None]:
            is_needed = unvmap_any((k == 0) | jnp.any(k < count))
            return lax.cond(is_needed, add_piece, lambda _, total: total, k, total), None

        zero = jnp.zeros_like(stop)
        empty = Link(zero, zero, zero if self.velocity[axis] else None)
        return lax.scan(visit, empty, jnp.arange(len(places)))[0]

    def area_factor(self, axis: int, face: Array) -> Array:
        """The area A that links leave out on a grid that reaches r = 0; on any other grid, 1."""
        cells = self.cells
        return cells.area(axis, cells.edges[axis][face]) if cells.reaches_axis else real(1)

    def stencil(self, axis: int, position: Sequence[Array], time: Array, drifting: bool) -> Stencil:
        """The two nodes round each position, with the weights that read u there.

        u is taken to be linear in the resistance from the first node, as in steady diffusion. If
        `drifting`, it also bends where q varies, so that it can peak between the nodes.
        """
        nodes, place = self.cells.nodes(axis), position[axis]
        face, p, q = interval(nodes, place), self.diffusion[axis], self.velocity[axis]
        medium = self.without_flow() if p is None or isinstance(p, Medium) else self
        # Two links for each position: up to it, and up to the next node.
        stops, lines = jnp.stack([place, nodes[face + 1]]), [at[None] for at in position]
        links = medium.link_for_reading(axis, jnp.stack([face] * 2), stops, lines, time[None], ())
        share = ratio(links.resistance[0], links.resistance[1])
        weights = jnp.stack([1 - share, share], 1)
        if drifting and medium.conservative and links.drift is not None and varies(q, axis):
            bend, scale = links.drift[0] - share * links.drift[1], links.scale[-1]
            if not isinstance(q, Drift):  # Where the flux is upwinded, u is not near equilibrium.
                scale = jnp.where(abs(links.drift[1]) + abs(bend) < 4 * scale, scale, 0)
            weights *= jnp.exp(jnp.clip(quotient(bend, scale, 0), -1, 1))[:, None]
        return Stencil(jnp.stack([face, face + 1], 1), weights)


def checked(inspector: Inspector, times: Array | None) -> Admit:
    """Bad values fail the solve."""
    return lambda rule, field, values: admit_coefficient(inspector, rule, field, values, times)


def unchecked(rule: Rule, field: Field, values: Array) -> Array:
    return jnp.where(rule.holds(values), values, rule.stand_in)


def _read(field: Field, point: Sequence[Array], time: Array) -> Array:
    """A steady field does not gain an axis of times."""
    return evaluate(field, *point, time if field.reads(-1) else real(0))


def _product(*factors: Array) -> Array:
    first, *rest = aligned(*factors)
    return math.prod(rest, start=first)


def _scale_and_inverse_shape(p: Array) -> tuple[Array, Array]:
    """max p, and max p / p. A floor far below rounding keeps that finite where p vanishes."""
    scale = lax.stop_gradient(jnp.where(p.max() > 0, p.max(), 1))
    return scale, ratio(real(1), ratio(p, scale) + (1e-16 if single_precision() else 1e-50))
