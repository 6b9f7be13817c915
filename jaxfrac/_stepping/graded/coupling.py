"""What one convolution adds to the equations of a block.

At step n it is `factor * (sum_{j <= n} W_nj v_j + known_n)`, where v_j is the unknown of step j, or
its Laplacian, and `known` holds the earlier blocks and the walls' data.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxfrac._core.numerics import dot, trailing
from jaxfrac._space.interface import Data, Operator

from .blocks import StepTable


def u_or_laplacian(operator: Operator, c: Array, lifted: Data | None, on_laplacian: bool) -> Array:
    """From coefficients and lifted wall data, to what a convolution acts on."""
    extended = operator.basis.extend(c, lifted)
    return operator.at(0).laplacian(extended) if on_laplacian else operator.basis.values(extended)


class StepCoupling(eqx.Module):
    """`factor * matrix @ (u or its Laplacian)`, with a lower-triangular matrix over the steps."""

    factor: Array
    matrix: Array
    on_laplacian: bool = eqx.field(static=True)

    @property
    def varies(self) -> bool:
        """Whether it varies in space."""
        return self.factor.size > 1 or self.matrix.ndim > 2

    def mix(self, rows: Array, steps: slice = slice(None)) -> Array:
        """`matrix[steps] @ rows`"""
        if self.matrix.ndim == 2:
            return dot(self.matrix[steps], rows)
        return jnp.sum(self.matrix[steps] * rows[None], axis=1)

    def mix_one(self, step: Array, rows: Array, transposed: bool) -> Array:
        """One step of `mix`, or of its transpose."""
        if self.matrix.ndim == 2:
            return dot(self.matrix[:, step] if transposed else self.matrix[step], rows)
        # Written out, the sum is one vectorised loop; XLA's reduction takes three times as long.
        weights = self.matrix[:, step] if transposed else self.matrix[step]
        first, *rest = (weight * row for weight, row in zip(weights, rows, strict=True))
        return sum(rest, first)


class Integral(NamedTuple):
    """Before its factor, the term is `coupling.mix(unknowns) + known` at each step."""

    coupling: StepCoupling
    known: Array

    def at_targets(self, steps: StepTable, before: Array) -> "Integral":
        """Interpolate back from the upper limits. `before` is the last block's last value."""
        assert steps.previous_share is not None
        own = 1 - steps.previous_share
        previous = jnp.where(steps.curvature_next > 0, steps.previous_share, 0)

        def blend(rows: Array, first: Array) -> Array:
            earlier = jnp.concatenate([first, rows[:-1]])
            return trailing(own, rows.ndim - 1) * rows + trailing(previous, rows.ndim - 1) * earlier

        factor, matrix = self.coupling.factor, self.coupling.matrix
        matrix = blend(matrix, jnp.zeros_like(matrix[:1]))
        return Integral(
            StepCoupling(factor, matrix, self.coupling.on_laplacian), blend(self.known, before)
        )

    def at_last_step(self, operator: Operator, c: Array) -> Array:
        operand = u_or_laplacian(operator, c, None, self.coupling.on_laplacian)
        return self.known[-1:] + self.coupling.mix(operand, slice(-1, None))


def merged(couplings: list[StepCoupling]) -> tuple[StepCoupling, ...]:
    """Terms that are uniform in space share one matrix, and so one product in each step."""
    kept, uniform = [], dict[bool, StepCoupling]()
    for coupling in couplings:
        if coupling.varies:
            kept.append(coupling)
            continue
        kind, matrix = coupling.on_laplacian, coupling.factor.reshape(()) * coupling.matrix
        matrix += uniform[kind].matrix if kind in uniform else 0
        uniform[kind] = StepCoupling(jnp.ones_like(coupling.factor), matrix, kind)
    return (*uniform.values(), *kept)
