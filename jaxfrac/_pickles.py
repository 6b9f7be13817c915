"""Opening pickles made by earlier releases.

A pickle names each class by its private module, and holds its private fields. So a class that
moves keeps its former name here, and one whose fields change gets a conversion from the old ones.
"""

import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any, NoReturn

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ._core.arguments import Absent, Name
from ._fitting.data.observations import Observations
from ._fitting.noise.misfit import Misfit
from ._fitting.report import cautions, summary
from ._fitting.report.result import FitResult
from ._fitting.report.uncertainty import Uncertainty
from ._fitting.search.bounds import Box
from ._fitting.search.objective import Estimate, Objective
from ._fitting.search.parameters import ParameterTree
from ._model.boundary import Dirichlet, Neumann, Periodic, Robin
from ._model.problem import Memory, Problem
from ._solve.convergence import Convergence
from ._solve.solution import Solution
from ._space.collocation.basis import TensorBasis
from ._space.collocation.ghosts import GhostRule
from ._space.collocation.reader import NodalReader
from ._space.differences.axis import DifferenceAxis
from ._space.differences.space import FiniteDifference
from ._space.haar.axis import SplineAxis
from ._space.haar.space import Haar, SplineReader
from ._stepping.meshes.graded import Graded, GradedMesh
from ._stepping.saved import SavedTimes

Fields = dict[str, Any]


def _converted(convert: Callable[[Fields], tuple[type, Fields]], base: Any = eqx.Module) -> type:
    """A class whose instances, on receiving the old fields, become instances of today's class."""

    class Former(base):  # A class can be swapped only for one of the same layout.
        def __setstate__(self, old: Fields) -> None:
            kind, fields = convert(dict(old))
            self.__dict__.update(fields)
            object.__setattr__(self, "__class__", kind)

    return Former


def _problem(old: Fields) -> tuple[type, Fields]:
    return Problem, old | {"conservative": False, "geometry": "cartesian", "initial_rate": None}


def _memory(old: Fields) -> tuple[type, Fields]:
    return Memory, old | {"acts_on": Name(old["acts_on"])}


def _axis(old: Fields) -> tuple[type, Fields]:
    return SplineAxis if old.pop("spline") else DifferenceAxis, old | {"radial_power": 0}


def _mesh(old: Fields) -> tuple[type, Fields]:
    return GradedMesh, old | {"damped": False}


class _StoredNodalReader(NodalReader):
    def flux(self, *_: Any, **__: Any) -> NoReturn:
        raise ValueError("this Solution was stored without its diffusion; solve again for a flux")


class _StoredSplineReader(_StoredNodalReader, SplineReader):
    pass


def _solution(old: Fields) -> tuple[type, Fields]:
    basis, mesh, walls = old.pop("_grid"), old.pop("_mesh"), old.pop("_data")
    reader = _StoredSplineReader if basis.values_use_walls else _StoredNodalReader
    unknown = (jnp.full_like(old["_failure_time"], jnp.nan),)
    return Solution, old | {
        "_walls": walls if basis.values_use_walls else None,
        "_reader": reader(basis, unknown, unknown),
        "_trajectory": SavedTimes(old["t"]) if mesh is None else mesh,
        "z": None,
        "steps": None if mesh is None else jnp.full_like(old["status"], sum(mesh.counts)),
        "error": None,
    }


def _observations(old: Fields) -> tuple[type, Fields]:
    given = {name: old[name] for name in ("t", "x", "y") if old[name] is not None}
    return Observations, old | {"z": None, "_given": given}


class _Record:
    """A named tuple that only the conversion of its owner reads."""

    items: tuple[Any, ...]

    def __new__(cls, *items: Any) -> "_Record":
        record = super().__new__(cls)
        record.items = items
        return record


def _fit_result(old: Fields) -> tuple[type, Fields]:
    (vector, *outcome), tree = old.pop("_outcome").items, old.pop("_layout")
    observations, penalised = old["_observations"], old.pop("_penalised")
    covariance, on_bound, lost, fitted, freedom, quantile = old.pop("_known_or_pending").items
    # Only a profile uses the variance, and a stored result has no model to profile.
    masks = on_bound, lost, np.zeros_like(lost)
    uncertainty = Uncertainty(covariance, *masks, fitted, freedom, np.nan, quantile)
    misfit = Misfit.of(observations, logarithmic=False)
    no_model: Any = None
    objective = Objective(
        no_model, observations, misfit, penalised, tree, old["_box"], vector, vector.dtype
    )
    estimate = Estimate(objective, vector, *outcome)
    return FitResult, old | {
        "cautions": (
            *cautions.on_estimates(estimate, uncertainty),
            *cautions.on_noise_level(estimate, uncertainty),
            *cautions.on_method(estimate),
        ),
        "_vector": vector,
        "_tree": tree,
        "_logarithmic": False,
        "_deviance": misfit.deviance(old["sse"], objective.sigma_known),
        "_noise_parameters": 0,
        "_review": None,
        "_verdict": "",
        "_noise": summary.noise(estimate, freedom),
        "_uncertainty": uncertainty,
        "_solver_error": np.full_like(vector, np.nan),
    }


_FORMER_NAMES: dict[str, dict[str, type]] = {
    "_arguments": {"Absent": Absent},
    "_boundary": {kind.__name__: kind for kind in (Dirichlet, Neumann, Robin, Periodic)},
    "_convergence": {"Convergence": Convergence},
    "_inverse": {},
    "_inverse.bounds": {"Box": Box},
    "_inverse.objective": {"Outcome": _Record},
    "_inverse.observations": {"Observations": _converted(_observations, object)},
    "_inverse.parameters": {"Layout": ParameterTree},
    "_inverse.result": {"FitResult": _converted(_fit_result, object)},
    "_inverse.uncertainty": {"Uncertainty": _Record},
    "_problem": {"Problem": _converted(_problem), "Memory": _converted(_memory)},
    "_solution": {"Solution": _converted(_solution)},
    "_space.axis": {"Axis": _converted(_axis)},
    "_space.grid": {"Grid": TensorBasis},
    "_space.methods": {"FiniteDifference": FiniteDifference, "Haar": Haar},
    "_space.walls": {"Wall": GhostRule},
    "_time": {},
    "_time.mesh": {"Graded": Graded, "Mesh": _converted(_mesh)},
}


def register_former_names() -> None:
    for name, classes in _FORMER_NAMES.items():
        module = sys.modules[f"jaxfrac.{name}"] = ModuleType(f"jaxfrac.{name}")
        vars(module).update(classes)
