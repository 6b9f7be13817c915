"""What `solve` does when the context asks it to refine, to move a wall, or to log its request."""

import dataclasses
import threading
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.ad_checkpoint import checkpoint_name
from jax.typing import ArrayLike

from jaxfrac._core.arguments import known
from jaxfrac._model.fields import Table, nodes_of_kind

from .advice import warn_of_risks
from .context import current_context, using
from .estimate import with_errors
from .request import Request
from .solution import Solution, Values

# Marks, in a trace, the arrays that stay on the model's own grid when its solves are refined.
GRID_VALUES = "jaxfrac_grid_values"
_FURTHER = 10  # The widest cell beyond a wall that is moved, in lengths of the domain.


class SolveLog:
    """The solves of a function that was traced with this log in the context."""

    def __init__(self) -> None:
        self.rank: int | None = None  # The most axes of any solve, or None if there is no solve.
        self._requests: list[Request] = []
        self._lock = threading.Lock()

    def add(self, request: Request) -> None:
        """Have the traced function hand over this request, with its values, whenever it runs."""
        self.rank = max(self.rank or 0, request.model.rank)
        arrays, rest = eqx.partition(request, eqx.is_array)

        def receive(values: Request) -> None:
            self._requests.append(eqx.combine(jax.tree.map(np.array, values), rest))

        # Under the user's jit, vmap or scan, only a callback gets to see the values.
        jax.debug.callback(receive, arrays)

    def requests_of(self, run: Callable[[], None]) -> list[Request]:
        """The concrete request of each solve that `run`, a call of the traced function, reaches."""
        with self._lock:
            self._requests = []
            run()
            jax.effects_barrier()
            requests, self._requests = self._requests, []
        return requests


class RefinedSolution(Solution):
    """A solution on the grid that the model chose, with the values of a finer one.

    The grid is kept so that an index into `u` keeps its meaning.
    """

    _coarse: Solution = eqx.field(kw_only=True)
    _fine: Solution = eqx.field(kw_only=True)

    @classmethod
    def of(cls, coarse: Solution, fine: Solution) -> "RefinedSolution":
        u = coarse.u if fine is coarse else fine(*coarse._grid)
        fields = {field.name: getattr(coarse, field.name) for field in dataclasses.fields(coarse)}
        fields["u"], fields["error"] = checkpoint_name((u, coarse.error), GRID_VALUES)
        fields["status"], fields["_failure_time"] = fine.status, fine._failure_time
        return cls(**fields, _coarse=coarse, _fine=fine)

    def _read(
        self,
        read: Callable[..., tuple[Values, Array]],
        usage: str,
        names: Sequence[str],
        point: Sequence[ArrayLike],
    ) -> Values:
        with _unrefined():
            return self._fine._read(read, usage, names, point)

    def haar_coefficients(self) -> Array:
        return checkpoint_name(self._coarse.haar_coefficients(), GRID_VALUES)


def _unrefined() -> AbstractContextManager[None]:
    """The context for our own compiled functions, so that they share their traces with any use."""
    return using(
        dataclasses.replace(current_context(), refinement=1, moves_far_wall=False, log=None)
    )


def is_refining() -> bool:
    context = current_context()
    return context.refinement > 1 or context.moves_far_wall or context.log is not None


def has_far_wall(request: Request) -> bool:
    """Whether the solve has one axis, with an upper wall that can be moved."""
    equation = request.model.members[0]
    is_on_grid = any(table.values.ndim for table in nodes_of_kind(request.model, Table))
    is_open = bool(np.isinf(known(equation.domain[0][1])))
    return equation.rank == 1 and bool(equation.sides[0]) and not (is_on_grid or is_open)


def _with_wall_moved(request: Request) -> Request:
    """Equal cells go on for as far again. Given edges go on, ever wider, for many times as far."""

    def extended(edges: Array) -> Array:
        count = max(len(edges) // 2, 8)
        last, length = edges[-1] - edges[-2], edges[-1] - edges[0]
        widths = last * (_FURTHER * length / last) ** (jnp.arange(1.0, count + 1) / count)
        return jnp.concatenate([edges, edges[-1] + jnp.cumsum(widths)])

    low, high = request.model.members[0].domain[0]
    if jax.tree.leaves(request.space):
        space = jax.tree.map(extended, request.space)
        far = jax.tree.leaves(space)[0][-1]
    else:
        space, far = request.space._refined(2), jnp.asarray(2 * high - low)
    members = tuple(dataclasses.replace(e, domain=((low, far),)) for e in request.model.members)
    model = dataclasses.replace(request.model, members=members)
    return dataclasses.replace(request, model=model, space=space)


def run_refined(request: Request, estimate_error: bool) -> tuple[Solution, ...]:
    context = current_context()
    factor = context.refinement
    with _unrefined():
        finer = request.refined(factor, factor) if factor > 1 else request
        if context.moves_far_wall and has_far_wall(finer):
            finer = _with_wall_moved(finer)
        # The compiler drops this solve unless the model needs its values.
        coarse = request.run()
        if estimate_error:
            coarse = with_errors(request, coarse)
        if context.log is not None:
            context.log.add(finer)
            return tuple(map(RefinedSolution.of, coarse, coarse))
        warn_of_risks(finer)
        return tuple(map(RefinedSolution.of, coarse, finer.run()))
