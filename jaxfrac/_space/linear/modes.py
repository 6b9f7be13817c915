"""The eigenvectors of a second derivative along one axis."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfrac._core.numerics import dot


class Modes(NamedTuple):
    """Amplitudes are `values @ analysis`, unknowns `amplitudes @ synthesis`, and u'' = -rates u.

    Modes only speed up solves, so they carry no gradient.
    """

    analysis: Array
    synthesis: Array
    rates: Array


def cosines(size: int, phases: tuple[float, float] | None) -> tuple[np.ndarray, np.ndarray]:
    """The orthonormal eigenvectors of minus the second difference, and its eigenvalues.

    A phase is 0 at a sealed wall and 1/2 at a held one. None is periodic.
    """
    index = np.arange(size)
    if phases is None:
        frequency = 2 * np.pi * index / size
        waves = np.cos(np.outer(index, frequency) - np.pi / 4)
    else:
        frequency = np.pi * (index + sum(phases)) / size
        waves = np.cos(np.outer(index + 0.5, frequency) - np.pi * phases[0])
    return waves / np.linalg.norm(waves, axis=0), 4 * np.sin(frequency / 2) ** 2


def transform(array: Array, matrix: Array, axis: int) -> Array:
    """`array @ matrix` along one axis. A real matrix meets a complex array at half the cost."""
    if jnp.iscomplexobj(array):
        return lax.complex(transform(array.real, matrix, axis), transform(array.imag, matrix, axis))
    if axis == array.ndim - 1:
        return dot(array, matrix)
    return jnp.moveaxis(dot(matrix.T, jnp.moveaxis(array, axis, 0)), 0, axis)
