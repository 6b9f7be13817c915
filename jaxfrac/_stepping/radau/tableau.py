"""The constants of Radau IIA, and products with them. Arrays of stages have the stages first.

It is collocation at the zeros c of `P_s - P_(s-1)`, for Legendre's polynomials on [0, 1]. With the
Lagrange polynomials l_j of those nodes, `A[i, j]` is the integral of l_j from 0 to c_i. So if u
rises by z_i from the start of a step of size h to its stage i, then du/dt there is `A**-1 z / h`.
"""

import functools
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from jaxfrac._core.numerics import dot, real, single_precision, trailing

Values = TypeVar("Values", np.ndarray, Array)


class Tableau(NamedTuple):
    """A is the method's matrix, and `A**-1 = V diag(gamma) V**-1`.

    The eigenvalues come in conjugate pairs, and only one of each pair is kept.
    """

    nodes: np.ndarray
    weights: np.ndarray  # Of the quadrature on the nodes: A's last row.
    derivative: np.ndarray  # A**-1
    gamma: np.ndarray
    analysis: np.ndarray  # Rows of V**-1.
    synthesis: np.ndarray  # Columns of 2 V.
    # `(I + z A)**-1` is the sum of `z**k adjugate[k]` over that of `z**k determinant[k]`.
    adjugate: np.ndarray
    determinant: np.ndarray

    @property
    def stages(self) -> int:
        return len(self.nodes)

    @property
    def all_nodes(self) -> np.ndarray:
        """With the start of the step."""
        return np.append(0, self.nodes)

    def eigenvalues(self, matrices: Values) -> Values:
        """The diagonal in V's basis, for matrices on the first two axes."""
        pairs = self.analysis[:, :, None] * self.synthesis.T[:, None, :] / 2
        flat = matrices.reshape(self.stages**2, *matrices.shape[2:])
        if isinstance(flat, np.ndarray):
            return np.tensordot(pairs.reshape(len(pairs), -1), flat, 1)
        return complex_dot(pairs.reshape(len(pairs), -1), flat)

    def diagonalised(self, stages: Array) -> Array:
        return complex_dot(self.analysis, stages)

    def recombined(self, amplitudes: Array) -> Array:
        matrix = np.concatenate([self.synthesis.real, -self.synthesis.imag], 1)
        return dot(real(matrix), jnp.concatenate([amplitudes.real, amplitudes.imag]))


def tableau() -> Tableau:
    """V's condition number grows with the stages, and magnifies rounding."""
    return _tableau(4 if single_precision() else 6)


@functools.cache
def _tableau(stages: int) -> Tableau:
    nodes = (np.sort(legendre.legroots([0] * (stages - 1) + [-1, 1]).real) + 1) / 2
    nodes[-1] = 1
    points, weights = legendre.leggauss(stages)
    inside = lagrange(nodes, nodes[:, None] * (points + 1) / 2)
    matrix = nodes[:, None] * np.einsum("q,iqj->ij", weights / 2, inside)
    inverses, vectors = np.linalg.eig(matrix)
    kept, determinant = inverses.imag < 0, np.poly(-inverses).real
    adjugate = [np.eye(stages)]
    for coefficient in determinant[1:-1]:
        adjugate.append(coefficient * np.eye(stages) - matrix @ adjugate[-1])
    analysis, synthesis = np.linalg.inv(vectors)[kept], 2 * vectors[:, kept]
    derivative, gamma = np.linalg.inv(matrix), 1 / inverses[kept]
    return Tableau(
        nodes=nodes,
        weights=matrix[-1],
        derivative=derivative,
        gamma=gamma,
        analysis=analysis,
        synthesis=synthesis,
        adjugate=np.array(adjugate),
        determinant=determinant,
    )


def lagrange(nodes: np.ndarray, places: Values) -> Values:
    """The Lagrange polynomials of the nodes at each place, on a new last axis."""
    others = np.array([np.delete(nodes, k) for k in range(len(nodes))]).T
    scale = 1 / (nodes - others).prod(0)
    lead = (None,) * places.ndim
    values = scale.astype(places.dtype)[lead]
    for row in others.astype(places.dtype):
        values = values * (places[..., None] - row[lead])
    return values


def last_coefficient(nodes: np.ndarray) -> np.ndarray:
    """The weights that give the highest Legendre coefficient of the values' polynomial."""
    return np.linalg.inv(legendre.legvander(2 * nodes - 1, len(nodes) - 1))[-1]


def complex_dot(matrix: np.ndarray, array: Array) -> Array:
    """A complex matrix times a real array, as one real product."""
    both = dot(real(np.concatenate([matrix.real, matrix.imag])), array)
    return lax.complex(both[: len(matrix)], both[len(matrix) :])


def mix(matrix: Array, stages: Array) -> Array:
    """`matrix @ stages`, for a matrix whose further axes are those of the grid."""
    if matrix.size == len(matrix) * len(stages):
        return dot(matrix.reshape(matrix.shape[:2]), stages)
    return (trailing(matrix, stages.ndim + 1 - matrix.ndim) * stages[None]).sum(1)
