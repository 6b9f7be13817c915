"""The reference element [0, 1].

u is a polynomial of the given degree, known at the n = degree + 1 Gauss nodes. Its flux is one
degree higher, and known at the n + 1 Lobatto nodes, which lie between those and on both ends.
Matrices multiply from the right, as in `u @ slopes`.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre

from jaxfrac._core.numerics import leading, real


class Reference(NamedTuple):
    nodes: np.ndarray
    weights: np.ndarray
    flux_nodes: np.ndarray
    end_weight: float  # Of Lobatto's rule.
    values: np.ndarray  # (n, n + 1): from u to its values at the flux nodes,
    slopes: np.ndarray  # (n, n + 1): and to its slopes there.
    derivative: np.ndarray  # (n, n): from u to its slopes at its own nodes.
    divergence: np.ndarray  # (n + 1, n): from a flux to its slopes at u's nodes.
    lift: np.ndarray  # (2, n): Dirac's delta at each end, projected on the polynomials.
    tail: np.ndarray  # (n, 2): from u to its last two Legendre coefficients.

    @property
    def nodes_and_ends(self) -> np.ndarray:
        return np.concatenate([[0.0], self.nodes, [1.0]])


@functools.cache
def reference(degree: int) -> Reference:
    count = degree + 1
    roots, weights = legendre.leggauss(count)
    # Lobatto's inner nodes are the eigenvalues of the Jacobi matrix of the weight 1 - x**2.
    k = np.arange(1, degree)
    ties = np.diag(np.sqrt(k * (k + 2) / ((2 * k + 1) * (2 * k + 3))), -1)
    lobatto = np.concatenate([[-1.0], np.linalg.eigvalsh(ties), [1.0]])
    nodes, flux_nodes = (roots + 1) / 2, (lobatto + 1) / 2
    values = interpolation(nodes, flux_nodes)
    coefficients = weights[:, None] * legendre.legvander(roots, degree) * (np.arange(count) + 0.5)
    return Reference(
        nodes=nodes,
        weights=weights / 2,
        flux_nodes=flux_nodes,
        end_weight=1 / (count * (count + 1)),
        values=values,
        slopes=_differentiation(nodes) @ values,
        derivative=_differentiation(nodes),
        divergence=_differentiation(flux_nodes) @ interpolation(flux_nodes, nodes),
        lift=values[:, [0, -1]].T / (weights / 2),
        tail=coefficients[:, -2:],
    )


def interpolation(nodes: np.ndarray, places: np.ndarray) -> np.ndarray:
    """(nodes, places): each Lagrange polynomial at each place."""
    is_own = np.eye(len(nodes), dtype=bool)
    factors = np.where(is_own, 1, places[:, None, None] - nodes)
    return (factors.prod(-1) * _barycentric(nodes)).T


def lagrange(nodes: np.ndarray, places: Array) -> Array:
    """Each Lagrange polynomial, on a new last axis, at places that may be traced."""
    rank = places.ndim + 2
    distances = places[..., None, None] - leading(real(nodes), rank)
    factors = jnp.where(leading(np.eye(len(nodes), dtype=bool), rank), 1, distances)
    return factors.prod(-1) * leading(real(_barycentric(nodes)), rank - 1)


def _barycentric(nodes: np.ndarray) -> np.ndarray:
    return 1 / (nodes[:, None] - nodes + np.eye(len(nodes))).prod(1)


def _differentiation(nodes: np.ndarray) -> np.ndarray:
    weights, identity = _barycentric(nodes), np.eye(len(nodes))
    matrix = weights[:, None] / weights / (nodes - nodes[:, None] + identity) - identity
    return matrix - np.diag(matrix.sum(0))
