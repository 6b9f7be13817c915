"""One solve, from its checked arguments to its solutions."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from jaxfrac._core.aliases import ArrayLeaf, PyTree
from jaxfrac._core.arguments import is_traced, known
from jaxfrac._core.compilation import FrugalJit
from jaxfrac._core.internals import eagerly
from jaxfrac._core.internals.padding import watch_padding
from jaxfrac._core.numerics import real
from jaxfrac._core.pytrees import Record
from jaxfrac._core.sharding import REPLICATED, layout_in_time, with_compiler_layout
from jaxfrac._core.status import Status, failure
from jaxfrac._model.equation import Model
from jaxfrac._model.fields import Table, nodes_of_kind
from jaxfrac._space.interface import Space
from jaxfrac._stepping.interface import Run, Stepper

from .context import Diagnostic, report
from .solution import Solution

_CURE = "Pass save_at with the times that you want, or read them as solution(x, t)."
_PADDED = (
    "This sum or mean runs over the rows of a solution from Adaptive, whose number is not known "
    "under jit or vmap. The last row is repeated to fill a fixed shape, and will count many times. "
)
_OTHER_STEPS = (
    "This sum or mean runs over the rows of a solution from Adaptive, which took other steps to "
    "resolve the derivative. So its value is not that of a plain call. "
)


class Request(Record):
    model: Model
    stepper: Stepper
    space: Space
    save_at: ArrayLeaf | None

    def attempt(self) -> tuple[Solution, ...]:
        """A solution for each member, which may have failed."""
        # JAX remembers a NumPy array's type by its identity, even after a change of precision.
        return _compiled(
            jax.tree.map(lambda leaf: leaf.view() if type(leaf) is np.ndarray else leaf, self)
        )

    def run(self) -> tuple[Solution, ...]:
        """A solution for each member. A failure raises, unless it is traced."""
        solutions = self.attempt()
        if np.isnan(known(solutions[0].steps)):
            for solution in solutions:
                self._on_sum_over_steps(solution, functools.partial(_warn, _PADDED))
        if is_traced(solutions[0].status) or not (status := int(solutions[0].status)):
            return solutions
        # Only a run that stores its steps is short of room for them, and gains by having more.
        stores_steps = self.save_at is None or any(member.kernels for member in self.model.members)
        may_retry = stores_steps or status != Status.MAX_STEPS
        if may_retry and (stepper := self.stepper.after_failure(status)):
            return dataclasses.replace(self, stepper=stepper).run()
        raise failure(status, float(solutions[0]._failure_time))

    def refined(self, in_time: int, in_space: int) -> "Request":
        """With about these times the resolution. Arrays on the grid are carried over."""

        def resampled(node: PyTree) -> PyTree:
            if not isinstance(node, Table) or not node.reads(0):
                return node
            return Table(self.space._resample(real(node.values), in_space), node.name)

        model = jax.tree.map(resampled, self.model, is_leaf=lambda node: isinstance(node, Table))
        return Request(
            model, self.stepper.refined(in_time), self.space._refined(in_space), self.save_at
        )

    def trimmed(self, solution: Solution) -> Solution:
        """Without the rows that only pad it to a fixed shape, unless their number is traced."""
        count = known(solution.steps) + 1
        if self.save_at is not None or not count < len(solution.t):
            return solution

        def trim(rows: Array) -> Array:
            if is_traced(rows):
                return rows[: int(count)]
            # Through NumPy, since JAX would compile a slice for each new count.
            return jax.device_put(np.asarray(rows)[: int(count)])

        rows = {name: getattr(solution, name) for name in ("t", "u", "_walls", "error")}
        solution = dataclasses.replace(solution, **jax.tree.map(trim, rows))
        if is_traced(solution.u):
            compare = functools.partial(
                _compare_steps, _without_derivatives(self), known(solution.t)
            )
            self._on_sum_over_steps(solution, compare)
        return solution

    def _on_sum_over_steps(self, solution: Solution, notify: Callable[[], None]) -> None:
        if self.save_at is None and self.stepper.timeline(1.0).is_padded:
            watch_padding(solution.t, solution.u, solution.steps, notify)


def _without_derivatives(request: Request) -> Request:
    return jax.tree.map(lambda leaf: known(leaf) if is_traced(leaf) else leaf, request)


def _compare_steps(plain: Request, times: np.ndarray) -> None:
    with eagerly():
        own = np.asarray(plain.trimmed(plain.run()[0]).t)
    if own.shape != times.shape or not np.allclose(own, times, rtol=1e-5, atol=0):
        _warn(_OTHER_STEPS)


def _warn(cause: str) -> None:
    report([Diagnostic("sum over steps", cause + _CURE)], stacklevel=1)


@FrugalJit
def _compiled(request: Request) -> tuple[Solution, ...]:
    tables = [table.values for table in nodes_of_kind(request.model, Table)]
    layout: dict[str, PyTree] = dict.fromkeys(Run._fields, REPLICATED)
    layout["u"] = layout_in_time(tables, request.model.rank)
    run = with_compiler_layout(_march, request, results=Run(**layout))
    solutions = []
    for u, walls, reader, trajectory in zip(
        run.u, run.walls, run.readers, run.trajectories, strict=True
    ):
        x, *others = reader.grid_points()
        y, z = [*others, None, None][:2]
        status, when = run.verdict.status, run.verdict.time
        fields = run.times, x, y, u, status, when, walls, reader, trajectory, z, run.steps
        solutions.append(Solution(*fields, _has_save_at=request.save_at is not None))
    return tuple(solutions)


def _march(request: Request) -> Run:
    save_at = None if request.save_at is None else real(request.save_at)
    return request.stepper.march(request.model, request.space, save_at)
