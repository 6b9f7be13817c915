"""An equation on finite volumes."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxfrac._core.numerics import leading, real, trailing
from jaxfrac._core.status import Inspector, Status, finite, not_negative
from jaxfrac._model.equation import Equation
from jaxfrac._model.fields import ONE, Delta, Field, Table, any_reads, evaluate
from jaxfrac._space.interface import Data, Snapshot, Start
from jaxfrac._space.linear.tridiagonal import Bands
from jaxfrac._space.sampling import admit_coefficient, take

from .balance import AxisBalance, Faces, WallRule, aligned, balance, faces, join, on_wall
from .cells import Cells
from .operator import VolumeOperator
from .points import point_density
from .preconditioner import multigrid_fields
from .quadrature import PANELS, CellRule, varies
from .reader import VolumeReader
from .separable import Diagonalisation, diagonalise
from .transport import Transport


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
        return fields + multigrid_fields(cells)

    def _is_separable(self) -> bool:
        """As far as the equation tells, whatever the stepper."""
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
        cells, parts = self.basis, []
        for axis, pair in enumerate(self.equation.sides):
            for end, side in enumerate(pair or ()):
                if side.storage:
                    stored = on_wall(cells, side.storage, axis, end)
                    stored = inspector.admit(not_negative(Status.STORAGE), stored)
                    area = cells.area(axis, cells.edges[axis][-end])
                    parts.append(
                        self._on_reservoir(
                            stored * area / cells.volumes(axis).ravel()[-end], axis, end
                        )
                    )
        if not parts:
            return None
        # Where two reservoirs meet lies an unknown that nothing reaches. It needs an equation.
        reached = self.sample(ONE) + sum(
            self._on_reservoir(leading(real(1), cells.rank), axis, end)
            for axis, ends in enumerate(cells.reservoirs)
            for end in (0, 1)
            if ends[end]
        )
        return sum(parts, 1 - reached)

    def _on_reservoir(self, values: Array, axis: int, end: int) -> Array:
        rest = self.basis.shape[axis] - 1
        values = self.basis.with_reservoirs(values, but=axis)
        return self.basis.pad(values, axis, end * rest, (1 - end) * rest)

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
        cells, c = self.basis, jnp.zeros(self.basis.shape, real(0).dtype)
        for field in self.equation.initial:
            c += self.sample(field)
            for axis, ends in enumerate(cells.reservoirs):
                for end in (0, 1):
                    if ends[end] and not isinstance(field, Delta):
                        at_wall = on_wall(cells, cells.as_functions(field), axis, end)
                        c += self._on_reservoir(at_wall, axis, end)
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
        """Those of the Laplacian, with no flow through the walls."""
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
        return VolumeOperator(cells, shift, axes, curvature, self.diagonalisations, uniform)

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
        """Its walls are `u_wall - u_cell`, for each axis."""
        every_face = self._faces(times, values, data, Inspector())
        offsets = [
            self._offsets(axis, values, data[axis], every_face[axis] if every_face else None)
            for axis in range(self.basis.rank)
        ]
        return Snapshot(self.expand(values, data), tuple(offsets))

    def _offsets(self, axis: int, values: Array, data: Array | None, own: Faces | None) -> Array:
        cells, dim = self.basis, axis - self.basis.rank
        u, gaps = cells.without_reservoirs(values), jnp.diff(cells.nodes(axis))
        outer = [cells.outermost(u, axis, end) for end in (0, 1)]
        if own is None:  # No wall binds a field that neither diffuses nor moves.
            low, high = outer[0] - take(u, 1, 2, dim), outer[1] - take(u, -2, -1, dim)
            return jnp.concatenate([low * gaps[0] / gaps[1], high * gaps[-1] / gaps[-2]], dim)
        offsets = []
        for end, rule in enumerate(own.offsets):
            if cells.reservoirs[axis][end]:
                stored = cells.outermost(cells.without_reservoirs(values, but=axis), axis, end)
                offsets.append(stored - outer[end])
                continue
            given = real(0) if data is None else cells.outermost(data, axis, end)
            given = outer[1 - end] if cells.periodic[axis] else given
            gain, loss, given, inner = aligned(*(rule or (real(0), real(0))), given, outer[end])
            offsets.append(gain * given - loss * inner)
        return jnp.concatenate(offsets, dim)

    def reader(self) -> VolumeReader:
        return VolumeReader(self.transport)


def _line_of(cells: Cells, band: Array, axis: int) -> Array:
    """The mean over the other axes, and over time."""
    band = jnp.moveaxis(cells.without_reservoirs(band, but=axis), axis - cells.rank, 0)
    return band.reshape(len(band), -1).mean(1)
