"""The times at which a formula may change abruptly, read off its operations.

Where a function a(t) of the time alone meets a constant c, as in `a < c`, `a - c` or a table's
`jnp.interp(a, c, values)`, something may happen at a(t) = c. That is solved as if a were linear.
If it is not, the result is merely some time, which does no harm.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from jaxfrac._core.aliases import ArrayLeaf
from jaxfrac._core.numerics import real

from . import jaxprs
from .program import Program

_MEETINGS = {"add", "sub", "lt", "le", "gt", "ge", "min", "max", "clamp"}


def landmarks(
    program: Program, constants: Sequence[ArrayLeaf], start: Array, end: Array
) -> tuple[Array, Array]:
    """A vector of times, which may be out of range or NaN; and the longest table that t indexes."""
    time, reads = program.arity - 1, program.dependencies()
    given = dict(zip(program.constant_slots, constants, strict=True))
    early, late = given | {time: start}, given | {time: end}
    found, table = [real([])], jnp.zeros(0)
    for operation in program.operations:
        inputs = [slot for slot in operation.inputs if slot not in operation.muted]
        timed = [slot for slot in inputs if reads[slot] == {time}]
        fixed = [jnp.asarray(early[slot]) for slot in inputs if not reads[slot]]
        if all(reads[slot] <= {time} for slot in operation.inputs):
            for slots in (early, late):
                slots.update(zip(operation.outputs, operation(slots), strict=True))
        if not timed or not fixed or timed[0] not in early:
            continue
        name, low, high = operation.primitive.name, early[timed[0]], late[timed[0]]
        if jnp.issubdtype(low.dtype, jnp.integer):
            table = max([table, *(part for part in fixed if part.ndim)], key=len)
        if not jnp.issubdtype(low.dtype, jnp.floating):
            continue
        if jaxprs.callee(operation.primitive, operation.parameters) is not None and not low.ndim:
            # One of JAX's functions: the bounds of `clip`, or the nodes of `interp`.
            fixed = [part for part in fixed if part.ndim == 1][:1] or fixed
        elif name not in _MEETINGS:
            continue
        for part in fixed:
            level = real(part) * (-1 if name == "add" else 1)
            found.append(jnp.ravel(start + (end - start) * (level - low) / (high - low)))
    return real(jnp.concatenate(found)), table
