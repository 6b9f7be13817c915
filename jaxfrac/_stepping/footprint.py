"""The memory that a run needs, whichever its stepper."""

from collections.abc import Mapping, Sequence

from jaxfrac._core.memory import refuse_oversize
from jaxfrac._core.numerics import real_dtype
from jaxfrac._model.equation import Model
from jaxfrac._space.linear.solve import LinearSolver

from .assembly import Assembly

_DIRECT_WORKSPACE = 8


def check_footprint(
    model: Model,
    members: Sequence[Assembly],
    solver: LinearSolver,
    solves: int,
    saved: int,
    own: Mapping[str, int],
) -> None:
    """Counts are of fields: `saved` for the output, and `own` for the stepper's uses.

    `solves` is the number of real systems that are solved at once.
    """
    shape = members[0].grid.basis.shape
    workspace = members[0].grid.workspace if any(map(_may_iterate, members)) else _DIRECT_WORKSPACE
    fields = {
        'linear_solver="dense"; use linear_solver="auto"': solves * solver.workspace(shape),
        "the saved solution; pass save_at with a few times, or coarsen the grid": saved,
        "the linear solver; coarsen the grid": solves * workspace,
        **own,
    }
    size = sum(member.start.c.size for member in members) * real_dtype().itemsize
    refuse_oversize({use: count * size for use, count in fields.items()}, model)


def _may_iterate(member: Assembly) -> bool:
    """False only if each step's operator is the separable transport plus a constant."""
    shifts = [*member.orders, *member.capacities, *(term.factor for term in member.memories)]
    kernels = [term.kernel for term in member.memories if term.kernel]
    return (
        not member.operator.is_separable
        or not member.structure.is_linear
        or any(shift.size > 1 for shift in shifts)
        or any(kernel.reads(k) for kernel in kernels for k in range(member.medium.ndim))
    )
