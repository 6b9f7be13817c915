"""What steppers ask of a mesh that is fixed in advance."""

import abc
from collections.abc import Sequence
from typing import Protocol, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfrac._core.aliases import ArrayLeaf, PyTree
from jaxfrac._core.numerics import ratio
from jaxfrac._core.status import Inspector
from jaxfrac._space.interface import Snapshot, Stencil
from jaxfrac._stepping.interface import Timeline
from jaxfrac._stepping.saved import within

# After a jump in the data, this many steps are fully implicit (Rannacher's start).
DAMPED_STEPS = 4


class Mesh(eqx.Module):
    """Segments between `edges`. A node is addressed as (segment, k), k = 0..count.

    Step k ends at node k. Steps after a break vanish when added to the time, so no size is a
    difference of times. As a trajectory, it is read by L2-1sigma's quadratic.
    """

    edges: Array
    counts: tuple[int, ...] = eqx.field(static=True)

    @property
    @abc.abstractmethod
    def steps_grow(self) -> bool:
        """Whether no step is known to be shorter than the one before it in its segment."""

    @abc.abstractmethod
    def elapsed(self, segment: Array, k: Array) -> Array:
        """The time from the segment's start to its node k."""

    @abc.abstractmethod
    def size(self, segment: Array, k: Array) -> Array:
        """Of step k; beyond the segment, of its nearest step."""

    @abc.abstractmethod
    def step_at(self, segment: Array, elapsed: Array) -> Array:
        """The step that holds a time."""

    @abc.abstractmethod
    def continues(self, segment: Array, k: Array) -> Array:
        """Whether u is smooth from step k - 1 to step k."""

    @abc.abstractmethod
    def is_damped(self, k: Array) -> Array | None:
        """Whether step k follows a jump. None if none does."""

    @abc.abstractmethod
    def data_window(self, segment: Array, k: Array) -> tuple[Array, Array] | None:
        """The times between which step k reads data, to stay on its own side of any jump."""

    def count(self, segment: Array) -> Array:
        return jnp.asarray(self.counts)[segment]

    def node(self, segment: Array, k: Array) -> Array:
        """The node's place in the whole mesh."""
        return jnp.asarray(np.cumsum((0, *self.counts)))[segment] + k

    def addresses(self) -> tuple[Array, Array]:
        """The segment and k of every node."""
        segment = np.r_[0, np.repeat(np.arange(len(self.counts)), self.counts)]
        k = np.concatenate([[0], *(np.arange(1, count + 1) for count in self.counts)])
        return jnp.asarray(segment), jnp.asarray(k)

    def time(self, segment: Array, k: Array) -> Array:
        inside = self.edges[segment] + self.elapsed(segment, k)
        return jnp.where(k >= self.count(segment), self.edges[segment + 1], inside)

    def times(self) -> Array:
        """All nodes."""
        return self.time(*self.addresses())

    def for_data(self, segment: Array, k: Array, time: Array) -> Array:
        window = self.data_window(segment, k)
        return time if window is None else nudged(time, *window)

    @property
    def is_continuous(self) -> bool:
        return True

    def rows(self, saved: Snapshot) -> Snapshot:
        return saved

    def stencil(self, time: Array) -> tuple[Stencil, Array]:
        inside = within(time, self.edges[-1])
        return self.quadratic(jnp.where(inside, time, 0)), inside

    def quadratic(self, time: Array) -> Stencil:
        """Three nodes for each time. It looks one step ahead, but never across a break."""
        segment = jnp.sum(time[:, None] > self.edges[None, 1:-1], axis=1)
        elapsed = time - self.edges[segment]
        k = self.step_at(segment, lax.stop_gradient(elapsed))
        looks_back = ~self.continues(segment, k + 1)
        size = self.size(segment, k)
        other = self.size(segment, jnp.where(looks_back, k - 1, k + 1))
        along = ratio(elapsed - self.elapsed(segment, k - 1), size)
        bend = along * (along - 1) * ratio(size, size + other)
        bend = jnp.where(looks_back & ~self.continues(segment, k), 0, bend)
        # Looking back to a much smaller step would magnify its change, so that case is scaled by
        # other / size, which tends to one.
        small = ratio(jnp.where(looks_back, other, size), jnp.where(looks_back, size, other))
        if not self.steps_grow:
            bend /= jnp.where(looks_back, jnp.maximum(small, 1), 1)
        forwards = [1 - along + bend, along - bend * (1 + small), bend * small]
        backwards = [1 - along - bend * (1 + small), along + bend * small, bend]
        weights = jnp.where(looks_back[:, None], jnp.stack(backwards, 1), jnp.stack(forwards, 1))
        third = jnp.where(looks_back, jnp.maximum(k - 2, 0), k + 1)
        return Stencil(self.node(segment[:, None], jnp.stack([k - 1, k, third], 1)), weights)


def nudged(time: Array, earliest: Array, latest: Array) -> Array:
    """Into a window, by so little that the derivative stays."""
    return time + lax.stop_gradient(jnp.maximum(jnp.minimum(time, latest), earliest) - time)


class FixedTime(Protocol):
    """`Graded` or `Steps`. These names are private because the classes are public."""

    @property
    def _end(self) -> ArrayLeaf: ...

    def _new_breaks(self, jumps: Sequence[ArrayLeaf]) -> PyTree:
        """What `_mesh` must know of the data's jumps, in a form of this class's own."""

    def _mesh(self, new_breaks: PyTree, highest_order: Array, inspector: Inspector) -> Mesh: ...

    @property
    def _breaks(self) -> PyTree:
        """A pytree of the times at which the user lets the data jump."""

    def _timeline(self, new_breaks: PyTree, highest_order: float) -> Timeline:
        """`_mesh` in NumPy. Every step that is not damped counts as one that rings."""

    def _refined(self, factor: int) -> Self: ...
