"""Interpolation on a cluster of past steps. Position 0 is its newest time and 1 its oldest.

At the Chebyshev nodes x_k, Lagrange's polynomials are, in barycentric form,

    l_k(x) = (w_k / (x - x_k)) / sum_j w_j / (x - x_j),    w_k = (-1)**k sin(pi (k + 1/2) / size).
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfrac._core.numerics import dot, epsilon, real, trailing


class Chebyshev(NamedTuple):
    """`size` nodes of the first kind, on positions from 0 to `extent`."""

    size: int
    extent: float = 1.0

    @property
    def _angles(self) -> np.ndarray:
        return np.pi * (np.arange(self.size) + 0.5) / self.size

    @property
    def positions(self) -> np.ndarray:
        return self.extent * (1 + np.cos(self._angles)) / 2

    @property
    def nodes(self) -> Array:
        return real(self.positions)

    @property
    def barycentric_weights(self) -> np.ndarray:
        return (-1) ** np.arange(self.size) * np.sin(self._angles)

    @property
    def to_coefficients(self) -> Array:
        """The matrix from values at the nodes to Chebyshev coefficients."""
        matrix = 2 / self.size * np.cos(np.outer(np.arange(self.size), self._angles))
        matrix[0] /= 2
        return real(matrix)

    def cardinal(self, position: Array) -> Array:
        """Each node's Lagrange polynomial at `position`, along a new first axis."""
        return _cardinal(self, position)

    def step_moments(self, ends: Array, sizes: Array) -> tuple[Array, Array]:
        """Means over each step of the polynomials, and of xi times them: (nodes, steps) each.

        As in `power_moments`, xi runs from -1 to 1 along a step. Gauss's rule is exact here.
        """
        xi, weight = np.polynomial.legendre.leggauss(self.size // 2 + 1)
        values = self.cardinal(ends[:, None] + sizes[:, None] * real((1 - xi) / 2)[None, :])
        return dot(values, real(weight / 2)), dot(values, real(xi * weight / 2))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _cardinal(basis: Chebyshev, position: Array) -> Array:
    gaps = position[None] - trailing(basis.nodes, position.ndim)
    weights = trailing(real(basis.barycentric_weights), position.ndim)
    terms = weights / jnp.where(gaps == 0, epsilon() ** 2, gaps)
    return terms / dot(real(np.ones((1, basis.size))), terms)


@_cardinal.defjvp
def _cardinal_jvp(
    basis: Chebyshev, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    """The barycentric formula's own derivative cancels near a node, so interpolate the slopes."""
    weights, identity = basis.barycentric_weights, np.eye(basis.size)
    gaps = np.subtract.outer(basis.positions, basis.positions) + identity
    slopes = np.outer(1 / weights, weights) / gaps
    slopes -= identity * slopes.sum(1)
    values = _cardinal(basis, *primals)
    return values, dot(real(slopes.T), values) * tangents[0][None]
