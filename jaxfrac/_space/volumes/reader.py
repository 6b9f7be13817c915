"""Reading a finite-volume solution, to second order up to a wall and beside a jump.

The nodes are the cells' centres and the walls, where u is the cell's value plus a stored offset.
Along each axis, between the nodes a and b round a point x,

    u(x) = u_a + (u_b - u_a) R(a, x) / R(a, b),    R(a, x) = integral from a to x of dr / (p area),

which is exact for steady diffusion through layers. Area times flux is taken from the cell's two
faces, and is linear in the volume between them.
"""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfrac._core.aliases import ArrayLeaf
from jaxfrac._core.numerics import leading, trailing
from jaxfrac._model.fields import Medium, any_reads
from jaxfrac._space.interface import LinearMap, LineErrors, Snapshot, Stencil
from jaxfrac._space.roughness import between_walls, errors_from_surplus
from jaxfrac._space.sampling import ends, gather, initial_row, mean_power, take, volume_integral

from .cells import interval
from .transport import Transport, exponential_weight, quotient, unchecked


class VolumeReader(eqx.Module):
    transport: Transport
    # `Snapshot.walls` for the initial data alone, which need not meet a condition on the flux.
    initial_walls: tuple[Array, ...] | None = None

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
        """u at the centres, on the walls and in the corners."""
        cells, values = self.transport.cells, rows.u
        for axis, offsets in enumerate(rows.walls):
            dim = axis - cells.rank
            inner = ends(values, dim)
            if axis:
                offsets = self._into_corners(axis, offsets, ends(rows.u, dim) + offsets, inner)
            walls = inner + offsets
            values = jnp.concatenate([take(walls, 0, 1, dim), values, take(walls, 1, 2, dim)], dim)
        return values

    def _into_corners(self, axis: int, offsets: Array, walls: Array, inner: Array) -> Array:
        """A wall's offsets, continued to the walls of the earlier axes, which `inner` reaches.

        The nearest offset serves to second order. But where both walls are held, it would count one
        boundary layer twice, so it may go no further than the wall's own extrapolated value.
        """
        cells, is_corner = self.transport.cells, np.zeros((), bool)
        for earlier in range(axis):
            dim, gaps = earlier - cells.rank, jnp.diff(cells.nodes(earlier))
            first, last = take(walls, 0, 1, dim), take(walls, -1, None, dim)
            first += (first - take(walls, 1, 2, dim)) * (gaps[0] / gaps[1])
            last += (last - take(walls, -2, -1, dim)) * (gaps[-1] / gaps[-2])
            walls = jnp.concatenate([first, walls, last], dim)
            offsets = cells.pad(offsets, earlier, 1, 1, mode="edge")
            is_corner = np.logical_or.outer(is_corner, np.r_[1, np.zeros(len(gaps) - 1), 1])
        limit = walls - inner
        limited = jnp.where(jnp.sign(limit) == jnp.sign(offsets), limit, 0)
        in_corner = leading(trailing(is_corner, cells.rank - axis), limit.ndim)
        overshoots = jnp.sign(offsets) * (offsets - limit) > 0
        return jnp.where(in_corner & overshoots, limited, offsets)

    def _stencils(self, position: Sequence[Array], time: Array) -> list[Stencil]:
        return [self.transport.stencil(k, position, time, True) for k in range(len(position))]

    def interpolate(
        self, rows: Snapshot, in_time: Stencil, position: Sequence[Array], time: Array
    ) -> Array:
        in_space = self._stencils(position, time)
        values = gather(self._at_nodes(rows), [in_time, *in_space])
        if self.initial_walls is None:
            return values
        start = Snapshot(initial_row(rows.u, in_time, time), self.initial_walls)
        return jnp.where(time == 0, gather(self._at_nodes(start)[0], in_space), values)

    def flux(
        self, rows: Snapshot, in_time: Stencil, position: Sequence[Array], time: Array
    ) -> tuple[Array, ...]:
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
        link = transport.link_for_reading(axis, face, stop, position, time, u)
        factor = transport.area_factor(axis, face)
        conductance, drop = factor * link.conductance, u[0] - u[1]
        if link.flow is None or (cells.periodic[axis] and not transport.conservative):
            return conductance * drop
        on_face = [*position[:axis], edge, *position[axis + 1 :]]
        at_wall = cells.area(axis, edge) * transport.velocity_at(axis, on_face, time, unchecked)
        is_first, is_last = face == 0, face == cells.counts[axis]
        if transport.conservative:
            flow = jnp.where(is_first | is_last, at_wall, factor * link.flow)
            return transport.weight(axis)(conductance, flow) * drop + flow * u[0]
        # The flow bends u within the half cell at a wall, as the wall's own condition assumes.
        inflow = jnp.where(is_first, at_wall, jnp.where(is_last, -at_wall, 0))
        p = transport.diffusion_at(axis, on_face, time, u, unchecked)
        return transport.weight(axis)(conductance, quotient(inflow, p, 0)) * drop

    def integral(self, u: Array, in_time: LinearMap) -> Array:
        cells = self.transport.cells
        return in_time(volume_integral(u, cells.edges, cells.geometry))

    def haar_coefficients(self, rows: Snapshot) -> Array | None:
        return None

    def near_far_walls(self, u: ArrayLeaf, axis: int) -> list[tuple[ArrayLeaf, ArrayLeaf]]:
        return []

    @property
    def follows_medium(self) -> bool:
        transport = self.transport
        is_layered = any(any_reads(p, axis) for axis, p in enumerate(transport.diffusion))
        has_flow = any(transport.velocity)
        return (transport.conservative and is_layered) or has_flow or transport.cells.is_radial(0)

    def errors(self, rows: Snapshot, axis: int, times: ArrayLeaf | None = None) -> LineErrors:
        xp, transport = rows.u.__array_namespace__(), self.transport
        u, offsets = (xp.moveaxis(part, axis + 1, -1) for part in (rows.u, rows.walls[axis]))
        u = between_walls(u, u[..., np.array([0, -1])] + offsets)
        edges = xp.asarray(transport.cells.edges[axis])
        centres = (edges[1:] + edges[:-1]) / 2
        if not (transport.diffusion[axis] or transport.velocity[axis]):  # Each cell is on its own.
            errors = xp.zeros_like(u[..., 1:-1])
        elif times is None or not transport.diffusion[axis]:
            nodes = between_walls(centres, edges[np.array([0, -1])])
            errors = errors_from_surplus(u, 1 / xp.diff(nodes))
        else:
            errors = self._errors_in_medium(jnp.asarray(u), axis, jnp.asarray(times))
        return LineErrors(u, errors, centres)

    def _errors_in_medium(self, u: Array, axis: int, times: Array) -> ArrayLeaf:
        """With the scheme's own conductances. `u` is on the lines of `axis`, with its walls."""
        transport, cells = self.transport, self.transport.cells
        faces = [*self.grid_points()[:axis], cells.edges[axis], *self.grid_points()[axis + 1 :]]
        time, *point, face = (
            jnp.moveaxis(part, axis + 1, -1)
            for part in (
                *jnp.meshgrid(times, *faces, indexing="ij"),
                jnp.indices((len(times), *map(len, faces)))[axis + 1],
            )
        )
        sides = u[..., :-1], u[..., 1:]
        link = transport.link_for_reading(
            axis, face, cells.nodes(axis)[face + 1], point, time, sides
        )
        p = transport.diffusion_at(axis, point, time, sides, unchecked)
        conductance, flow = link.conductance, jnp.zeros_like(time)
        if link.flow is not None:  # With the weights that are exact for a steady flow.
            flow = link.flow if transport.conservative else quotient(link.flow, p, 0)
            conductance = exponential_weight(conductance, flow)
        area = transport.area_factor(axis, face)
        errors = errors_from_surplus(u, area * conductance, area * flow)
        if not isinstance(transport.diffusion[axis], Medium):
            return errors
        # Where p(u) vanishes, u has a steep front, but the integral of p du is smooth.
        largest = p.max(-1, keepdims=True)
        return errors * jnp.maximum(p[..., :-1], p[..., 1:]) / jnp.where(largest > 0, largest, 1)
