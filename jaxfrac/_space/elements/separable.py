"""The structured solve: modes along all axes but at most one, and condensation along that one.

It is exact when nothing flows or varies except along that axis, as in layers and round a well.
Otherwise it solves the problem averaged over the other axes, which preconditions an iteration.
"""

from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxfrac._core.numerics import leading
from jaxfrac._space.interface import LinearMap
from jaxfrac._space.linear.modes import FourierMatrix, Modes, transform
from jaxfrac._space.sampling import along

from .condensation import Condensed
from .line import Line
from .mesh import ElementMesh, broadcasting


def decoupled_axes(
    shift: Array, lines: Sequence[Line | None], uniform: Sequence[bool]
) -> list[bool]:
    """Whether the modes of each axis are independent of each other."""
    rank = len(lines)

    def varies(line: Line | None, own: int, axis: int) -> bool:
        if line is None:
            return False
        if own == axis:
            return line.diffusion.shape[-2:] != (1, 1)
        dim = axis - (axis > own) - (rank + 1)
        return any(part.ndim >= -dim and part.shape[dim] > 1 for part in jax.tree.leaves(line))

    return [
        is_uniform
        and shift.shape[axis - rank] == 1
        and not any(varies(line, own, axis) for own, line in enumerate(lines))
        for axis, is_uniform in enumerate(uniform)
    ]


@broadcasting
def separable_inverse(
    mesh: ElementMesh,
    shift: Array,
    lines: Sequence[Line | None],
    modes: Sequence[Modes],
    direct: int | None,
    transposed: bool,
) -> LinearMap:
    others = [axis for axis in range(mesh.rank) if axis != direct]
    symbol = mean_symbol(mesh, shift, lines, modes, others)
    between = _along_lines(mesh, direct, lines, symbol, transposed)
    into = {k: modes[k].synthesis.T if transposed else modes[k].analysis for k in others}
    back = {k: modes[k].analysis.T if transposed else modes[k].synthesis for k in others}
    return lambda rhs: along_axes(back, between(along_axes(into, rhs)))


def mean_symbol(
    mesh: ElementMesh,
    shift: Array,
    lines: Sequence[Line | None],
    modes: Sequence[Modes],
    axes: Sequence[int],
) -> Array:
    """The shift and the transport along these axes, averaged over them, for each of their modes."""

    def mean(array: Array) -> Array:
        return array.mean(tuple(axes), keepdims=True) if axes else array

    symbol = mean(shift)
    for axis in axes:
        if (line := lines[axis]) is not None:
            diffusion = mesh.to_grid(line.diffusion.mean((-2, -1), keepdims=True), axis)
            diffusion = mean(mesh.with_reservoirs(diffusion))
            symbol += diffusion * along(modes[axis].rates, axis, mesh.rank)
    return symbol


def along_axes(matrices: Mapping[int, Array | FourierMatrix], array: Array) -> Array:
    for axis, matrix in matrices.items():
        array = transform(array, matrix, axis)
    return array


def _along_lines(
    mesh: ElementMesh,
    axis: int | None,
    lines: Sequence[Line | None],
    symbol: Array,
    transposed: bool,
) -> LinearMap:
    """The inverse of one axis's transport, averaged over the others, plus `symbol`."""
    if axis is None or (line := lines[axis]) is None:
        return lambda rhs: rhs / symbol
    across = tuple(range(mesh.rank - 1))
    if across:
        line = jax.tree.map(lambda part: leading(part, mesh.rank + 1).mean(across), line)
    low, high = mesh.reservoirs[axis]

    def split(array: Array) -> tuple[Array, Array | None]:
        """The other axes hold modes, among which there are no reservoirs to leave out."""
        if not (low or high):
            return mesh.to_lines(array, axis), None
        array = jnp.moveaxis(array, axis, -1)
        array = jnp.broadcast_to(array, (*array.shape[:-1], mesh.shape[axis]))
        inner = array[..., int(low) : low + mesh.sizes[axis]]
        on_walls = jnp.stack([array[..., :1], array[..., -1:]], -1)
        return inner.reshape(*inner.shape[:-1], line.count, -1), on_walls

    condensed = Condensed.of(line, *split(symbol))
    return lambda rhs: mesh.joined(*condensed.solve(*split(rhs), transposed), axis)


def direct_axis(
    mesh: ElementMesh, decoupled: Sequence[bool], uniform: Sequence[bool]
) -> int | None:
    """The axis that its modes would serve worst, or None if modes serve all."""
    if mesh.rank == 1:
        return 0
    faults = [(any(mesh.reservoirs[k]), not decoupled[k], not uniform[k]) for k in range(mesh.rank)]
    return faults.index(max(faults)) if any(max(faults)) else None
