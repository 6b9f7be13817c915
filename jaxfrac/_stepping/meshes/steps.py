"""A mesh of the user's own nodes."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxfrac._core.aliases import ArrayLeaf, PyTree
from jaxfrac._core.arguments import is_traced, known
from jaxfrac._core.display import Specification
from jaxfrac._core.numerics import epsilon, real, subdivided
from jaxfrac._core.status import Inspector, Status, describe
from jaxfrac._model.media import as_increasing
from jaxfrac._stepping.interface import Timeline

from .breaks import coincide, known_times, new_times, with_times
from .mesh import DAMPED_STEPS, Mesh

# A step this much shorter than the one before is taken to follow a jump in the data.
_RESTART = 1 / 16


class Steps(Specification):
    """The mesh with these nodes.

    Data may jump on a node: each step reads them on its own side. Follow such a node with short
    steps. The edges of a `Piecewise` along t are added to the nodes.

    Args:
        times: Increasing times, from 0, of shape `(steps + 1,)`. They may be traced.

    >>> Steps(jnp.append(0, jnp.geomspace(1e-4, 10.0, 60)))
    Steps(times=<array (61,)>)
    """

    times: ArrayLeaf

    def __init__(self, times: ArrayLike | Sequence[ArrayLike]) -> None:
        self.times = as_increasing("times", times, Status.TIMES)
        if len(self.times) < 2 or (not is_traced(self.times) and np.asarray(self.times)[0] != 0):
            raise ValueError(f"{describe(Status.TIMES)}; give 0 and at least one later time")

    @property
    def _end(self) -> ArrayLeaf:
        return self.times[-1] if is_traced(self.times) else np.asarray(self.times)[-1]

    def _new_breaks(self, jumps: Sequence[ArrayLeaf]) -> PyTree:
        """The jumps that are not yet nodes; and all of them, since each starts the scheme anew."""
        return (new_times(jumps, self.times), jumps) if jumps else None

    def _mesh(self, new_breaks: PyTree, highest_order: Array, inspector: Inspector) -> "NodeMesh":
        nodes = real(self.times)
        valid = (nodes[0] == 0) & jnp.all(jnp.diff(nodes) > 0) & jnp.isfinite(nodes[-1])
        inspector.require(valid, Status.TIMES)
        nodes = jnp.append(0, jnp.where(valid, nodes[1:], real(np.arange(1, len(nodes)))))
        new, jumps = new_breaks or (None, [])
        nodes = with_times(nodes, new)
        sizes, index = jnp.diff(nodes), jnp.arange(len(nodes) - 1)
        restarts = damped = jnp.append(False, sizes[1:] < _RESTART * sizes[:-1])
        if jumps:
            named = coincide(nodes[:-1, None], jnp.concatenate(list(map(real, jumps)))[None]).any(1)
            # As on a graded mesh, any break damps the start too.
            since = index - lax.cummax(jnp.where(named, index, 0))
            restarts, damped = restarts | named, damped | (since < DAMPED_STEPS)
        return NodeMesh(nodes[np.array([0, -1])], (len(sizes),), nodes, restarts, damped)

    @property
    def _breaks(self) -> PyTree:
        return self.times

    def _timeline(self, new_breaks: PyTree, highest_order: float) -> Timeline:
        new, jumps = new_breaks or (None, [])
        times = known(self.times)
        nodes = known_times((times, new), times[-1])
        sizes = np.diff(nodes)
        rings = np.append(True, sizes[1:] >= _RESTART * sizes[:-1])
        if jumps:
            named = np.searchsorted(nodes, known_times(jumps, times[-1])[:-1] * (1 - 8 * epsilon()))
            rings[np.minimum(named[:, None] + np.arange(DAMPED_STEPS), len(sizes) - 1)] = False
        return Timeline(nodes, nodes, rings=rings)

    def _refined(self, factor: int) -> "Steps":
        return Steps(
            subdivided(
                self.times if is_traced(self.times) else np.asarray(self.times, float), factor
            )
        )


class NodeMesh(Mesh):
    """One segment."""

    nodes: Array
    restarts: Array  # For each step.
    damped: Array

    @property
    def steps_grow(self) -> bool:
        return False

    def _index(self, k: Array) -> Array:
        return jnp.clip(k - 1, 0, self.counts[0] - 1)

    def elapsed(self, segment: Array, k: Array) -> Array:
        return self.nodes[jnp.clip(k, 0, self.counts[0])]

    def size(self, segment: Array, k: Array) -> Array:
        return jnp.diff(self.nodes)[self._index(k)]

    def step_at(self, segment: Array, elapsed: Array) -> Array:
        return 1 + jnp.searchsorted(self.nodes[1:-1], elapsed).astype(segment.dtype)

    def continues(self, segment: Array, k: Array) -> Array:
        return (k > 1) & (k <= self.counts[0]) & ~self.restarts[self._index(k)]

    def is_damped(self, k: Array) -> Array:
        return self.damped[self._index(k)]

    def data_window(self, segment: Array, k: Array) -> tuple[Array, Array]:
        margin = 16 * epsilon()
        start, end = self.elapsed(segment, k - 1), self.elapsed(segment, k)
        return start * (1 + margin), end * (1 - margin)
