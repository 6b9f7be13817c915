"""Methods and grids for the calls `solve(problem, t_end)` in a model.

Planning needs concrete values, but a fit traces its model. So the model is first run as plain
Python, at the current estimates, and each such call is planned for the times at which the model
reads its solution. In the trace, the k-th call then takes the k-th plan. A plan's edges and
tolerance are arguments of the compiled program, so a new plan of the same size compiles nothing.
"""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxfrac._core.aliases import ArrayLeaf, PyTree
from jaxfrac._core.arguments import is_traced, known
from jaxfrac._core.internals import eagerly
from jaxfrac._fitting.search.compiled import Study, output_for
from jaxfrac._model.equation import state_model
from jaxfrac._model.problem import Problem
from jaxfrac._model.system import System
from jaxfrac._solve.context import Diagnostic, SolveContext, current_context, using
from jaxfrac._solve.entry import solve
from jaxfrac._solve.planning import find_plan
from jaxfrac._solve.planning.movable import MovablePlan
from jaxfrac._solve.solution import Solution, SystemSolution

_IN_VMAP = (
    "In a fit, each solve(problem, t_end) gets a plan of its own, so it cannot stand under vmap. "
    "Loop over the problems in Python."
)
_OTHER_CALLS = (
    "The model must call solve(problem, t_end) as often, and in the same order, whatever the "
    "values of its parameters."
)


class NeedsPlans(BaseException):
    """A traced model has met a solve without a grid. No `except Exception` may swallow this."""


class _Hidden(BaseException):
    """Such a solve stands inside the model's own jit or loop, which hides its values."""


class Plans(NamedTuple):
    vector: np.ndarray  # the parameters for which they were made
    each: tuple[MovablePlan, ...]  # in the order of the calls
    inlines: bool  # whether the model's own jits and loops must run as Python
    diagnostics: tuple[Diagnostic, ...]


@contextmanager
def supplying(plans: Plans | None, numbers: Sequence[PyTree]) -> Iterator[None]:
    """The context in which to trace the model. `numbers` stand for those of each plan."""
    remaining = list(zip(plans.each, numbers, strict=True)) if plans else []

    def planner(
        problem: Problem | System, t_end: ArrayLeaf, rtol: object, atol: object, **options: PyTree
    ) -> Solution | SystemSolution:
        if plans is None:
            raise NeedsPlans
        if not remaining:
            raise ValueError(_OTHER_CALLS)
        plan, own = remaining.pop(0)
        with _as_usual():
            return solve(problem, *plan.applied(own, state_model(problem), t_end), **options)

    with _planned_by(planner, inlines=plans is not None and plans.inlines):
        yield
    if remaining:
        raise ValueError(_OTHER_CALLS)


def make_plans(study: Study, vector: np.ndarray, earlier: Plans | None = None) -> Plans:
    """They keep the sizes of `earlier` where those suffice."""
    diagnostics: list[tuple[Diagnostic, ...]] = []
    inlines = earlier is not None and earlier.inlines
    with using(SolveContext(diagnostics=diagnostics)):
        try:
            calls = _calls(study, vector, inlines)
        except _Hidden:
            inlines, calls = True, _calls(study, vector, inlines=True)
        each = [call.final_plan() for call in calls]
    if earlier is not None:
        if len(each) != len(earlier.each):
            raise ValueError(_OTHER_CALLS)
        each = [new.sized_like(old) for new, old in zip(each, earlier.each, strict=True)]
    return Plans(vector, tuple(each), inlines, sum((call.diagnostics for call in calls), ()))


def _calls(study: Study, vector: np.ndarray, inlines: bool) -> list["_Call"]:
    """Run the model as plain Python, and note when each of its solutions is read."""
    calls: list[_Call] = []
    observed = np.concatenate([part.observations.t for part in study.experiments])

    def planner(problem: Problem | System, t_end: ArrayLeaf, **options: PyTree) -> "_Deferred":
        with _as_usual():
            if is_traced(jax.device_put(False)):  # Within a `jit`, even a constant is traced.
                raise ValueError(_IN_VMAP) if inlines else _Hidden
            calls.append(_Call(problem, t_end, options, observed))
        return _Deferred(calls[-1])

    with _planned_by(planner, inlines):
        output = study.model(study.tree.unflatten(jnp.asarray(vector)))
    for experiment in study.experiments:
        is_system = isinstance(output, _Deferred) and experiment.name is not None
        if isinstance(own := output if is_system else output_for(experiment, output), _Deferred):
            own._call.note(experiment.observations.t)
        elif callable(own):
            with _planned_by(planner, inlines):
                own(*experiment.sites.coordinates)
    return calls


class _Call:
    """One call of `solve(problem, t_end)` with concrete values. It is solved only if need be."""

    def __init__(
        self,
        problem: Problem | System,
        t_end: ArrayLeaf,
        options: Mapping[str, PyTree],
        observed: np.ndarray,
    ) -> None:
        self._problem, self._t_end, self._options = problem, t_end, dict(options)
        self._tolerances = self._options.pop("rtol"), self._options.pop("atol")
        self._model, self._observed = state_model(problem), observed
        self._read_at = np.zeros(0)
        self._planned_for: np.ndarray | None = None
        self._solution: Solution | SystemSolution | None = None
        self.diagnostics: tuple[Diagnostic, ...] = ()

    def note(self, times: ArrayLike) -> None:
        """Times that a transformation hides are taken to be those observed."""
        values = np.ravel(known(times) if is_traced(times) else np.asarray(times, dtype=float))
        self._read_at = np.union1d(
            self._read_at, self._observed if np.isnan(values).any() else values
        )

    def solution(self, is_current: bool = False) -> Solution | SystemSolution:
        if is_current or self._planned_for is None:
            self.final_plan()
        if self._solution is None:
            with _as_usual(), eagerly():
                choice = self._plan.applied(self._plan.numbers, self._model, self._t_end)
                self._solution = solve(self._problem, *choice, **self._options)
        return self._solution

    def final_plan(self) -> MovablePlan:
        """For the times that have been noted so far."""
        times = self._times()
        if self._planned_for is None or not np.array_equal(times, self._planned_for):
            found: list[tuple[Diagnostic, ...]] = []
            with _as_usual(), using(SolveContext(diagnostics=found)):
                try:
                    plan = find_plan(self._model, self._t_end, *self._tolerances, times)
                except TypeError as error:
                    raise ValueError(_IN_VMAP) if "vmap" in str(error) else error from None
            self._plan, self._planned_for = MovablePlan.of(plan, self._model), times
            self._solution, self.diagnostics = None, sum(found, ())
        return self._plan

    def _times(self) -> np.ndarray:
        if (save_at := self._options["save_at"]) is not None:
            return np.atleast_1d(known(jnp.asarray(save_at)))
        end = float(known(self._t_end))
        times = self._read_at if self._read_at.size else np.unique(self._observed)
        times = times[(times > 0) & (times <= end)]
        if not np.isin(times, self._observed).all():
            # The times may move with the parameters, as after a delay, so leave some room.
            times = np.append(times[0] / 10, times)
        return times if times.size else np.array([end])


@jax.tree_util.register_pytree_node_class
class _Deferred:
    """Stands for the solution of a `_Call`, or for one member of it, and notes when it is read."""

    def __init__(self, call: _Call, member: str | None = None) -> None:
        self._call, self._member = call, member

    def __call__(self, *point: ArrayLike) -> PyTree:
        return self._read("__call__", point)

    def flux(self, *point: ArrayLike) -> PyTree:
        return self._read("flux", point)

    def integral(self, t: ArrayLike) -> PyTree:
        return self._read("integral", (t,))

    def __getitem__(self, member: str) -> "_Deferred":
        return _Deferred(self._call, member)

    def __iter__(self) -> Iterator[str]:
        return iter(self._call._model.names or ())

    def __getattr__(self, name: str) -> PyTree:
        return getattr(self._solution(), name)

    def tree_flatten(self) -> tuple[list[PyTree], None]:
        self._call.note(np.nan)
        return [self._solution(is_current=True)], None

    @classmethod
    def tree_unflatten(cls, _: None, parts: Sequence[PyTree]) -> PyTree:
        return parts[0]

    def _solution(self, is_current: bool = False) -> PyTree:
        solution: PyTree = self._call.solution(is_current)
        return solution if self._member is None else solution[self._member]

    def _read(self, method: str, point: Sequence[ArrayLike]) -> PyTree:
        self._call.note(point[-1] if point else np.nan)
        with _as_usual():
            try:
                return getattr(self._solution(), method)(*point)
            except ValueError:  # These times may precede those of the first reading.
                return getattr(self._solution(is_current=True), method)(*point)


@contextmanager
def _planned_by(planner: Callable[..., PyTree] | None, inlines: bool) -> Iterator[None]:
    context = dataclasses.replace(current_context(), planner=planner)
    with using(context), jax.disable_jit() if inlines else nullcontext():
        yield


@contextmanager
def _as_usual() -> Iterator[None]:
    """For jaxfrac's own functions, which stay compiled where those of the model are not."""
    with _planned_by(None, inlines=False), jax.disable_jit(False):
        yield
