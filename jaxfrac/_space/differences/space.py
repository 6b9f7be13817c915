"""Central finite differences in 1D."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfrac._core.arguments import as_count
from jaxfrac._core.display import Specification
from jaxfrac._core.numerics import real
from jaxfrac._core.status import Inspector, Status, not_negative
from jaxfrac._model.equation import Equation, Side
from jaxfrac._model.fields import any_reads
from jaxfrac._space.collocation.basis import TensorBasis
from jaxfrac._space.collocation.grid import CollocatedGrid, balances, refuse_what_needs_volumes
from jaxfrac._space.collocation.interpolation import resample
from jaxfrac._space.collocation.reader import NodalReader
from jaxfrac._space.interface import Data, Outline, Snapshot
from jaxfrac._space.sampling import checked_domain, take

from .axis import DifferenceAxis, difference_ghosts


class FiniteDifference(Specification):
    """Second-order central differences on `intervals` equal intervals, in 1D.

    The grid has `intervals + 1` points, both ends included.

    >>> FiniteDifference(200)
    FiniteDifference(intervals=200)
    """

    intervals: int = eqx.field(static=True)

    def __init__(self, intervals: int) -> None:
        self.intervals = as_count("intervals", intervals, least=2)

    def _cells(self, rank: int) -> tuple[int, ...]:
        if rank != 1:
            raise ValueError(
                "space must be FiniteVolume(cells), or Haar(points) in 2D; FiniteDifference is for "
                "1D only"
            )
        return (self.intervals,)

    def _shape(self, rank: int) -> tuple[int, ...]:
        return (self._cells(rank)[0] + 1,)

    @property
    def _accuracy_order(self) -> int:
        return 2

    def _check(self, equation: Equation) -> None:
        refuse_what_needs_volumes(equation, "FiniteDifference")
        on_laplacian = any(kernel.on_laplacian for kernel in equation.kernels)
        unsteady = any_reads(equation.diffusion, -1)
        if any(side.storage for side in equation.walls) and (on_laplacian or unsteady):
            raise ValueError(
                "FiniteDifference cannot take a wall's storage beside a memory on the Laplacian or "
                "a diffusion that depends on time. Use FiniteVolume(cells)."
            )

    def _outline(self, domain: np.ndarray) -> Outline:
        edges = Outline.of_equal_cells(domain, self._cells(len(domain))).edges
        return Outline(edges, edges)

    def _discretise(self, equation: Equation, inspector: Inspector) -> "DifferenceGrid":
        domain = checked_domain(equation, inspector)
        low, high = domain[0]
        pair, spacing = balances(equation, domain, 0, inspector), (high - low) / self.intervals
        walls = pair and (difference_ghosts(pair[0], spacing), difference_ghosts(pair[1], spacing))
        axis = DifferenceAxis(
            low, high, walls, walls, self.intervals, 2, equation.geometry.named_power
        )
        return DifferenceGrid(equation, TensorBasis((axis,)), (None,))

    def _refined(self, factor: int) -> "FiniteDifference":
        return FiniteDifference(self.intervals * factor)

    @property
    def _comparison_factor(self) -> int:
        return 2

    def _resample(self, values: Array, factor: int) -> Array:
        finer = np.arange(self.intervals * factor + 1) / factor
        return resample(values, [finer[::factor]], [finer])


class DifferenceGrid(CollocatedGrid):
    def has_data(self, pair: Sequence[Side]) -> bool:
        """Even a wall that is held at zero starts from another value."""
        return True

    def initial_data(self, initial: Array, inspector: Inspector) -> Data:
        """As in the paper, the end nodes start from the initial data."""
        (data,), walls = super().initial_data(initial, inspector), self.basis.axes[0].walls
        if data is None or walls is None:
            return (data,)
        ends = [
            initial[:, -side, None] / wall.gains[0]
            if wall.fixes_value
            else take(data, side, side + 1, -1)
            for side, wall in enumerate(walls)
        ]
        return (jnp.concatenate(ends, -1),)

    def storage(self, inspector: Inspector) -> Array | None:
        """`-storage du/dt` is part of a wall's data, and data reach the wall's own node alone."""
        fields = [side.storage for side in self.equation.walls]
        if not any(fields):
            return None
        stored = self.on_walls(-1, fields, real([0]), inspector)
        data = (inspector.admit(not_negative(Status.STORAGE), stored),)
        rest = real(np.zeros((1, *self.basis.shape)))
        operator = self.operator(real([0]), rest, data, Inspector())
        return -operator.act(self.basis.extend(rest, data))[0]

    def snapshot(self, values: Array, data: Data, times: Array) -> Snapshot:
        return Snapshot(self.expand(values, data), None)

    def expand(self, values: Array, data: Data) -> Array:
        return self.basis.with_walls(values, data)

    def reader(self) -> NodalReader:
        return NodalReader(self.basis, *self.flux_coefficients())
