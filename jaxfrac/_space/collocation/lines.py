"""The structured solves: modes along y, then modes or one tridiagonal system along x.

They are exact in 1D, and in 2D when nothing flows or varies along y. Otherwise they solve the
problem averaged over y, which preconditions an iteration. Advection is never diagonalised, since
its eigenvectors are hopelessly ill conditioned.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfrac._core.numerics import trailing
from jaxfrac._space.interface import Diagonal, LinearMap
from jaxfrac._space.linear.modes import Modes, cosine_modes, transform
from jaxfrac._space.linear.tridiagonal import Bands, solve_bands

from .axis import Axis


class Coefficients(NamedTuple):
    shift: Array
    diffusion: tuple[Array, ...]  # One for all axes, or one for each.
    velocity: tuple[Array | None, ...]


def modes_of(axis: Axis) -> Modes:
    """For the second-order scheme on a straight axis."""
    axis = lax.stop_gradient(axis)
    walls = axis.basic_walls or ()
    phases = tuple(wall.phase for wall in walls if wall.phase is not None)
    if len(phases) == len(walls):
        return cosine_modes(axis.size, phases or None, axis.spacing, axis.mass)
    bands = axis.bands(2)
    basis = jnp.linalg.eigh(bands.dense())[1]
    # Rayleigh quotients in difference form are far more accurate than eigh's small eigenvalues.
    losses = (bands.total[:, None] * basis**2).sum(0) * axis.spacing**2
    bend = (jnp.diff(basis, axis=0) ** 2).sum(0) - losses
    mass = 1 - axis.mass * bend
    return Modes(basis, (basis / mass[None, :]).T, bend / mass / axis.spacing**2)


def in_modes(terms: Coefficients, x: Modes, y: Modes) -> Diagonal:
    """For constant coefficients and no flow. Such an operator is symmetric."""
    p_x, p_y = terms.diffusion[0], terms.diffusion[-1]
    return Diagonal(
        lambda values: transform(transform(values, x.analysis, 0), y.analysis, 1),
        lambda amplitudes: transform(transform(amplitudes, x.synthesis, 0), y.synthesis, 1),
        terms.shift + p_x * x.rates[:, None] + p_y * y.rates[None, :],
    )


def line_solver(
    terms: Coefficients, axis: Axis, modes: Modes | None, transposed: bool
) -> LinearMap:
    """`modes` are those of the other axis, and None in 1D."""
    scale = 1 / terms.diffusion[-1]
    shift = terms.shift * scale
    speed = None if terms.velocity[0] is None else terms.velocity[0] * scale
    anisotropy = None
    if modes is not None:
        if len(terms.diffusion) > 1:
            anisotropy = (terms.diffusion[0] * scale).mean(1, keepdims=True)
        if shift.shape[1] > 1:
            shift, correction = _averaged(shift, modes.rates)
            scale *= correction
        shift += modes.rates[None, :]
        speed = None if speed is None else speed.mean(1, keepdims=True)

    def band(value: Array, slope: Array, curvature: Array) -> Array:
        value, slope, curvature = (
            trailing(part, shift.ndim - 1) for part in (value, slope, curvature)
        )
        total = shift * value - (curvature if anisotropy is None else anisotropy * curvature)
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
            solution = transform(along_x(transform(rhs, modes.analysis, 1)), modes.synthesis, 1)
        return scale * solution if transposed else solution

    return solve


def _averaged(shift: Array, rates: Array) -> tuple[Array, Array]:
    """The shift averaged over y, and a pointwise scaling that makes up for part of the difference.

    Smooth modes feel the shift and rough ones do not. The scaling is right for a mode half-way.
    """
    mean = shift.mean(1, keepdims=True)
    positive = abs(shift) if jnp.iscomplexobj(shift) else jnp.maximum(shift, 0)
    typical = positive.mean(1, keepdims=True)
    floor = jnp.sort(rates)[1]
    weight = (1 / (typical + floor) + 1 / (typical + rates.max())) / 2
    return mean, 1 / (1 + weight * (positive - typical))
