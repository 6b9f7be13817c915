"""Converting the stored fields of each version into those of the next.

To change the fields of a class in `kinds.py`, raise `VERSION` and add a function under it, from the
old fields to the label and the new fields. A new field with a default needs neither. Parts are
loaded before their owner, so a function finds today's objects among the old fields.
"""

from collections.abc import Callable
from typing import Any, NoReturn, TypeAlias

import jax.numpy as jnp
import numpy as np

from jaxfrac._core.arguments import Name
from jaxfrac._fitting.noise.misfit import Misfit
from jaxfrac._fitting.report import cautions, summary
from jaxfrac._fitting.report.uncertainty import Uncertainty
from jaxfrac._fitting.search.objective import Estimate, Objective
from jaxfrac._model.geometry import Geometry
from jaxfrac._space.collocation.reader import NodalReader
from jaxfrac._space.haar.space import SplineReader
from jaxfrac._stepping.saved import SavedTimes

from .state import Fields

VERSION = 2

State: TypeAlias = tuple[str, Fields]


def _problem(old: Fields) -> State:
    return "Problem", old | {"conservative": False, "geometry": "cartesian", "initial_rate": None}


def _memory(old: Fields) -> State:
    return "Memory", old | {"acts_on": Name(old["acts_on"])}


def _axis(old: Fields) -> State:
    return "SplineAxis" if old.pop("spline") else "DifferenceAxis", old | {"radial_power": 0}


def _mesh(old: Fields) -> State:
    return "GradedMesh", old | {"damped": False}


class NodalReaderWithoutFlux(NodalReader):
    def flux(self, *_: object, **__: object) -> NoReturn:
        raise ValueError("this Solution was stored without its diffusion; solve again for a flux")


class SplineReaderWithoutFlux(NodalReaderWithoutFlux, SplineReader):
    pass


def _solution(old: Fields) -> State:
    basis, mesh, walls = old.pop("_grid"), old.pop("_mesh"), old.pop("_data")
    reader = SplineReaderWithoutFlux if basis.values_use_walls else NodalReaderWithoutFlux
    unknown = (jnp.full_like(old["_failure_time"], jnp.nan),)
    return "Solution", old | {
        "_walls": walls if basis.values_use_walls else None,
        "_reader": reader(basis, unknown, unknown),
        "_trajectory": SavedTimes(old["t"]) if mesh is None else mesh,
        "z": None,
        "steps": None if mesh is None else jnp.full_like(old["status"], sum(mesh.counts)),
        "error": None,
    }


def _observations(old: Fields) -> State:
    given = {name: old[name] for name in ("t", "x", "y") if old[name] is not None}
    return "Observations", old | {"z": None, "_given": given}


def _fit_result(old: Fields) -> State:
    (vector, *outcome), tree = old.pop("_outcome"), old.pop("_layout")
    observations, penalised = old["_observations"], old.pop("_penalised")
    covariance, on_bound, lost, fitted, freedom, quantile = old.pop("_known_or_pending")
    # Only a profile uses the variance, and a stored result has no model to profile.
    masks = on_bound, lost, np.zeros_like(lost)
    uncertainty = Uncertainty(covariance, *masks, fitted, freedom, np.nan, quantile)
    misfit = Misfit.of(observations, logarithmic=False)
    no_model: Any = None
    objective = Objective(
        no_model, observations, misfit, penalised, tree, old["_box"], vector, vector.dtype
    )
    estimate = Estimate(objective, vector, *outcome)
    return "FitResult", old | {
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


def _program(old: Fields) -> State:
    old.pop("reads", None)  # A cached property.
    return "Program", old


def _named_geometry(old: Fields) -> State:
    return "Problem", old | {"geometry": Name(old["geometry"])}


def _cells(old: Fields) -> State:
    geometry = Geometry.of_power(old.pop("radial_power"))
    return "Cells", old | {"geometry": geometry}


# Under each version, the functions that lead to it from the one before, by label.
UPGRADES: dict[int, dict[str, Callable[[Fields], State]]] = {
    1: {
        "Problem": _problem,
        "Memory": _memory,
        "DifferenceAxis": _axis,
        "GradedMesh": _mesh,
        "Solution": _solution,
        "Observations": _observations,
        "FitResult": _fit_result,
    },
    2: {"Program": _program, "Problem": _named_geometry, "Cells": _cells},
}
