"""The sum over the contour, in the modes of an operator that they diagonalise.

For pure diffusion with a uniform M(s), the mode with the eigenvalue lambda has the amplitude

    (f + M(s) u(0)) / (lambda + M(s))

So the data are taken into modes once, and not at every node, and only the sums are taken back.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfrac._core.numerics import dot, real, trailing
from jaxfrac._space.interface import LinearMap

from .transform import Solved, Transform, inertia


class InModes(NamedTuple):
    amplitudes: Array  # (real and imaginary, inputs, nodes, *modes)
    synthesise: LinearMap

    @staticmethod
    def of(transform: Transform, s: Array) -> "InModes | None":
        """None unless the problem is one field that its modes diagonalise."""
        (assembly, *others), given = transform.assemblies, transform.inputs[0]
        basis = assembly.grid.basis
        shift = inertia(assembly, trailing(jnp.log(s), len(basis.shape)))
        if others or transform.solver.dense or shift.size > len(s):
            return None
        if (diagonal := assembly.operator.diagonal()) is None:
            return None
        initial = given.initial - basis.values(given.extended)
        f, u = (jax.vmap(diagonal.analyse)(v)[None, :, None] for v in (given.forcing, initial))
        # One real expression for both parts, which XLA vectorises and writes in a single pass.
        # The scale keeps the squares in range.
        scale = lax.rsqrt(abs(shift)) * lax.rsqrt(abs(shift) + diagonal.eigenvalues.max())
        scale, z = scale[None, None], (scale * shift)[None, None]
        x, y = z.real + scale * diagonal.eigenvalues[None, None, None], z.imag
        is_real = trailing(real([1, 0]), f.ndim - 1)
        top, side = scale * f + z.real * u, y * u
        parts = jnp.where(is_real > 0, top * x + side * y, side * x - top * y) / (x**2 + y**2)
        return InModes(parts, diagonal.synthesise)

    @property
    def solved(self) -> Solved:
        """The compiler drops this unless a derivative, or a reading at another time, needs it."""
        fields = jax.vmap(self.synthesise)(self._rows).reshape(self.amplitudes.shape)
        return Solved((lax.complex(fields[0], fields[1]),), jnp.bool_(True), real(0))

    def summed(self, matrix: Array, on_grid: Array) -> Array:
        """A faster way to the value of `on_grid`, which is `matrix` times the rows of `solved`."""
        return _with_derivative_of(jax.vmap(self.synthesise)(dot(matrix, self._rows)), on_grid)

    @property
    def _rows(self) -> Array:
        return self.amplitudes.reshape(-1, *self.amplitudes.shape[3:])


@jax.custom_jvp
def _with_derivative_of(value: Array, equal: Array) -> Array:
    return value


@_with_derivative_of.defjvp
def _with_derivative_of_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    return primals[1], tangents[1]
