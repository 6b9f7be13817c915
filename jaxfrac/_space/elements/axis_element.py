"""The element that touches r = 0, when the area r**m there is no polynomial.

Write m = k + f, with k the nearest of 0, 1 and 2, and let x run from 0 to 1 across the element. The
factor x**k is interpolated together with the flux J, as in a named geometry, and the factor x**f is
treated exactly. With the polynomial G = x**k J, which vanishes on the axis,

    (x**m J)' / x**m = (G' + f G / x) / x**k.

The sum in brackets is a polynomial, so the rule that is exact for the weight x**f conserves mass.
The error then falls exponentially with the degree, and a whole m gives the named geometry's scheme.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre

from jaxfrac._core.numerics import dot, real

from .reference import Reference, interpolation


class AxisElement(NamedTuple):
    element: Reference
    whole: Array  # k
    rest: Array  # f

    @staticmethod
    def of(element: Reference, power: Array) -> "AxisElement":
        whole = jnp.clip(jnp.round(power), 0, 2)
        return AxisElement(element, whole, power - whole)

    def areas(self, fractions: np.ndarray) -> Array:
        """x**k, and zero on the axis."""
        powers = fractions ** np.arange(3)[:, None] * (fractions > 0)
        return real(powers)[self.whole.astype(jnp.int32)]

    def volumes(self) -> Array:
        """Each node's weight in the integral of u x**m."""
        return self.areas(self.element.nodes) * _weights(len(self.element.nodes), self.rest)

    def density(self, masses: Array) -> Array:
        """The polynomial whose product with each Lagrange polynomial has these integrals."""
        nodes = self.element.nodes
        count = 2 * len(nodes) - 1
        values = real(interpolation(nodes, (legendre.leggauss(count)[0] + 1) / 2))
        mass_matrix = dot(values * _weights(count, self.rest)[None], values.T)
        return jnp.linalg.solve(mass_matrix, masses) / self.areas(nodes)


def _weights(count: int, power: Array) -> Array:
    """On Gauss's nodes in [0, 1], the rule for x**power times a polynomial of degree count - 1."""
    roots, weights = legendre.leggauss(count)
    j = np.arange(count)
    # The integrals of x**power times each shifted Legendre polynomial.
    moments = jnp.cumprod(jnp.where(j > 0, power - real(j - 1), 1) / (power + real(j + 1)))
    return dot(real(weights[:, None] * legendre.legvander(roots, count - 1) * (j + 0.5)), moments)
