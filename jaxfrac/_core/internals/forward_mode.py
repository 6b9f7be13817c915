"""Whether a program can be differentiated forwards."""

from collections.abc import Sequence

from . import jaxprs
from .operations import Operation
from .program import Program


def has_forward_mode(program: Program) -> bool:
    """A `custom_vjp` function has a derivative in reverse mode only."""
    return not _any_backward_rule(program.operations)


def _any_backward_rule(operations: Sequence[Operation]) -> bool:
    return any(
        jaxprs.has_backward_rule(step.primitive)
        or any(_any_backward_rule(body.operations) for body in step.bodies)
        for step in operations
    )
