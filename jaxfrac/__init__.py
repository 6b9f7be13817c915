"""Fast, differentiable solvers for time-fractional integro-PDEs."""

from . import _storage, models
from ._fitting import FitResult, Observations, fit
from ._model.boundary import Dirichlet, Flux, Neumann, Periodic, Robin
from ._model.media import Gridded, Nonlinear, Piecewise, Point
from ._model.problem import Memory, Problem
from ._model.system import System
from ._solve.convergence import convergence
from ._solve.entry import plan, solve
from ._solve.solution import Solution
from ._space.differences.space import FiniteDifference
from ._space.elements.space import Elements
from ._space.haar.space import Haar
from ._space.volumes.space import FiniteVolume
from ._stepping.laplace.laplace import Laplace
from ._stepping.meshes.graded import Graded
from ._stepping.meshes.steps import Steps
from ._stepping.radau.adaptive import Adaptive

__all__ = [
    "Adaptive",
    "Dirichlet",
    "Elements",
    "FiniteDifference",
    "FiniteVolume",
    "FitResult",
    "Flux",
    "Graded",
    "Gridded",
    "Haar",
    "Laplace",
    "Memory",
    "Neumann",
    "Nonlinear",
    "Observations",
    "Periodic",
    "Piecewise",
    "Point",
    "Problem",
    "Robin",
    "Solution",
    "Steps",
    "System",
    "convergence",
    "fit",
    "models",
    "plan",
    "solve",
]

_storage.install()
