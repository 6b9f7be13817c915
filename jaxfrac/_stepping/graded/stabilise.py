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

from .blocks import StepTable
from .convolution.interface import Convolution


def stabilise(
    steps: StepTable, terms: Sequence[Convolution], diffusion: Array, stiffness: Array
) -> StepTable:
    """`diffusion` is the least coefficient, and `stiffness` the largest eigenvalue of -lap."""
    risk = jnp.zeros_like(steps.size)
    effects = [term.sawtooth_response(steps) for term in terms]
    for eigenvalue in (0, stiffness):
        scales = [eigenvalue if term.on_laplacian else 1 for term in terms]
        damping = abs(2 * steps.sigma - 1) * diffusion * eigenvalue
        damping += sum(effect.damping for effect in effects)
        amplification = sum(
            scale * effect.amplification for scale, effect in zip(scales, effects, strict=True)
        )
        # Capped at one, which also spares a division by zero.
        risk = jnp.maximum(risk, ratio(amplification, jnp.maximum(damping, amplification)))
    upper_limit = steps.sigma + (1 - steps.sigma) * jnp.clip(4 * risk - 2, 0, 1)
    left_over = jnp.roll((1 - upper_limit) * steps.size, 1)
    spacing = upper_limit * steps.size + jnp.where(steps.curvature_next > 0, left_over, 0)
    previous_share = (upper_limit - steps.sigma) * ratio(steps.size, spacing)
    return dataclasses.replace(steps, upper_limit=upper_limit, previous_share=previous_share)
