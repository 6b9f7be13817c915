"""Schaffer's semicoarsening multigrid, in 2D.

Lines run along the first axis, and each level drops every other one. Relaxing whole lines copes
with anisotropy, and interpolating by the operator's own line solves copes with jumps. The hierarchy
is shallow and ends in a direct solve: each further level loses a little where four regions meet at
a corner, so with a full hierarchy the iterations for a checkerboard grow with the grid.

A coarse level is kept twice over, side by side. All levels then have one shape and run in one loop,
which compiles several times faster.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfrac._core.numerics import put

from .nine_point import IS_CENTRE, STEPS, Elimination, NinePoint, around
from .tridiagonal import Bands, solve_bands

# So few lines are solved directly, and so many are left for the direct solve at most.
_FEW_LINES, _MOST_COARSE_LINES = 32, 64


def _depth(lines: int) -> int:
    return 0 if lines <= _FEW_LINES else max(2, math.ceil(math.log2(lines / _MOST_COARSE_LINES)))


def stored_fields(lines: int) -> int:
    """About how many fields the hierarchy takes while it is built."""
    return 30 + 12 * _depth(lines) + 2 * math.ceil(lines / 4 ** _depth(lines))


class _Level(NamedTuple):
    """Led by an axis for the even lines, which are kept, and the odd ones."""

    bands: Bands
    ties: Array  # (2, 3, 2, rows, lines): to the lines on either side.


class Multigrid(eqx.Module):
    """One V-cycle, which is a fixed linear map."""

    levels: _Level | None  # Stacked.
    coarsest: Elimination
    cyclic: bool = eqx.field(static=True)
    transposed: bool = eqx.field(static=True)

    @staticmethod
    def of(system: NinePoint, measure: Array, cyclic: bool, transposed: bool) -> "Multigrid":
        """For a five-point system, whose ties between lines `measure` would make symmetric.

        The measure multiplies rows. `cyclic` is of the first axis; the second always may be.
        """

        def coarsen(
            fine: tuple[NinePoint, Array], _: None
        ) -> tuple[tuple[NinePoint, Array], _Level]:
            system, measure = fine
            total = system.total - system.ties[:, ::2].sum((0, 1))
            bands = Bands(*map(_split, (system.ties[0, 1], total, system.ties[2, 1])))
            ties = system.transposed_ties() if transposed else system.ties
            coarse = _galerkin(system, bands, measure, cyclic), measure[:, ::2]
            return jax.tree.map(_twice, coarse), _Level(bands, _split(ties[:, ::2]))

        depth, levels = _depth(system.total.shape[1]), None
        if depth:
            padded = _padded(system, measure, -system.total.shape[1] % 2**depth)
            (system, _), levels = lax.scan(coarsen, padded, length=depth)
            system = jax.tree.map(lambda part: part[..., : part.shape[-1] >> depth], system)
        return Multigrid(levels, Elimination.of(system, cyclic, transposed), cyclic, transposed)

    def __call__(self, rhs: Array) -> Array:
        def down(rhs: Array, level: _Level) -> tuple[Array, tuple[Array, Array]]:
            """With the odd lines solved last, all of the residual lies on the even ones."""
            known = _split(rhs)
            c = self._relaxed(level, known, jnp.zeros_like(known), (0, 1))
            return _twice(-_pull(level.ties[0], c[1], 0)), (known, c)

        def up(correction: Array, kept: tuple[_Level, Array, Array]) -> tuple[Array, None]:
            level, known, c = kept
            c = self._relaxed(level, known, c.at[0].add(correction[:, : c.shape[-1]]), (1, 0))
            return jnp.moveaxis(c, 0, -1).reshape(correction.shape), None

        if self.levels is None:
            return self.coarsest.solve(rhs)
        depth, count = len(self.levels.ties), rhs.shape[1]
        rhs, kept = lax.scan(down, jnp.pad(rhs, ((0, 0), (0, -count % 2**depth))), self.levels)
        correction = jnp.tile(self.coarsest.solve(rhs[:, : rhs.shape[1] >> depth]), (1, 2**depth))
        return lax.scan(up, correction, (self.levels, *kept), reverse=True)[0][:, :count]

    def _relaxed(self, level: _Level, known: Array, c: Array, order: tuple[int, int]) -> Array:
        def relax(c: Array, parity: Array) -> tuple[Array, None]:
            (bands, ties), rhs = jax.tree.map(lambda part: part[parity], (level, known))
            rhs -= _pull(ties, c[1 - parity], parity)
            return put(c, parity, solve_bands(bands, rhs, self.cyclic, self.transposed)), None

        return lax.scan(relax, c, jnp.array(order, jnp.uint32))[0]


def _split(array: Array) -> Array:
    return jnp.moveaxis(array.reshape(*array.shape[:-1], -1, 2), -1, 0)


def _twice(array: Array) -> Array:
    return jnp.tile(array, 2)


def _pull(ties: Array, others: Array, parity: Array | int) -> Array:
    """What the values on the lines of the other parity add to the rows of these."""
    rows, lines = others.shape
    columns = (np.arange(lines - 1, 2 * lines, dtype=np.uint32) + parity) % lines
    window = others[np.arange(-1, rows + 1)[:, None] % rows, columns[None]]
    first, *rest = (ties[i, j] * window[i : i + rows, j : j + lines] for i, j in np.ndindex(3, 2))
    return sum(rest, first)


def _galerkin(system: NinePoint, bands: Bands, measure: Array, cyclic: bool) -> NinePoint:
    """The coarse operator on the even lines: restriction times `system` times interpolation.

    An odd line is interpolated from its two neighbours. The weights of each are the line's own
    solution when that neighbour holds ones and the other zeros.
    """
    (even, odd), totals, measures = map(_split, (system.ties, system.total, measure))
    responses = jax.vmap(
        lambda known: solve_bands(Bands(*(part[1] for part in bands)), known, cyclic, False)
    )(jnp.concatenate([-odd[:, ::2].sum(0), totals[1:]]))
    weights, deficit = responses[:2], responses[2]
    nearby = weights[:, around(len(deficit))].swapaxes(0, 1)
    # What interpolation leaves in the odd rows. It sums to zero along the line.
    left = odd[:, 1:2] * nearby + odd[:, ::2]
    left = jnp.where((STEPS == 0)[:, None, None, None], -left[:1] - left[2:], left)
    returned = weights * measures[1:]

    def previous(array: Array) -> Array:
        return array[..., around(array.shape[-1])[0]]

    below = previous(returned[None, 1:] * left) / measures[None, :1] + even[:, :1] * previous(
        nearby
    )
    above = returned[None, :1] * left / measures[None, :1] + even[:, 2:] * nearby
    own = even[:, 1] + below[:, 1] + above[:, 0]
    ties = jnp.where(IS_CENTRE, 0, jnp.stack([below[:, 0], own, above[:, 1]], 1))
    return NinePoint(totals[0] - _pull(even[:, ::2], deficit, 0), ties)


def _padded(system: NinePoint, measure: Array, extra: int) -> tuple[NinePoint, Array]:
    """With more lines. They cut the tie from the last line to the first into equal parts."""
    if not extra:
        return system, measure

    def pad(array: Array, filler: Array) -> Array:
        return jnp.concatenate([array, jnp.repeat(filler[..., None], extra, -1)], -1)

    stretch = np.ones((3, 3, 1, measure.shape[1]), measure.dtype)
    stretch[1, 0, 0, 0] = stretch[1, 2, 0, -1] = extra + 1
    ties = system.ties * stretch
    tie = (ties[1, 0, :, 0] + ties[1, 2, :, -1]) / 2
    ties = pad(ties, jnp.where(np.outer(STEPS == 0, STEPS != 0)[..., None], tie[None, None], 0))
    total = pad(system.total, (tie == 0).astype(tie.dtype))
    return NinePoint(total, ties), pad(measure, measure[:, -1])
