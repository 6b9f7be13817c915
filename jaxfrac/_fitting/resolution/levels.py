"""The user's model at a multiple of its own resolution, and the warnings of its solves.

A solve can give a warning at three moments: while the model is traced, when the parameters have no
values yet; while its derivative is compiled; and when it is shown the estimates. All are collected
through the solver's context, and none is issued until the fit has settled on one level.
"""

import dataclasses
import weakref
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from typing import NamedTuple

import jax
import numpy as np

from jaxfrac._core.internals.dependence import depends_on_name
from jaxfrac._fitting.data.observations import Observations
from jaxfrac._fitting.search.compiled import (
    CompiledModel,
    Model,
    Penalty,
    Sites,
    compile_model,
    predictor,
)
from jaxfrac._fitting.search.parameters import ParameterTree
from jaxfrac._solve.advice import warn_of_risks
from jaxfrac._solve.context import Diagnostic, SolveContext, using
from jaxfrac._solve.refinement import GRID_VALUES, SolveLog


class ModelSolves(NamedTuple):
    """What a trace of the model shows about the solves in it."""

    log: SolveLog
    reads_grid: bool  # Whether the predictions depend on raw grid values, such as `.u`.
    # Runs only as much of the model as leads to the solves' arguments. None if there is no solve.
    run: Callable[[np.ndarray, Sites], None] | None


@dataclasses.dataclass
class _Cache:
    """What a later fit would not learn again, since it reuses the compiled model."""

    solves: ModelSolves | None = None
    of_derivatives: list[tuple[Diagnostic, ...]] = dataclasses.field(default_factory=list)


_CACHES: weakref.WeakKeyDictionary[CompiledModel, _Cache] = weakref.WeakKeyDictionary()


class Level:
    """The model with `factor` times the resolution that its author chose."""

    def __init__(
        self,
        model: Model,
        penalty: Penalty | None,
        tree: ParameterTree,
        observations: Observations,
        factor: int = 1,
    ) -> None:
        self._arguments, self.factor = (model, penalty, tree, observations), factor
        self._sites = Sites.of(observations)
        self._of_trace: list[tuple[Diagnostic, ...]] = []
        with using(SolveContext(factor, diagnostics=self._of_trace)):
            self.compiled = compile_model(model, penalty, tree, observations)
        self._cache = _CACHES.setdefault(self.compiled, _Cache())

    def finer(self, factor: int) -> "Level":
        return Level(*self._arguments, self.factor * factor)

    def collecting_warnings(self) -> AbstractContextManager[None]:
        """The context in which to differentiate the model, whose derivative rules may warn."""
        return using(SolveContext(diagnostics=self._cache.of_derivatives))

    def solves(self, vector: np.ndarray) -> ModelSolves:
        """Only the shape and the dtype of `vector` matter."""
        if self._cache.solves is None:
            model, _, tree, observations = self._arguments
            log, predict, run = SolveLog(), jax.jit(predictor(model, tree, observations)), None

            def without_result(vector: jax.Array, sites: Sites) -> None:
                predict(vector, sites)

            with using(SolveContext(self.factor, log, diagnostics=[])):
                reads_grid = depends_on_name(GRID_VALUES, predict, vector, self._sites)
                if log.rank is not None:
                    run = jax.jit(without_result).lower(vector, self._sites).compile()
            self._cache.solves = ModelSolves(log, reads_grid, run)
        return self._cache.solves

    def warnings(self, vector: np.ndarray | None) -> list[Warning]:
        """Those of the solves at the parameters `vector`, or for None those that need no values."""
        found: list[tuple[Diagnostic, ...]] = []
        if vector is not None and (run := self.solves(vector).run):
            requests = self.solves(vector).log.requests_of(lambda: run(vector, self._sites))
            with using(SolveContext(diagnostics=found)):
                for request in requests:
                    warn_of_risks(request)
        return _one_of_each_kind([*found, *self._of_trace, *self._cache.of_derivatives])


def _one_of_each_kind(solves: Iterable[tuple[Diagnostic, ...]]) -> list[Warning]:
    """Each kind of warning in the words of the first solve to give it."""
    kept: list[Diagnostic] = []
    for diagnostics in solves:
        seen = {diagnostic.kind for diagnostic in kept}
        kept += [diagnostic for diagnostic in diagnostics if diagnostic.kind not in seen]
    return [UserWarning(text) for text in dict.fromkeys(diagnostic.message for diagnostic in kept)]
