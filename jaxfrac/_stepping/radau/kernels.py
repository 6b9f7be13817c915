"""A memory kernel's weights on the polynomial through the stages of each step.

    weight_ij = integral over a step of (t_i - s)**-theta kernel(t_i - s) l_j(s) ds

t_i is a stage of the present step, and l_j the Lagrange polynomial of stage j of the step that is
integrated over. Gauss's rule does that, on panels that shrink towards lag 0 if the step is near.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfrac._core.internals import unvmap_any
from jaxfrac._core.numerics import dot, leading, power, real, trailing
from jaxfrac._model.fields import evaluate
from jaxfrac._model.terms.memory import MemoryTerm

from .tableau import lagrange, tableau

# Near lag 0, panels shrink by this ratio, this many times. The rest is integrated exactly.
_RATIO, _PANELS = 4.0, 14
# A step's size is sought among t_end / 2**k, for this many k.
_LEVELS = 9


class _Rule(NamedTuple):
    """On a step, from its end backwards, in shares of it."""

    places: np.ndarray
    weights: np.ndarray
    sliver: float  # The first place, if it stands for all that lies within this of the end.


def _gauss(edges: np.ndarray, points: int) -> tuple[np.ndarray, np.ndarray]:
    """For panels with these edges, which are on the last axis."""
    places, weights = np.polynomial.legendre.leggauss(points)
    low, width = edges[..., :-1, None], np.diff(edges)[..., None]
    shape = (*edges.shape[:-1], -1)
    return (low + width * (places + 1) / 2).reshape(shape), (width * weights / 2).reshape(shape)


@functools.cache
def _rule(is_near: bool) -> _Rule:
    if not is_near:
        return _Rule(*_gauss(np.array([0.0, 1.0]), 12), 0.0)
    edges = _RATIO ** np.arange(-_PANELS, 1)
    places, weights = _gauss(edges, 10)
    return _Rule(np.append(edges[0] / 2, places), np.append(edges[0], weights), edges[0])


def _masses(
    term: MemoryTerm, points: Sequence[Array], rule: _Rule, gaps: Array, lengths: Array
) -> Array:
    """The kernel times the rule's weights, on lags from `gaps` on: (stages, places, *grid)."""
    gaps, lengths = jnp.broadcast_arrays(gaps[:, None], lengths[:, None])
    lags, masses = gaps + lengths * real(rule.places[None]), lengths * real(rule.weights[None])
    if (theta := term.singularity) is not None:
        masses *= power(lags, -theta)
        if rule.sliver:
            below = jnp.where(gaps > 0, power(jnp.where(gaps > 0, gaps, 1), 1 - theta), 0)
            exact = (power(gaps + lengths * real(rule.sliver), 1 - theta) - below) / (1 - theta)
            masses = jnp.concatenate([exact, masses[:, 1:]], 1)
    masses = trailing(masses, len(points))
    return (
        masses * evaluate(term.kernel, *points, trailing(lags, len(points)))
        if term.kernel
        else masses
    )


def local_matrix(term: MemoryTerm, points: Sequence[Array], size: Array) -> Array:
    """From a step's stages to the integral over that step, up to each stage."""
    nodes, rule = tableau().nodes, _rule(True)
    masses = _masses(term, points, rule, real(0 * nodes), size * real(nodes))
    basis = real(lagrange(nodes, nodes[:, None] * (1 - rule.places)))
    return jnp.einsum("iq...,iqj->ij...", masses, basis, precision=lax.Precision.HIGHEST)


def past_matrix(
    term: MemoryTerm, points: Sequence[Array], size: Array, gap: Array, earlier_size: Array
) -> Array:
    """From the stages of a step that ended `gap` before this one, to its part of the integral."""
    nodes = tableau().nodes
    gaps = gap + size * real(nodes)

    def matrix(rule: _Rule) -> Array:
        masses = _masses(term, points, rule, gaps, earlier_size[None])
        basis = real(lagrange(nodes, 1 - rule.places).T)
        return jnp.moveaxis(dot(basis, jnp.moveaxis(masses, 1, 0)), 0, 1)

    is_near = unvmap_any(gaps[0] < earlier_size / 2)
    return lax.cond(is_near, lambda: matrix(_rule(True)), lambda: matrix(_rule(False)))


def longest_step(
    term: MemoryTerm, points: Sequence[Array], t_end: Array, tolerance: Array
) -> Array:
    """The longest on which the rules integrate this kernel, at any lag. 0 if there is none.

    It is NaN if the kernel is.
    """
    if term.kernel is None:
        return t_end
    # The panels are offset, so that no jump at a round lag hides on an edge.
    edges = [np.minimum((np.arange(2**k + 1) + 0.37) / 2**k, 1) for k in range(_LEVELS)]
    panels = np.concatenate([np.stack([part[:-1], part[1:]], 1) for part in edges])
    whole, halves = _gauss(panels, 10), _gauss(np.insert(panels, 1, panels.mean(1), 1), 10)
    lags = t_end * real(np.concatenate([whole[0], halves[0]], 1))[..., None]
    probes = [part.ravel()[np.linspace(0, part.size - 1, 3).astype(int)] for part in points]
    values = evaluate(term.kernel, *probes, lags)
    if term.singularity is not None:
        values *= lags**-term.singularity
    values *= real(np.concatenate([whole[1], -halves[1]], 1))[..., None]
    level = np.repeat(np.eye(_LEVELS), 2 ** np.arange(_LEVELS), 1)
    errors, totals = dot(real(level), abs(values.sum(1))), dot(real(level), abs(values).sum(1))
    resolved = jnp.all(errors <= leading(tolerance * totals.max(0), 2), 1)
    # A coarse level may agree by stepping over a peak, so all finer ones must agree too.
    resolved = lax.cummin(resolved.astype(jnp.int32), reverse=True)
    return t_end * jnp.max(real(resolved) * real(0.5 ** np.arange(_LEVELS))) + 0 * totals.max()
