"""The finite-volume operator: a shift, plus a three-point stencil along each axis,

    (A u)_i = shift_i u_i + sum over the axes of
              lower_i (u_{i-1} - u_i) + upper_i (u_{i+1} - u_i) + total_i u_i - gain_i g,

where g is a wall's data and the gain is zero except beside that wall. See `balance.py`.
"""

import dataclasses
import functools
import operator as operators
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxfrac._core.numerics import leading, real, scaled
from jaxfrac._space.interface import Diagonal, LinearMap
from jaxfrac._space.linear.bicgstab import bicgstab
from jaxfrac._space.linear.krylov import finest_tolerance
from jaxfrac._space.linear.solve import apply
from jaxfrac._space.linear.tridiagonal import Bands
from jaxfrac._space.sampling import aligned, at_time
from jaxfrac._space.tensor_mesh import WithWalls

from .balance import AxisBalance
from .cells import Cells
from .preconditioner import conserving, precondition
from .separable import Diagonalisation, Structured, decoupled_axes, separable_inverse

_MOST_PRODUCTS = 4000


class VolumeOperator(eqx.Module):
    basis: Cells
    shift: Array
    axes: tuple[AxisBalance, ...]
    # Those of minus the Laplacian, if a memory term needs them.
    curvature: tuple[AxisBalance, ...] | None
    diagonalisations: tuple[Diagonalisation, ...]
    # Whether each axis's stencil is a multiple of the one that was diagonalised.
    uniform: tuple[bool, ...] = eqx.field(static=True)
    conserves_mass: bool = eqx.field(static=True)  # Whether transport only moves u among the cells.

    def act(self, extended: WithWalls) -> Array:
        return scaled(self.shift, extended.c) + _outflow(self.basis, self.axes, extended)

    def laplacian(self, extended: WithWalls) -> Array:
        assert self.curvature
        return -_outflow(self.basis, self.curvature, extended)

    def shifted(self, shift: Array, laplacian: Array | None = None) -> "VolumeOperator":
        axes, uniform = self.axes, self.uniform
        if laplacian is not None:
            assert self.curvature
            weight = leading(laplacian, self.basis.rank)
            axes = tuple(
                own._replace(bands=jax.tree.map(lambda a, b: a - weight * b, own.bands, unit.bands))
                for own, unit in zip(axes, self.curvature, strict=True)
            )
            uniform = tuple(
                flag and size == 1 for flag, size in zip(uniform, weight.shape, strict=True)
            )
        return dataclasses.replace(self, shift=self.shift + shift, axes=axes, uniform=uniform)

    def at(self, index: Array | int) -> "VolumeOperator":
        parts = self.shift, self.axes, self.curvature
        shift, axes, curvature = at_time(parts, index, self.basis.rank)
        return dataclasses.replace(self, shift=shift, axes=axes, curvature=curvature)

    @property
    def is_separable(self) -> bool:
        bands = [axis.bands for axis in self.axes]
        return not bands or sum(decoupled_axes(self.shift, bands, self.uniform)) >= len(bands) - 1

    def approximate_inverse(self, transposed: bool) -> LinearMap:
        if not self.axes:
            return lambda rhs: rhs / self.shift

        def average(shift: Array, bands: Sequence[Bands]) -> Structured:
            known = self.diagonalisations, self.uniform
            return separable_inverse(self.basis, shift, bands, *known, transposed)

        if not self.is_separable:
            rough = precondition(self.basis, self.shift, self.axes, average, transposed)
            if not self.conserves_mass:
                return rough
            return conserving(self.basis, self.shift, rough, transposed)
        inverse, is_rounded, *_ = average(self.shift, [axis.bands for axis in self.axes])

        def refined(rhs: Array) -> Array:
            """One step of iterative refinement, since computed eigenvectors lose some digits."""
            c = inverse(rhs)
            return c + inverse(rhs - apply(self, c, transposed))

        return refined if is_rounded else inverse

    def diagonal(self) -> Diagonal | None:
        if not self.axes:
            return None
        bands, known = [axis.bands for axis in self.axes], (self.diagonalisations, self.uniform)
        return separable_inverse(self.basis, self.shift, bands, *known, False).diagonal

    @property
    def has_even_rows(self) -> bool:
        return True

    def fallback(self, transposed: bool) -> LinearMap | None:
        if self.basis.rank < 3 or jnp.iscomplexobj(self.shift):
            return None

        def by_bicgstab(rhs: Array) -> Array:
            """In a rough medium the residual must rise before it falls, which Orthomin forbids."""
            inverse, tolerance = self.approximate_inverse(transposed), real(finest_tolerance())
            result = bicgstab(
                lambda c: apply(self, inverse(c), transposed), rhs, _MOST_PRODUCTS, tolerance
            )
            return inverse(result.solution)

        return by_bicgstab

    @property
    def norm(self) -> Array:
        return abs(self.shift).max() + _largest_eigenvalue(self.axes)

    @property
    def stiffness(self) -> Array:
        return _largest_eigenvalue(self.curvature or self.axes)

    @property
    def least_diffusion(self) -> Array:
        """This stencil over the Laplacian's. If that is not held, only the sign is meaningful."""
        least = [jnp.zeros((), self.shift.dtype)] * (not self.axes)
        for pair in zip(self.axes, self.curvature or self.axes, strict=True):
            own, unit = aligned(*(-part.bands.lower - part.bands.upper for part in pair))
            least.append(
                jnp.where(unit == 0, jnp.inf, own / jnp.where(unit == 0, 1, abs(unit))).min()
            )
        return jnp.stack(least).min()

    @property
    def growth_sites(self) -> Array:
        return sum((axis.bands.total for axis in self.axes), self.shift) < 0

    @property
    def is_monotone(self) -> Array:
        return jnp.bool_(True)


def _outflow(cells: Cells, axes: Sequence[AxisBalance], extended: WithWalls) -> Array:
    c, data = extended
    terms = [] if axes else [jnp.zeros_like(c)]
    for axis, ((lower, total, upper), gains, _) in enumerate(axes):
        dim = axis - cells.rank
        terms += [
            scaled(lower, jnp.roll(c, 1, dim) - c),
            scaled(upper, jnp.roll(c, -1, dim) - c),
            scaled(total, c),
        ]
        for end, gain in enumerate(gains):
            if gain is not None and data and (given := data[axis]) is not None:
                given = cells.with_reservoirs(cells.outermost(given, axis, end), axis)
                rest = cells.shape[axis] - 1
                terms.append(cells.pad(-scaled(gain, given), axis, end * rest, (1 - end) * rest))
    return functools.reduce(operators.add, terms)


def _largest_eigenvalue(axes: Sequence[AxisBalance]) -> Array:
    return sum((2 * abs(axis.bands.diagonal).max() for axis in axes), jnp.zeros(()))
