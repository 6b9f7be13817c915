"""The graded mesh: node k of a segment lies `length * (k / count)**grading` after its start."""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxfrac._core import status as rules
from jaxfrac._core.aliases import ArrayLeaf, PyTree
from jaxfrac._core.arguments import Absent, as_count, as_scalar, known
from jaxfrac._core.display import Specification
from jaxfrac._core.numerics import epsilon, real, real_dtype
from jaxfrac._core.status import Inspector, Status, positive
from jaxfrac._stepping.interface import Timeline

from .breaks import as_breaks, inner_breaks, known_times, new_times, segment_edges, with_times
from .mesh import DAMPED_STEPS, Mesh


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

    t_end: ArrayLeaf
    steps: int = eqx.field(static=True)
    grading: ArrayLeaf | None
    breaks: tuple[ArrayLeaf | Absent, ...]

    def __init__(
        self,
        t_end: ArrayLike,
        steps: int,
        grading: ArrayLike | None = None,
        breaks: Sequence[ArrayLike] | ArrayLike = (),
    ) -> None:
        self.t_end = as_scalar("t_end", t_end, positive(Status.T_END))
        self.grading = None if grading is None else as_scalar("grading", grading, rules.GRADING)
        self.breaks = as_breaks(breaks, self.t_end)
        self.steps = as_count("steps", steps, least=len(inner_breaks(self.breaks)) + 1)

    @property
    def _end(self) -> ArrayLeaf:
        return self.t_end

    def _new_breaks(self, jumps: Sequence[ArrayLeaf]) -> PyTree:
        named = [*inner_breaks(self.breaks), self.t_end]
        new = new_times(jumps, named)
        if new is not None and len(new) + len(named) > self.steps:
            raise ValueError(
                f"the data's jumps make {len(new) + len(named)} segments, and each needs steps of "
                f"its own; raise steps from {self.steps}, or use Adaptive"
            )
        return new

    def _mesh(self, new_breaks: PyTree, highest_order: Array, inspector: Inspector) -> "GradedMesh":
        edges = with_times(segment_edges(self.t_end, self.breaks, inspector), new_breaks)
        counts = self._counts(len(edges) - 1)
        grading = 2 / highest_order if self.grading is None else real(self.grading)
        grading = inspector.admit(rules.GRADING, grading)
        # Both the first step and its share of the segment must be normal numbers, with headroom.
        smallest = jnp.log(jnp.minimum(jnp.diff(edges), 1)) - grading * real(np.log(counts))
        representable = jnp.all(smallest > np.log(1e3 * float(np.finfo(real_dtype()).tiny)))
        inspector.require(representable, Status.UNDERFLOW)
        damped = bool(self.breaks) or len(counts) > 1
        return GradedMesh(edges, counts, jnp.where(representable, grading, 1), damped)

    def _counts(self, segments: int) -> tuple[int, ...]:
        fewest, spare = divmod(self.steps, segments)
        return tuple(fewest + (segment < spare) for segment in range(segments))

    @property
    def _breaks(self) -> PyTree:
        return self.breaks

    def _timeline(self, new_breaks: PyTree, highest_order: float) -> Timeline:
        edges = known_times((self.breaks, new_breaks), self.t_end)
        counts = self._counts(len(edges) - 1)
        grading = 2 / highest_order if self.grading is None else float(known(self.grading))
        k = np.concatenate([np.arange(count) for count in counts])
        shares = (k / np.repeat(counts, counts)) ** grading
        starts = np.repeat(edges[:-1], counts) + np.repeat(np.diff(edges), counts) * shares
        damped = DAMPED_STEPS * (bool(self.breaks) or len(counts) > 1)
        return Timeline(edges, np.append(starts, edges[-1]), rings=k >= damped)

    def _refined(self, factor: int) -> "Graded":
        return dataclasses.replace(self, steps=self.steps * factor)


class GradedMesh(Mesh):
    grading: Array
    damped: bool = eqx.field(static=True)

    @property
    def steps_grow(self) -> bool:
        return True

    def elapsed(self, segment: Array, k: Array) -> Array:
        fraction = real(jnp.maximum(k, 1)) / real(self.count(segment))
        return jnp.where(k > 0, jnp.diff(self.edges)[segment] * fraction**self.grading, 0)

    def size(self, segment: Array, k: Array) -> Array:
        k = jnp.clip(k, 1, self.count(segment))
        shrink = jnp.expm1(self.grading * jnp.log1p(-1 / real(jnp.maximum(k, 2))))
        return self.elapsed(segment, k) * jnp.where(k > 1, -shrink, 1)

    def step_at(self, segment: Array, elapsed: Array) -> Array:
        count, (edges, grading) = self.count(segment), lax.stop_gradient((self.edges, self.grading))
        place = real(count) * (jnp.maximum(elapsed, 0) / jnp.diff(edges)[segment]) ** (1 / grading)
        return jnp.clip(jnp.ceil(place).astype(count.dtype), 1, count)

    def continues(self, segment: Array, k: Array) -> Array:
        return (k > 1) & (k <= self.count(segment))

    def is_damped(self, k: Array) -> Array | None:
        return k <= DAMPED_STEPS if self.damped else None

    def data_window(self, segment: Array, k: Array) -> tuple[Array, Array] | None:
        if len(self.counts) == 1:
            return None
        margin, last = 16 * epsilon(), segment == len(self.counts) - 1
        end = self.edges[segment + 1] * jnp.where(last, 1, 1 - margin)
        return self.edges[segment] * (1 + margin), end
