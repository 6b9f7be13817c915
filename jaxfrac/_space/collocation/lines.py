"""The structured solve: modes along y, then one tridiagonal system along x for each mode.

It is exact in 1D, and in 2D when nothing flows or varies along y. Otherwise it solves the problem
averaged over y, which preconditions an iteration. Advection is never diagonalised, since its
eigenvectors are hopelessly ill conditioned.
"""

import jax.numpy as jnp
from jax import Array

from jaxfrac._core.numerics import dot, trailing
from jaxfrac._space.linear.tridiagonal import Bands, Solve, solve_bands

from .modes import Modes
from .operator import Operator


def line_solver(operator: Operator, modes: Modes | None, transposed: bool) -> Solve:
    """`modes` are those of the y axis, and None in 1D."""
    axis = operator.grid.axes[0]
    scale = 1 / operator.diffusion
    shift = operator.shift * scale
    speed = None if operator.velocity[0] is None else operator.velocity[0] * scale
    if modes is not None:
        if shift.shape[1] > 1:
            shift, correction = _averaged(shift, modes.rates)
            scale *= correction
        shift += modes.rates[None, :]
        speed = None if speed is None else speed.mean(1, keepdims=True)

    def band(value: Array, slope: Array, curvature: Array) -> Array:
        value, slope, curvature = (
            trailing(part, shift.ndim - 1) for part in (value, slope, curvature)
        )
        total = shift * value - curvature
        return total if speed is None else total + speed * slope

    bands = Bands(*map(band, axis.bands(0), axis.bands(1), axis.bands(2)))

    def along_x(rhs: Array) -> Array:
        return solve_bands(bands, rhs, axis.walls is None, transposed)

    def solve(rhs: Array) -> Array:
        # The y transform is symmetric, so only the scaling changes side in the transpose.
        rhs = rhs if transposed else scale * rhs
        if modes is None:
            solution = along_x(rhs)
        else:
            solution = dot(along_x(dot(rhs, modes.analysis)), modes.synthesis)
        return scale * solution if transposed else solution

    return solve


def _averaged(shift: Array, rates: Array) -> tuple[Array, Array]:
    """The shift averaged over y, and a pointwise scaling that makes up for part of the difference.

    Smooth modes feel the shift and rough ones do not. The scaling is right for a mode half-way.
    """
    mean = shift.mean(1, keepdims=True)
    positive = jnp.maximum(shift, 0)
    typical = positive.mean(1, keepdims=True)
    floor = jnp.sort(rates)[1]
    weight = (1 / (typical + floor) + 1 / (typical + rates.max())) / 2
    return mean, 1 / (1 + weight * (positive - typical))
