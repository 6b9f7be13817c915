"""The structured solve: modes along all axes but one, and tridiagonal systems along that one.

If the operator is shift(x) + T_x + p(x) L_y, where T_x is tridiagonal and minus the Laplacian L_y
along y has the eigenvalues rate_k, then the amplitude of each mode k solves

    (shift(x) + T_x + p(x) rate_k) u_k(x) = r_k(x),

and likewise with a third axis. That is exact when nothing flows or varies except along x, as in
layers and round a well. Any other operator is first averaged over y, to precondition an iteration.
"""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from jaxfrac._space.interface import Diagonal, LinearMap
from jaxfrac._space.linear.modes import Modes, cosine_modes, transform
from jaxfrac._space.linear.tridiagonal import Bands, solve_bands
from jaxfrac._space.sampling import along

from .cells import Cells


class Diagonalisation(eqx.Module):
    """The eigenvectors and eigenvalues of one axis's part of minus the Laplacian."""

    modes: Modes
    bands: Bands  # That part itself. A stencil divided by it is a mean diffusion.
    is_exact: bool = eqx.field(static=True)  # Cosines, and not an eigenvalue solver's vectors.


def diagonalise(
    cells: Cells, axis: int, bands: Bands, phases: Sequence[float | None]
) -> Diagonalisation:
    """`bands` are vectors. A phase is as for `cosine_modes`, or None for any other wall."""
    cells, bands = lax.stop_gradient((cells, bands))
    known = tuple(phase for phase in phases if phase is not None)
    if cells.equal and not cells.is_radial(axis) and len(known) == len(phases):
        width = (cells.edges[axis][-1] - cells.edges[axis][0]) / cells.counts[axis]
        return Diagonalisation(cosine_modes(cells.counts[axis], known or None, width), bands, True)
    volumes = jnp.pad(cells.volumes(axis).ravel(), tuple(map(int, cells.reservoirs[axis])), "edge")
    root = jnp.sqrt(volumes)[:, None]
    basis = jnp.linalg.eigh(root * bands.dense() / root.T)[1] / root
    # Rayleigh quotients in difference form are far more accurate than eigh's small eigenvalues.
    rise = jnp.roll(basis, -1, 0) - basis
    energy = volumes[:, None] * (bands.total[:, None] * basis**2 - bands.upper[:, None] * rise**2)
    return Diagonalisation(Modes(volumes[:, None] * basis, basis.T, energy.sum(0)), bands, False)


def decoupled_axes(shift: Array, bands: Sequence[Bands], uniform: Sequence[bool]) -> list[bool]:
    """Whether the modes of each axis are independent of each other."""
    return [
        flag
        and shift.shape[axis] == 1
        and all(part.shape[axis] == 1 for k, own in enumerate(bands) if k != axis for part in own)
        for axis, flag in enumerate(uniform)
    ]


class Structured(NamedTuple):
    inverse: LinearMap
    is_rounded: bool  # Whether computed eigenvectors limit its accuracy.
    # The operator that it inverts.
    shift: Array
    bands: Sequence[Bands]
    diagonal: Diagonal | None  # If modes serve along every axis.


def separable_inverse(
    cells: Cells,
    shift: Array,
    bands: Sequence[Bands],
    diagonalisations: Sequence[Diagonalisation],
    uniform: Sequence[bool],
    transposed: bool,
) -> Structured:
    line = _line_axis(cells, decoupled_axes(shift, bands, uniform), uniform, diagonalisations)
    others = tuple(axis for axis in range(cells.rank) if axis != line)

    def mean(array: Array) -> Array:
        return array.mean(others, keepdims=True) if others else array

    symbol, averaged = mean(shift), [Bands(*map(mean, own)) for own in bands]
    for axis in others:
        own, known = averaged[axis], diagonalisations[axis]
        diffusion = (own.lower + own.upper) / (known.bands.lower + known.bands.upper).mean()
        averaged[axis] = Bands(*(diffusion * along(part, axis, cells.rank) for part in known.bands))
        symbol += diffusion * along(known.modes.rates, axis, cells.rank)

    def along_line(rhs: Array) -> Array:
        if line is None:
            return rhs / symbol
        lower, total, upper = averaged[line]
        parts = jnp.broadcast_arrays(lower, total + symbol, upper)
        system = Bands(*(jnp.moveaxis(part, line, 0) for part in parts))
        solution = solve_bands(system, jnp.moveaxis(rhs, line, 0), cells.periodic[line], transposed)
        return jnp.moveaxis(solution, 0, line)

    def analyse(values: Array) -> Array:
        for axis in others:
            analysis, synthesis, _ = diagonalisations[axis].modes
            values = transform(values, synthesis.T if transposed else analysis, axis)
        return values

    def synthesise(amplitudes: Array) -> Array:
        for axis in others:
            analysis, synthesis, _ = diagonalisations[axis].modes
            amplitudes = transform(amplitudes, analysis.T if transposed else synthesis, axis)
        return amplitudes

    return Structured(
        inverse=lambda rhs: synthesise(along_line(analyse(rhs))),
        is_rounded=not all(diagonalisations[axis].is_exact for axis in others),
        shift=mean(shift),
        bands=averaged,
        diagonal=Diagonal(analyse, synthesise, symbol) if line is None else None,
    )


def _line_axis(
    cells: Cells,
    decoupled: Sequence[bool],
    uniform: Sequence[bool],
    diagonalisations: Sequence[Diagonalisation],
) -> int | None:
    """The axis that its modes would serve worst, or None if cosines serve all."""
    if cells.rank == 1:
        return 0
    obstacles = [
        (
            any(cells.reservoirs[k]),
            not decoupled[k],
            not uniform[k],
            not diagonalisations[k].is_exact,
        )
        for k in range(cells.rank)
    ]
    worst = max(range(cells.rank), key=lambda axis: (obstacles[axis], cells.counts[axis]))
    return worst if any(obstacles[worst]) else None
