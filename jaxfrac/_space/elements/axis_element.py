"""The element that touches r = 0, when the area r**m there is no polynomial.

Let x run from 0 to 1 across the element, and write m = k + f. The factor x**k is interpolated
together with the flux J, as in a named geometry, and the factor x**f is treated exactly. With the
polynomial G = x**k J, which vanishes on the axis,

    (x**m J)' / x**m = (G' + f G / x) / x**k.

The sum in brackets is a polynomial, so the rule that is exact for the weight x**f conserves mass.
The offset d at an end adds d L / x**k to the gradient. For the scheme to stay self-adjoint, the
polynomial L must act like Dirac's delta there under the weight x**f, as Lobatto's does without it.

With k = 0 this is Galerkin's method, whose error falls exponentially with the degree. It equals the
scheme of a cylinder at m = 1. That of a sphere differs in the highest degree, so m = 2 takes k = 2.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre

from jaxfrac._core.numerics import dot, real

from .reference import Reference, interpolation


class AxisTerms(NamedTuple):
    """What the element on the axis adds to a `Line`. The rows of all other elements are zero."""

    powers: Array  # (elements, 1): f.
    # (elements, flux nodes): each end's L / x**k, less Lobatto's.
    low_lift: Array
    high_lift: Array


class AxisElement(NamedTuple):
    element: Reference
    whole: Array  # k
    rest: Array  # f

    @staticmethod
    def of(element: Reference, power: Array) -> "AxisElement":
        whole = jnp.where(power == 2, real(2), real(0))
        return AxisElement(element, whole, power - whole)

    def areas(self, fractions: np.ndarray) -> Array:
        """x**k, and zero on the axis."""
        return real(np.where(fractions > 0, fractions, 1)) ** self.whole * real(fractions > 0)

    @property
    def _end_weight(self) -> Array:
        """1 / L(1). Stability needs L(1) > degree (degree + m), as Lobatto's is up to m = 3."""
        count = len(self.element.nodes)
        return 1 / (count * (count + jnp.maximum(self.rest - 2, 1)))

    def end_weights(self, elements: int) -> Array:
        """(elements, 2): Lobatto's weight, but at the outer end of this element."""
        return jnp.full((elements, 2), real(self.element.end_weight)).at[0, 1].set(self._end_weight)

    def volumes(self) -> Array:
        """Each node's weight in the integral of u x**m."""
        return self.areas(self.element.nodes) * _weights(len(self.element.nodes), self.rest)

    def density(self, masses: Array) -> Array:
        """The polynomial whose product with each Lagrange polynomial has these integrals."""
        nodes = self.element.nodes
        return jnp.linalg.solve(self._products(nodes, nodes), masses) / self.areas(nodes)

    def terms(self, elements: int) -> AxisTerms:
        flux_nodes, end_weight = self.element.flux_nodes, self.element.end_weight
        inner = flux_nodes[1:-1]
        # Each L is known at the ends. The Lagrange polynomials of `inner` test it.
        products = self._products(inner, flux_nodes)
        low = jnp.where(self.whole == 0, -products[:, 0] / end_weight, 0)
        high = real(interpolation(inner, np.ones(1))[:, 0]) - products[:, -1] / self._end_weight
        lifts = jnp.linalg.solve(products[:, 1:-1], jnp.stack([low, high], 1))
        lifts = jnp.pad(lifts.T / self.areas(inner)[None], ((0, 0), (1, 1)))
        lifts = lifts.at[1, -1].set(1 / self._end_weight - 1 / end_weight)
        is_first = real(np.eye(elements, 1))
        return AxisTerms(is_first * self.rest, is_first * lifts[:1], is_first * lifts[1:])

    def _products(self, rows: np.ndarray, columns: np.ndarray) -> Array:
        """The integrals of x**f times the Lagrange polynomials of two sets of nodes."""
        count = len(rows) + len(columns) - 1
        places = (legendre.leggauss(count)[0] + 1) / 2
        weighted = real(interpolation(rows, places)) * _weights(count, self.rest)[None]
        return dot(weighted, real(interpolation(columns, places).T))


def _weights(count: int, power: Array) -> Array:
    """On Gauss's nodes in [0, 1], the rule for x**power times a polynomial of degree count - 1."""
    roots, weights = legendre.leggauss(count)
    j = np.arange(count)
    # The integrals of x**power times each shifted Legendre polynomial.
    moments = jnp.cumprod(jnp.where(j > 0, power - real(j - 1), 1) / (power + real(j + 1)))
    return dot(real(weights[:, None] * legendre.legvander(roots, count - 1) * (j + 0.5)), moments)
