"""The discretisations that users choose between."""

from collections.abc import Sequence

import equinox as eqx

from jaxfrac._core.arguments import as_count, check_choice, is_sequence
from jaxfrac._core.display import Specification


class FiniteDifference(Specification):
    """Second-order central differences on `intervals` equal intervals, in 1D.

    The grid has `intervals + 1` points, both ends included.

    >>> FiniteDifference(200)
    FiniteDifference(intervals=200)
    """

    intervals: int = eqx.field(static=True)

    def __init__(self, intervals: int) -> None:
        self.intervals = as_count("intervals", intervals, least=2)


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


def _as_points(value: object, order: int) -> int:
    points = as_count("points", value, least=order)
    if points & (points - 1):
        below = 1 << (points.bit_length() - 1)
        raise ValueError(
            f"points must be a power of two, such as {below} or {2 * below}; got {points}"
        )
    return points


Space = FiniteDifference | Haar


def cells(space: Space, dimensions: int) -> tuple[int, ...]:
    """The number of cells along each axis."""
    if isinstance(space, FiniteDifference):
        if dimensions != 1:
            raise ValueError("space must be Haar(points) in 2D; FiniteDifference is for 1D only")
        return (space.intervals,)
    if isinstance(space.points, int):
        return (space.points,) * dimensions
    if len(space.points) != dimensions:
        raise ValueError(
            f"Haar's points must be one number, or one for each axis of the {dimensions}D domain; "
            f"got {space.points}"
        )
    return space.points


def grid_shape(space: Space, dimensions: int) -> tuple[int, ...]:
    """The shape of `solution.u[0]`."""
    return tuple(count + isinstance(space, FiniteDifference) for count in cells(space, dimensions))
