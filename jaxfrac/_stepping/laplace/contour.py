"""The trapezoidal rule for Bromwich's integral on a hyperbola (Weideman and Trefethen 2007).

    s(theta) = shift + mu (sin(opening) + sin(i theta - angle))
    u(t) = 1 / (2 pi i) integral exp(s t) U(s) ds = Re sum_k weight_k exp(s_k t) s_k U(s_k)

The hyperbola leans `angle` to the left of the vertical. If U is analytic to the right of the one
that leans `opening`, the rule with the spacing h errs by about exp(-pi opening / h). Far out, the
nodes are evenly spaced in log|s|, so one contour serves any number of decades of time.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfrac._core.numerics import real

# Just short of a right angle, at which the hyperbola folds onto the negative axis.
WIDEST_OPENING = 1.45
# Re(s) t_end on the vertical line that bounds the rule's strip. It trades nodes against rounding.
_ABSCISSA = 4.0
# The poles of the filter in `null_weights`, as multiples of its cut-off.
_FILTER_POLES = np.exp(0.4 * (np.arange(6) - 2.5))


class Contour(NamedTuple):
    """The upper half. U is real on the real axis, so the lower half is its mirror image."""

    nodes: Array  # Less the shift.
    slopes: Array  # h / pi times ds / (i dtheta).
    exponent: Array  # The error is about exp(-exponent).

    @staticmethod
    def build(count: int, exponent: Array, t_first: Array, t_end: Array, reach: Array) -> "Contour":
        """The most upright one that meets `exponent` in [t_first, t_end], out to |s| = `reach`.

        An upright contour encloses more of the plane, which fronts and oscillations need.
        """
        opening, spacing = real(1), real(0)
        for _ in range(3):
            mu, angle = _shape(opening, spacing, t_end)
            decayed = (exponent / (mu * t_first) + jnp.sin(opening)) / jnp.sin(angle)
            spacing = jnp.log(2 * jnp.maximum(decayed, reach / mu)) / count
            opening = jnp.minimum((exponent + _ABSCISSA / 2) * spacing / np.pi, WIDEST_OPENING)
        mu, angle = _shape(opening, spacing, t_end)
        growth = jnp.exp(spacing * real(np.arange(count) + 0.5))
        cosh, sinh = (growth + 1 / growth) / 2, (growth - 1 / growth) / 2
        sin, cos = jnp.sin(angle), jnp.cos(angle)
        nodes = mu * lax.complex(jnp.sin(opening) - sin * cosh, cos * sinh)
        slopes = mu * spacing / np.pi * lax.complex(cos * cosh, sin * sinh)
        return Contour(nodes, slopes, np.pi * opening / spacing - _ABSCISSA / 2)

    def weights(self, shift: Array) -> Array:
        return self.slopes / (self.nodes + shift)

    def null_weights(self, shift: Array, error: Array) -> Array:
        """Weights whose sum with s U is zero, to `error`, if the contour encloses U's poles.

        They integrate g U for a low-pass filter g whose poles lie on the negative axis. By Cauchy's
        theorem that is the sum of the residues on the right, which an inversion would leave out.
        """
        cut_off = abs(self.nodes[-1]) * error ** (1 / len(_FILTER_POLES))
        factors = 1 / (1 + self.nodes[:, None] / (cut_off * real(_FILTER_POLES))[None])
        return self.weights(shift) * factors.prod(1)


def least_reach(t_end: Array, error: Array) -> Array:
    """That which keeps the filter of `null_weights` clear of the contour's vertex."""
    return 20 * _ABSCISSA / t_end / error ** (1 / len(_FILTER_POLES))


def _shape(opening: Array, spacing: Array, t_end: Array) -> tuple[Array, Array]:
    """mu, and the angle at which the errors from the two sides of the strip are equal."""
    angle = opening / 2 + jnp.minimum(_ABSCISSA * spacing / (4 * np.pi), opening / 4)
    return _ABSCISSA / (t_end * jnp.sin(opening)), angle


def nodes_needed(exponent: float, opening: float, fastest: float) -> float:
    """For `Contour.build` to need no more than `opening`. `fastest` is the largest |s| t_end."""
    spacing = math.pi * opening / (exponent + _ABSCISSA / 2)
    return math.log(4 * fastest / _ABSCISSA + 4) / spacing
