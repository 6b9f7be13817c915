"""A plan whose numbers can be the arguments of a compiled program, as they are in a fit.

If a wall, a layer or a point has moved since the plan was made, the edges between it and the
neighbouring anchors stretch with it.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfrac._core.aliases import ArrayLeaf, PyTree
from jaxfrac._core.arguments import is_traced, known
from jaxfrac._core.numerics import dot, real
from jaxfrac._model.equation import Model
from jaxfrac._space.elements.space import Elements
from jaxfrac._space.volumes.space import FiniteVolume
from jaxfrac._stepping.laplace.laplace import Laplace
from jaxfrac._stepping.radau.adaptive import Adaptive

from .following import movable_places
from .search import Plan


class _Axis(NamedTuple):
    edges: np.ndarray
    places: np.ndarray  # of the walls, layers and points, when the plan was made
    weights: np.ndarray  # the move of each edge for a unit move of each place


class PlanNumbers(NamedTuple):
    rtol: np.ndarray  # in time
    axes: tuple[_Axis, ...]


class MovablePlan(NamedTuple):
    time: Adaptive | Laplace
    space: Elements | FiniteVolume
    numbers: PlanNumbers

    @classmethod
    def of(cls, plan: Plan, model: Model) -> "MovablePlan":
        axes = []
        for axis, (edges, anchors) in enumerate(
            zip(plan.space.edges or (), plan.anchors, strict=True)
        ):
            places = np.concatenate([known(part).ravel() for part in movable_places(model, axis)])
            places = np.where(np.isfinite(places), places, np.nan)
            anchors = anchors[np.isfinite(anchors)]
            gaps = abs(anchors[:, None] - places)
            is_on = gaps <= 1e-5 * np.diff(edges).min() + 1e-6 * abs(places)
            # Places that share an anchor share its pull.
            pulls = is_on / np.maximum(is_on.sum(1, keepdims=True), 1)
            weights = np.stack([np.interp(edges, anchors, pull) for pull in pulls.T], 1)
            axes.append(_Axis(np.asarray(edges, float), np.nan_to_num(places), weights))
        return cls(plan.time, plan.space, PlanNumbers(np.asarray(plan.time.rtol), tuple(axes)))

    def applied(
        self, numbers: PlanNumbers, model: Model, t_end: ArrayLeaf
    ) -> tuple[Adaptive | Laplace, Elements | FiniteVolume]:
        """The time and the space for `model`. `numbers` are this plan's, and may be traced."""
        lines: list[ArrayLeaf] = []
        for axis, (edges, places, weights) in enumerate(numbers.axes):
            lines.append(edges)
            if is_traced(now := movable_places(model, axis)):
                flat = jnp.concatenate([real(part).ravel() for part in now])
                moves = jnp.where(jnp.isfinite(flat), flat - real(places), 0)
                lines[-1] = real(edges) + dot(real(weights), moves)
        time = dataclasses.replace(self.time, t_end=t_end, rtol=numbers.rtol)
        return time, dataclasses.replace(self.space, edges=tuple(lines))

    def shares_program_with(self, other: "MovablePlan") -> bool:
        """Whether the two differ in nothing but the values of their numbers."""
        if not _are_alike(self, other):
            return False
        shapes = [list(map(np.shape, jax.tree.leaves(plan))) for plan in (self, other)]
        time = dataclasses.replace(self.time, t_end=other.time.t_end, rtol=other.time.rtol)
        pairs = zip(jax.tree.leaves(time), jax.tree.leaves(other.time), strict=True)
        return shapes[0] == shapes[1] and all(np.array_equal(*pair) for pair in pairs)

    def sized_like(self, other: "MovablePlan") -> "MovablePlan":
        """With its widest cells halved until it has as many as `other`, if it has fewer."""
        if not _are_alike(self.space, other.space):
            return self
        axes = []
        for (edges, places, weights), old in zip(
            self.numbers.axes, other.numbers.axes, strict=True
        ):
            while len(edges) < len(old.edges):
                k = int(np.argmax(np.nan_to_num(np.diff(edges), posinf=0)))
                edges, weights = (
                    np.insert(a, k + 1, a[k : k + 2].mean(0), 0) for a in (edges, weights)
                )
            axes.append(_Axis(edges, places, weights))
        space = dataclasses.replace(self.space, edges=tuple(axis.edges for axis in axes))
        return MovablePlan(self.time, space, self.numbers._replace(axes=tuple(axes)))


def _are_alike(*trees: PyTree) -> bool:
    return len(set(map(jax.tree.structure, trees))) == 1
