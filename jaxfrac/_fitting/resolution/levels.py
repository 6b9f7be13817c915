"""The user's model at several resolutions, and what its solves have to say."""

import re
import warnings
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from jaxfrac._fitting.data.observations import Observations
from jaxfrac._fitting.search.compiled import CompiledModel, Sites, compile_model
from jaxfrac._fitting.search.parameters import ParameterTree
from jaxfrac._solve.refinement import RefinedSolution, SolveLog, refining

# For each compiled model, a program that runs no more of it than leads to its solves' arguments.
_WATCHED: weakref.WeakKeyDictionary[CompiledModel, tuple[SolveLog, Any]] = (
    weakref.WeakKeyDictionary()
)
# And the warnings of its derivative rules, which run only while it is compiled.
_OF_DERIVATIVES: weakref.WeakKeyDictionary[CompiledModel, list[Warning]] = (
    weakref.WeakKeyDictionary()
)


class Level:
    """The model with `factor` times the resolution that its author chose."""

    def __init__(
        self,
        model: Callable,
        penalty: Callable | None,
        tree: ParameterTree,
        observations: Observations,
        factor: int = 1,
    ) -> None:
        self._arguments, self.factor = (model, penalty, tree, observations), factor
        self._sites = Sites.of(observations)
        # Held back, since this level may not be the one that the fit ends on.
        with _collected() as self._while_tracing, refining(factor):
            self.compiled = compile_model(model, penalty, tree, observations)

    def finer(self, factor: int) -> "Level":
        return Level(*self._arguments, self.factor * factor)

    @contextmanager
    def differentiated(self) -> Iterator[None]:
        with _collected((UserWarning,)) as found:
            try:
                yield
            finally:
                _OF_DERIVATIVES.setdefault(self.compiled, []).extend(found)

    @property
    def warnings_of_traces(self) -> list[Warning]:
        return _distinct([*self._while_tracing, *_OF_DERIVATIVES.get(self.compiled, ())])

    def witness(self, vector: np.ndarray) -> SolveLog:
        return self._watched(vector)[0]

    def warnings_at(self, vector: np.ndarray) -> list[Warning]:
        """One of each kind, however many solves give it."""
        witness, program = self._watched(vector)
        with _collected() as found:
            if witness.rank:
                witness.advise(lambda: program(vector, self._sites))
        return _distinct([*found, *self.warnings_of_traces])

    def _watched(self, vector: np.ndarray) -> tuple[SolveLog, Any]:
        if self.compiled not in _WATCHED:
            (model, _, tree, _), witness = self._arguments, SolveLog()

            def run(vector: jax.Array, sites: Sites) -> None:
                # A function that the model returns may solve, or read the grid, when it is called.
                output = model(tree.unflatten(vector))
                if callable(output) and not isinstance(output, RefinedSolution):
                    output(*sites.coordinates)

            with _collected(), refining(self.factor, witness):
                traced = jax.jit(run).trace(vector, self._sites)
            _WATCHED[self.compiled] = witness, traced.lower().compile() if witness.rank else None
        return _WATCHED[self.compiled]


def _distinct(found: list[Warning]) -> list[Warning]:
    """Warnings that differ only in their numbers are of one kind."""
    kinds: dict[str, Warning] = {}
    for warning in found:
        kinds.setdefault(re.sub(r"[-+]?\d[\d.e+-]*", "", str(warning)), warning)
    return list(kinds.values())


@contextmanager
def _collected(
    categories: tuple[type[Warning], ...] = (UserWarning, RuntimeWarning),
) -> Iterator[list[Warning]]:
    """Gather the kinds of warning that the solver gives. Others take their usual course."""
    found: list[Warning] = []
    with warnings.catch_warnings():
        show = warnings.showwarning

        def gather(message: Any, category: type[Warning], *place: Any) -> None:
            if issubclass(category, categories):
                found.append(message)
            else:
                show(message, category, *place)

        for category in categories:
            warnings.simplefilter("always", category)
        warnings.showwarning = gather  # type: ignore[assignment]
        yield found
