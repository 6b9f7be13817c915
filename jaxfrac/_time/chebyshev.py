"""Interpolation on a cluster of past steps. Position 0 is its newest moment and 1 its oldest."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics import dot, real, scaled

# Keeps arccos, and its derivative, away from the ends of its range.
_MARGIN = 1e-3


class Chebyshev(NamedTuple):
    """`size` nodes of the first kind, on positions from 0 to `reach`."""

    size: int
    reach: float = 1.0

    @property
    def _angles(self) -> np.ndarray:
        return np.pi * (np.arange(self.size) + 0.5) / self.size

    @property
    def nodes(self) -> Array:
        return real(self.reach * (1 + np.cos(self._angles) / (1 - _MARGIN)) / 2)

    @property
    def to_coefficients(self) -> Array:
        """The matrix from values at the nodes to Chebyshev coefficients."""
        matrix = 2 / self.size * np.cos(np.outer(np.arange(self.size), self._angles))
        matrix[0] /= 2
        return real(matrix)

    def cardinal(self, position: Array) -> Array:
        """Each node's Lagrange polynomial at `position`, along a new last axis."""
        angle = jnp.arccos((1 - _MARGIN) * (2 * position / self.reach - 1))
        polynomials = jnp.cos(scaled(real(np.arange(self.size)), angle[..., None]))
        return dot(polynomials, self.to_coefficients)

    def step_moments(self, ends: Array, sizes: Array) -> tuple[Array, Array]:
        """Means over each step of the polynomials, and of xi times them: (nodes, steps) each.

        As in `power_moments`, xi runs from -1 to 1 along a step. Gauss's rule is exact here.
        """
        xi, weight = np.polynomial.legendre.leggauss(self.size // 2 + 1)
        values = self.cardinal(ends[None, :] + sizes[None, :] * real((1 - xi) / 2)[:, None])
        return dot(real(weight / 2), values).T, dot(real(xi * weight / 2), values).T
