"""The equation, as users state it. No numerics here."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import equinox as eqx
import numpy as np
from jax.typing import ArrayLike

from jaxfrac._core import status as rules
from jaxfrac._core.arguments import (
    Absent,
    FieldLike,
    as_array,
    as_field,
    as_scalar,
    check_choice,
    check_type,
    is_sequence,
    is_traced,
    unless_zero,
)
from jaxfrac._core.display import Specification
from jaxfrac._core.status import Status, describe, finite, positive

from .boundary import GROUNDED, BoundaryLike, by_axis


class Memory(Specification):
    """A Volterra term on the left of the equation:

        weight * integral_0^t (t - s)**-singularity * kernel(x[, y], t - s) * A u(x[, y], s) ds

    Args:
        kernel: A number, or a function of `(x[, y], lag)` that is finite at lag 0.
        weight: A number of either sign, or a field of space.
        singularity: The exponent theta in [0, 1) of a weakly singular kernel.
        acts_on: `"u"` if A is the identity, or `"laplacian"`.

    >>> Memory(lambda x, lag: jnp.exp(-2 * lag), singularity=0.5)
    Memory(kernel=<lambda>, singularity=0.5)
    """

    kernel: Any
    weight: Any
    singularity: Any
    acts_on: str = eqx.field(static=True)

    def __init__(
        self,
        kernel: FieldLike = 1.0,
        weight: FieldLike = 1.0,
        singularity: ArrayLike = 0.0,
        acts_on: Literal["u", "laplacian"] = "u",
    ) -> None:
        check_choice("acts_on", acts_on, ("u", "laplacian"))
        self.kernel = as_field("kernel", kernel, finite(Status.KERNEL))
        self.weight = as_field("weight", weight, finite(Status.WEIGHT))
        theta = as_scalar("singularity", singularity, rules.SINGULARITY)
        self.singularity = unless_zero(singularity, theta)
        self.acts_on = acts_on


class Problem(Specification):
    """A time-fractional integro-PDE on an interval or a rectangle:

        sum_k c_k d^{alpha_k} u - p lap u + q . grad u + r u + memory terms = f + F(u)

    `d^alpha` is Caputo's derivative. Diffusion is not in divergence form: for `-div(p grad u)`,
    add `-grad p` to q.

    A field is a number, an array of values on the grid (shaped like `solution.u[0]`), or a
    pointwise function of `x[, y]` written with `jax.numpy`. Any number may be traced.

    Args:
        domain: One or two `(low, high)` pairs; a bare pair is 1D.
        alpha: The order, in (0, 1], or a tuple of orders.
        diffusion: p, a positive field.
        velocity: q, a field; in 2D, a pair of fields.
        reaction: r, a field of either sign.
        source: f, a field; as a function it takes `(x[, y], t)`.
        initial: u at t = 0, a field.
        boundary: One condition for all sides, or a dict over `"left"`, `"right"` and, in 2D,
            `"bottom"` and `"top"`.
        memory: A `Memory`, or a tuple of them.
        capacity: c, a field; with a tuple of orders, a tuple of fields.
        nonlinear: F, a pointwise function of `(u, x[, y], t)`.

    >>> Problem((0, 1), alpha=0.5, diffusion=0.1, initial=lambda x: jnp.sin(jnp.pi * x))
    Problem(domain=((0, 1),), alpha=0.5, diffusion=0.1, initial=<lambda>)
    """

    domain: tuple[tuple[Any, Any], ...]
    alpha: Any
    diffusion: Any
    velocity: Any
    reaction: Any
    source: Any
    initial: Any
    boundary: Any
    memory: Any
    capacity: Any
    nonlinear: Any

    def __init__(
        self,
        domain: Sequence[Any] | ArrayLike,
        alpha: ArrayLike | Sequence[ArrayLike],
        *,
        diffusion: FieldLike = 1.0,
        velocity: FieldLike = 0.0,
        reaction: FieldLike = 0.0,
        source: FieldLike = 0.0,
        initial: FieldLike = 0.0,
        boundary: BoundaryLike = GROUNDED,
        memory: Memory | Sequence[Memory] | None = None,
        capacity: FieldLike = 1.0,
        nonlinear: Callable[..., Any] | None = None,
    ) -> None:
        self.domain = _as_domain(domain)
        self.alpha = _as_orders(alpha)
        self.diffusion = as_field("diffusion", diffusion, positive(Status.DIFFUSION))
        self.velocity = _as_velocity(velocity, len(self.domain))
        self.reaction = _optional("reaction", reaction, Status.REACTION)
        self.source = _optional("source", source, Status.SOURCE)
        self.initial = as_field("initial", initial, finite(Status.INITIAL))
        by_axis(boundary, len(self.domain))
        self.boundary = dict(boundary) if isinstance(boundary, Mapping) else boundary
        self.memory = tuple(memory) if isinstance(memory, list | tuple) else memory
        for term in as_tuple(self.memory):
            check_type("memory", term, Memory)
        self.capacity = _as_capacity(capacity, self.alpha)
        if nonlinear is not None and not callable(nonlinear):
            raise TypeError(f"nonlinear must be a function of (u, x[, y], t), not {nonlinear!r}")
        self.nonlinear = None
        if nonlinear is not None:
            self.nonlinear = as_field("nonlinear", nonlinear, finite(Status.NONLINEAR))


def as_tuple(value: Any) -> tuple[Any, ...]:
    """None, one item or a tuple of items, as a tuple."""
    return value if isinstance(value, tuple) else () if value is None else (value,)


def _optional(name: str, value: Any, status: Status) -> Any:
    return unless_zero(value, as_field(name, value, finite(status)))


def _as_domain(domain: Any) -> tuple[tuple[Any, Any], ...]:
    shape = as_array("domain", domain).shape
    if shape not in ((2,), (1, 2), (2, 2)):
        raise ValueError(
            f"domain must be (low, high) or a list of one or two such pairs; got shape {shape}"
        )
    pairs = [domain] if shape == (2,) else domain
    ends = tuple((as_scalar("domain", low), as_scalar("domain", high)) for low, high in pairs)
    for low, high in ends:
        if not is_traced((low, high)) and not -np.inf < float(low) < float(high) < np.inf:
            raise ValueError(f"{describe(Status.DOMAIN)}; got ({low}, {high})")
    return ends


def _as_orders(alpha: Any) -> Any:
    if not is_sequence(alpha):
        return as_scalar("alpha", alpha, rules.ALPHA)
    if not len(alpha):
        raise ValueError("alpha must hold at least one order")
    return tuple(as_scalar("alpha", order, rules.ALPHA) for order in alpha)


def _as_velocity(velocity: Any, dimensions: int) -> Any:
    if dimensions == 1:
        single = isinstance(velocity, list | tuple) and len(velocity) == 1
        return _optional("velocity", velocity[0] if single else velocity, Status.VELOCITY)
    if is_sequence(velocity) and len(velocity) == 2:
        return tuple(_optional("velocity", part, Status.VELOCITY) for part in velocity)
    if isinstance(unless_zero(velocity, None), Absent):
        return Absent()
    raise ValueError("velocity must be a pair of fields (q_x, q_y) in 2D, such as (1.0, 0.0)")


def _as_capacity(capacity: Any, alpha: Any) -> Any:
    orders = len(as_tuple(alpha))
    if not isinstance(alpha, tuple) and not isinstance(capacity, tuple):
        return as_field("capacity", capacity, positive(Status.CAPACITY))
    parts = capacity if is_sequence(capacity) else (capacity,) * orders
    if len(parts) != orders:
        raise ValueError(
            f"capacity must have one entry for each of the {orders} order(s) in alpha; "
            f"got {len(parts)}"
        )
    return tuple(as_field("capacity", part, rules.CAPACITY) for part in parts)
