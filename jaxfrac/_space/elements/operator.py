"""The operator on elements: a `Line` along each axis, plus a shift."""

import dataclasses
import functools
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxfrac._core.numerics import leading, real
from jaxfrac._space.interface import Diagonal, LinearMap
from jaxfrac._space.linear.bicgstab import bicgstab
from jaxfrac._space.linear.krylov import finest_tolerance
from jaxfrac._space.linear.modes import Modes
from jaxfrac._space.linear.solve import apply
from jaxfrac._space.sampling import at_time
from jaxfrac._space.tensor_mesh import WithWalls

from .line import EdgeRule, Line, Profile
from .mesh import ElementMesh, broadcasting
from .preconditioner import precondition
from .separable import along_axes, decoupled_axes, direct_axis, mean_symbol, separable_inverse

Lines = tuple[Line | None, ...]  # None along an axis with no transport.
_MOST_PRODUCTS = 2000


class ElementOperator(eqx.Module):
    basis: ElementMesh
    shift: Array
    lines: Lines
    # Those of minus the Laplacian, if a memory term needs them, and the weight of the Laplacian.
    curvature: Lines | None
    weight: Array | None
    modes: tuple[Modes, ...]  # Of the Laplacian, along each axis. There are none in 1D.
    # Whether each axis's transport is a multiple of what was diagonalised.
    uniform: tuple[bool, ...] = eqx.field(static=True)

    @broadcasting
    def act(self, extended: WithWalls) -> Array:
        total = self.shift * extended.c + transported(self.basis, self.lines, extended)
        return total if self.weight is None else total + self.weight * self.laplacian(extended)

    def laplacian(self, extended: WithWalls) -> Array:
        assert self.curvature
        return -transported(self.basis, self.curvature, extended)

    @broadcasting
    def shifted(self, shift: Array, laplacian: Array | None = None) -> "ElementOperator":
        weight = self.weight
        if laplacian is not None:
            weight = leading(laplacian, self.basis.rank) + (0 if weight is None else weight)
        return dataclasses.replace(self, shift=self.shift + shift, weight=weight)

    def at(self, index: Array | int) -> "ElementOperator":
        rank = self.basis.rank
        lines, curvature = at_time((self.lines, self.curvature), index, rank + 1)
        shift = at_time(self.shift, index, rank)
        return dataclasses.replace(self, shift=shift, lines=lines, curvature=curvature)

    @property
    def is_separable(self) -> bool:
        if not any(self.lines):
            return True
        if self.weight is not None and not all(
            line and not line.conservative for line in self.lines
        ):
            return False
        lines = self._merged_lines()
        return sum(decoupled_axes(self.shift, lines, self.uniform)) >= self.basis.rank - 1

    @broadcasting
    def _merged_lines(self) -> Lines:
        """With the Laplacian's weight in the diffusion. It is exact if they share traces."""
        if self.weight is None:
            return self.lines
        assert self.curvature
        mesh, merged = self.basis, []
        for axis, (line, unit) in enumerate(zip(self.lines, self.curvature, strict=True)):
            weight = mesh.to_lines(mesh.without_reservoirs(self.weight), axis)
            if line is None:
                assert unit
                line = dataclasses.replace(unit, diffusion=0 * unit.diffusion)
            if not line.conservative:
                merged.append(dataclasses.replace(line, diffusion=line.diffusion - weight))
                continue
            weight = weight.mean(-1, keepdims=True)
            added = jnp.where(line.is_wall, 0, -weight)
            reach = mesh.element.end_weight * line.widths
            level, slope, offset = line.rule
            rule = EdgeRule(level, slope + added, offset + added / reach)
            merged.append(dataclasses.replace(line, diffusion=line.diffusion - weight, rule=rule))
        return tuple(merged)

    def approximate_inverse(self, transposed: bool) -> LinearMap:
        if not any(self.lines):
            return lambda rhs: rhs / self.shift
        mesh, lines = self.basis, self._merged_lines()
        direct = direct_axis(mesh, decoupled_axes(self.shift, lines, self.uniform), self.uniform)
        inverse = separable_inverse(mesh, self.shift, lines, self.modes, direct, transposed)
        if self.is_separable:
            return inverse
        return precondition(mesh, self.shift, lines, direct, inverse, transposed)

    @broadcasting
    def diagonal(self) -> Diagonal | None:
        mesh = self.basis
        is_decoupled = self.weight is None and all(
            decoupled_axes(self.shift, self.lines, self.uniform)
        )
        if not (self.modes and is_decoupled):
            return None
        axes = range(mesh.rank)
        return Diagonal(
            analyse=functools.partial(along_axes, {k: self.modes[k].analysis for k in axes}),
            synthesise=functools.partial(along_axes, {k: self.modes[k].synthesis for k in axes}),
            eigenvalues=jnp.broadcast_to(
                mean_symbol(mesh, self.shift, self.lines, self.modes, axes), mesh.shape
            ),
        )

    @property
    def has_even_rows(self) -> bool:
        return False

    def fallback(self, transposed: bool) -> LinearMap | None:
        if jnp.iscomplexobj(self.shift):
            return None

        def persevere(rhs: Array) -> Array:
            """In a strong flow the residual must rise before it falls, which this allows."""
            inverse, tolerance = self.approximate_inverse(transposed), real(finest_tolerance())
            return bicgstab(
                lambda c: inverse(apply(self, c, transposed)),
                inverse(rhs),
                _MOST_PRODUCTS,
                tolerance,
            ).solution

        return persevere

    @property
    def norm(self) -> Array:
        return abs(self.shift).max() + _largest_eigenvalue(self._merged_lines())

    @property
    def stiffness(self) -> Array:
        return _largest_eigenvalue(self.curvature or self.lines)

    @property
    def least_diffusion(self) -> Array:
        lines = self._merged_lines()
        return jnp.stack([line.diffusion.real.min() if line else real(0) for line in lines]).min()

    @property
    @broadcasting
    def growth_sites(self) -> Array:
        """Where the shift is negative, a flow converges, or a wall feeds u."""
        mesh, rate, is_fed = self.basis, self.shift, jnp.bool_(False)
        for axis, line in enumerate(self.lines):
            if line:
                rate += mesh.with_reservoirs(mesh.to_grid(line.dilution, axis))
                fed = jnp.repeat(line.is_fed, mesh.degree + 1, -1)
                is_fed |= mesh.with_reservoirs(mesh.to_grid(fed, axis))
        return (rate < 0) | is_fed

    @property
    def is_monotone(self) -> Array:
        return jnp.bool_(False)


def on_lines(
    mesh: ElementMesh, axis: int, line: Line, c: Array, data: Array | None
) -> tuple[Profile, Array]:
    """Each element's polynomial along an axis, and the offsets of its traces."""
    profile = line.profile(mesh.to_lines(mesh.without_reservoirs(c), axis))
    stored = mesh.in_reservoirs(c, axis) if any(line.reservoirs) else None
    return profile, line.offsets(
        profile, None if data is None else mesh.to_lines(data, axis), stored
    )


@broadcasting
def transported(mesh: ElementMesh, lines: Sequence[Line | None], extended: WithWalls) -> Array:
    """The sum of the lines' operators."""
    c, every_data = extended
    terms = []
    for axis, line in enumerate(lines):
        if line is None:
            continue
        data = every_data[axis] if every_data else None
        profile, offsets = on_lines(mesh, axis, line, c, data)
        walls = None
        if any(line.reservoirs):
            given = real(0) if data is None else mesh.to_lines(data, axis)
            walls = line.reservoir_rows(profile, offsets, given)
        rows = mesh.joined(line.rows(profile, offsets), walls, axis)
        terms.append(mesh.with_reservoirs(rows, but=axis))
    return sum(terms[1:], terms[0]) if terms else jnp.zeros_like(c)


def _largest_eigenvalue(lines: Lines) -> Array:
    return sum((line.norm for line in lines if line), real(0))
