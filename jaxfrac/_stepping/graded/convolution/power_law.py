"""Moments of a power of the lag over one step, free of cancellation.

    mean = 1/2 integral_-1^1 w dxi,    tilt = 1/2 integral_-1^1 w xi dxi,

where w = (1 - exponent) lag**-exponent, and lag = gap + size (1 - xi) / 2. The closed forms cancel
when the step is far shorter than its lag, so a binomial series in size / lag is used there.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfrac._core.numerics import dot, log, ratio, real, single_precision

_SERIES_BELOW = 1 / 8


def power_moments(exponent: Array, gap: Array, size: Array) -> tuple[Array, Array]:
    """`mean` and `tilt`, for a step that ends `gap` before the target.

    The factor `1 - exponent` in w makes both regular, and zero, at exponent 1.
    """
    middle = gap + size / 2
    spread = ratio(size / 2, middle)
    distant = spread < _SERIES_BELOW
    mean, tilt = _series(exponent, spread)
    # Both branches are evaluated, so the unused one gets harmless input.
    near_mean, near_tilt = _closed_form(exponent, jnp.where(distant, size, gap), size)
    scale = jnp.exp(-exponent * log(jnp.where(distant, middle, gap + size)))
    return scale * jnp.where(distant, mean, near_mean), scale * jnp.where(distant, tilt, near_tilt)


def binomial_series(exponent: Array, terms: int) -> Array:
    """The coefficients of `(1 - z)**-exponent`."""
    k = jnp.arange(terms - 1, dtype=exponent.dtype)
    factors = jnp.where(
        k[None, :] < jnp.arange(terms, dtype=k.dtype)[:, None],
        ((exponent + k) / (k + 1))[None, :],
        1,
    )
    return jnp.prod(factors, axis=1)


def _series(exponent: Array, spread: Array) -> tuple[Array, Array]:
    """In units of (lag to the midpoint)**-exponent. Even terms give the mean, odd ones the tilt."""
    pairs = 4 if single_precision() else 8
    k = np.arange(2 * pairs)
    coefficients = (1 - exponent) * binomial_series(exponent, 2 * pairs) * real(1 / (k + 1 + k % 2))
    powers = jnp.stack([spread ** (2 * power) for power in range(pairs)])
    mean, tilt = dot(coefficients.reshape(pairs, 2).T, powers)
    return mean, spread * tilt


def _closed_form(exponent: Array, gap: Array, size: Array) -> tuple[Array, Array]:
    """In units of (lag to the far end)**-exponent."""
    share = ratio(size, gap + size)
    shrink = log(ratio(gap, gap + size))
    first = -jnp.expm1((1 - exponent) * shrink)
    second = first + share * (1 - first)
    tilt = (2 - share) * first - 2 * (1 - exponent) / (2 - exponent) * second
    return first / share, tilt / (share * share)
