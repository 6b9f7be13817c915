"""The eigenvectors of an axis's second derivative, and the solve that they make diagonal."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfrac._core.numerics import dot, real
from jaxfrac._space.linear.tridiagonal import Solve

from .axis import Axis
from .operator import Operator


class Modes(NamedTuple):
    """u has the amplitudes `a = values @ analysis`, c is `a @ synthesis`, and u'' = -rates u."""

    analysis: Array
    synthesis: Array
    rates: Array


def modes_of(axis: Axis) -> Modes:
    """For the second-order spline scheme. These only speed up solves, so they carry no gradient."""
    axis = lax.stop_gradient(axis)
    index = np.arange(axis.size)
    low, high = (wall.phase for wall in axis.basic_walls) if axis.basic_walls else (0.0, 0.0)
    if low is None or high is None:
        bands = axis.bands(2)
        basis = jnp.linalg.eigh(bands.dense())[1]
        # Rayleigh quotients in difference form are far more accurate than eigh's small eigenvalues.
        losses = (bands.total[:, None] * basis**2).sum(0) * axis.spacing**2
        bend = (jnp.diff(basis, axis=0) ** 2).sum(0) - losses
    else:
        if axis.walls is None:
            frequency = 2 * np.pi * index / axis.size
            waves = np.cos(np.outer(index, frequency) - np.pi / 4)
        else:
            frequency = np.pi * (index + low + high) / axis.size
            waves = np.cos(np.outer(index + 0.5, frequency) - np.pi * low)
        basis = real(waves / np.linalg.norm(waves, axis=0))
        bend = real(4 * np.sin(frequency / 2) ** 2)
    mass = 1 - bend / 8
    return Modes(basis, (basis / mass[None, :]).T, bend / mass / axis.spacing**2)


def modal_solver(operator: Operator, x: Modes, y: Modes) -> Solve:
    """Four products, for constant coefficients and no flow. Such an operator is symmetric."""
    symbol = operator.shift + operator.diffusion * (x.rates[:, None] + y.rates[None, :])

    def solve(rhs: Array) -> Array:
        amplitudes = dot(dot(x.analysis.T, rhs), y.analysis) / symbol
        return dot(dot(x.synthesis.T, amplitudes), y.synthesis)

    return solve
