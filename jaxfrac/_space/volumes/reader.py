"""Reading a finite-volume solution, to second order up to a wall and beside a jump."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxfrac._space.interface import Snapshot, Stencil
from jaxfrac._space.sampling import gather, mean_power, volume_integral

from .cells import interval
from .transport import Transport, neighbour_weight, unchecked


class VolumeReader(eqx.Module):
    transport: Transport

    @property
    def domain(self) -> Array:
        return jnp.stack(
            [edges[..., :: edges.shape[-1] - 1] for edges in self.transport.cells.edges], -2
        )

    def grid_points(self) -> list[Array]:
        cells = self.transport.cells
        return [cells.centres(axis) for axis in range(cells.rank)]

    def nodes(self) -> list[Array]:
        cells = self.transport.cells
        return [cells.nodes(axis) for axis in range(cells.rank)]

    def _at_nodes(self, rows: Snapshot) -> Array:
        """A corner adds up the offsets of the walls that meet there."""
        cells, values = self.transport.cells, rows.u
        for axis, offsets in enumerate(rows.walls):
            for earlier in range(axis):
                offsets = cells.pad(offsets, earlier, 1, 1, mode="edge")
            low, high = (
                cells.outermost(values, axis, end) + cells.outermost(offsets, axis, end)
                for end in (0, 1)
            )
            values = jnp.concatenate([low, values, high], axis - cells.rank)
        return values

    def _stencils(self, position: Sequence[Array], time: Array) -> list[Stencil]:
        return [self.transport.stencil(k, position, time, True) for k in range(len(position))]

    def interpolate(
        self, rows: Snapshot, in_time: Stencil, position: Sequence[Array], time: Array
    ) -> Array:
        return gather(self._at_nodes(rows), [in_time, *self._stencils(position, time)])

    def flux(
        self, rows: Snapshot, in_time: Stencil, position: Sequence[Array], time: Array
    ) -> tuple[Array, ...]:
        """From what passes the two faces of the cell, on the line through the position."""
        transport, cells = self.transport, self.transport.cells
        values, stencils = self._at_nodes(rows), self._stencils(position, time)
        u, components = gather(values, [in_time, *stencils]), []
        for axis, place in enumerate(position):
            cell, ones = interval(cells.edges[axis], place), jnp.ones_like(place)[:, None]
            on_line = [
                gather(values, [in_time, *stencils[:axis], node, *stencils[axis + 1 :]])
                for node in (Stencil(cell[:, None] + k, ones) for k in range(3))
            ]
            below, above = (
                self._through(axis, cell + k, on_line[k : k + 2], position, time) for k in (0, 1)
            )
            low, high, power = (
                cells.edges[axis][cell],
                cells.edges[axis][cell + 1],
                cells.power(axis),
            )
            share = (place - low) * mean_power(low, place, power)
            share /= (high - low) * mean_power(low, high, power)
            area = cells.area(axis, place)
            flux = (below + share * (above - below)) / jnp.where(area > 0, area, 1)
            if not transport.conservative:
                flux *= transport.diffusion_at(axis, position, time, [u], unchecked)
                flux += transport.velocity_at(axis, position, time, unchecked) * u
            components.append(flux)
        return tuple(components)

    def _through(
        self, axis: int, face: Array, u: Sequence[Array], position: Sequence[Array], time: Array
    ) -> Array:
        """Area times flux. Unless transport is conservative, that of a unit diffusion alone."""
        transport, cells = self.transport, self.transport.cells
        stop, edge = cells.nodes(axis)[face + 1], cells.edges[axis][face]
        link = transport.link(axis, face, stop, position, time, u, unchecked)
        factor = transport.area_factor(axis, face)
        if link.flow is None or not transport.conservative:
            return factor * link.conductance * (u[0] - u[1])
        on_face = [*position[:axis], edge, *position[axis + 1 :]]
        at_wall = cells.area(axis, edge) * transport.velocity_at(axis, on_face, time, unchecked)
        flow = jnp.where((face == 0) | (face == cells.counts[axis]), at_wall, factor * link.flow)
        return neighbour_weight(factor * link.conductance, flow) * (u[0] - u[1]) + flow * u[0]

    def integral(self, u: Array) -> Array:
        cells = self.transport.cells
        return volume_integral(u, cells.edges, cells.radial_power)

    def haar_coefficients(self, rows: Snapshot) -> Array | None:
        return None
