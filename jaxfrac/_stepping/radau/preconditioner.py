"""An inverse of the stage equations: a complex shifted solve for each pair of stages.

It is exact for linear equations with steady, separable coefficients and no kernel. Otherwise it
freezes the coefficients in the middle of the step, and keeps a kernel's diagonal in V's basis.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax import Array, lax

from jaxfrac._space.interface import Operator

from .elimination import eliminate
from .stages import Changes, StageSystem, View
from .tableau import tableau

Inverse = Callable[[Changes], Changes]


class Preconditioner(NamedTuple):
    inverse: Inverse
    # If it is exact, its relative error from rounding, which a stiff coupling magnifies.
    rounding: Array | None


def preconditioner(system: StageSystem, views: Sequence[View], transposed: bool) -> Preconditioner:
    method, members, operators = tableau(), system.members, [view.frozen for view in views]
    order, links, shifts, laplacians, similar, rounding = eliminate(system, views)
    together = [a for a in range(len(members)) if a not in order]

    def solve(operator: Operator, shift: Array, rhs: Array, laplacian: Any = None) -> Array:
        def one(pair: tuple[Array, Array | None, Array]) -> Array:
            inverse = system.solver.approximate_inverse(operator.shifted(*pair[:2]), transposed)
            return inverse(pair[2])

        def each(rhs: Array) -> Array:
            if len(operator.basis.shape) > 1:
                return jax.vmap(one)((shift, laplacian, rhs))
            # In turn, since XLA makes one kernel of a loop as small as that along one line.
            return lax.map(one, (shift, laplacian, rhs))

        if not transposed:
            return each(rhs)
        # Only the transpose of this map is used, and this is JAX's way to state it.
        return lax.custom_linear_solve(lambda x: x, rhs, lambda _, x: x, lambda _, x: each(x))

    def inverse(residuals: Changes) -> Changes:
        rhs = list(map(method.diagonalised, residuals))
        unknowns: dict[int, Array] = {}
        values: dict[int, Array] = {}

        def subtract(a: int, others: Sequence[int]) -> Array:
            for b in others:
                if links[a][b] is not None:
                    rhs[a] -= links[a][b] * system.transfer(values[b], b, a)
            return rhs[a]

        def keep(a: int, c: Array) -> None:
            unknowns[a], values[a] = c, members[a].basis.values(members[a].basis.extend(c))

        for place, a in enumerate(order):
            known = subtract(a, order[:place])
            if members[a].assembly.is_immobile:
                values[a] = known / (shifts[a] + operators[a].shift[None])
            else:
                keep(a, solve(operators[a], shifts[a], known, laplacians[a]))
        if similar:
            solutions = similar.solve([subtract(a, order) for a in together], solve)
            for a, c in zip(together, solutions, strict=True):
                keep(a, c)
        for place, a in reversed(list(enumerate(order))):
            later = [b for b in order[place + 1 :] + together if links[a][b] is not None]
            if later or a not in unknowns:
                keep(a, solve(operators[a], shifts[a], subtract(a, later), laplacians[a]))
        return tuple(method.recombined(unknowns[k]) for k in range(len(members)))

    def transpose(changes: Changes) -> Changes:
        return jax.linear_transpose(inverse, changes)(changes)[0]

    return Preconditioner(transpose if transposed else inverse, rounding)
