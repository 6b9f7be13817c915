"""Gauss's rule on cells and between nodes, split wherever a field is known to jump.

The integral of f r**power over an interval is a sum over the pieces between the jumps. Each piece
is cut into equal panels with two Gauss points each, so a `Piecewise` is integrated exactly, and the
result is differentiable in the places of its jumps.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfrac._core.aliases import PyTree
from jaxfrac._core.numerics import epsilon, leading, ratio, real, trailing
from jaxfrac._model.fields import Function, Medium, fields_in
from jaxfrac._model.geometry import Power
from jaxfrac._space.sampling import mean_power

from .cells import Cells

# Gauss panels across a cell or a wall's face, by the number of axes along which a field varies.
PANELS = (1, 16, 2, 1)


def _functions_in(fields: PyTree) -> list[Function]:
    found = [part.function if isinstance(part, Medium) else part for part in fields_in(fields)]
    return [part for part in found if isinstance(part, Function)]


def varies(fields: PyTree, axis: int) -> bool:
    return any(function.reads(axis) for function in _functions_in(fields))


def jumps(fields: PyTree, axis: int) -> list[Array]:
    return [real(edges) for function in _functions_in(fields) for edges in function.jumps(axis)]


def gauss_rule(
    low: Array, high: Array, knots: Sequence[Array], panels: int, power: Power
) -> tuple[Array, Array]:
    """Points and weights, on a new last axis, for the integral of f r**power from low to high.

    Each of `knots` has a last axis of places at which f may jump. Every piece between them gets
    `panels` two-point rules, scaled to be exact for a constant f.
    """
    start, stop = (part[..., None] for part in jnp.broadcast_arrays(low, high))
    if knots:
        cuts = jnp.concatenate([jnp.broadcast_to(k, low.shape + k.shape[-1:]) for k in knots], -1)
        cuts = jnp.sort(cuts, -1) if len(knots) > 1 else cuts
        inner = _clip(cuts, start, stop)
        start, stop = jnp.concatenate([start, inner], -1), jnp.concatenate([inner, stop], -1)
    start, stop = start[..., None], stop[..., None]
    nodes = (np.arange(panels)[:, None] + 0.5 + np.array([-0.5, 0.5]) / 3**0.5).ravel() / panels
    points = start + (stop - start) * leading(real(nodes), start.ndim)
    weights = jnp.broadcast_to((stop - start) / len(nodes), points.shape)
    if not isinstance(power, int) or power < 0:
        density = jnp.where(points > 0, points, 1) ** power
        weights *= density * mean_power(start, stop, power) / density.mean(-1, keepdims=True)
    elif power:
        weights *= points**power
    if knots:
        # A piece of no length still has a derivative, which needs the value on its own side.
        above = jnp.concatenate([cuts, jnp.full_like(cuts[..., :1], jnp.inf)], -1)[..., None]
        nudge = abs(points) * epsilon() + np.finfo(points.dtype).tiny
        points -= lax.stop_gradient(jnp.where(points == above, nudge, 0))
    return points.reshape(*low.shape, -1), weights.reshape(*low.shape, -1)


def _clip(knots: Array, low: Array, high: Array) -> Array:
    """A knot that lies on an end belongs half to this interval, and half to its neighbour."""
    closed = jnp.where(knots < low, low, jnp.where(knots > high, high, knots))
    opened = jnp.where(knots <= low, low, jnp.where(knots >= high, high, knots))
    return (closed + opened) / 2


class CellRule(NamedTuple):
    """Arrays have the grid's axes, and then an axis of quadrature points for each of those."""

    point: tuple[Array, ...]
    weights: tuple[Array, ...]

    @staticmethod
    def of(cells: Cells, fields: PyTree, panels: int, across: int | None = None) -> "CellRule":
        """For means over the cells, or over their faces `across` one axis."""
        point, weights = [], []
        for axis, edges in enumerate(cells.edges):
            if axis == across or not varies(fields, axis):
                point.append(leading(edges[0], 2 * cells.rank))
                continue
            knots = jumps(fields, axis)
            places, masses = gauss_rule(edges[:-1], edges[1:], knots, panels, cells.power(axis))
            shape = np.ones((2, cells.rank), int)
            shape[:, axis] = places.shape
            point.append(places.reshape(shape.ravel()))
            weights.append((masses / masses.sum(1, keepdims=True)).reshape(shape.ravel()))
        return CellRule(tuple(point), tuple(weights))

    def with_coordinate(self, axis: int, places: Array) -> tuple[Array, ...]:
        """The point, with one coordinate replaced by an array on the grid's axes."""
        rank = len(self.point)
        return (*self.point[:axis], trailing(leading(places, rank), rank), *self.point[axis + 1 :])

    def harmonic_mean(self, values: Array) -> Array:
        """Of values that are not negative. It is zero if any is."""
        if not self.weights:
            return self.mean(values)
        least = values.min(tuple(range(-len(self.point), 0)), keepdims=True)
        shares = jnp.where(values > 0, ratio(least, jnp.where(values > 0, values, 1)), 1)
        return self.mean(least) / self.mean(shares)

    def mean(self, values: Array) -> Array:
        rank = len(self.point)
        values = leading(values, max(values.ndim, 2 * rank))
        for weights in self.weights:
            # A field that does not vary along an axis keeps length one there.
            dim = int(np.argmax(weights.shape[rank:])) - rank
            if values.shape[dim] > 1:
                values = jnp.sum(values * leading(weights, values.ndim), dim, keepdims=True)
        return values.reshape(values.shape[:-rank])
