"""An equation on finite volumes: its integral over each cell, divided by the cell's volume,

    c d^alpha u + (the net outflow through the faces) / volume + r u = f.

The unknown u stands for the value at the centre, and c, r, f and the initial data are means over
the cell. `transport.py` gives the flux between two centres, `faces.py` the conductances and walls,
and `balance.py` the matrix. This file assembles them for the steppers.
"""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from jaxfrac._core.numerics import leading, real, real_dtype, trailing
from jaxfrac._core.status import Inspector, Status, finite
from jaxfrac._model.equation import Equation
from jaxfrac._model.fields import ONE, Delta, Field, Table, any_reads, evaluate
from jaxfrac._space.interface import Data, Snapshot, Start
from jaxfrac._space.linear.five_point import Plane
from jaxfrac._space.linear.tridiagonal import Bands
from jaxfrac._space.sampling import admit_coefficient, aligned, join

from .balance import AxisBalance, balance
from .cells import Cells
from .faces import Faces, WallRule, faces
from .operator import VolumeOperator
from .points import point_density
from .quadrature import PANELS, CellRule, varies
from .reader import VolumeReader
from .separable import Diagonalisation, diagonalise
from .transport import Transport
from .walls import (
    extrapolated_offset,
    initial_offset,
    on_wall,
    reservoir_capacity,
    with_initial_reservoirs,
)


class VolumeGrid(eqx.Module):
    equation: Equation
    transport: Transport
    diagonalisations: tuple[Diagonalisation, ...]
    steady_faces: tuple[Faces, ...] | None  # None if they depend on time or on u.

    @staticmethod
    def build(equation: Equation, cells: Cells, inspector: Inspector) -> "VolumeGrid":
        axes = range(cells.rank)
        fields = tuple(map(equation.diffusion_along, axes)), equation.velocity
        diffusion, velocity = cells.as_functions(fields)
        transport = Transport(cells, diffusion, velocity, equation.conservative)
        grid = VolumeGrid(equation, transport, (), None)
        known = tuple(grid._diagonalise(axis) for axis in axes if cells.rank > 1)
        if any_reads((fields, [(side.a, side.b) for side in equation.walls]), -1):
            return VolumeGrid(equation, transport, known, None)
        steady = grid._faces(real([0]), real(0), (None,) * cells.rank, inspector)
        return VolumeGrid(equation, transport, known, steady)

    @property
    def basis(self) -> Cells:
        return self.transport.cells

    @property
    def can_grow(self) -> bool:
        """A Robin wall may feed u, and so may a flow that a wall lets in or holds back."""
        equation = self.equation
        if any(side.a and side.b for side in equation.walls):
            return True
        if not any(equation.velocity):
            return False
        if equation.conservative:
            return any(side.b for side in equation.walls)
        return any(side.is_flux for side in equation.walls)

    @property
    def workspace(self) -> int:
        cells, fields = self.basis, 16 + 3 * self.basis.rank
        if cells.rank != 2 or self._is_separable():
            return fields
        return fields + Plane(cells.shape, cells.periodic).stored_fields

    def _is_separable(self) -> bool:
        """Whether every step's operator will be, as far as the equation alone can tell."""
        equation = self.equation
        terms = dataclasses.replace(equation, sources=(), initial=(), initial_rate=None, sides=())
        return not (equation.nonlinear or equation.is_member) and any(
            self._is_uniform(axis) and not any_reads(terms, axis) for axis in range(2)
        )

    def sample(self, field: Field, *last: Array) -> Array:
        cells, rank = self.basis, self.basis.rank + sum(t.ndim for t in last)
        if isinstance(field, Delta):
            time = last[0] if last else real(0)
            return point_density(self.transport, self.equation.sides, field, time)
        if isinstance(field, Table):
            return cells.with_reservoirs(leading(real(field.values), rank))
        field = cells.as_functions(field)
        count = sum(varies(field, axis) for axis in range(cells.rank))
        rule = CellRule.of(cells, field, 1 if last and field.reads(-1) else PANELS[count])
        later = [trailing(t, 2 * cells.rank) if field.reads(-1) else real(0) for t in last]
        return cells.with_reservoirs(leading(rule.mean(evaluate(field, *rule.point, *later)), rank))

    def storage(self, inspector: Inspector) -> Array | None:
        return reservoir_capacity(self.basis, self.equation, inspector)

    def boundary_data(self, times: Array, inspector: Inspector) -> Data:
        cells = self.basis
        data: list[Array | None] = []
        for axis, pair in enumerate(self.equation.sides):
            if not pair or not any(side.value for side in pair):
                data.append(None)
                continue
            values = [
                on_wall(cells, side.value, axis, end, times) if side.value else real(0)
                for end, side in enumerate(pair)
            ]
            every_time = trailing(jnp.zeros_like(times), cells.rank)
            both = join(
                [leading(part, cells.rank + 1) + every_time for part in values], axis - cells.rank
            )
            data.append(inspector.admit(finite(Status.BOUNDARY), both, times))
        return tuple(data)

    def start(self, inspector: Inspector) -> Start:
        c = jnp.zeros(self.basis.shape, real_dtype())
        for field in self.equation.initial:
            c += with_initial_reservoirs(self.basis, self.equation, field, self.sample(field))
        c = inspector.admit(finite(Status.INITIAL), c)[None]
        data = self.boundary_data(real([0]), inspector)
        return Start(c, data, self.snapshot(c, data, real([0])))

    def _faces(self, times: Array, c: Array, data: Data, inspector: Inspector) -> tuple[Faces, ...]:
        if self.steady_faces is not None or self.equation.is_immobile:
            return self.steady_faces or ()
        return tuple(
            faces(self.transport, axis, pair, times, c, data[axis], inspector)
            for axis, pair in enumerate(self.equation.sides)
        )

    @property
    def _laplacian(self) -> Transport:
        return Transport(self.basis, (ONE,) * self.basis.rank, (None,) * self.basis.rank, True)

    def _unit_faces(self, axis: int, times: Array) -> Faces:
        """The faces of the Laplacian, with no flow through the walls."""
        return faces(
            self._laplacian, axis, self.equation.sides[axis], times, real(0), None, Inspector()
        )

    def _diagonalise(self, axis: int) -> Diagonalisation:
        cells = self.basis
        bands = balance(self._laplacian, axis, self._unit_faces(axis, real([1]))).bands
        bands = Bands(*(_line_of(cells, part, axis) for part in bands))
        phases = [
            None if side.storage or (side.a and side.b) else 0.5 if side.a else 0.0
            for side in self.equation.sides[axis] or ()
        ]
        return diagonalise(cells, axis, bands, phases)

    def operator(self, times: Array, c: Array, data: Data, inspector: Inspector) -> VolumeOperator:
        cells, equation = self.basis, self.equation
        every_face = self._faces(times, c, data, inspector)
        shift = leading(real(0), cells.rank)
        if reaction := equation.reaction:
            shift = self.sample(reaction, times if reaction.reads(-1) else real(0))
            shift = admit_coefficient(inspector, finite(Status.REACTION), reaction, shift, times)
        axes = tuple(balance(self.transport, k, own) for k, own in enumerate(every_face))
        curvature = None
        if any(kernel.on_laplacian for kernel in equation.kernels):
            curvature = tuple(self._curvature(k, own, times) for k, own in enumerate(every_face))
        uniform = tuple(map(self._is_uniform, range(cells.rank)))
        conserves = curvature is None and self._conserves_mass
        return VolumeOperator(
            cells, shift, axes, curvature, self.diagonalisations, uniform, conserves
        )

    @property
    def _conserves_mass(self) -> bool:
        """Whether transport is `div J`, and no wall's flux depends on u."""
        equation, axes = self.equation, range(self.basis.rank)
        if not equation.conservative and (
            any(equation.velocity) or any(any_reads(equation.diffusion, k) for k in axes)
        ):
            return False
        return all(
            side.is_flux or not (side.a or flow) or (equation.reaches_axis and not axis and not end)
            for axis, (pair, flow) in enumerate(zip(equation.sides, equation.velocity, strict=True))
            for end, side in enumerate(pair or ())
        )

    def _curvature(self, axis: int, own: Faces, times: Array) -> AxisBalance:
        """Minus the Laplacian. On a `Flux` wall, u is what the equation's `own` transport gives."""
        cells, unit = self.basis, self._unit_faces(axis, times)
        inflows = list(unit.inflows)
        for end, side in enumerate(self.equation.sides[axis] or ()):
            if side.is_flux and (offset := own.offsets[end]):
                inner = cells.outermost(unit.above if end else unit.below, axis, end)
                inflows[end] = WallRule(*(leading(inner, part.ndim) * part for part in offset))
        return balance(self._laplacian, axis, unit._replace(inflows=tuple(inflows)))

    def _is_uniform(self, axis: int) -> bool:
        """Whether transport along an axis is a multiple of the Laplacian's part along it."""
        pair = self.equation.sides[axis] or ()
        robin = [(side.a, side.b) for side in pair]
        return not (
            any_reads(self.equation.diffusion_along(axis), axis)
            or self.equation.velocity[axis]
            or any(self.basis.reservoirs[axis])
            or any(any_reads(robin, k) for k in range(-1, self.basis.rank))
        )

    def expand(self, values: Array, data: Data) -> Array:
        return self.basis.without_reservoirs(values)

    def restrict(self, u: Array) -> Array:
        return self.basis.with_reservoirs(u, mode="edge")

    def snapshot(self, values: Array, data: Data, times: Array) -> Snapshot:
        """`Snapshot.walls` holds `u_wall - u_cell` at the two ends of each axis."""
        every_face = self._faces(times, values, data, Inspector())
        offsets = [
            self._offsets(axis, values, data[axis], every_face[axis] if every_face else None)
            for axis in range(self.basis.rank)
        ]
        return Snapshot(self.expand(values, data), tuple(offsets))

    def _offsets(self, axis: int, values: Array, data: Array | None, own: Faces | None) -> Array:
        cells, dim = self.basis, axis - self.basis.rank
        u = cells.without_reservoirs(values)
        if own is None:  # No wall binds a field that neither diffuses nor moves.
            return jnp.concatenate([extrapolated_offset(cells, u, axis, k) for k in (0, 1)], dim)
        outer, offsets = [cells.outermost(u, axis, end) for end in (0, 1)], []
        for end, rule in enumerate(own.offsets):
            given = real(0) if data is None else cells.outermost(data, axis, end)
            given = outer[1 - end] if cells.periodic[axis] else given
            gain, loss, given, inner = aligned(*(rule or (real(0), real(0))), given, outer[end])
            offset = gain * given - loss * inner
            if (pair := self.equation.sides[axis]) and (storage := pair[end].storage):
                stored = cells.outermost(cells.without_reservoirs(values, but=axis), axis, end)
                # A reservoir with no storage has no inertia, and rings under Crank-Nicolson.
                is_empty = leading(on_wall(cells, storage, axis, end), offset.ndim) == 0
                ringing = jnp.where(is_empty, stored - inner - offset, 0)
                offset = stored - inner - lax.stop_gradient(ringing)
            offsets.append(offset)
        return jnp.concatenate(offsets, dim)

    def reader(self) -> VolumeReader:
        cells, equation = self.basis, self.equation
        if equation.is_immobile or not any(side.b or side.is_flux for side in equation.walls):
            return VolumeReader(self.transport)
        c, _, snapshot = self.start(Inspector())
        at_start = list(snapshot.walls)
        for axis, pair in enumerate(equation.sides):
            offsets = jnp.split(at_start[axis], 2, axis - cells.rank)
            for end, side in enumerate(pair or ()):
                given = equation.initial[0], side, axis, end, c, offsets[end]
                offsets[end] = initial_offset(cells, *given)
            at_start[axis] = jnp.concatenate(offsets, axis - cells.rank)
        return VolumeReader(self.transport, tuple(at_start))


def _line_of(cells: Cells, band: Array, axis: int) -> Array:
    """A band as a vector along one axis: its mean over the other axes, and over time."""
    band = jnp.moveaxis(cells.without_reservoirs(band, but=axis), axis - cells.rank, 0)
    return band.reshape(len(band), -1).mean(1)
