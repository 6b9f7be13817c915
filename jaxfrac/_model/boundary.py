"""Boundary conditions, as users state them."""

import difflib
from collections.abc import Mapping
from typing import SupportsFloat, TypeAlias

from jaxfrac._core.arguments import Absent, check_type, is_traced, unless_zero
from jaxfrac._core.display import Specification
from jaxfrac._core.status import Rule, Status, describe, finite, not_negative

from .geometry import Domain, infinite_ends
from .media import CheckedField, FieldLike, as_uniform_field

SIDES = (("left", "right"), ("bottom", "top"), ("back", "front"))


def _on_wall(name: str, value: FieldLike, rule: Rule) -> CheckedField | Absent:
    hint = ' State sides apart as boundary={"left": ..., "right": ...}.'
    return unless_zero(value, as_uniform_field(name, value, rule, hint))


def _as_value(value: FieldLike) -> CheckedField | Absent:
    return _on_wall("the boundary value", value, finite(Status.BOUNDARY))


class Dirichlet(Specification):
    """The condition `u = value`, where `value` is a number or a function of `(x[, y, z], t)`.

    >>> Dirichlet(lambda x, t: 1 + x * t)
    Dirichlet(value=<lambda>)
    """

    value: CheckedField | Absent

    def __init__(self, value: FieldLike = 0.0) -> None:
        self.value = _as_value(value)


class Neumann(Specification):
    """The condition `du/dn = value`, with `n` the outward normal: on the left, `-du/dx = value`.

    `value` is a number or a function of `(x[, y, z], t)`. A wall with no diffusive flux is:

    >>> Neumann(0.0)
    Neumann()
    """

    value: CheckedField | Absent

    def __init__(self, value: FieldLike = 0.0) -> None:
        self.value = _as_value(value)


class Robin(Specification):
    """The condition `a u + b du/dn = value`, with `n` the outward normal.

    Each is a number or a function of `(x[, y, z], t)`, so part of a side can be held (b = 0) and
    the rest sealed (a = 0). Differences and Haar need constant `a` and `b`. A wall that loses heat
    to surroundings at 1, through a film of thickness 0.05, is:

    >>> Robin(1.0, 0.05, 1.0)
    Robin(a=1, b=0.05, value=1)
    """

    a: CheckedField | Absent
    b: CheckedField | Absent
    value: CheckedField | Absent

    def __init__(self, a: FieldLike, b: FieldLike, value: FieldLike = 0.0) -> None:
        self.a = _on_wall("Robin's a", a, finite(Status.ROBIN))
        self.b = _on_wall("Robin's b", b, finite(Status.ROBIN))
        self.value = _as_value(value)
        if _is_zero(self.a) and _is_zero(self.b):
            raise ValueError(describe(Status.ROBIN))


class Flux(Specification):
    """The condition `-J . n = value - storage du/dt`, with the flux `J = q u - p grad u`.

    `value` is what flows in, per unit area: a number or a function of `(x[, y, z], t)`. `Flux()`
    seals a wall against both diffusion and flow. `storage` is what the wall itself holds per unit
    area and unit of u, as a well's casing or a stirred reservoir does; it starts from `initial` at
    the wall. The inlet of a column, where water at the speed 2 brings in a concentration of 0.5:

    >>> Flux(2 * 0.5)
    Flux(value=1)
    """

    value: CheckedField | Absent
    storage: CheckedField | Absent

    def __init__(self, value: FieldLike = 0.0, storage: FieldLike = 0.0) -> None:
        self.value = _as_value(value)
        self.storage = _on_wall("storage", storage, not_negative(Status.STORAGE))


def _is_zero(value: object) -> bool:
    return isinstance(value, SupportsFloat) and not is_traced(value) and float(value) == 0


class Periodic(Specification):
    """The domain wraps round. It takes both of two opposite sides.

    >>> channel = {"left": Periodic(), "right": Periodic(), "bottom": Neumann(), "top": Neumann()}
    """


Condition: TypeAlias = Dirichlet | Neumann | Robin | Flux | Periodic
BoundaryLike: TypeAlias = Condition | Mapping[str, Condition]
GROUNDED = Dirichlet(0.0)


def by_axis(boundary: BoundaryLike, domain: Domain) -> list[tuple[Condition, Condition]]:
    """The (low, high) conditions of each axis. On r = 0 and at an infinite end, du/dn = 0."""
    dimensions = len(domain)
    names = [side for pair in SIDES[:dimensions] for side in pair]
    sides = boundary if isinstance(boundary, Mapping) else dict.fromkeys(names, boundary)
    for side, condition in sides.items():
        if side not in names:
            guess = difflib.get_close_matches(str(side).lower(), names, n=1)
            hint = f" Did you mean {guess[0]!r}?" if guess else ""
            raise ValueError(
                f"boundary has no side {side!r}: in {dimensions}D the sides are {names}.{hint}"
            )
        check_type("boundary", condition, Dirichlet, Neumann, Robin, Flux, Periodic)
    if isinstance(domain[0][0], Absent):
        if isinstance(boundary, Mapping) and not _is_symmetric(sides.get("left", Neumann())):
            raise ValueError(
                'the side "left" is the axis r = 0, which has no area and takes no condition. '
                "Leave it out. For a well, start the domain at its radius, or use a Point source."
            )
        sides = {**sides, "left": Neumann()}
    sides = {**sides, **dict.fromkeys(_infinite_sides(boundary, domain), Neumann())}
    if missing := [side for side in names if side not in sides]:
        raise ValueError(f"boundary needs a condition for every side; add {missing}")
    for low, high in SIDES[:dimensions]:
        if isinstance(sides[low], Periodic) != isinstance(sides[high], Periodic):
            raise ValueError(f"boundary must be Periodic on both {low!r} and {high!r}, or neither")
    return [(sides[low], sides[high]) for low, high in SIDES[:dimensions]]


def _infinite_sides(boundary: BoundaryLike, domain: Domain) -> list[str]:
    """Their names. Raises if `boundary` states a condition for one."""
    pairs = zip(SIDES, infinite_ends(domain), strict=False)
    infinite = [names[end] for names, ends in pairs for end in (0, 1) if ends[end]]
    cure = "Far away, u follows from its initial value, so state a background as initial."
    if isinstance(boundary, Mapping):
        if given := [side for side in infinite if side in boundary]:
            raise ValueError(
                f"the side {given[0]!r} lies at infinity, and takes no condition. Leave it out. "
                + cure
            )
        return infinite
    has_wall = len(infinite) + isinstance(domain[0][0], Absent) < 2 * len(domain)
    if not has_wall and (isinstance(boundary, Periodic) or not _is_zero(boundary.value)):
        raise ValueError(f"this domain has no wall, so leave out boundary. {cure}")
    return infinite


def _is_symmetric(condition: Condition) -> bool:
    if not isinstance(condition, Neumann | Flux):
        return False
    return _is_zero(condition.value) and _is_zero(getattr(condition, "storage", 0.0))
