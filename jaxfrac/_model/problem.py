"""The equation, as users state it. No numerics here."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Literal, TypeAlias, TypeVar

import equinox as eqx
import jax
from jax.typing import ArrayLike

from jaxfrac._core import status as rules
from jaxfrac._core.aliases import ArrayLeaf, PointwiseFunction
from jaxfrac._core.arguments import (
    Absent,
    Name,
    as_array,
    as_scalar,
    check_choice,
    check_type,
    is_sequence,
    is_traced,
    unless_zero,
)
from jaxfrac._core.display import Specification
from jaxfrac._core.status import Rule, Status, describe, finite, positive

from .boundary import GROUNDED, BoundaryLike, Flux, Periodic, by_axis
from .geometry import Domain, Geometry, as_domain, as_geometry
from .media import (
    CheckedField,
    FieldLike,
    Gridded,
    Nonlinear,
    Piecewise,
    Point,
    as_field,
    as_function,
)
from .recording import PER_AXIS

_Item = TypeVar("_Item")
OptionalField: TypeAlias = CheckedField | Absent
Points: TypeAlias = Point | tuple[Point, ...]
_Diffusion: TypeAlias = OptionalField | Nonlinear


class Memory(Specification):
    """A Volterra term on the left of the equation:

        weight * integral_0^t (t - s)**-singularity * kernel(x, t - s) * A u(x, s) ds

    Args:
        kernel: A number, or a function of `(x[, y, z], lag)` that is finite at lag 0.
        weight: A number of either sign, or a field of space.
        singularity: The exponent theta in [0, 1) of a weakly singular kernel.
        acts_on: `"u"` if A is the identity, `"laplacian"`, or a `Nonlinear` function of u.

    >>> Memory(lambda x, lag: jnp.exp(-2 * lag), singularity=0.5)
    Memory(kernel=<lambda>, singularity=0.5)
    """

    kernel: CheckedField
    weight: CheckedField
    singularity: ArrayLeaf | Absent
    acts_on: Name | Nonlinear

    def __init__(
        self,
        kernel: FieldLike = 1.0,
        weight: FieldLike = 1.0,
        singularity: ArrayLike = 0.0,
        acts_on: Literal["u", "laplacian"] | Nonlinear = "u",
    ) -> None:
        if not isinstance(acts_on, Nonlinear):
            check_choice("acts_on", acts_on, ("u", "laplacian"), "or Nonlinear(function)")
        self.kernel = as_field("kernel", kernel, finite(Status.KERNEL))
        self.weight = as_field("weight", weight, finite(Status.WEIGHT))
        theta = as_scalar("singularity", singularity, rules.SINGULARITY)
        self.singularity = unless_zero(singularity, theta)
        self.acts_on = acts_on if isinstance(acts_on, Nonlinear) else Name(acts_on)


class Problem(Specification):
    """A time-fractional integro-PDE on an interval, a rectangle or a box:

        sum_k c_k d^{alpha_k} u - p lap u + q . grad u + r u + memory terms = f + F(u)

    `d^alpha` is Caputo's derivative. With `conservative=True`, `-p lap u + q . grad u` becomes
    `div J`, with the flux `J = q u - p grad u`. That is the form for layers and for densities.

    A field is a number, an array of values on the grid (shaped like `solution.u[0]`), a pointwise
    function of `x[, y, z]` written with `jax.numpy`, a `Piecewise` or a `Gridded`. Any number may
    be traced. A diffusion, velocity or reaction that requires one more argument depends on time.

    Args:
        domain: One to three `(low, high)` pairs; a bare pair is 1D. An end may be infinite, for
            `Elements` and `plan`. That side takes no condition.
        alpha: The order, in (0, 1]: a number or a function of space, or a tuple of orders.
        diffusion: p, a positive field or a `Nonlinear`; or a tuple with one for each axis. On
            `FiniteVolume` it may vanish, and a member of a `System` may have none on any space.
        velocity: q, a field; beyond 1D, a field for each axis.
        reaction: r, a field of either sign.
        source: f, a field or `Point`s; as a function it takes `(x[, y, z], t)`.
        initial: u at t = 0, a field or `Point`s.
        boundary: One condition for all finite sides, or a dict over `"left"` and `"right"` (x),
            `"bottom"` and `"top"` (y), and `"back"` and `"front"` (z).
        memory: A `Memory`, or a tuple of them.
        capacity: c, a field; with a tuple of orders, a tuple of fields.
        nonlinear: F, a pointwise function of `(u, x[, y, z], t)`.
        conservative: Whether transport is `div J`.
        geometry: `"cartesian"`, `"cylindrical"` (r, or r and the height), `"spherical"` (r), or
            a positive number n: the dimension of a radial flow, whose areas grow as `r**(n - 1)`.
            The first axis is the radius. It may start at 0, where `"left"` needs no condition.
        initial_rate: du/dt at t = 0, a field. Giving it admits orders up to 2.

    >>> Problem((0, 1), alpha=0.5, diffusion=0.1, initial=lambda x: jnp.sin(jnp.pi * x))
    Problem(domain=((0, 1),), alpha=0.5, diffusion=0.1, initial=<lambda>)
    """

    domain: Domain
    alpha: CheckedField | tuple[CheckedField, ...]
    diffusion: _Diffusion | tuple[_Diffusion, ...]
    velocity: OptionalField | tuple[OptionalField, ...]
    reaction: OptionalField
    source: OptionalField | Points
    initial: CheckedField | Points
    boundary: BoundaryLike
    memory: Memory | tuple[Memory, ...] | None
    capacity: CheckedField | tuple[CheckedField, ...]
    nonlinear: PointwiseFunction | None
    conservative: bool = eqx.field(static=True)
    geometry: Name | ArrayLeaf
    initial_rate: CheckedField | None

    def __init__(
        self,
        domain: Sequence[ArrayLike | Sequence[ArrayLike]] | ArrayLike,
        alpha: FieldLike,
        *,
        diffusion: FieldLike | Nonlinear = 1.0,
        velocity: FieldLike = 0.0,
        reaction: FieldLike = 0.0,
        source: FieldLike | Point = 0.0,
        initial: FieldLike | Point = 0.0,
        boundary: BoundaryLike = GROUNDED,
        memory: Memory | list[Memory] | tuple[Memory, ...] | None = None,
        capacity: FieldLike = 1.0,
        nonlinear: PointwiseFunction | None = None,
        conservative: bool = False,
        geometry: Literal["cartesian", "cylindrical", "spherical"] | ArrayLike = "cartesian",
        initial_rate: FieldLike | None = None,
    ) -> None:
        check_choice("conservative", conservative, (False, True))
        self.conservative, self.geometry = bool(conservative), as_geometry(geometry)
        self.domain = as_domain(domain, Geometry(self.geometry))
        self.alpha = _as_orders(alpha, rules.ALPHA if initial_rate is None else rules.WAVE_ORDER)
        self.diffusion = _as_diffusion(diffusion, len(self.domain))
        self.velocity = _as_velocity(velocity, len(self.domain))
        self.reaction = _optional("reaction", reaction, Status.REACTION)
        self.source = _as_points(source, self.domain) or _optional("source", source, Status.SOURCE)
        self.initial = _as_points(initial, self.domain) or as_field(
            "initial", initial, finite(Status.INITIAL)
        )
        self.boundary = dict(boundary) if isinstance(boundary, Mapping) else boundary
        if jax.tree.leaves((self.diffusion, self.velocity), is_leaf=_is_function):
            _check_boundary(boundary, self.domain, Geometry(self.geometry))
        self.memory = tuple(memory) if isinstance(memory, list | tuple) else memory
        for term in as_tuple(self.memory):
            check_type("memory", term, Memory)
        self.capacity = _as_capacity(capacity, self.alpha)
        self.nonlinear = self.initial_rate = None
        if nonlinear is not None:
            self.nonlinear = as_function("nonlinear", nonlinear, "(u, x[, y, z], t)")
        if initial_rate is not None:
            self.initial_rate = as_field("initial_rate", initial_rate, finite(Status.INITIAL_RATE))


def as_tuple(value: _Item | tuple[_Item, ...] | None) -> tuple[_Item, ...]:
    """None, one item or a tuple of items, as a tuple."""
    return value if isinstance(value, tuple) else () if value is None else (value,)


def has_inflow(problem: Problem) -> bool:
    """Whether any wall is a `Flux` with a value or a storage."""
    walls = problem.boundary.values() if isinstance(problem.boundary, dict) else [problem.boundary]
    parts = [(wall.value, wall.storage) for wall in walls if isinstance(wall, Flux)]
    return not all(isinstance(part, Absent) for pair in parts for part in pair)


def _entries(value: object) -> list[object]:
    """Of a list or an array, along its first axis. Anything else has none."""
    return list(value) if is_sequence(value) and isinstance(value, Iterable) else []


def _optional(name: str, value: object, status: Status) -> OptionalField:
    return unless_zero(value, as_field(name, value, finite(status)))


def _is_function(value: object) -> bool:
    return callable(value) or isinstance(value, Piecewise | Gridded | Nonlinear)


def _check_boundary(boundary: BoundaryLike, domain: Domain, geometry: Geometry) -> None:
    conditions = by_axis(boundary, domain)
    if geometry.is_radial and isinstance(conditions[0][1], Periodic):
        raise ValueError('a radius cannot be Periodic; give "left" and "right" other conditions')


def _as_orders(alpha: object, rule: Rule) -> CheckedField | tuple[CheckedField, ...]:
    def as_order(order: object) -> CheckedField:
        varies = _is_function(order) or as_array("alpha", order).ndim > 0
        return as_field("alpha", order, rule) if varies else as_scalar("alpha", order, rule)

    if not is_sequence(alpha) or getattr(alpha, "ndim", 1) > 1:
        return as_order(alpha)
    if not (orders := _entries(alpha)):
        raise ValueError("alpha must hold at least one order")
    return tuple(map(as_order, orders))


def _as_diffusion(diffusion: object, dimensions: int) -> _Diffusion | tuple[_Diffusion, ...]:
    def as_part(part: object) -> _Diffusion:
        if isinstance(part, Nonlinear):
            return part
        if isinstance(unless_zero(part, None), Absent):
            return Absent()
        hint = f". {PER_AXIS}" * (dimensions > 1 and is_sequence(part))
        return as_field("diffusion", part, rules.not_negative(Status.DIFFUSION)._replace(hint=hint))

    if not isinstance(diffusion, tuple | list):
        return as_part(diffusion)
    # Nested rows of numbers are values on the grid.
    ranks = {0 if _is_function(part) else as_array("diffusion", part).ndim for part in diffusion}
    if len(diffusion) == dimensions and ranks <= {0, dimensions}:
        return tuple(map(as_part, diffusion))
    if any(map(_is_function, diffusion)) or (dimensions > 1 and ranks == {0}):
        raise ValueError(
            f"diffusion has {len(diffusion)} entries, but the domain has {dimensions} axes. "
            f"{PER_AXIS}"
        )
    return as_part(diffusion)


def _as_velocity(velocity: object, dimensions: int) -> OptionalField | tuple[OptionalField, ...]:
    if dimensions == 1:
        if isinstance(velocity, list | tuple) and len(velocity) == 1:
            (velocity,) = velocity
        return _optional("velocity", velocity, Status.VELOCITY)
    if len(parts := _entries(velocity)) == dimensions:
        return tuple(_optional("velocity", part, Status.VELOCITY) for part in parts)
    if isinstance(unless_zero(velocity, None), Absent):
        return Absent()
    raise ValueError(
        "velocity must be a pair of fields (q_x, q_y) in 2D, such as (1.0, 0.0), and three in 3D"
    )


def _as_points(value: object, domain: Domain) -> Points | None:
    """None if `value` is another kind of field."""
    points = tuple(value) if isinstance(value, list | tuple) else (value,)
    if not any(isinstance(point, Point) for point in points):
        return None
    for point in points:
        check_type("each entry of a list of points", point, Point)
        if len(point.at) != len(domain):
            raise ValueError(f"{point} needs a coordinate for each of the {len(domain)} axes")
        for at, (low, high) in zip(point.at, domain, strict=True):
            if not is_traced((at, low, high)) and not float(low) <= float(at) <= float(high):
                raise ValueError(f"{describe(Status.POINT)}; {at:g} is outside [{low:g}, {high:g}]")
    return value if isinstance(value, Point) else points


def _as_capacity(capacity: object, alpha: object) -> CheckedField | tuple[CheckedField, ...]:
    orders = len(as_tuple(alpha))
    if not isinstance(alpha, tuple) and not isinstance(capacity, tuple):
        return as_field("capacity", capacity, positive(Status.CAPACITY))
    parts = _entries(capacity) if is_sequence(capacity) else [capacity] * orders
    if len(parts) != orders:
        raise ValueError(
            f"capacity must have one entry for each of the {orders} order(s) in alpha; "
            f"got {len(parts)}"
        )
    return tuple(as_field("capacity", part, rules.CAPACITY) for part in parts)
