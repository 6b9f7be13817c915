"""Every class that a pickle may hold, by the label under which it is stored.

A new class needs one line here. A label never changes, even if its class is renamed or moved.
"""

from jaxfrac._core.arguments import Absent, Name
from jaxfrac._core.internals.operations import Body, Operation
from jaxfrac._core.internals.program import Program
from jaxfrac._fitting.data.observations import Observations
from jaxfrac._fitting.report.result import FitResult
from jaxfrac._fitting.report.uncertainty import Uncertainty
from jaxfrac._fitting.search.bounds import Box
from jaxfrac._fitting.search.parameters import ParameterTree
from jaxfrac._model import boundary, fields, geometry, media
from jaxfrac._model.problem import Memory, Problem
from jaxfrac._model.system import System
from jaxfrac._solve.convergence import Convergence
from jaxfrac._solve.solution import Solution, SystemSolution
from jaxfrac._space.collocation.basis import TensorBasis
from jaxfrac._space.collocation.ghosts import GhostRule
from jaxfrac._space.collocation.reader import NodalReader
from jaxfrac._space.differences.axis import DifferenceAxis
from jaxfrac._space.differences.space import FiniteDifference
from jaxfrac._space.elements.mesh import ElementMesh
from jaxfrac._space.elements.reader import ElementReader
from jaxfrac._space.elements.space import Elements
from jaxfrac._space.haar.axis import SplineAxis
from jaxfrac._space.haar.space import Haar, SplineReader
from jaxfrac._space.interface import Snapshot
from jaxfrac._space.volumes.cells import Cells, CellValues
from jaxfrac._space.volumes.reader import VolumeReader
from jaxfrac._space.volumes.space import FiniteVolume
from jaxfrac._space.volumes.transport import Transport
from jaxfrac._stepping.laplace.laplace import Laplace
from jaxfrac._stepping.laplace.series import FilteredSeries
from jaxfrac._stepping.laplace.trajectory import ContourSum, ContourWeights
from jaxfrac._stepping.meshes.graded import Graded, GradedMesh
from jaxfrac._stepping.meshes.steps import NodeMesh, Steps
from jaxfrac._stepping.radau.adaptive import Adaptive
from jaxfrac._stepping.radau.schedule import Polynomials, Span
from jaxfrac._stepping.saved import SavedTimes

from .upgrades import NodalReaderWithoutFlux, SplineReaderWithoutFlux

KINDS: dict[str, type] = {
    # Problems
    "Problem": Problem,
    "System": System,
    "Memory": Memory,
    "Dirichlet": boundary.Dirichlet,
    "Neumann": boundary.Neumann,
    "Robin": boundary.Robin,
    "Flux": boundary.Flux,
    "Periodic": boundary.Periodic,
    "Piecewise": media.Piecewise,
    "Gridded": media.Gridded,
    "Point": media.Point,
    "Nonlinear": media.Nonlinear,
    "Absent": Absent,
    "Name": Name,
    "Infinite": geometry.Infinite,
    "Geometry": geometry.Geometry,
    # Coefficients, as a solution holds them
    "Table": fields.Table,
    "Layers": fields.Layers,
    "Interpolant": fields.Interpolant,
    "Product": fields.Product,
    "Medium": fields.Medium,
    "Drift": fields.Drift,
    "Formula": fields.Formula,
    "Program": Program,
    "Body": Body,
    "Operation": Operation,
    # Spaces, and their readers
    "FiniteDifference": FiniteDifference,
    "Haar": Haar,
    "FiniteVolume": FiniteVolume,
    "Elements": Elements,
    "NodalReader": NodalReader,
    "SplineReader": SplineReader,
    "NodalReaderWithoutFlux": NodalReaderWithoutFlux,
    "SplineReaderWithoutFlux": SplineReaderWithoutFlux,
    "TensorBasis": TensorBasis,
    "DifferenceAxis": DifferenceAxis,
    "SplineAxis": SplineAxis,
    "GhostRule": GhostRule,
    "VolumeReader": VolumeReader,
    "Transport": Transport,
    "Cells": Cells,
    "CellValues": CellValues,
    "ElementReader": ElementReader,
    "ElementMesh": ElementMesh,
    "Snapshot": Snapshot,
    # Times, and their trajectories
    "Graded": Graded,
    "Steps": Steps,
    "Adaptive": Adaptive,
    "Laplace": Laplace,
    "ContourSum": ContourSum,
    "ContourWeights": ContourWeights,
    "FilteredSeries": FilteredSeries,
    "GradedMesh": GradedMesh,
    "NodeMesh": NodeMesh,
    "SavedTimes": SavedTimes,
    "Polynomials": Polynomials,
    "Span": Span,
    # Results
    "Solution": Solution,
    "SystemSolution": SystemSolution,
    "Convergence": Convergence,
    "Observations": Observations,
    "FitResult": FitResult,
    "ParameterTree": ParameterTree,
    "Box": Box,
    "Uncertainty": Uncertainty,
}
