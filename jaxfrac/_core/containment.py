"""Keeping the NaNs of one failed member of a batch out of the gradient that the batch shares."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from .aliases import PyTree
from .numerics import zero_unless

ALL_FINITE = "jaxfrac_all_finite"  # Names the test's result, for a checkpoint policy to save.
_Result = TypeVar("_Result")


@eqx.filter_custom_jvp
def _contained(arguments: tuple[PyTree, ...], *, function: Callable[..., PyTree]) -> PyTree:
    return function(*arguments)


@_contained.def_jvp
def _contained_jvp(
    primals: PyTree, tangents: PyTree, *, function: Callable[..., PyTree]
) -> tuple[PyTree, PyTree]:
    result = _contained(*primals, function=function)
    finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(result)]).all()
    masked = zero_unless(checkpoint_name(finite, ALL_FINITE), tangents[0])
    return result, eqx.filter_jvp(function, primals[0], masked)[1]


def contained(function: Callable[..., _Result], *arguments: PyTree) -> _Result:
    """`function(*arguments)`, which sends no gradient to its arguments unless it is all finite.

    Masking the result is not enough, since zero times NaN is NaN. The caller must fail the solve
    on such a result, and `function` must close over no traced value.
    """
    return _contained(arguments, function=function)


@jax.custom_jvp
def unless_failed(ok: Array, values: Array) -> Array:
    """`values`, or NaN if not `ok`.

    The derivatives of a failed solve are NaN too, unless they are weighted by exactly zero. So a
    failed member that is masked out of a batch leaves the gradient of shared parameters intact.
    """
    return jnp.where(ok, values, jnp.nan)


@unless_failed.defjvp
def _unless_failed_jvp(
    primals: tuple[Array, Array], tangents: tuple[object, Array]
) -> tuple[Array, Array]:
    ok, values = primals
    # A linear solve with the identity is JAX's one way to give a linear map its own transpose.
    tangent = lax.custom_linear_solve(
        lambda change: change,
        tangents[1],
        lambda _, change: jnp.where(ok, change, jnp.nan),
        lambda _, weight: jnp.where(ok | (weight == 0), weight, jnp.nan),
    )
    return unless_failed(ok, values), tangent
