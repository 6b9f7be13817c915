"""Reading a solution on elements.

A snapshot holds u at the nodes and, for each axis, the offsets of the traces at every element's two
ends. Along an axis, u is read from the polynomial through the nodes and both traces, so it is
continuous and meets a held wall. The gradient is the scheme's own, so the flux is continuous too.
"""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfrac._core.aliases import ArrayLeaf
from jaxfrac._core.numerics import dot, real
from jaxfrac._model.fields import Field, Medium
from jaxfrac._space.interface import LinearMap, LineErrors, Snapshot, Stencil
from jaxfrac._space.roughness import between_walls
from jaxfrac._space.sampling import gather, nonlinear_diffusion

from .far_walls import OUTER_PART, integral_beyond
from .line import NORMALS, real_product
from .mesh import ElementMesh, both_ends, broadcasting
from .nodal import in_element, read_field
from .reference import lagrange


class ElementReader(eqx.Module):
    mesh: ElementMesh
    diffusion: tuple[Field | None, ...]  # For each axis.
    velocity: tuple[Field | None, ...]

    @property
    def domain(self) -> Array:
        return self.mesh.domain

    def grid_points(self) -> list[Array]:
        return [self.mesh.nodes(axis) for axis in range(self.mesh.rank)]

    def nodes(self) -> list[Array]:
        pairs = zip(self.mesh.edges, self.grid_points(), strict=True)
        return [jnp.concatenate([edges[:1], nodes, edges[-1:]]) for edges, nodes in pairs]

    def interpolate(
        self, rows: Snapshot, in_time: Stencil, position: Sequence[Array], time: Array
    ) -> Array:
        return _Probe(self.mesh, rows, in_time, position).value()

    def flux(
        self, rows: Snapshot, in_time: Stencil, position: Sequence[Array], time: Array
    ) -> tuple[Array, ...]:
        mesh, probe = self.mesh, _Probe(self.mesh, rows, in_time, position)
        u, point, components = probe.value(), probe.inside(), []
        for axis, (p, q) in enumerate(zip(self.diffusion, self.velocity, strict=True)):
            flux = read_field(mesh, q, point, time) * u if q else jnp.zeros_like(u)
            if isinstance(p, Medium):
                flux -= nonlinear_diffusion(p, point, u, time) * probe.gradient(axis)
            elif p:
                flux -= read_field(mesh, p, point, time) * probe.gradient(axis)
            components.append(flux)
        return tuple(components)

    def integral(self, u: Array, in_time: LinearMap) -> Array:
        mesh, total = self.mesh, u
        for axis in reversed(range(mesh.rank)):
            total = dot(total, mesh.volumes(axis))
        if not any(map(any, mesh.far_walls)):
            return in_time(total)
        return in_time(total) + integral_beyond(mesh, in_time(u))

    def haar_coefficients(self, rows: Snapshot) -> Array | None:
        return None

    def near_far_walls(self, u: ArrayLeaf, axis: int) -> list[tuple[ArrayLeaf, ArrayLeaf]]:
        """The way to a far wall starts at the finite end, or in the middle of a whole line."""
        xp, is_far, found = u.__array_namespace__(), self.mesh.far_walls[axis], []
        for end in np.flatnonzero(is_far):
            edges, lines = xp.asarray(self.mesh.edges[axis]), xp.moveaxis(u, axis + 1, -1)
            nodes = edges[:-1, None] + xp.diff(edges)[:, None] * self.mesh.element.nodes[None]
            reach = OUTER_PART * (edges[-1] - edges[0]) / sum(is_far)
            is_near = xp.broadcast_to(abs(nodes.ravel() - edges[-end]) <= reach, lines.shape)
            departures = xp.where(is_near, abs(lines - lines[..., -end, None]), 0)
            found.append((edges[-end], departures.max(-1, keepdims=True)))
        return found

    @property
    def follows_medium(self) -> bool:
        return False

    def errors(self, rows: Snapshot, axis: int, times: ArrayLeaf | None = None) -> LineErrors:
        """For each element, from its last two Legendre coefficients or the offsets of its traces.

        The offsets show a layer at a wall that is too thin for any node to see.
        """
        xp, mesh = rows.u.__array_namespace__(), self.mesh
        lines = xp.moveaxis(rows.u, axis + 1, -1)
        u = lines.reshape(*lines.shape[:-1], mesh.counts[axis], -1)
        # Below degree 4 the last two are no tail: they are the slope and the curvature.
        tail = mesh.element.tail if mesh.degree > 3 else mesh.element.tail[:, 1:] / 4
        weights = xp.asarray(tail.reshape((1,) * (u.ndim - 1) + tail.shape), u.dtype)
        sizes = abs(((u - u[..., :1])[..., None] * weights).sum(-2)).max(-1)
        if (offsets := rows.walls[axis]) is not None:
            offsets = xp.moveaxis(offsets, axis + 1, -1)
            sizes = xp.maximum(sizes, abs(offsets).reshape(*sizes.shape, 2).max(-1))
            ends = np.array([0, -1])
            lines = between_walls(lines, lines[..., ends] + offsets[..., ends])
        moves = bool(self.diffusion[axis] or self.velocity[axis])
        edges = xp.asarray(mesh.edges[axis])
        return LineErrors(lines, moves * sizes, (edges[1:] + edges[:-1]) / 2)


class _Probe:
    """Snapshots, at a flat list of positions."""

    def __init__(
        self, mesh: ElementMesh, rows: Snapshot, in_time: Stencil, position: Sequence[Array]
    ) -> None:
        self.mesh, self.rows, self.in_time, self.position = mesh, rows, in_time, position
        located = [mesh.locate(axis, place) for axis, place in enumerate(position)]
        self.indices, self.fractions = zip(*located, strict=True)
        self.weights = [lagrange(mesh.element.nodes, fraction) for fraction in self.fractions]

    def value(self) -> Array:
        total = self._sum(self.rows.u, 0, self.weights[0])
        for axis, offsets in enumerate(self.rows.walls):
            if offsets is not None:
                shapes = lagrange(self.mesh.element.nodes_and_ends, self.fractions[axis])
                total += self._sum(offsets, axis, both_ends(shapes))
        return total

    @broadcasting
    def gradient(self, axis: int) -> Array:
        element = self.mesh.element
        slope = self._sum(self.rows.u, axis, real_product(self.weights[axis], element.derivative.T))
        shapes = both_ends(lagrange(element.flux_nodes, self.fractions[axis]))
        slope += self._sum(self.rows.walls[axis], axis, shapes * real(NORMALS / element.end_weight))
        return slope / self._width(axis)

    def inside(self) -> list[Array]:
        """The position, where coefficients are read."""
        return [
            self.mesh.inside(place, self.fractions[axis], self._width(axis))
            for axis, place in enumerate(self.position)
        ]

    def _width(self, axis: int) -> Array:
        return self.mesh.widths(axis)[self.indices[axis], 0]

    def _sum(self, array: Array, axis: int, weights: Array) -> Array:
        """With these weights along one axis, and by interpolation along the others."""
        every_weight = [*self.weights[:axis], weights, *self.weights[axis + 1 :]]
        return gather(array, [self.in_time, *map(in_element, self.indices, every_weight)])
