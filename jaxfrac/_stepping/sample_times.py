"""The times at which to look at the user's functions of t, so that no feature is passed over."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfrac._core.internals.landmarks import landmarks
from jaxfrac._core.numerics import epsilon, real
from jaxfrac._model.equation import Model
from jaxfrac._model.fields import Delta, Formula, Medium, nodes_of_kind

EVEN_SAMPLES = 512


def formulas_of_time(model: Model) -> list[Formula | Delta]:
    """The user's functions that read t. Pieces and tables need no samples: they set the breaks."""
    found: list[Formula | Delta] = []
    for member in model.members:
        in_u = member.terms, nodes_of_kind(member, Medium), [k.medium for k in member.kernels]
        found += nodes_of_kind((member.functions_of_time, in_u), Formula | Delta)
    return [f for f in found if f.reads(-1) and nodes_of_kind(f, Formula)]


def sample_times(formulas: Sequence[Formula | Delta], edges: Array) -> Array:
    """In order: even times, those just after each landmark, and one between any two of these."""
    start, end, marks, rows = edges[0], edges[-1], [real([])], EVEN_SAMPLES if formulas else 0
    for field in formulas:
        for formula in nodes_of_kind(field, Formula):

            def find(own: Formula) -> tuple[Array, Array]:
                return landmarks(own.program, own.constants, start, end)

            # The constants of several points are stacked.
            times, table = (jax.vmap(find) if isinstance(field, Delta) else find)(formula)
            marks.append(times.ravel())
            rows = max(rows, table.shape[isinstance(field, Delta)])
    inner = jnp.concatenate(marks)
    inner = jnp.where((inner > start) & (inner < end), inner, end)
    knots = jnp.sort(jnp.concatenate([edges, inner]))
    # Not on a landmark itself, where a formula may be singular.
    offset = max(1e-9, 16 * epsilon())
    even = start + (end - start) * real((np.arange(rows) + 0.382) / max(rows, 1))
    times = jnp.concatenate([even, inner * (1 + offset), (knots[:-1] + knots[1:]) / 2])
    below = edges[jnp.searchsorted(edges[1:-1], times * (1 + 4 * offset), method="scan_unrolled")]
    is_clear = (times > below * (1 + 4 * offset)) & (times < end * (1 - 4 * offset))
    return jnp.sort(jnp.where(is_clear, times, (edges[-2] + end) / 2))
