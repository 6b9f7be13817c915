"""Multigrid for a shift plus a three-point stencil along each of two axes."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfrac._core.internals import unvmap_any
from jaxfrac._space.interface import LinearMap

from .multigrid import Multigrid, stored_fields
from .nine_point import NinePoint
from .tridiagonal import Bands

# So that they are traced once, however many solves a program holds.
_hierarchy = jax.jit(Multigrid.of, static_argnums=(2, 3))
_run = jax.jit(Multigrid.__call__)


class FivePoint(NamedTuple):
    """Its arrays broadcast to the grid."""

    shift: Array
    bands: Sequence[Bands]  # For each axis,
    measures: Sequence[Array]  # and the factor of each row that would make those symmetric.


class Plane(NamedTuple):
    shape: tuple[int, ...]
    periodic: tuple[bool, ...]

    @property
    def line_axis(self) -> int:
        """Multigrid relaxes whole lines, which are best long, and not periodic."""
        return max(range(2), key=lambda axis: (not self.periodic[axis], self.shape[axis]))

    @property
    def stored_fields(self) -> int:
        return stored_fields(self.shape[1 - self.line_axis])

    def multigrid_if(
        self, is_needed: Array, system: Callable[[], FivePoint], cheap: LinearMap, transposed: bool
    ) -> LinearMap:
        """A V-cycle for `system` if it is needed, and else `cheap`."""
        # One answer for a whole batch, or vmap would take both ways.
        is_needed, line = unvmap_any(is_needed), self.line_axis

        def build() -> Multigrid:
            stencil = system()
            nine = self._nine_point(stencil)
            measure = self._on_lines(stencil.measures[1 - line]).astype(nine.total.dtype)
            return _hierarchy(nine, measure, self.periodic[line], transposed)

        def blank() -> Multigrid:
            shapes = jax.eval_shape(build)
            return jax.tree.map(lambda part: jnp.zeros(part.shape, part.dtype), shapes)

        cycle = lax.cond(is_needed, build, blank)

        def by_multigrid(rhs: Array) -> Array:
            solution = _run(cycle, self._on_lines(rhs))
            return solution.T if line else solution

        return lambda rhs: lax.cond(is_needed, by_multigrid, cheap, rhs)

    def _on_lines(self, array: Array) -> Array:
        """With the line axis first."""
        array = jnp.broadcast_to(array, self.shape)
        return array.T if self.line_axis else array

    def _nine_point(self, system: FivePoint) -> NinePoint:
        along, across = system.bands[self.line_axis], system.bands[1 - self.line_axis]
        total = system.shift + along.total + across.total
        parts = total, along.lower, along.upper, across.lower, across.upper
        total, before, after, below, above = (self._on_lines(a).astype(total.dtype) for a in parts)
        zero = jnp.zeros_like(total)
        ties = jnp.stack([zero, before, zero, below, zero, above, zero, after, zero])
        return NinePoint(total, ties.reshape(3, 3, *total.shape))
