"""Haar wavelet collocation, in 1D or 2D."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfrac._core.arguments import as_count, check_choice, is_sequence
from jaxfrac._core.display import Specification
from jaxfrac._core.status import Inspector
from jaxfrac._model.equation import Equation
from jaxfrac._model.fields import any_reads
from jaxfrac._space.collocation.basis import TensorBasis
from jaxfrac._space.collocation.grid import CollocatedGrid, balances, refuse_what_needs_volumes
from jaxfrac._space.collocation.interpolation import resample
from jaxfrac._space.collocation.operator import basis_modes
from jaxfrac._space.collocation.reader import NodalReader
from jaxfrac._space.interface import Data, Outline, Snapshot, Stencil
from jaxfrac._space.sampling import checked_domain, gather, initial_row

from .axis import SplineAxis, spline_ghosts
from .wavelets import haar_coefficients


class Haar(Specification):
    """Haar wavelet collocation, in 1D or 2D. The grid is the midpoints of equal cells.

    The highest derivative (`u_xx`, or `u_xxyy` in 2D) is a Haar series, so u is a quadratic spline
    along each axis, and the equation is enforced at the grid points.

    Args:
        points: Cells along each axis: a power of two, or a pair of them.
        order: 2 is the paper's method; 4 corrects the spline's derivatives to fourth order.

    >>> Haar((64, 32), order=4)
    Haar(points=(64, 32), order=4)
    """

    points: int | tuple[int, ...] = eqx.field(static=True)
    order: int = eqx.field(static=True)

    def __init__(self, points: int | Sequence[int], order: int = 2) -> None:
        check_choice("order", order, (2, 4))
        self.order = int(order)
        if is_sequence(points):
            self.points = tuple(_as_points(count, self.order) for count in points)  # type: ignore[union-attr]
        else:
            self.points = _as_points(points, self.order)

    def _cells(self, rank: int) -> tuple[int, ...]:
        if rank > 2:
            raise ValueError("space must be FiniteVolume(cells) in 3D; Haar is for 1D and 2D")
        if isinstance(self.points, int):
            return (self.points,) * rank
        if len(self.points) != rank:
            raise ValueError(
                f"Haar's points must be one number, or one for each axis of the {rank}D domain; "
                f"got {self.points}"
            )
        return self.points

    _shape = _cells

    @property
    def _accuracy_order(self) -> int:
        return self.order

    def _check(self, equation: Equation) -> None:
        refuse_what_needs_volumes(equation, "Haar")
        if any(side.storage for side in equation.walls):
            raise ValueError(
                "Haar has no unknown on a wall, so it cannot take storage. Use FiniteVolume(cells)."
            )

    def _outline(self, domain: np.ndarray) -> Outline:
        cells = Outline.of_equal_cells(domain, self._cells(len(domain)))
        return cells._replace(stiffness=8.0 if self.order == 2 else 28 / 3)

    def _discretise(self, equation: Equation, inspector: Inspector) -> "SplineGrid":
        domain, axes = checked_domain(equation, inspector), []
        order = 2 if equation.is_immobile else self.order
        for k, count in enumerate(self._cells(equation.rank)):
            (low, high), even = domain[k], _is_even(equation, k)
            spacing, walls, basic = (high - low) / count, None, None
            if pair := balances(equation, domain, k, inspector):
                walls = tuple(spline_ghosts(b, spacing, order, even and b.a is None) for b in pair)
                basic = tuple(spline_ghosts(b, spacing, 2) for b in pair)
            power = equation.geometry.along(k).named_power
            axes.append(SplineAxis(low, high, walls, basic, count, order, power))  # type: ignore[arg-type]
        basis = TensorBasis(tuple(axes))
        return SplineGrid(equation, basis, basis_modes(basis))

    def _refined(self, factor: int) -> "Haar":
        if isinstance(self.points, int):
            return Haar(self.points * factor, self.order)
        return Haar([count * factor for count in self.points], self.order)

    @property
    def _comparison_factor(self) -> int:
        return 2

    def _resample(self, values: Array, factor: int) -> Array:
        places, finer = ([(np.arange(n * k) + 0.5) / k for n in values.shape] for k in (1, factor))
        return resample(values, places, finer)


def _as_points(value: object, order: int) -> int:
    points = as_count("points", value, least=order)
    if points & (points - 1):
        below = 1 << (points.bit_length() - 1)
        raise ValueError(
            f"points must be a power of two, such as {below} or {2 * below}; got {points}"
        )
    return points


def _is_even(equation: Equation, axis: int) -> bool:
    """Whether the equation makes u even about the no-flux walls of this axis.

    Reflection is then an exact closure, and it conserves mass to rounding.
    """
    terms = equation.orders, equation.capacities, equation.reaction, equation.sources
    kernels = [(kernel.function, kernel.weight) for kernel in equation.kernels]
    in_u = [equation.nonlinear, *(kernel.medium for kernel in equation.kernels)]
    pair = equation.sides[axis] or ()
    return not (
        any_reads((terms, kernels, equation.diffusion, equation.velocity), axis)
        or any_reads(in_u, axis + 1)
        or any(side.value for side in pair if side.a is None)
        or equation.velocity[axis]
        or equation.geometry.along(axis).is_radial
        or equation.is_member
    )


class SplineGrid(CollocatedGrid):
    def snapshot(self, values: Array, data: Data, times: Array) -> Snapshot:
        return Snapshot(values, data)

    def reader(self) -> "SplineReader":
        return SplineReader(self.basis, *self.flux_coefficients())


class SplineReader(NodalReader):
    def at_nodes(self, rows: Snapshot) -> tuple[Array, list[np.ndarray]]:
        if all(part is None for part in self.diffusion):  # No wall binds such a field.
            return super().at_nodes(rows)
        return self.basis.with_walls(*rows), [axis.node_places for axis in self.basis.axes]

    def interpolate(
        self, rows: Snapshot, in_time: Stencil, position: Sequence[Array], time: Array
    ) -> Array:
        """At t = 0, from the initial data alone if a wall has a condition on the flux."""
        values = super().interpolate(rows, in_time, position, time)
        if all(wall.fixes_value for axis in self.basis.axes for wall in axis.walls or ()):
            return values
        in_space = self._stencils([axis.places for axis in self.basis.axes], position)
        return jnp.where(time == 0, gather(initial_row(rows.u, in_time, time)[0], in_space), values)

    def haar_coefficients(self, rows: Snapshot) -> Array:
        return haar_coefficients(self.basis, self.basis.with_walls(*rows))
