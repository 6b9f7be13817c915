"""Opening the pickles of versions 0 and 1, which name each class by its module.

Pickle imports that module, makes a blank instance of the class, and hands it the stored fields
through `__setstate__`. We give each former name a `__setstate__` that turns the blank into today's
object. A module that no longer exists is made up when a pickle asks for it, and no sooner.

These tables are complete, since later versions name no class.
"""

import functools
import sys
from collections.abc import Callable, Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Self, TypeAlias

import equinox as eqx

from .kinds import KINDS
from .state import Fields

Load: TypeAlias = Callable[[int, str, Fields], object]

# The classes of each module. A class's label is its name, or what follows its colon.
_VERSION_0 = {
    "_arguments": "Absent",
    "_boundary": "Dirichlet Neumann Robin Periodic",
    "_convergence": "Convergence",
    "_inverse.bounds": "Box",
    "_inverse.objective": "Outcome:tuple",
    "_inverse.observations": "Observations",
    "_inverse.parameters": "Layout:ParameterTree",
    "_inverse.result": "FitResult",
    "_inverse.uncertainty": "Uncertainty:tuple",
    "_problem": "Problem Memory",
    "_solution": "Solution",
    "_space.axis": "Axis:DifferenceAxis",
    "_space.grid": "Grid:TensorBasis",
    "_space.methods": "FiniteDifference Haar",
    "_space.walls": "Wall:GhostRule",
    "_time.mesh": "Graded Mesh:GradedMesh",
}
_VERSION_1 = {
    "_core.arguments": "Absent Name",
    "_fitting.data.observations": "Observations",
    "_fitting.report.result": "FitResult",
    "_fitting.report.uncertainty": "Uncertainty",
    "_fitting.search.bounds": "Box",
    "_fitting.search.parameters": "ParameterTree",
    "_model.boundary": "Dirichlet Neumann Robin Flux Periodic",
    "_model.fields": "Table Layers Interpolant Product Medium Drift Formula",
    "_model.media": "Piecewise Gridded Point Nonlinear",
    "_model.problem": "Problem Memory",
    "_model.system": "System",
    "_model.tracing.program": "Program",
    "_pickles": "_StoredNodalReader:NodalReaderWithoutFlux "
    "_StoredSplineReader:SplineReaderWithoutFlux",
    "_solve.convergence": "Convergence",
    "_solve.solution": "Solution SystemSolution",
    "_space.collocation.basis": "TensorBasis",
    "_space.collocation.ghosts": "GhostRule",
    "_space.collocation.reader": "NodalReader",
    "_space.differences.axis": "DifferenceAxis",
    "_space.differences.space": "FiniteDifference",
    "_space.haar.axis": "SplineAxis",
    "_space.haar.space": "Haar SplineReader",
    "_space.interface": "Snapshot",
    "_space.volumes.cells": "Cells CellValues",
    "_space.volumes.reader": "VolumeReader",
    "_space.volumes.space": "FiniteVolume",
    "_space.volumes.transport": "Transport",
    "_stepping.meshes.graded": "Graded GradedMesh",
    "_stepping.meshes.steps": "Steps NodeMesh",
    "_stepping.radau.adaptive": "Adaptive",
    "_stepping.radau.schedule": "Polynomials Span",
    "_stepping.saved": "SavedTimes",
}
_MODULES = {
    f"jaxfrac.{module}": (version, classes)
    for version, table in enumerate([_VERSION_0, _VERSION_1])
    for module, classes in table.items()
}


class _Items(tuple[object, ...]):
    """For a named tuple that only the upgrade of its owner reads."""

    def __new__(cls, *items: object) -> Self:
        return super().__new__(cls, items)


class _FormerModules(MetaPathFinder, Loader):
    """An import hook. It is asked last, so only for modules that have no file."""

    def __init__(self, load: Load) -> None:
        self._load = load

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        is_former = any(f"{former}.".startswith(f"{name}.") for former in _MODULES)
        return ModuleSpec(name, self, is_package=True) if is_former and path is not None else None

    def exec_module(self, module: ModuleType) -> None:
        """Give a module, real or made up, the classes that old pickles look for in it."""
        version, classes = _MODULES.get(module.__name__, (0, ""))
        for name, _, label in (entry.partition(":") for entry in classes.split()):
            if name not in vars(module):
                setattr(module, name, _stand_in(label or name))
            kind = getattr(module, name)
            if not issubclass(kind, tuple | float | str):
                settings = self._load, kind, version, label or name
                kind.__setstate__ = functools.partialmethod(_convert, *settings)


def _stand_in(label: str) -> type:
    if label == "tuple":
        return _Items
    kind = KINDS[label]
    if issubclass(kind, tuple | float | str) or label == "Periodic":
        return kind  # These are stored without a dict of fields, so no `__setstate__` would run.
    # An object can change its class only for one with the same layout in memory.
    return type(label, (eqx.Module if issubclass(kind, eqx.Module) else object,), {})


def _convert(blank: object, load: Load, kind: type, version: int, label: str, old: Fields) -> None:
    if type(blank) is kind:  # A user's subclass inherits this method, but keeps its own class.
        loaded = load(version, label, old)
        object.__setattr__(blank, "__class__", type(loaded))
        old = vars(loaded)
    vars(blank).update(old)


def install(load: Load) -> None:
    hook = _FormerModules(load)
    sys.meta_path.append(hook)
    for name in _MODULES.keys() & sys.modules.keys():
        hook.exec_module(sys.modules[name])
