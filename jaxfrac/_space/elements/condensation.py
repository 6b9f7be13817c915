"""The direct solve along a line, by static condensation.

Given the traces t at its two ends, each element's equations are `A u + B t = f`, so

    u = A^-1 f + X t,    with X = -A^-1 B.

Putting that into the equation of each edge, `C u + D t = 0`, leaves a tridiagonal system for the
traces. Its row sums come from the response to a constant, not from adding up its entries, so they
stay accurate when the elements' widths differ by many decades.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfrac._core.numerics import real
from jaxfrac._space.linear.tridiagonal import Bands, solve_bands

from .line import Line
from .mesh import broadcasting


class Condensed(NamedTuple):
    """A factorised `line + shift`. Its arrays are on the lines, and so are its arguments."""

    inverse: Array  # A^-1: (..., elements, nodes, nodes).
    responses: Array  # X transposed: (..., elements, 2, nodes).
    loads: Array  # -C A^-1, of the same shape.
    bands: Bands  # With the edges first.
    # What a reservoir's right-hand side is multiplied by, to load its edge. None if there is none.
    wall_widths: Array | None
    periodic: bool

    @staticmethod
    @broadcasting
    def of(line: Line, shift: Array, wall_shift: Array | None) -> "Condensed":
        """`shift` has the rank of the lines, and `wall_shift` is that of the reservoirs."""
        count = line.degree + 1
        # The columns of the matrices: each node alone, the high trace alone, and a constant.
        lead = (count + 2,) + (1,) * (shift.ndim - 1)
        u = np.vstack([np.eye(count), np.zeros(count), np.ones(count)]).reshape(*lead, count)
        traces = np.vstack([np.zeros((count, 2)), [0, 1], [1, 1]]).reshape(*lead, 2)
        profile = line.profile(real(u))
        offsets = real(traces) - profile.ends
        rows = jnp.moveaxis(line.rows(profile, offsets) + shift * real(u), 0, -2)
        balances = line.rule.without_offset(profile) + line.rule.offset * offsets
        balances = jnp.moveaxis(balances, 0, -1)

        inverse = _inverse(rows[..., :count, :].mT)
        solved = _times(inverse[..., None, :, :], rows[..., count:, :])
        to_high, deficit = -solved[..., :1, :], solved[..., 1:, :]
        responses = jnp.concatenate([1 - deficit - to_high, to_high], -2)
        of_nodes = balances[..., :count]
        loads = -_times(inverse.mT[..., None, :, :], of_nodes)
        ties = (of_nodes * lax.rev(responses, [responses.ndim - 2])).sum(-1)
        totals = balances[..., -1] - (of_nodes * deficit).sum(-1)

        low, high = _by_edge(ties, line.periodic)
        total, wall_widths = lax.add(*_by_edge(totals, line.periodic)), None
        if wall_shift is not None:
            wall_widths = line.wall_widths * real(line.reservoirs)
            total += _on_outer_edges(wall_shift * wall_widths, total)
        bands = Bands(*(jnp.moveaxis(band, -1, 0) for band in (high, total, low)))
        return Condensed(inverse, responses, loads, bands, wall_widths, line.periodic)

    @broadcasting
    def solve(self, rhs: Array, on_walls: Array | None, transposed: bool) -> tuple[Array, Array]:
        """u at the nodes, and in the reservoirs."""
        inverse, responses, loads = self.inverse, self.responses, self.loads
        if transposed:
            inverse, responses, loads = inverse.mT, loads, responses
        known = lax.add(*_by_edge(_times(loads, rhs), self.periodic))
        if on_walls is not None and self.wall_widths is not None:
            weights = self.wall_widths > 0 if transposed else self.wall_widths
            known += _on_outer_edges(on_walls * weights, known)
        known = jnp.moveaxis(known, -1, 0)
        if len(known) == 1:  # One periodic element is its own neighbour.
            traces = known / self.bands.total
        else:
            bands = Bands(*(jnp.broadcast_to(band, known.shape) for band in self.bands))
            traces = solve_bands(bands, known, self.periodic, transposed)
        traces = jnp.moveaxis(traces, 0, -1)
        if self.periodic:
            traces = jnp.concatenate([traces, traces[..., :1]], -1)
        u = _times(inverse, rhs)
        u += traces[..., :-1, None] * responses[..., 0, :]
        u += traces[..., 1:, None] * responses[..., 1, :]
        stored = jnp.stack([traces[..., :1], traces[..., -1:]], -1)
        if transposed and self.wall_widths is not None:
            stored *= self.wall_widths
        return u, stored


def _times(matrices: Array, vectors: Array) -> Array:
    """Small products, which XLA fuses with their neighbours."""
    return (matrices * vectors[..., None, :]).sum(-1)


def _by_edge(ends: Array, periodic: bool) -> tuple[Array, Array]:
    """What the element above each edge gives it, and what the one below does."""
    low, high = ends[..., 0], ends[..., 1]
    if periodic:
        return low, jnp.roll(high, 1, -1)
    zero, others = np.zeros((), ends.dtype), [(0, 0, 0)] * (low.ndim - 1)
    return lax.pad(low, zero, [*others, (0, 1, 0)]), lax.pad(high, zero, [*others, (1, 0, 0)])


def _on_outer_edges(walls: Array, like: Array) -> Array:
    between = [(0, 0, 0)] * (walls.ndim - 2) + [(0, 0, like.shape[-1] - 2)]
    return lax.pad(walls[..., 0, :], np.zeros((), walls.dtype), between)


def _inverse(matrices: Array) -> Array:
    """Gauss and Jordan's elimination, on a whole batch at once.

    LAPACK would take these small matrices one at a time. Up to a scaling of the rows each has a
    definite real or imaginary part, so no pivoting is needed.
    """
    count = matrices.shape[-1]

    def eliminate(matrices: Array, k: Array) -> tuple[Array, None]:
        is_pivot = np.arange(count, dtype=np.uint32) == k
        row, column = (lax.dynamic_index_in_dim(matrices, k, matrices.ndim - d) for d in (2, 1))
        row = jnp.where(is_pivot, 1, row) * (1 / lax.dynamic_index_in_dim(row, k, row.ndim - 1))
        rest = jnp.where(is_pivot, 0, matrices) - column * row
        return jnp.where(is_pivot[:, None], row, rest), None

    return lax.scan(eliminate, matrices, jnp.arange(count, dtype=np.uint32))[0]
