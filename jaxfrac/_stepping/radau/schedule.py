"""Where the steps lie, and how their polynomials are read.

The breaks cut the run into segments `[edges[k], edges[k + 1]]`. A step covers the times

    t = edges[k] + (edges[k + 1] - edges[k]) * (start + theta * share),      0 <= theta <= 1,

and on it u is the polynomial in theta through its values at 0 and at Radau's nodes.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxfrac._core.numerics import epsilon, ratio, real
from jaxfrac._space.interface import Snapshot, Stencil
from jaxfrac._stepping.meshes.mesh import Mesh, nudged
from jaxfrac._stepping.saved import within

from .tableau import lagrange, tableau


def margin() -> float:
    """Times that differ by this part are one time."""
    return 4 * epsilon()


class Span(NamedTuple):
    """One step, or with a leading axis many.

    Its start and size are shares of its segment, so steps move with the breaks and with `t_end`,
    and no size is a difference of times.
    """

    segment: Array
    start: Array
    share: Array
    # It reads data between these times, to stay on its own side of a jump.
    earliest: Array
    latest: Array

    @staticmethod
    def inside(edges: Array, segment: Array, start: Array, share: Array) -> "Span":
        window = edges[segment] * (1 + epsilon()), edges[segment + 1] * (1 - epsilon())
        return Span(segment, start, share, *lax.stop_gradient(window))

    @staticmethod
    def of_mesh(mesh: Mesh) -> "Span":
        segment, k = (part[1:] for part in mesh.addresses())
        length = jnp.diff(mesh.edges)[segment]
        start, share = mesh.elapsed(segment, k - 1) / length, mesh.size(segment, k) / length
        window = mesh.data_window(segment, k) or (0 * length, mesh.edges[-1] * (1 - epsilon()))
        earliest, latest = jnp.broadcast_arrays(*lax.stop_gradient(window))
        return Span(segment.astype(jnp.int32), start, share, earliest, latest)

    def at(self, index: ArrayLike) -> "Span":
        return Span(*(part[index] for part in self))

    def length(self, edges: Array) -> Array:
        """Of its segment."""
        return edges[self.segment + 1] - edges[self.segment]

    def size(self, edges: Array) -> Array:
        return self.share * self.length(edges)

    def time(self, edges: Array, along: Array | float) -> Array:
        return edges[self.segment] + self.length(edges) * (self.start + along * self.share)

    def end(self, edges: Array) -> Array:
        is_last = self.start + self.share >= 1 - epsilon()
        return jnp.where(is_last, edges[self.segment + 1], self.time(edges, 1.0))

    def data_times(self, edges: Array, along: Array) -> Array:
        return nudged(self.time(edges, along), self.earliest, self.latest)

    def follows(self, edges: Array) -> Array:
        """Times later than this belong to this step or to one after it."""
        after = jnp.maximum(self.time(edges, 0.0), edges[self.segment] * (1 + 2 * margin()))
        return jnp.where((self.segment == 0) & (self.start == 0), -1, after)

    def reaches(self, edges: Array) -> Array:
        """No time later than this belongs to this step."""
        return self.end(edges) * (1 + 4 * margin())

    def weights(self, edges: Array, time: Array) -> Array:
        """Of the values at the step's start and at its stages, on a new last axis."""
        offset = (time - edges[self.segment]) / self.length(edges) - self.start
        # A time far outside the step gets no weight, but it must not overflow.
        offset = nudged(offset, 0 * self.share, self.share)
        return lagrange(tableau().all_nodes, ratio(offset, self.share))

    def since(self, edges: Array, earlier: "Span") -> Array:
        """The time from the end of an earlier step to the start of this one."""
        end, is_near = earlier.start + earlier.share, self.segment == earlier.segment
        rest = jnp.where(is_near, self.start, 1) - end
        # The gap to the step before is zero, whatever rounding says.
        rest = jnp.where(rest > margin() * end, rest, 0) * earlier.length(edges)
        beyond = edges[self.segment] - edges[earlier.segment + 1] + self.start * self.length(edges)
        return rest + jnp.where(is_near, 0, beyond)


class Polynomials(eqx.Module):
    """The trajectory of a run that kept the start and the stages of every step."""

    edges: Array
    spans: Span
    count: Array
    values: Snapshot  # (steps, stages + 1, ...)

    @property
    def is_continuous(self) -> bool:
        return True

    def rows(self, saved: Snapshot) -> Snapshot:
        return self.values

    def stencil(self, time: Array) -> tuple[Stencil, Array]:
        inside = within(time, self.edges[-1])
        time = jnp.where(inside, time, 0)
        is_taken = jnp.arange(len(self.spans.start)) < self.count
        starts = lax.stop_gradient(jnp.where(is_taken, self.spans.follows(self.edges), jnp.inf))
        step = jnp.searchsorted(starts[1:], time)
        width = tableau().stages + 1
        indices = step[:, None] * width + jnp.arange(width, dtype=step.dtype)[None]
        return Stencil(indices, self.spans.at(step).weights(self.edges, time)), inside

    def nodes(self) -> tuple[Array, Snapshot]:
        """The times and snapshots at 0 and at the end of each step. The last fills the rest."""
        node = jnp.minimum(jnp.arange(len(self.spans.start)), self.count)
        step = jnp.maximum(node - 1, 0)
        times = jnp.where(node > 0, self.spans.at(step).end(self.edges), real(0))
        row = jnp.maximum(node * (tableau().stages + 1) - 1, 0)
        return times, jax.tree.map(lambda leaf: leaf[row], self.values)
