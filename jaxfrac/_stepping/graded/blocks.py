"""The mesh cut into blocks of steps, and the geometry of one block.

Step n goes from the node t_n to t_{n+1}, and enforces the equation at its target t_{n + sigma}.
There u is linear between the nodes, so its values at the nodes follow from those at the targets:

    u^{n+1} = u^n + (u^{n + sigma} - u^n) / sigma.

A lag is the time from a node to a target. It is a sum of step sizes, never a difference of times,
since the first steps after a break vanish when added to the time.
"""

import dataclasses
import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfrac._core.aliases import ArrayLeaf
from jaxfrac._core.numerics import dot, log, ratio, real
from jaxfrac._stepping.meshes.mesh import Mesh


class Partition(NamedTuple):
    """Blocks of `size` steps. None crosses a break: a segment's first starts with idle steps."""

    counts: tuple[int, ...]
    size: int

    @staticmethod
    def fitting(counts: tuple[int, ...], largest: int) -> "Partition":
        return Partition(counts, math.ceil(max(counts) / math.ceil(max(counts) / largest)))

    @property
    def blocks(self) -> tuple[int, ...]:
        """The number of blocks in each segment."""
        return tuple(math.ceil(count / self.size) for count in self.counts)

    @property
    def segments(self) -> np.ndarray:
        """The segment of each block."""
        return np.repeat(np.arange(len(self.counts)), self.blocks)


class Scheme(eqx.Module):
    """Where in each step the equation is enforced, and how u is interpolated behind that point."""

    sigma: ArrayLeaf | None
    quadratic: bool = eqx.field(static=True)


class StepTable(eqx.Module):
    """What the scheme needs to know of each step. The last axis runs over a block."""

    active: Array  # One, or zero for an idle step, which takes no time.
    size: Array  # Positive even if idle, so that no weight divides by zero.
    size_before: Array
    sigma: Array
    # The quadratic on step j has the slope d_j / size_j + (s - midpoint) * 2 / size_j**2 *
    # (curvature_next_{j+1} * d_{j+1} - curvature_own_j * d_j), in terms of the increments d.
    curvature_own: Array
    curvature_next: Array
    target: Array  # t_{n + sigma}
    end: Array  # t_{n + 1}
    node: Array
    # Volterra integrals run to t_{n + upper_limit}, and take `previous_share` from the step before.
    # None if there are none, or if that is always the target. See `stabilise`.
    upper_limit: Array | None = None
    previous_share: Array | None = None

    @property
    def length(self) -> Array:
        return self.active * self.size

    def remaining(self) -> Array:
        """The time from each of the block's nodes, its start included, to its end."""
        count = self.size.shape[-1]
        return dot(self.length, real(np.tri(count, count + 1)))


def tabulate(
    mesh: Mesh, partition: Partition, scheme: Scheme, orders: Array, capacities: Array
) -> StepTable:
    """All steps, as arrays of shape (blocks, block size)."""
    first = np.concatenate(
        [
            count - partition.size * np.arange(blocks, 0, -1) + 1
            for count, blocks in zip(partition.counts, partition.blocks, strict=True)
        ]
    )
    segment = jnp.asarray(partition.segments)[:, None]
    place = jnp.asarray(first)[:, None] + jnp.arange(-1, partition.size + 1)[None, :]
    sizes, times = mesh.size(segment, place), mesh.time(segment, jnp.maximum(place, 0))
    before, size, after = sizes[:, :-2], sizes[:, 1:-1], sizes[:, 2:]
    active, k = place[:, 1:-1] > 0, jnp.maximum(place[:, 1:-1], 1)
    # The last step before a break stays linear, since the quadratic would reach across the kink.
    curvature_own = jnp.where(
        scheme.quadratic & mesh.continues(segment, k + 1), ratio(size, size + after), 0
    )
    curvature_next = ratio(before, before + size) * ratio(before, size)
    curvature_next = jnp.where(scheme.quadratic & mesh.continues(segment, k), curvature_next, 0)
    sigma = (
        superconvergent_sigma(orders, capacities, size) if scheme.sigma is None else scheme.sigma
    )
    sigma = jnp.broadcast_to(sigma, size.shape)
    if (damped := mesh.is_damped(k)) is not None:
        # Near alpha = 1 the scheme hardly damps stiff modes, and a jump excites them all. A few
        # implicit steps do, and they are too short to cost the order (Rannacher's start).
        sigma = jnp.where(damped, 1, sigma)
    target = mesh.for_data(segment, k, times[:, :-2] + sigma * size)
    # Data need not be defined at time zero, so idle steps read them where the first real one does.
    end = mesh.for_data(segment, k, jnp.where(active, times[:, 1:-1], times[:, 1:-1] + size))
    node = mesh.node(segment, k)
    return StepTable(
        real(active), size, before, sigma, curvature_own, curvature_next, target, end, node
    )


def superconvergent_sigma(orders: Array, capacities: Array, size: Array) -> Array:
    """The sigma at which the leading truncation errors of all orders cancel.

    It solves sum_k c_k (sigma size)**-alpha_k (sigma - 1 + alpha_k/2) / Gamma(3 - alpha_k) = 0
    (Gao, Alikhanov and Sun's condition), so it is a weighted mean of the 1 - alpha_k/2.
    """
    single = 1 - orders / 2
    if len(orders) == 1:
        return single[0]
    log_size = log(size).ravel()

    def improve(_: int, sigma: Array) -> Array:
        exponent = (
            -orders[:, None] * (log_size + jnp.log(sigma))[None] - lax.lgamma(3 - orders)[:, None]
        )
        weight = capacities[:, None] * jnp.exp(exponent - lax.stop_gradient(exponent.max(0))[None])
        return dot(single, weight) / weight.sum(0)

    # The map contracts by a factor below 0.2, so this reaches rounding.
    return lax.fori_loop(0, 24, improve, jnp.full_like(log_size, 0.75)).reshape(size.shape)


class Block(eqx.Module):
    """One block. Its unknowns are the changes `z_n = u^{n + sigma} - u(block start)`."""

    steps: StepTable
    lags: Array  # (steps, nodes): from each node to each target; meaningless where not `behind`.
    to_nodes: Array  # (nodes, steps): z to u^n - u(block start).
    to_targets: Array  # (steps, steps): the identity, unless the targets have been moved.

    @staticmethod
    def of(steps: StepTable) -> "Block":
        count = len(steps.size)
        earlier = real(np.tri(count, k=-1))
        between = dot(earlier * steps.length[None, :], real(np.tri(count, count + 1)))
        lags = between + (steps.sigma * steps.size)[:, None]

        def extend(node: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
            target, sigma = step
            node += (target - node) / sigma
            return node, node

        identity, start = real(np.eye(count)), real(np.zeros(count))
        ends = lax.scan(extend, start, (identity, steps.sigma))[1]
        return Block(steps, lags, jnp.concatenate([start[None], ends]), identity)

    def at_upper_limit(self) -> "Block":
        """The same block and unknowns, with its targets moved to `steps.upper_limit`."""
        if self.steps.upper_limit is None:
            return self
        further = (self.steps.upper_limit - self.steps.sigma)[:, None]
        return Block(
            dataclasses.replace(self.steps, sigma=self.steps.upper_limit),
            self.lags + further * self.steps.size[:, None],
            self.to_nodes,
            self.to_targets + further * jnp.diff(self.to_nodes, axis=0),
        )

    @property
    def behind(self) -> Array:
        """(steps, nodes): one where the node precedes the target."""
        return real(np.tri(len(self.lags), len(self.lags) + 1))

    @property
    def offsets(self) -> Array:
        """The time from the block's start to each target."""
        return self.lags[:, 0]
