"""Keeping a strong, dissipative memory stable.

Integrated up to t_{n + sigma}, as in the paper, such a memory feeds the mode that changes sign at
each step, which diffusion hardly damps as sigma nears 1/2. Integrated up to the nodes, and then
interpolated to t_{n + sigma}, it does not. Both rules are of second order. A step moves from the
first to the second only as it nears that instability.
"""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from jaxfrac._core.numerics import ratio

from .convolution.term import Term
from .steps import Steps


def stabilise(steps: Steps, terms: Sequence[Term], diffusion: Array, stiffness: Array) -> Steps:
    """`diffusion` is the least coefficient, and `stiffness` the largest eigenvalue of -lap."""
    risk = jnp.zeros_like(steps.size)
    effects = [term.alternating(steps) for term in terms]
    for eigenvalue in (0, stiffness):
        scales = [eigenvalue if term.on_laplacian else 1 for term in terms]
        damping = abs(2 * steps.sigma - 1) * diffusion * eigenvalue
        damping += sum(effect.damps for effect in effects)
        feeding = sum(scale * effect.feeds for scale, effect in zip(scales, effects, strict=True))
        # Capped at one, which also spares a division by zero.
        risk = jnp.maximum(risk, ratio(feeding, jnp.maximum(damping, feeding)))
    reach = steps.sigma + (1 - steps.sigma) * jnp.clip(4 * risk - 2, 0, 1)
    left_over = jnp.roll((1 - reach) * steps.size, 1)
    spacing = reach * steps.size + jnp.where(steps.ahead > 0, left_over, 0)
    lean = (reach - steps.sigma) * ratio(steps.size, spacing)
    return dataclasses.replace(steps, reach=reach, lean=lean)
