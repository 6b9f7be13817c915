"""Fast, differentiable solvers for time-fractional integro-PDEs."""

from . import models
from ._boundary import Dirichlet, Neumann, Periodic, Robin
from ._convergence import convergence
from ._inverse import FitResult, Observations, fit
from ._problem import Memory, Problem
from ._solution import Solution
from ._solve import solve
from ._space.methods import FiniteDifference, Haar
from ._time.mesh import Graded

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
