"""One solve, from its checked arguments to its solutions."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxfrac._core.arguments import is_traced
from jaxfrac._core.compilation import FrugalJit
from jaxfrac._core.numerics import real
from jaxfrac._core.pytrees import Record
from jaxfrac._core.sharding import REPLICATED, layout_in_time, with_compiler_layout
from jaxfrac._core.status import failure
from jaxfrac._model.equation import Model
from jaxfrac._model.fields import Table, nodes_of_kind
from jaxfrac._space.interface import Space
from jaxfrac._stepping.interface import Run, Stepper

from .solution import Solution


class Request(Record):
    model: Model
    stepper: Stepper
    space: Space
    save_at: Any

    def run(self) -> tuple[Solution, ...]:
        """A solution for each member. A failure raises, unless it is traced."""
        # JAX remembers a NumPy array's type by its identity, even after a change of precision.
        solutions = _compiled(
            jax.tree.map(lambda leaf: leaf.view() if type(leaf) is np.ndarray else leaf, self)
        )
        if is_traced(solutions[0].status) or not (status := int(solutions[0].status)):
            return solutions
        if stepper := self.stepper.after_failure(status):
            return dataclasses.replace(self, stepper=stepper).run()
        raise failure(status, float(solutions[0]._failure_time))

    def refined(self, in_time: int, in_space: int) -> "Request":
        """With about these times the resolution. Arrays on the grid are carried over."""

        def resampled(node: Any) -> Any:
            if not isinstance(node, Table) or not node.reads(0):
                return node
            return Table(self.space._resample(real(node.values), in_space), node.name)

        model = jax.tree.map(resampled, self.model, is_leaf=lambda node: isinstance(node, Table))
        return Request(
            model, self.stepper.refined(in_time), self.space._refined(in_space), self.save_at
        )

    def trimmed(self, solution: Solution) -> Solution:
        """A concrete solution, without the rows that only pad it to a fixed shape."""
        count = int(solution.steps) + 1
        if self.save_at is not None or count == len(solution.t):
            return solution
        # Through NumPy, since JAX would compile a slice for each new count.
        names = ("t", "u", "_walls", "error")
        rows = {name: getattr(solution, name) for name in names}
        return dataclasses.replace(
            solution, **jax.tree.map(lambda leaf: jax.device_put(np.asarray(leaf)[:count]), rows)
        )


@FrugalJit
def _compiled(request: Request) -> tuple[Solution, ...]:
    tables = [table.values for table in nodes_of_kind(request.model, Table)]
    layout: dict[str, Any] = dict.fromkeys(Run._fields, REPLICATED)
    layout["u"] = layout_in_time(tables, request.model.rank)
    run = with_compiler_layout(_march, request, results=Run(**layout))
    solutions = []
    for u, walls, reader, trajectory in zip(
        run.u, run.walls, run.readers, run.trajectories, strict=True
    ):
        points: list[Any] = [*reader.grid_points(), None, None]
        x, y, z = points[:3]
        status, when = run.verdict.status, run.verdict.time
        solutions.append(
            Solution(run.times, x, y, u, status, when, walls, reader, trajectory, z, run.steps)
        )
    return tuple(solutions)


def _march(request: Request) -> Run:
    return request.stepper.march(request.model, request.space, request.save_at)
