"""The modes of the second derivative along one axis, accurate on any grid.

They solve `S v = rate v`, where M S is symmetric for the nodes' volumes M. A dense eigenvalue
solver errs by the rounding of the largest rate, which swamps the small ones if the elements' widths
differ by decades. But `S v` itself is accurate, since it is computed from differences. So each pass

1. projects S on the current vectors V, as H = V' M S V;
2. diagonalises the block of H whose rates are not yet known, which settles the largest of them;
3. projects again, and removes what is left between well-separated modes by small rotations.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxfrac._core.numerics import dot, epsilon, real
from jaxfrac._space.linear.modes import Modes

from .mesh import broadcasting

_MOST_PASSES = 16


@broadcasting
def diagonalise(apply: Callable[[Array], Array], volumes: Array) -> Modes:
    """`apply` is S, on each row of a matrix."""
    size = len(volumes)
    index, identity = jnp.arange(size), jnp.eye(size, dtype=volumes.dtype)
    # A pass settles the rates above this part of its largest one.
    settled, small_angle = epsilon() ** 0.4, epsilon() ** 0.25

    def projected(modes: Array) -> Array:
        """Rates increase along the rows. S acts on the smoother mode of each pair."""
        matrix = dot(apply(modes) * volumes, modes.T)
        return jnp.where(index[:, None] <= index, matrix, matrix.T)

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        passes, modes, unknown = state
        is_open = index < unknown
        block = jnp.where(is_open[:, None] & is_open, projected(modes), 0)
        # Settled modes keep their order, above the rest.
        parked = jnp.where(is_open, 0, size + real(index) + 1)
        rotation = jnp.linalg.eigh(block / abs(block).max() + identity * parked)[1]
        modes = dot(rotation.T, modes)
        matrix = projected(modes)
        rates = jnp.diagonal(matrix)
        gaps = rates[:, None] - rates
        is_small = abs(matrix) < small_angle * abs(gaps)
        angles = jnp.where(is_small, matrix / jnp.where(is_small, gaps, 1), 0)
        modes += dot(angles + dot(angles, angles) / 2, modes)
        largest = jnp.where(is_open, abs(rates), 0).max()
        remaining = jnp.where(is_open & (abs(rates) < settled * largest), index + 1, 0).max()
        return passes + 1, modes, remaining

    start = jnp.int32(0), identity * lax.rsqrt(volumes), index[-1] + 1
    _, modes, _ = lax.while_loop(lambda s: (s[2] > 1) & (s[0] < _MOST_PASSES), improve, start)
    analysis = modes * volumes
    return Modes(analysis.T, modes, (apply(modes) * analysis).sum(1))
