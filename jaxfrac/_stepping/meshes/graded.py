"""The graded mesh."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxfrac._core import status as rules
from jaxfrac._core.arguments import Absent, as_count, as_scalar, is_sequence, is_traced, unless_zero
from jaxfrac._core.display import Specification
from jaxfrac._core.numerics import epsilon, ratio, real, real_dtype
from jaxfrac._core.status import Inspector, Status, describe, finite, positive


class Graded(Specification):
    """The mesh `t_n = t_end * (n / steps)**grading`, whose small first steps resolve `t**alpha`.

    Args:
        t_end: The final time.
        steps: The number of steps in all.
        grading: At least 1, which is uniform. None is 2 / alpha (the largest alpha, of several),
            which gives second order.
        breaks: Times at which the data jump. The segments between them share the steps equally,
            and each is graded anew and starts with a few damped steps. `breaks=(0,)` asks for
            that damping alone, for initial data that do not meet the boundary data.

    >>> Graded(t_end=8.0, steps=256, breaks=(3.1,))
    Graded(t_end=8, steps=256, breaks=(3.1,))
    """

    t_end: Any
    steps: int = eqx.field(static=True)
    grading: Any
    breaks: tuple[Any, ...]

    def __init__(
        self,
        t_end: ArrayLike,
        steps: int,
        grading: ArrayLike | None = None,
        breaks: Sequence[ArrayLike] | ArrayLike = (),
    ) -> None:
        self.t_end = as_scalar("t_end", t_end, positive(Status.T_END))
        self.grading = None if grading is None else as_scalar("grading", grading, rules.GRADING)
        listed: Any = breaks if is_sequence(breaks) else (breaks,)
        times = [as_scalar("breaks", time, finite(Status.BREAKS)) for time in listed]
        self.breaks = tuple(
            unless_zero(time if is_traced(time) else float(time), time) for time in times
        )
        inner = _inner_breaks(self)
        self.steps = as_count("steps", steps, least=len(inner) + 1)
        if not is_traced((self.t_end, inner)):
            times = sorted(map(float, inner))
            if (np.diff([0.0, *times, float(self.t_end)]) <= 0).any():
                raise ValueError(f"{describe(Status.BREAKS)}; got {times} and t_end = {t_end}")


def _inner_breaks(time: Graded) -> list[Any]:
    return [moment for moment in time.breaks if not isinstance(moment, Absent)]


def segment_steps(time: Graded) -> tuple[int, ...]:
    """The number of steps between each break and the next."""
    segments = len(_inner_breaks(time)) + 1
    fewest, spare = divmod(time.steps, segments)
    return tuple(fewest + (segment < spare) for segment in range(segments))


class Mesh(eqx.Module):
    """Graded segments between `edges`. A node is addressed as (segment, k), k = 0..count.

    Steps after a break vanish when added to the time, so no size is a difference of times.
    """

    edges: Array
    grading: Array
    counts: tuple[int, ...] = eqx.field(static=True)

    @staticmethod
    def build(time: Graded, highest_order: Array, inspector: Inspector) -> "Mesh":
        counts = segment_steps(time)
        t_end = inspector.admit(positive(Status.T_END), real(time.t_end))
        edges = jnp.stack([real(0), *map(real, _inner_breaks(time)), t_end])
        if len(counts) > 2:
            edges = edges.at[1:-1].set(jnp.sort(edges[1:-1]))
        ordered = jnp.all(jnp.diff(edges) > 0)
        inspector.require(ordered, Status.BREAKS)
        edges = jnp.where(ordered, edges, real(np.arange(len(counts) + 1)))
        grading = 2 / highest_order if time.grading is None else real(time.grading)
        grading = inspector.admit(rules.GRADING, grading)
        # Both the first step and its share of the segment must be normal numbers, with headroom.
        smallest = jnp.log(jnp.minimum(jnp.diff(edges), 1)) - grading * real(np.log(counts))
        representable = jnp.all(smallest > np.log(1e3 * float(np.finfo(real_dtype()).tiny)))
        inspector.require(representable, Status.UNDERFLOW)
        return Mesh(edges, jnp.where(representable, grading, 1), counts)

    def count(self, segment: Array) -> Array:
        return jnp.asarray(self.counts)[segment]

    def node(self, segment: Array, k: Array) -> Array:
        """The node's place in the whole mesh."""
        return jnp.asarray(np.cumsum((0, *self.counts)))[segment] + k

    def elapsed(self, segment: Array, k: Array) -> Array:
        """The time from the segment's start to its node k."""
        fraction = real(jnp.maximum(k, 1)) / real(self.count(segment))
        return jnp.where(k > 0, jnp.diff(self.edges)[segment] * fraction**self.grading, 0)

    def size(self, segment: Array, k: Array) -> Array:
        """The step that ends at node k; beyond the segment, its nearest step."""
        k = jnp.clip(k, 1, self.count(segment))
        shrink = jnp.expm1(self.grading * jnp.log1p(-1 / real(jnp.maximum(k, 2))))
        return self.elapsed(segment, k) * jnp.where(k > 1, -shrink, 1)

    def time(self, segment: Array, k: Array) -> Array:
        inside = self.edges[segment] + self.elapsed(segment, k)
        return jnp.where(k >= self.count(segment), self.edges[segment + 1], inside)

    def times(self) -> Array:
        """All nodes."""
        node = jnp.arange(sum(self.counts) + 1)
        segment = jnp.sum(node[:, None] > np.cumsum(self.counts)[None, :], axis=1)
        return self.time(segment, node - self.node(segment, jnp.zeros_like(node)))

    def inside(self, segment: Array, time: Array) -> Array:
        """Nudge times off the breaks, so that data are read on the segment's side of a jump."""
        if len(self.counts) == 1:
            return time
        margin = 16 * epsilon()
        last = segment == len(self.counts) - 1
        end = self.edges[segment + 1] * jnp.where(last, 1, 1 - margin)
        return time + lax.stop_gradient(
            jnp.clip(time, self.edges[segment] * (1 + margin), end) - time
        )

    def contains(self, time: Array) -> Array:
        return (time >= 0) & (time <= self.edges[-1] * (1 + 8 * epsilon()))

    def interpolation(self, time: Array) -> tuple[Array, Array]:
        """Three nodes and their weights for each of `time`, both of shape (times, 3).

        This is the scheme's own quadratic, which looks one step ahead and never across a break.
        """
        segment = jnp.sum(time[:, None] > self.edges[None, 1:-1], axis=1)
        count, elapsed = self.count(segment), time - self.edges[segment]
        fraction = lax.stop_gradient(jnp.maximum(elapsed, 0) / jnp.diff(self.edges)[segment])
        place = real(count) * fraction ** lax.stop_gradient(1 / self.grading)
        k = jnp.clip(jnp.ceil(place).astype(count.dtype), 1, count)
        looks_back = k == count
        size = self.size(segment, k)
        other = self.size(segment, jnp.where(looks_back, k - 1, k + 1))
        along = ratio(elapsed - self.elapsed(segment, k - 1), size)
        bend = jnp.where(count > 1, along * (along - 1) * ratio(size, size + other), 0)
        # Looking back to a much smaller step would magnify its change, so that case is scaled by
        # other / size, which tends to one. Either way the ratio below is at most one.
        small = ratio(jnp.where(looks_back, other, size), jnp.where(looks_back, size, other))
        ahead = [1 - along + bend, along - bend * (1 + small), bend * small]
        back = [1 - along - bend * (1 + small), along + bend * small, bend]
        weights = jnp.where(looks_back[:, None], jnp.stack(back, 1), jnp.stack(ahead, 1))
        third = jnp.where(looks_back, jnp.maximum(k - 2, 0), k + 1)
        return self.node(segment[:, None], jnp.stack([k - 1, k, third], 1)), weights
