"""Members whose operators are multiples of one operator L, and whose links are uniform.

Their equations are `(M + L) c = rhs`, for a small matrix M over the members. M commutes with L, so
in M's Schur form each member takes one shifted solve (Bartels and Stewart 1972).
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfrac._core.numerics import epsilon, trailing
from jaxfrac._space.interface import Operator


class Similar(NamedTuple):
    """The arrays are led by the shifts."""

    transport: Operator  # L
    inward: Array  # To Schur's basis, from the right-hand sides.
    outward: Array
    schur_form: Array
    is_exact: Array  # False if a member's diffusion is zero, and another's is not.

    @staticmethod
    def of(operators: Sequence[Operator], links: Array) -> "Similar":
        """`links` is (shifts, members, members), without the operators' own shifts."""
        transports = [operator.shifted(-operator.shift) for operator in operators]
        norms = jnp.stack([own.norm for own in transports])
        # A traced diffusion may be zero. A small one then stands in for it, and the solve iterates.
        stand_ins = jnp.where(norms > 0, norms, jnp.where(norms.any(), 1e-6 * norms.max(), 1))
        strongest, largest = transports[0], stand_ins[0]
        for own, norm in zip(transports[1:], stand_ins[1:], strict=True):
            if len(set(map(jax.tree.structure, (own, strongest)))) > 1:
                continue  # As when only one is conservative. Any reference gives the same answer.
            choose = functools.partial(jnp.where, norm > largest)
            strongest, largest = jax.tree.map(choose, own, strongest), jnp.maximum(norm, largest)
        multiples, is_exact = stand_ins / largest, norms.all() | ~norms.any()
        shifts = jnp.stack([operator.shift.reshape(()) for operator in operators])
        matrix = (links + jnp.diag(shifts)[None]) / multiples[None, :, None]
        # Orthogonalised eigenvectors give a Schur form. A program that is exported for another
        # platform cannot compute them; its `error` is then large, and the solve iterates.
        vectors = lax.platform_dependent(
            lax.stop_gradient(matrix),
            cpu=lambda m: jnp.linalg.eig(m)[1],
            default=lambda m: jnp.broadcast_to(jnp.eye(len(shifts), dtype=m.dtype), m.shape),
        )
        # The members' units may differ by any factor.
        units = jnp.maximum(abs(vectors).max(2, keepdims=True), epsilon() ** 2)
        unitary = jnp.linalg.qr(vectors / units)[0]
        inward, outward = (unitary.conj() / units).mT, unitary * units
        form = jnp.einsum("pia,pab,pbj->pij", inward, matrix, outward, precision="highest")
        return Similar(strongest, inward / multiples[None, None], outward, form, is_exact)

    @property
    def error(self) -> Array:
        """Relative, of a solve. It is large if M is stiff, or lacks eigenvectors."""
        form = self.schur_form
        lost = abs(jnp.tril(form, -1)).max() + epsilon() * abs(form).max()
        return jnp.where(self.is_exact, lost / abs(jnp.diagonal(form, 0, 1, 2)).min(), 1)

    def solve(
        self, rhs: Sequence[Array], shifted_solve: Callable[[Operator, Array, Array], Array]
    ) -> list[Array]:
        basis, members = self.transport.basis, range(len(rhs))

        def combined(weights: Array, parts: Sequence[Array]) -> Array:
            terms = [trailing(weights[:, k], part.ndim - 1) * part for k, part in enumerate(parts)]
            return sum(terms[1:], terms[0])

        solved: list[Array] = []
        for i in reversed(members):
            known, row = combined(self.inward[:, i], rhs), self.schur_form[:, i]
            if solved:
                known -= basis.values(basis.extend(combined(row[:, i + 1 :], solved)))
            shift = trailing(row[:, i], len(basis.shape))
            solved.insert(0, shifted_solve(self.transport, shift, known))
        return [combined(self.outward[:, a], solved) for a in members]
