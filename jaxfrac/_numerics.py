"""Array operations that stay accurate, and differentiable, at extreme scales."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike


def real_dtype() -> np.dtype:
    """The working precision, which follows `jax_enable_x64`."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def epsilon() -> float:
    return float(np.finfo(real_dtype()).eps)


def single_precision() -> bool:
    return real_dtype() == np.float32


def real(value: ArrayLike) -> Array:
    return jnp.asarray(value, real_dtype())


def dot(left: ArrayLike, right: ArrayLike) -> Array:
    """Contract the last axis of `left` with the first of `right`, never in TF32."""
    return jnp.tensordot(left, right, 1, precision=lax.Precision.HIGHEST)


def trailing(array: ArrayLike, count: int) -> Array:
    """Append `count` axes of length one."""
    return jnp.reshape(array, jnp.shape(array) + (1,) * count)


def leading(array: ArrayLike, rank: int) -> Array:
    """Prepend axes of length one, up to `rank`."""
    return jnp.reshape(array, (1,) * (rank - jnp.ndim(array)) + jnp.shape(array))


def scaled(factor: ArrayLike, array: Array) -> Array:
    """Multiply by a factor that spans only the last axes of `array`."""
    return leading(factor, array.ndim) * array


# Steps of a graded mesh reach 1e-200, and JAX's derivatives of a quotient square the divisor.
# Rescaling by a constant first changes no derivative and keeps that square near one.


def ratio(numerator: Array, denominator: Array) -> Array:
    scale = lax.stop_gradient(1 / denominator)
    return (numerator * scale) / (denominator * scale)


def log(value: Array) -> Array:
    frozen = lax.stop_gradient(value)
    return jnp.log(frozen) + _log_near_one((value - frozen) / frozen)


@jax.custom_jvp
def _log_near_one(zero: Array) -> Array:
    """log(1 + zero), which is there for its derivatives alone."""
    return zero


_log_near_one.defjvps(lambda tangent, _, zero: tangent / (1 + zero))


def power(base: Array, exponent: ArrayLike) -> Array:
    return jnp.exp(exponent * log(base))
