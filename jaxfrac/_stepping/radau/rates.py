"""`s**alpha` as a sum over rates, so that the whole past is a fixed number of states.

    s**alpha = w_0 + sum_j w_j s / (s + rate_j) + w_last s

It is the trapezoidal rule for an integral over all rates. The rates do not depend on alpha, and at
alpha = 1 only the last weight is left. Times are in units of the run's length.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxfrac._core.numerics import dot, leading, ratio, real, real_dtype, trailing

from .tableau import tableau

# Below one, rates thin out doubly exponentially (McLean 2018), to exp(-28) at this abscissa.
_FIRST = -3.2
# If the rates do not reach far enough, the fastest spread out, over about this many of them.
_BEND_WIDTH = 2.2


class RateRequirements(NamedTuple):
    """What a set of rates must do. Rates are given by their logarithms."""

    size: int
    tolerance: Array
    exact_to: Array  # The tolerance must hold up to this s,
    fastest: Array  # and the rates must reach this far.


class Rates(eqx.Module):
    """The first rate is 0. They carry no gradient, since any such set gives the same sum."""

    logarithms: Array  # Of all but the first.
    spacings: Array
    t_end: Array

    @staticmethod
    def build(needs: RateRequirements, t_end: Array) -> "Rates":
        # The rule's error is about 5 exp(-pi**2 / spacing), and a tail magnifies it.
        spacing = jnp.minimum(np.pi**2 / jnp.log(3000 / needs.tolerance), 0.55)
        x = _FIRST + spacing * real(np.arange(needs.size - 1))
        bend = (x - jnp.minimum(needs.exact_to + 6, x[-16])) / (spacing * _BEND_WIDTH)
        # The spacing must have settled by the last rate, since the faster ones are summed with it.
        slope = lax.erfc(-bend / 2**0.5) / 2
        ramp = _BEND_WIDTH * (bend * slope + jnp.exp(-(bend**2) / 2) / (2 * np.pi) ** 0.5)
        fastest = jnp.minimum(needs.fastest, 0.9 * float(np.log(np.finfo(real_dtype()).max)))
        stretch = jnp.maximum(fastest - x[-1], 0) / ramp[-1]
        logarithms = x - jnp.exp(-x) + stretch * ramp
        spacings = spacing * (1 + jnp.exp(-x)) + stretch * slope
        return lax.stop_gradient(Rates(logarithms, spacings, t_end))

    def error_at(self, logarithm: Array) -> Array:
        """Of the sum, at this s."""
        spacing = jnp.where(self.logarithms <= logarithm + 1, self.spacings, 0)
        spacing = jnp.where(self.logarithms > 3, spacing, 1e-2).max()
        return jnp.where(logarithm < self.logarithms[-1], 5 * jnp.exp(-(np.pi**2) / spacing), 1)

    def weights(self, order: Array) -> Array:
        """(rates + 1, *order.shape), for an order in [0, 1]."""
        logarithms, spacings = (trailing(v, order.ndim) for v in (self.logarithms, self.spacings))
        rest = 1 - order[None]
        inner = jnp.sin(np.pi * rest) / np.pi * spacings * jnp.exp(order[None] * logarithms)
        # All faster rates act as a first derivative, and sum geometrically.
        decay = rest * spacings[-1:]
        tiny = abs(decay) < 1e-4
        series = jnp.where(
            tiny, 1 - decay / 2 + decay**2 / 12, decay / jnp.expm1(jnp.where(tiny, 1, decay))
        )
        last = jnp.sinc(rest) * series * jnp.exp(-rest * logarithms[-1:])
        # The slower ones act as a constant, which makes the sum exact at s = 1.
        first = 1 - last - (inner * jax.nn.sigmoid(-logarithms)).sum(0, keepdims=True)
        return jnp.concatenate([first, inner, last]) * self.t_end ** -order[None]

    def resolvents(self, size: Array) -> "Resolvents":
        method, relative = tableau(), size / self.t_end
        z = relative * jnp.append(0, jnp.exp(self.logarithms))
        # In Bernstein's form no term overflows, and those of the determinant are all positive.
        slow = ratio(real(1), 1 + z)[None]
        fast = jnp.where(z[None] < 1, z[None] * slow, 1 - slow)

        def polynomial(coefficients: np.ndarray) -> Array:
            total = real(coefficients[-1][:, None])
            for k, row in enumerate(coefficients[-2::-1], start=1):
                total = total * fast + real(row[:, None]) * slow**k
            return total

        parts = np.hstack([np.eye(method.stages), method.adjugate.sum(2), method.adjugate[:, -1]])
        table = polynomial(parts) * (slow / polynomial(method.determinant[:, None]))
        coordinates, decays, gains = jnp.split(table, 3)
        return Resolvents(coordinates, decays, gains, ratio(self.t_end, size))


class Resolvents(eqx.Module):
    """For one step, each rate's `(I + step * rate * A)**-1`. Arrays are (stages, rates)."""

    coordinates: Array  # In the basis `Tableau.adjugate`.
    decays: Array  # Its row sums.
    gains: Array  # Its last row.
    frequency: Array  # One over the step.

    def moments(self, weights: Array) -> Array:
        """Of the weighted sum, in the basis of `Tableau.adjugate` and then `A**-1`."""
        sums = dot(self.coordinates, weights[:-1])
        return jnp.concatenate([sums, self.frequency * weights[-1:]])

    def recall(self, weights: Array, states: Array) -> Array:
        """The weighted sum of the states at each stage, if u were to stay as it is."""
        if weights.size == len(weights):
            return dot(self.decays * leading(weights[:-1].ravel(), 2), states)
        return dot(self.decays, weights[:-1] * states)

    def advance(self, states: Array, rise: Array) -> Array:
        """Each state obeys `y' = -rate * y + u'`. `rise` is the change of u at each stage."""
        return _update(trailing(self.decays[-1], rise.ndim - 1), states, self.gains.T, rise)


@jax.custom_jvp
def _update(decays: Array, states: Array, gains: Array, rise: Array) -> Array:
    """With the product written out, this is one pass over the states, in place."""
    pairs = zip(gains.T, rise, strict=True)
    return sum((trailing(gain, row.ndim) * row[None] for gain, row in pairs), decays * states)


@functools.partial(_update.defjvp, symbolic_zeros=True)
def _update_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """As products, which transpose well. Only a step whose size moves pays for its coefficients."""
    decays, states, gains, rise = primals
    terms: list[Callable[[Array], Array]] = [
        lambda moved: moved * states,
        lambda moved: decays * moved,
        lambda moved: dot(moved, rise),
        lambda moved: dot(gains, moved),
    ]
    pairs = zip(terms, tangents, strict=True)
    first, *rest = (term(moved) for term, moved in pairs if not isinstance(moved, SymbolicZero))
    return _update(*primals), sum(rest, first)
