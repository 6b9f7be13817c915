"""What one term that remembers the past adds to the equations of a block."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._numerics import trailing
from .._space.grid import Grid
from .._time.steps import Steps
from .system import Coupling, observe


class Integral(NamedTuple):
    """Before its factor, the term is `coupling.mix(unknowns) + known` at each step."""

    coupling: Coupling
    known: Array

    def at_targets(self, steps: Steps, before: Array) -> "Integral":
        """Interpolate back from `steps.reach`. `before` is the last value of the last block."""
        assert steps.lean is not None
        own, previous = 1 - steps.lean, jnp.where(steps.ahead > 0, steps.lean, 0)

        def blend(rows: Array, first: Array) -> Array:
            earlier = jnp.concatenate([first, rows[:-1]])
            return trailing(own, rows.ndim - 1) * rows + trailing(previous, rows.ndim - 1) * earlier

        factor, matrix = self.coupling.factor, self.coupling.matrix
        matrix = blend(matrix, jnp.zeros_like(matrix[:1]))
        return Integral(
            Coupling(factor, matrix, self.coupling.on_laplacian), blend(self.known, before)
        )

    def at_last_step(self, grid: Grid, c: Array) -> Array:
        seen = observe(grid, grid.pad(c), self.coupling.on_laplacian)
        return self.known[-1:] + self.coupling.mix(seen, slice(-1, None))


def merged(couplings: list[Coupling]) -> tuple[Coupling, ...]:
    """Terms that are uniform in space share one matrix, and so one product in each step."""
    kept, uniform = [], dict[bool, Coupling]()
    for coupling in couplings:
        if coupling.factor.size > 1 or coupling.matrix.ndim > 2:
            kept.append(coupling)
            continue
        kind, matrix = coupling.on_laplacian, coupling.factor.reshape(()) * coupling.matrix
        matrix += uniform[kind].matrix if kind in uniform else 0
        uniform[kind] = Coupling(jnp.ones_like(coupling.factor), matrix, kind)
    return (*uniform.values(), *kept)
