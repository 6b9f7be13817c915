"""The eigenvectors of a second derivative along one axis.

On n equal cells between walls that are sealed or held, they are

    cos((j + 1/2) w_k - pi phase_low),    w_k = pi (k + phase_low + phase_high) / n,

where a phase is 0 at a sealed wall and 1/2 at a held one. On a periodic axis they are
cos(j w_k - pi / 4), with w_k = 2 pi k / n. Minus the second difference has the eigenvalues
4 sin(w_k / 2)**2.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfrac._core.numerics import dot, leading, real

# Up to this many cells, a product with the matrix of cosines is faster than an FFT.
_MOST_DENSE = 1024


class FourierMatrix(eqx.Module):
    """The matrix Re(rows[j] exp(-2 pi i j k / period) columns[k]), applied by an FFT."""

    rows: Array
    columns: Array
    period: int = eqx.field(static=True)

    @property
    def T(self) -> "FourierMatrix":
        return FourierMatrix(self.columns, self.rows, self.period)

    def after(self, array: Array) -> Array:
        """`array @ matrix`, for a real array."""
        sums = jnp.fft.fft(array * leading(self.rows, array.ndim), self.period)
        return (sums[..., : len(self.columns)] * leading(self.columns, array.ndim)).real


class Modes(NamedTuple):
    """Amplitudes are `values @ analysis`, unknowns `amplitudes @ synthesis`, and u'' = -rates u.

    Modes only speed up solves, so they carry no gradient.
    """

    analysis: Array | FourierMatrix
    synthesis: Array | FourierMatrix
    rates: Array


def cosine_modes(
    size: int, phases: tuple[float, ...] | None, spacing: Array, mass: float = 0.0
) -> Modes:
    """`phases` is None on a periodic axis. Values are `c + mass * (second difference of c)`."""
    index = np.arange(size)
    if phases is None:
        period, frequency, angle = size, 2 * np.pi * index / size, np.full(size, -np.pi / 4)
        norm = np.full(size, (size / 2) ** 0.5)
    else:
        period, frequency = 2 * size, np.pi * (index + sum(phases)) / size
        angle = frequency / 2 - np.pi * phases[0]
        norm = np.where((index + sum(phases)) % size == 0, size, size / 2) ** 0.5
    eigenvalues = 4 * np.sin(frequency / 2) ** 2
    masses = 1 - mass * eigenvalues

    def matrix(divisors: np.ndarray) -> Array | FourierMatrix:
        if size <= _MOST_DENSE:
            return real(np.cos(np.outer(index, frequency) + angle) / divisors)
        factors = np.exp(-1j * frequency[0] * index), np.exp(-1j * angle) / divisors
        return FourierMatrix(jnp.asarray(factors[0]), jnp.asarray(factors[1]), period)

    analysis = matrix(norm)
    synthesis = matrix(norm * masses) if mass else analysis
    return Modes(analysis, synthesis.T, real(eigenvalues / masses) / spacing**2)


def transform(array: Array, matrix: Array | FourierMatrix, axis: int) -> Array:
    """`array @ matrix` along one axis. A real matrix meets a complex array at half the cost."""
    if jnp.iscomplexobj(array):
        return lax.complex(transform(array.real, matrix, axis), transform(array.imag, matrix, axis))
    if isinstance(matrix, FourierMatrix):
        return jnp.moveaxis(matrix.after(jnp.moveaxis(array, axis, -1)), -1, axis)
    if axis == array.ndim - 1:
        return dot(array, matrix)
    return jnp.moveaxis(dot(matrix.T, jnp.moveaxis(array, axis, 0)), 0, axis)
