"""Physical models, each a `Problem` made from its parameters."""

import math
from collections.abc import Sequence

import jax
from jax.typing import ArrayLike

from ._core.aliases import PointwiseFunction
from ._core.arguments import as_scalar, is_traced
from ._model.boundary import GROUNDED, BoundaryLike
from ._model.fields import Drift
from ._model.media import AXES, FieldLike, Point, as_function
from ._model.problem import Memory, Problem
from ._model.recording import to_formula

__all__ = ["fokker_planck", "viscoelastic"]


def fokker_planck(
    alpha: ArrayLike,
    potential: PointwiseFunction,
    *,
    domain: Sequence[ArrayLike | Sequence[ArrayLike]] | ArrayLike,
    diffusion: ArrayLike = 1.0,
    friction: ArrayLike = 1.0,
    initial: FieldLike | Point = 0.0,
    boundary: BoundaryLike = GROUNDED,
) -> Problem:
    """The fractional Fokker-Planck equation for a density P in a potential U:

        d^alpha P = diffusion * lap P + div(P grad U) / friction

    `potential` is a function of `x[, y, z]`, whose derivatives come from autodiff. `diffusion` is
    K_alpha and `friction` is eta_alpha. A reflecting wall is `Flux()`. On `FiniteVolume`,
    probability is conserved to rounding, and the potential may have kinks. The paper's Example 5:

    >>> problem = fokker_planck(
    ...     0.5, lambda x: jnp.cos(x) - 6 * x, domain=(1, 11), diffusion=2.0, friction=6.0,
    ...     initial=0.1, boundary=Dirichlet(0.1),
    ... )
    """
    point = AXES[: len(Problem(domain, alpha).domain)]
    energy = to_formula("potential", as_function("potential", potential, "x[, y, z]"), point)
    friction = as_scalar("friction", friction)
    if not is_traced(friction) and not 0 < friction < math.inf:
        raise ValueError(f"friction must be positive and finite; got {friction}")
    slopes = [
        to_formula("potential", jax.grad(lambda *at: energy(*at), axis), point)
        for axis in range(len(point))
    ]
    return Problem(
        domain,
        alpha,
        diffusion=as_scalar("diffusion", diffusion),
        velocity=tuple(Drift(energy, slope, friction) for slope in slopes),
        initial=initial,
        boundary=boundary,
        conservative=True,
    )


def viscoelastic(
    alpha: ArrayLike,
    singularity: ArrayLike,
    *,
    domain: Sequence[ArrayLike | Sequence[ArrayLike]] | ArrayLike,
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
