"""Physical models, each a `Problem` made from its parameters."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from ._core.arguments import FieldLike, as_scalar, is_traced
from ._model.boundary import GROUNDED, BoundaryLike
from ._model.fields import to_field
from ._model.problem import Memory, Problem

__all__ = ["fokker_planck", "viscoelastic"]


def fokker_planck(
    alpha: ArrayLike,
    potential: Callable[..., Any],
    *,
    domain: Sequence[Any] | ArrayLike,
    diffusion: ArrayLike = 1.0,
    friction: ArrayLike = 1.0,
    initial: FieldLike = 0.0,
    boundary: BoundaryLike = GROUNDED,
) -> Problem:
    """The fractional Fokker-Planck equation for a density P in a potential U, in 1D or 2D:

        d^alpha P = diffusion * lap P + div(P grad U) / friction

    `potential` is a function of `x[, y]`, whose derivatives come from autodiff. `diffusion` is
    K_alpha and `friction` is eta_alpha. The paper's Example 5 is:

    >>> problem = fokker_planck(
    ...     0.5, lambda x: jnp.cos(x) - 6 * x, domain=(1, 11), diffusion=2.0, friction=6.0,
    ...     initial=0.1, boundary=Dirichlet(0.1),
    ... )
    """
    dimensions = len(Problem(domain, alpha).domain)
    if not callable(potential):
        raise TypeError(f"potential must be a function of x[, y], not {potential!r}")
    energy: Any = to_field("potential", potential, "xy"[:dimensions])
    friction = as_scalar("friction", friction)
    if not is_traced(friction) and not 0 < friction < math.inf:
        raise ValueError(f"friction must be positive and finite; got {friction}")
    # Partials keep the parameters as pytree leaves, so the problem can pass through jit and vmap.
    drift = tuple(Partial(_DRIFTS[axis], energy, friction) for axis in range(dimensions))
    return Problem(
        domain,
        alpha,
        diffusion=as_scalar("diffusion", diffusion),
        velocity=drift,
        reaction=Partial(_divergence, drift),
        initial=initial,
        boundary=boundary,
    )


def _drift(axis: int, energy: Any, friction: Array, *point: Array) -> Array:
    return -jax.grad(energy, axis)(*point) / friction


_DRIFTS = (functools.partial(_drift, 0), functools.partial(_drift, 1))


def _divergence(drift: Sequence[Any], *point: Array) -> Array:
    return jnp.stack([jax.grad(part, axis)(*point) for axis, part in enumerate(drift)]).sum()


def viscoelastic(
    alpha: ArrayLike,
    singularity: ArrayLike,
    *,
    domain: Sequence[Any] | ArrayLike,
    diffusion: FieldLike = 1.0,
    weight: FieldLike = 1.0,
    source: FieldLike = 0.0,
    initial: FieldLike = 0.0,
    boundary: BoundaryLike = GROUNDED,
) -> Problem:
    """The fractional viscoelastic model, with theta = `singularity`, in 1D or 2D:

        d^alpha u - diffusion * lap u + weight * integral_0^t (t - s)**-theta lap u(s) ds = source

    A positive weight, as in the paper's Example 6, works against diffusion.

    >>> problem = viscoelastic(0.5, 0.3, domain=[(0, 1), (0, 1)], weight=0.2, source=1.0)
    """
    memory = Memory(weight=weight, singularity=singularity, acts_on="laplacian")
    return Problem(
        domain,
        alpha,
        diffusion=diffusion,
        source=source,
        initial=initial,
        boundary=boundary,
        memory=memory,
    )
