"""Making a plan follow the numbers that are differentiated.

A plan is found for concrete values. If the end of the run, a wall, a layer or a point then moves,
the edges between it and its neighbours stretch with it, so a thin layer keeps its elements.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxfrac._core.aliases import ArrayLeaf
from jaxfrac._core.arguments import is_traced, known
from jaxfrac._core.numerics import dot, real
from jaxfrac._model.equation import Model
from jaxfrac._model.fields import Delta, Layers, nodes_of_kind
from jaxfrac._space.elements.space import Elements
from jaxfrac._space.volumes.space import FiniteVolume
from jaxfrac._stepping.laplace.laplace import Laplace
from jaxfrac._stepping.radau.adaptive import Adaptive

from .search import Plan


def following(
    plan: Plan, model: Model, t_end: ArrayLeaf
) -> tuple[Adaptive | Laplace, Elements | FiniteVolume]:
    """The plan's time and space, with the same values, and with the derivatives of `model`."""
    time = dataclasses.replace(plan.time, t_end=t_end) if is_traced(t_end) else plan.time
    pairs = enumerate(zip(plan.space.edges or (), plan.anchors, strict=True))
    edges = tuple(_stretched(own, anchors, _moving(model, axis)) for axis, (own, anchors) in pairs)
    return time, dataclasses.replace(plan.space, edges=edges) if is_traced(edges) else plan.space


def movable_places(model: Model, axis: int) -> list[ArrayLeaf | float]:
    """Where the walls, the edges of layers and the points lie along one axis."""
    places: list[ArrayLeaf | float] = list(model.members[0].domain[axis])
    places += [part.edges for part in nodes_of_kind(model, Layers) if part.reads(axis)]
    return places + [delta.at[axis] for delta in nodes_of_kind(model, Delta)]


def _moving(model: Model, axis: int) -> list[ArrayLeaf]:
    return [real(place) for place in movable_places(model, axis) if is_traced(place)]


def _stretched(edges: ArrayLeaf, anchors: np.ndarray, moving: list[ArrayLeaf]) -> ArrayLeaf:
    if not moving:
        return edges
    places = jnp.concatenate([real(part).ravel() for part in moving])
    values = np.concatenate([known(part).ravel() for part in moving])
    # Each anchor follows the first of the places that lie on it.
    is_on = abs(anchors[:, None] - values) <= 1e-5 * np.gradient(anchors)[:, None] + 1e-6 * abs(
        values
    )
    leads = is_on & (is_on.cumsum(1) == 1)
    weights = np.stack([np.interp(edges, anchors, own) for own in leads.T.astype(float)], 1)
    return real(edges) + dot(real(weights), places - lax.stop_gradient(places))
