"""Fast, differentiable solvers for time-fractional integro-PDEs."""

from . import models
from ._fitting import FitResult, Observations, fit
from ._model.boundary import Dirichlet, Neumann, Periodic, Robin
from ._model.problem import Memory, Problem
from ._solve.convergence import convergence
from ._solve.entry import solve
from ._solve.solution import Solution
from ._space.haar.space import FiniteDifference, Haar
from ._stepping.meshes.graded import Graded

__all__ = [
    "Dirichlet",
    "FiniteDifference",
    "FitResult",
    "Graded",
    "Haar",
    "Memory",
    "Neumann",
    "Observations",
    "Periodic",
    "Problem",
    "Robin",
    "Solution",
    "convergence",
    "fit",
    "models",
    "solve",
]
