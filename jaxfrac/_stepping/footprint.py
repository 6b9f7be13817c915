"""The memory that a run needs, whichever its stepper."""

import math
from collections.abc import Mapping, Sequence

from jaxfrac._core.memory import refuse_oversize
from jaxfrac._core.numerics import real_dtype
from jaxfrac._model.equation import Model
from jaxfrac._space.linear.solve import LinearSolver

from .assembly import Assembly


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
    fields = {
        'linear_solver="dense"; use linear_solver="auto"': solves * solver.workspace(shape),
        # The buffer, and the result that is made from it.
        "the saved solution; pass save_at with a few times, or coarsen the grid": 2 * saved,
        "the linear solver; coarsen the grid": solves * members[0].grid.workspace,
        **own,
    }
    size = len(members) * math.prod(shape) * real_dtype().itemsize
    refuse_oversize({use: count * size for use, count in fields.items()}, model)
