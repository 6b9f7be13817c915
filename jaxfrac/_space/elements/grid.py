"""An equation on elements. Its fields are read at the nodes, which all lie inside an element."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfrac._core.numerics import leading, real, trailing
from jaxfrac._core.status import Inspector, Status, finite, not_negative
from jaxfrac._model.equation import Equation
from jaxfrac._model.fields import ONE, Delta, Field, Medium, Table, any_reads, evaluate
from jaxfrac._space.interface import Data, Snapshot, Start
from jaxfrac._space.linear.five_point import Plane
from jaxfrac._space.linear.modes import Modes
from jaxfrac._space.sampling import admit_coefficient, along
from jaxfrac._space.tensor_mesh import WithWalls

from .diagonalisation import diagonalise
from .line import Line
from .mesh import ElementMesh, broadcasting, pair
from .nodal import read_field
from .operator import ElementOperator, Lines, on_lines, transported
from .points import loaded_ends, point_density
from .reader import ElementReader
from .transport import AxisTransport


class ElementGrid(eqx.Module):
    equation: Equation
    basis: ElementMesh
    modes: tuple[Modes, ...]
    steady_lines: Lines | None  # None if they depend on time or on u.

    @staticmethod
    def build(equation: Equation, mesh: ElementMesh, inspector: Inspector) -> "ElementGrid":
        grid = ElementGrid(equation, mesh, (), None)
        modes: tuple[Modes, ...] = ()
        if mesh.rank > 1 and not equation.is_immobile:
            modes = tuple(_modes(lax.stop_gradient(own.unit())) for own in grid._transports)
        robin = [(side.a, side.b) for side in equation.walls]
        if any_reads((equation.diffusion, equation.velocity, robin), -1):
            return ElementGrid(equation, mesh, modes, None)
        steady = grid._lines(real([0]), real(0), (None,) * mesh.rank, inspector)
        return ElementGrid(equation, mesh, modes, steady)

    @property
    def _transports(self) -> list[AxisTransport]:
        equation = self.equation
        return [
            AxisTransport.of(
                self.basis, k, equation.diffusion_along(k), q, sides, equation.conservative
            )
            for k, (q, sides) in enumerate(zip(equation.velocity, equation.sides, strict=True))
        ]

    @property
    def can_grow(self) -> bool:
        """A Robin wall may feed u, and so may a flow that a wall lets in or holds back."""
        walls, has_flow = self.equation.walls, any(self.equation.velocity)
        return any((side.a and side.b) or (has_flow and not side.a) for side in walls)

    @property
    def workspace(self) -> int:
        """Orthomin's vectors, two copies of each element's inverse, and multigrid's levels."""
        mesh = self.basis
        multigrid = Plane(mesh.shape, mesh.periodic).stored_fields if mesh.rank == 2 else 0
        return 16 + 3 * mesh.rank + 2 * (mesh.degree + 3) + multigrid

    def sample(self, field: Field, *last: Array) -> Array:
        mesh, rank = self.basis, self.basis.rank + sum(t.ndim for t in last)
        if isinstance(field, Delta):
            return point_density(self._transports, field, last[0] if last else real(0))
        if isinstance(field, Table):
            return mesh.with_reservoirs(leading(real(field.values), rank))
        point = [along(mesh.nodes(axis), axis, mesh.rank) for axis in range(mesh.rank)]
        later = [trailing(t, mesh.rank) if field.reads(-1) else real(0) for t in last]
        return mesh.with_reservoirs(leading(evaluate(field, *point, *later), rank))

    def _on_walls(
        self, axis: int, fields: Sequence[Field | None], times: Array | None, outside: int = 0
    ) -> Array:
        """A field for each wall, or some roundings `outside` it, as (..., 1, 2) on the lines."""
        mesh, parts = self.basis, []
        point, rank = mesh.line_coordinates(axis), mesh.rank + 1
        time = None if times is None else trailing(times, rank)
        for end, field in enumerate(fields):
            point[axis] = trailing(mesh.edges[axis][-end], 2)
            if outside:
                point[axis] += outside * (2 * end - 1) * mesh.rounding_at_walls(axis)[end]
            parts.append(read_field(mesh, field, point, time) if field else real([[0]]))
        return pair([leading(part, rank if time is None else time.ndim) for part in parts])

    def _in_reservoirs(self, axis: int, values: Array) -> Array:
        """From (..., 1, 2) to the grid, where all other unknowns get zero."""
        mesh = self.basis
        shape = (*values.shape[:-2], mesh.counts[axis], mesh.degree + 1)
        return mesh.with_reservoirs(mesh.joined(jnp.zeros(shape, values.dtype), values, axis), axis)

    @broadcasting
    def storage(self, inspector: Inspector) -> Array | None:
        mesh, parts, reached = self.basis, [], self.sample(ONE)
        for axis, sides in enumerate(self.equation.sides):
            if sides and any(mesh.reservoirs[axis]):
                stored = self._on_walls(axis, [side.storage for side in sides], None)
                stored = inspector.admit(not_negative(Status.STORAGE), stored)
                widths = mesh.widths(axis)[np.array([0, -1])].T
                parts.append(self._in_reservoirs(axis, stored / widths))
                reached += self._in_reservoirs(axis, jnp.ones_like(stored))
        # Where two reservoirs meet lies an unknown that nothing reaches. It needs an equation.
        return sum(parts, 1 - reached) if parts else None

    @broadcasting
    def boundary_data(self, times: Array, inspector: Inspector) -> Data:
        data: list[Array | None] = []
        for axis, sides in enumerate(self.equation.sides):
            if not sides or not any(side.value for side in sides):
                data.append(None)
                continue
            both = self._on_walls(axis, [side.value for side in sides], times)
            both = self.basis.to_grid(both, axis)
            both = jnp.broadcast_to(both, (len(times), *both.shape[1:]))
            data.append(inspector.admit(finite(Status.BOUNDARY), both, times))
        return tuple(data)

    @broadcasting
    def start(self, inspector: Inspector) -> Start:
        mesh, c = self.basis, jnp.zeros(self.basis.shape, real(0).dtype)
        for field in self.equation.initial:
            c += self._initial(field)
        c = inspector.admit(finite(Status.INITIAL), c)[None]
        data = self.boundary_data(real([0]), inspector)
        # The initial data need not meet the walls, and are read as they were given.
        u, walls = self.expand(c, data), []
        for axis, own in enumerate(self._transports):
            shape = (1, *mesh.sizes[:axis], 2 * mesh.counts[axis], *mesh.sizes[axis + 1 :])
            walls.append(jnp.zeros(shape, c.dtype) if own.diffusion else None)
        return Start(c, data, Snapshot(u, tuple(walls)))

    def _initial(self, field: Field) -> Array:
        mesh, values = self.basis, self.sample(field)
        if not any(map(any, mesh.reservoirs)):
            return values
        if isinstance(field, Delta):  # A mass in a reservoir raises u by its ratio to the storage.
            storage = self.storage(Inspector())
            assert storage is not None
            return values / jnp.where(storage > 0, storage, 1)
        for axis, ends in enumerate(mesh.reservoirs):
            if any(ends):
                values += self._in_reservoirs(axis, self._reservoir_start(axis, field))
        return values

    def _reservoir_start(self, axis: int, field: Field) -> Array:
        """The initial data on the walls. If they jump there, the value that is not the medium's."""
        inside, on, outside = (self._on_walls(axis, [field] * 2, None, k) for k in (-1, 0, 1))
        jumps = jnp.isfinite(outside) & (abs(outside - on) > 4 * abs(on - inside))
        return jnp.where(jumps, outside, on)

    def _line(
        self,
        transport: AxisTransport,
        times: Array,
        c: Array,
        data: Data,
        inspector: Inspector,
        laplacian: bool = False,
    ) -> Line:
        mesh, axis, state = self.basis, transport.axis, None
        if isinstance(transport.diffusion, Medium):
            walls = real(0) if (given := data[axis]) is None else mesh.to_lines(given, axis)
            if any(mesh.reservoirs[axis]):
                is_stored = leading(np.array(mesh.reservoirs[axis]), c.ndim + 1)
                walls = jnp.where(is_stored, mesh.in_reservoirs(c, axis), walls)
            state = mesh.to_lines(mesh.without_reservoirs(c), axis), walls
        return transport.line(mesh.line_coordinates(axis), times, inspector, state, laplacian)

    def _lines(self, times: Array, c: Array, data: Data, inspector: Inspector) -> Lines:
        return self.steady_lines or tuple(
            self._line(own, times, c, data, inspector) if own.diffusion or own.velocity else None
            for own in self._transports
        )

    def operator(self, times: Array, c: Array, data: Data, inspector: Inspector) -> ElementOperator:
        mesh, equation = self.basis, self.equation
        shift = leading(real(0), mesh.rank)
        if reaction := equation.reaction:
            shift = self.sample(reaction, times if reaction.reads(-1) else real(0))
            shift = admit_coefficient(inspector, finite(Status.REACTION), reaction, shift, times)
        curvature = None
        if any(kernel.on_laplacian for kernel in equation.kernels):
            curvature = tuple(
                self._line(own, times, c, data, Inspector(), laplacian=True)
                for own in self._transports
            )
        lines, uniform = self._lines(times, c, data, inspector), map(_is_uniform, self._transports)
        return ElementOperator(mesh, shift, lines, curvature, None, self.modes, tuple(uniform))

    def expand(self, values: Array, data: Data) -> Array:
        return self.basis.without_reservoirs(values)

    def restrict(self, u: Array) -> Array:
        return self.basis.with_reservoirs(u, mode="edge")

    @broadcasting
    def snapshot(self, values: Array, data: Data, times: Array) -> Snapshot:
        """Its walls are the offsets of the traces, with two entries for each element of an axis."""
        mesh, equation = self.basis, self.equation
        deltas = [f for f in (*equation.sources, *equation.initial) if isinstance(f, Delta)]
        walls: list[Array | None] = []
        for axis, line in enumerate(self._lines(times, values, data, Inspector())):
            if line is None or not equation.diffusion_along(axis):  # Then u need not be continuous.
                walls.append(None)
                continue
            profile, offsets = on_lines(mesh, axis, line, values, data[axis])
            if (sides := equation.sides[axis]) and any(line.reservoirs):
                # A reservoir with no storage has no inertia, and rings under Crank-Nicolson.
                is_empty = self._on_walls(axis, [side.storage for side in sides], None) == 0
                given = None if (own := data[axis]) is None else mesh.to_lines(own, axis)
                ringing = jnp.where(is_empty, offsets - line.offsets(profile, given, None), 0)
                offsets -= lax.stop_gradient(ringing)
            if deltas and mesh.rank == 1:
                # These offsets lack the points' loads, so u is read without them.
                offsets = jnp.where(loaded_ends(mesh, line, deltas), 0, offsets)
            walls.append(mesh.to_grid(offsets, axis))
        return Snapshot(self.expand(values, data), tuple(walls))

    def reader(self) -> ElementReader:
        diffusion = tuple(map(self.equation.diffusion_along, range(self.basis.rank)))
        return ElementReader(self.basis, diffusion, self.equation.velocity)


def _is_uniform(transport: AxisTransport) -> bool:
    mesh, axis = transport.mesh, transport.axis
    robin = [(side.a, side.b) for side in transport.sides or ()]
    return not (
        any_reads(transport.diffusion, axis)
        or transport.velocity
        or any(mesh.reservoirs[axis])
        or any(any_reads(robin, k) for k in range(-1, mesh.rank) if k != axis)
    )


def _modes(unit: AxisTransport) -> Modes:
    """Of the Laplacian along one axis. Walls that vary are read in their middle, at t = 1."""
    whole, axis = unit.mesh, unit.axis
    middle = [trailing((edges[0] + edges[-1]) / 2, 2) for edges in whole.edges]
    line = unit.line(middle, real(1), Inspector())
    line = jax.tree.map(lambda part: part.reshape(part.shape[-2:]), line)
    mesh = whole.along_axis(axis)
    volumes = whole.volumes(axis)
    if any(line.reservoirs):
        low, high = line.reservoirs
        area = whole.area(axis, whole.edges[axis][np.array([0, -1])])
        stored = line.wall_widths[0] * (1 if area is None else area)
        volumes = jnp.concatenate([stored[: int(low)], volumes, stored[2 - high :]])
    modes = diagonalise(lambda rows: transported(mesh, [line], WithWalls(rows, None)), volumes)
    if any(side.a for side in unit.sides or ()):
        return modes
    # Nothing leaves, so the slowest mode is a constant. Rounding in its rate would drain the mass.
    return Modes(modes.analysis, modes.synthesis, modes.rates.at[0].set(0))
