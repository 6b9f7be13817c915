"""What passes between two points on a grid line: `conductance * (drop in u) + flow * u`.

Both come from the steady equation between the points, so layers and radial flow are exact.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfrac._core.numerics import leading, real, single_precision, trailing
from jaxfrac._core.status import Inspector, Rule, Status, finite, positive
from jaxfrac._model.fields import Drift, Field, Medium, evaluate
from jaxfrac._space.interface import Stencil
from jaxfrac._space.sampling import admit_coefficient, mean_power, nonlinear_diffusion

from .cells import Cells, interval
from .quadrature import gauss_rule, jumps, varies

# Fluxes are central up to the first cell Peclet number, and Scharfetter-Gummel's from the second.
_CENTRAL, _EXPONENTIAL = 0.8, 1.4
# A nonlinear diffusion is averaged over the values of u between two nodes (Kirchhoff's transform).
_KIRCHHOFF = np.polynomial.legendre.leggauss(3)

Admit = Callable[[Rule, Field, Array], Array]
Weight = Callable[[Array, Array], Array]


def neighbour_weight(conductance: Array, outflow: Array) -> Array:
    """W in the outward flux `W (u - u_neighbour) + outflow * u`. It is never negative."""
    central = abs(outflow) <= 2 * _CENTRAL * conductance
    speed = jnp.where(central, 1, abs(outflow))
    peclet = speed / jnp.where(central, 1, jnp.maximum(2 * conductance, speed / 40))
    ramp = jnp.clip((peclet - _CENTRAL) / (_EXPONENTIAL - _CENTRAL), 0, 1)
    blend = ramp**3 * (10 - 15 * ramp + 6 * ramp**2)
    downstream = (1 - blend) * (1 - peclet) + blend * 2 * peclet / jnp.expm1(2 * peclet)
    upwinded = conductance * downstream + jnp.maximum(-outflow, 0)
    return jnp.where(central, conductance - outflow / 2, upwinded)


def exponential_weight(conductance: Array, outflow: Array) -> Array:
    """Scharfetter and Gummel's W, at every Peclet number."""
    drop = abs(outflow) / conductance
    small = drop < 1e-2
    large = jnp.where(small, 1, jnp.minimum(drop, 40))
    bend = (outflow / conductance) ** 2
    series = conductance * (1 + bend / 12 - bend**2 / 720) - outflow / 2
    exact = conductance * large / jnp.expm1(large) + jnp.maximum(-outflow, 0)
    return jnp.where(small, series, exact)


class Link(NamedTuple):
    """With p = scale * shape(x): the integrals of 1 / (shape * area), and of q / shape."""

    scale: Array
    resistance: Array
    drift: Array | None

    @property
    def conductance(self) -> Array:
        return self.scale / self.resistance

    @property
    def flow(self) -> Array | None:
        return None if self.drift is None else self.drift / self.resistance


class Transport(eqx.Module):
    cells: Cells
    diffusion: tuple[Field | None, ...]  # For each axis.
    velocity: tuple[Field | None, ...]
    conservative: bool = eqx.field(static=True)

    def without_flow(self) -> "Transport":
        """Whose links are those of the Laplacian."""
        return Transport(self.cells, self.diffusion, (None,) * self.cells.rank, False)

    def weight(self, axis: int) -> Weight:
        """A potential may drop by a finite amount in any cell, however small."""
        return exponential_weight if isinstance(self.velocity[axis], Drift) else neighbour_weight

    def diffusion_at(
        self, axis: int, point: Sequence[Array], time: Array, u: Sequence[Array], admit: Admit
    ) -> Array:
        """`u` is read only if p is nonlinear: one value, or two to average between."""
        p = self.diffusion[axis]
        if p is None:
            return real(0)
        if not isinstance(p, Medium):
            return admit(positive(Status.DIFFUSION), p, _read(p, point, time))
        levels, weights = _KIRCHHOFF if len(u) == 2 else ([0.0], [2.0])
        low, rise = u[0][..., None], (u[-1] - u[0])[..., None]
        between = low + rise * leading(real((np.array(levels) + 1) / 2), rise.ndim)
        values = nonlinear_diffusion(p, [at[..., None] for at in point], between, time[..., None])
        # Where p vanishes, errors in u may take it just below zero.
        least = -1e-2 * lax.stop_gradient(jnp.nanmax(abs(values)))
        rule = Rule(Status.DIFFUSION, lambda p: (p >= least) & (p < np.inf), 1.0)
        values = admit(
            rule, p, jnp.broadcast_to(values, jnp.broadcast_shapes(values.shape, low.shape))
        )
        return jnp.sum(
            jnp.where(values < 0, 0, values) * leading(real(weights) / 2, values.ndim), -1
        )

    def velocity_at(self, axis: int, point: Sequence[Array], time: Array, admit: Admit) -> Array:
        q = self.velocity[axis]
        return real(0) if q is None else admit(finite(Status.VELOCITY), q, _read(q, point, time))

    def link(
        self,
        axis: int,
        face: Array,
        stop: Array,
        point: Sequence[Array],
        time: Array,
        u: Sequence[Array],
        admit: Admit,
    ) -> Link:
        """From the node before each `face`, an index, to the coordinate `stop`.

        All arrays have the same rank, but for a leading axis of `time` and `u`. Unless transport is
        conservative, p is left out.
        """
        cells, q = self.cells, self.velocity[axis]
        p = self.diffusion[axis] if self.conservative else None
        start, edge = cells.nodes(axis)[face], cells.edges[axis][face]
        # Near the axis, a smooth solution is better served by the face's own area.
        power = 0 if cells.reaches_axis else -cells.power(axis)
        layered, swirling = varies(p, axis), varies(q, axis) and not isinstance(q, Drift)

        def on_line(place: Array, extra: int = 0) -> list[Array]:
            others = [trailing(at, extra) for at in point]
            return [*others[:axis], place, *others[axis + 1 :]]

        scale, length = real(1), stop - start
        resistance, drift = length * mean_power(start, stop, power), None
        if self.conservative and not layered:
            scale = self.diffusion_at(axis, on_line(edge), time, u, admit)
        if layered or swirling:
            inner = (face > 0) & (face < cells.counts[axis])
            knots = [jnp.where(inner, edge, (start + stop) / 2)[..., None], *jumps((p, q), axis)]
            panels = 4 if cells.rank == 1 and not isinstance(p, Medium) else 1
            places, lengths = gauss_rule(start, stop, knots, panels, 0)
            line, later, inverse = on_line(places, 1), time[..., None], real(1)
            if layered:
                values = self.diffusion_at(axis, line, later, [v[..., None] for v in u], admit)
                scale, inverse = _scale_and_inverse(values) if u else (scale, 1 / values)
                masses = gauss_rule(start, stop, knots, panels, power)[1] if power else lengths
                resistance = _product(masses, inverse).sum(-1)
            if q:
                drift = _product(lengths, inverse, self.velocity_at(axis, line, later, admit)).sum(
                    -1
                )
        elif isinstance(q, Drift):
            rise = q.antiderivative(*on_line(stop)) - q.antiderivative(*on_line(start))
            drift = admit(finite(Status.VELOCITY), q, rise)
        elif q:
            drift = _product(length, self.velocity_at(axis, on_line(edge), time, admit))
        parts = scale, resistance, drift
        rank = max(part.ndim for part in parts if part is not None)
        return Link(*(None if part is None else leading(part, rank) for part in parts))  # type: ignore[arg-type]

    def area_factor(self, axis: int, face: Array) -> Array:
        """What a link's conductance and flow lack on a grid that reaches the axis."""
        cells = self.cells
        return cells.area(axis, cells.edges[axis][face]) if cells.reaches_axis else real(1)

    def stencil(self, axis: int, position: Sequence[Array], time: Array, drifting: bool) -> Stencil:
        """The two nodes round each position, weighed as a steady solution between them would be."""
        nodes, place = self.cells.nodes(axis), position[axis]
        face = interval(nodes, place)
        medium = self
        if isinstance(self.diffusion[axis], Medium) or self.diffusion[axis] is None:
            medium = self.without_flow()
        part, whole = (
            medium.link(axis, face, stop, position, time, (), unchecked)
            for stop in (place, nodes[face + 1])
        )
        share = part.resistance / whole.resistance
        weights = jnp.stack([1 - share, share], 1)
        if drifting and medium.conservative and varies(self.velocity[axis], axis):
            # Where flows converge, as at a potential's kink, u peaks between the nodes.
            assert part.drift is not None and whole.drift is not None
            weights *= jnp.exp(jnp.clip((part.drift - share * whole.drift) / whole.scale, -1, 1))[
                :, None
            ]
        return Stencil(jnp.stack([face, face + 1], 1), weights)


def checked(inspector: Inspector, times: Array | None) -> Admit:
    return lambda rule, field, values: admit_coefficient(inspector, rule, field, values, times)


def unchecked(rule: Rule, field: Field, values: Array) -> Array:
    return jnp.where(rule.holds(values), values, rule.stand_in)


def _read(field: Field, point: Sequence[Array], time: Any) -> Array:
    return evaluate(field, *point, time if field.reads(-1) else real(0))


def _product(*factors: Array) -> Array:
    rank = max(factor.ndim for factor in factors)
    first, *rest = (leading(factor, rank) for factor in factors)
    for factor in rest:
        first *= factor
    return first


def _scale_and_inverse(p: Array) -> tuple[Array, Array]:
    """For a diffusion that may vanish."""
    scale = lax.stop_gradient(jnp.where(p.max() > 0, p.max(), 1))
    return scale, 1 / jnp.maximum(p / scale, 1e-12 if single_precision() else 1e-30)
