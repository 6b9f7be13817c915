"""The user's model at a multiple of its own resolution, and the warnings of its solves.

A solve can give a warning at three moments: while the model is traced, when the parameters have no
values yet; while its derivative is compiled; and when it is shown the estimates. All are collected
through the solver's context, and none is issued until the fit has settled on one level.
"""

import copy
import dataclasses
import functools
import weakref
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from typing import NamedTuple

import jax
import numpy as np

from jaxfrac._core.internals.dependence import depends_on_name
from jaxfrac._fitting.search.compiled import CompiledModel, Inputs, Study, compile_model
from jaxfrac._solve.advice import warn_of_risks, warn_of_unresolved
from jaxfrac._solve.context import Diagnostic, SolveContext, using
from jaxfrac._solve.planning.movable import MovablePlan
from jaxfrac._solve.refinement import GRID_VALUES, SolveLog
from jaxfrac._solve.request import Request
from jaxfrac._solve.solution import Solution

from .plans import NeedsPlans, Plans, make_plans, supplying

# Plans are made anew during a search when a parameter has changed by the first of these shares of
# its size, and at its ends when one has changed by the second.
FAR, NEAR = 0.7, 0.02


class ModelSolves(NamedTuple):
    """What a trace of the model shows about the solves in it."""

    log: SolveLog
    reads_grid: bool  # Whether the predictions depend on raw grid values, such as `.u`.
    # Runs only as much of the model as leads to the solves' arguments. None if there is no solve.
    run: Callable[[np.ndarray, Inputs], None] | None


class Solved(NamedTuple):
    """One of the model's solves, at the estimates."""

    request: Request
    solutions: tuple[Solution, ...]  # Empty if they were not asked for.


@dataclasses.dataclass
class _Cache:
    """What a later fit would not learn again, since it reuses the compiled model."""

    solves: ModelSolves | None = None
    of_derivatives: list[tuple[Diagnostic, ...]] = dataclasses.field(default_factory=list)


_CACHES: weakref.WeakKeyDictionary[CompiledModel, _Cache] = weakref.WeakKeyDictionary()


class Level:
    """The model with `factor` times the resolution that its author, or the planner, chose."""

    def __init__(
        self,
        study: Study,
        factor: int = 1,
        plans: Plans | None = None,
        moves_far_wall: bool = False,
    ) -> None:
        self.study, self.factor, self.plans = study, factor, plans
        self._sites = tuple(part.sites for part in study.experiments)
        self._of_trace: list[tuple[Diagnostic, ...]] = []
        with using(SolveContext(factor, moves_far_wall, diagnostics=self._of_trace)):
            self.compiled = compile_model(self._predict, study, self.inputs)
        self._cache = _CACHES.setdefault(self.compiled, _Cache())

    @classmethod
    def at_start(cls, study: Study, vector: np.ndarray) -> "Level":
        try:
            return cls(study)
        except NeedsPlans:
            pass
        try:
            plans = make_plans(study, vector)
        except Exception as error:
            error.add_note("This happened at the start of the fit. Check start and the model.")
            raise
        return cls(study, plans=plans)

    @property
    def inputs(self) -> Inputs:
        numbers = tuple(plan.numbers for plan in self.plans.each) if self.plans else ()
        return Inputs(self._sites, numbers)

    def _predict(self, vector: jax.Array, inputs: Inputs) -> jax.Array:
        with supplying(self.plans, inputs.plans):
            return self.study.predict(vector, inputs.sites)

    def finer(self, factor: int) -> "Level":
        return Level(self.study, self.factor * factor, self.plans)

    def planned_for(self, vector: np.ndarray, share: float) -> "Level":
        """With new plans, if a parameter has moved by this share of its size since the last."""
        if (old := self.plans) is None:
            return self
        if np.all(abs(vector - old.vector) <= share * np.maximum(abs(vector), abs(old.vector))):
            return self
        try:
            plans = make_plans(self.study, vector, old)
        except (ValueError, RuntimeError, MemoryError) as error:
            # The old plans may yet lead to a better place. If the fit ends here, it warns.
            cause = str(error).partition("\n")[0]
            message = f"No grid could be chosen at the estimates, so an earlier one served. {cause}"
            plans = old._replace(vector=vector, diagnostics=(Diagnostic("no plan", message),))
        if not all(map(MovablePlan.shares_program_with, plans.each, old.each)):
            return Level(self.study, self.factor, plans)
        level = copy.copy(self)
        level.plans = plans
        return level

    def collecting_warnings(self) -> AbstractContextManager[None]:
        """The context in which to differentiate the model, whose derivative rules may warn."""
        return using(SolveContext(diagnostics=self._cache.of_derivatives))

    def solves(self, vector: np.ndarray) -> ModelSolves:
        """Only the shape and the dtype of `vector` matter."""
        if self._cache.solves is None:
            log, predict, run = SolveLog(), jax.jit(functools.partial(self._predict)), None

            def without_result(vector: jax.Array, inputs: Inputs) -> None:
                predict(vector, inputs)

            with using(SolveContext(self.factor, log=log, diagnostics=[])):
                reads_grid = depends_on_name(GRID_VALUES, predict, vector, self.inputs)
                if log.rank is not None:
                    run = jax.jit(without_result).lower(vector, self.inputs).compile()
            self._cache.solves = ModelSolves(log, reads_grid, run)
        return self._cache.solves

    def solved(self, vector: np.ndarray, with_solutions: bool) -> list[Solved]:
        solves = self.solves(vector)
        if (run := solves.run) is None:
            return []
        requests = solves.log.requests_of(lambda: run(vector, self.inputs))
        return [Solved(r, r.attempt() if with_solutions else ()) for r in requests]

    def warnings(self, solved: Iterable[Solved]) -> list[Warning]:
        """Those of these solves, and those that need no values."""
        found = [self.plans.diagnostics] if self.plans else []
        with using(SolveContext(diagnostics=found)):
            for request, solutions in solved:
                warn_of_risks(request)
                if solutions:
                    warn_of_unresolved(request, solutions)
        return _one_of_each_kind([*found, *self._of_trace, *self._cache.of_derivatives])


def _one_of_each_kind(solves: Iterable[tuple[Diagnostic, ...]]) -> list[Warning]:
    """Each kind of warning in the words of the first solve to give it."""
    kept: list[Diagnostic] = []
    for diagnostics in solves:
        seen = {diagnostic.kind for diagnostic in kept}
        kept += [diagnostic for diagnostic in diagnostics if diagnostic.kind not in seen]
    return [UserWarning(text) for text in dict.fromkeys(diagnostic.message for diagnostic in kept)]
