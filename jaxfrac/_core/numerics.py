"""Array operations that stay accurate, and differentiable, at extreme scales."""

from collections.abc import Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

_Tree = TypeVar("_Tree")
_Nodes = TypeVar("_Nodes", bound=np.ndarray | Array)


def real_dtype() -> np.dtype:
    """The working precision, which follows `jax_enable_x64`."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def epsilon() -> float:
    return float(np.finfo(real_dtype()).eps)


def single_precision() -> bool:
    return real_dtype() == np.float32


def real(value: ArrayLike | Sequence[object]) -> Array:
    return jnp.asarray(value, real_dtype())


def dot(left: ArrayLike, right: ArrayLike) -> Array:
    """Contract the last axis of `left` with the first of `right`, never in TF32."""
    shape = jnp.shape(right)
    # In reverse mode, XLA copies an operand of more than two axes to transpose it. Merging the
    # axes prevents that, but it would gather a grid that is split among devices.
    if len(shape) > 2 and jax.typeof(right).sharding.mesh.empty:
        product = dot(left, jnp.reshape(right, (shape[0], -1)))
        return product.reshape(product.shape[:-1] + shape[1:])
    return jnp.tensordot(left, right, 1, precision=lax.Precision.HIGHEST)


def trailing(array: ArrayLike, count: int) -> Array:
    """Append `count` axes of length one."""
    return jnp.reshape(array, jnp.shape(array) + (1,) * count)


def leading(array: ArrayLike, rank: int) -> Array:
    """Prepend axes of length one, up to `rank`."""
    return jnp.reshape(array, (1,) * (rank - jnp.ndim(array)) + jnp.shape(array))


def flat(array: Array) -> Array:
    """Merge all axes but the first."""
    return array.reshape(len(array), -1)


def put(array: Array, index: Array, value: Array) -> Array:
    """`array.at[index].set(value)`, in the form that XLA does in place."""
    return lax.dynamic_update_index_in_dim(array, value, index, 0)


def zero_unless(keep: Array, tree: _Tree) -> _Tree:
    """`tree`, or zeros in its shape if the scalar `keep` is false."""
    return jax.tree.map(lambda leaf: jnp.where(keep, leaf, 0), tree)


def scaled(factor: ArrayLike, array: Array) -> Array:
    """Multiply by a factor that spans only the last axes of `array`."""
    return leading(factor, array.ndim) * array


@jax.custom_jvp
def ratio(numerator: Array, denominator: Array) -> Array:
    """A quotient of steps. They reach 1e-200, and JAX's own derivative would square the divisor."""
    return numerator / denominator


@ratio.defjvp
def _ratio_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    quotient = ratio(*primals)
    return quotient, (tangents[0] - quotient * tangents[1]) * ratio(real(1), primals[1])


@jax.custom_jvp
def log(value: Array) -> Array:
    """The logarithm, with the derivatives of `ratio`."""
    return jnp.log(value)


log.defjvps(lambda tangent, _, value: tangent * ratio(real(1), value))


def power(base: Array, exponent: ArrayLike) -> Array:
    return jnp.exp(exponent * log(base))


def subdivided(nodes: _Nodes, factor: int) -> _Nodes:
    """The nodes after each interval is cut into `factor` equal parts, in NumPy if they are."""
    xp = np if isinstance(nodes, np.ndarray) else jnp
    shares = (np.arange(factor) / factor).astype(xp.result_type(nodes, 0.0))
    inner = nodes[:-1, None] + xp.diff(nodes)[:, None] * shares[None, :]
    return xp.concatenate([inner.ravel(), nodes[-1:]])
