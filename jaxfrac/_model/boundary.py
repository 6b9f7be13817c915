"""Boundary conditions, as users state them."""

import difflib
from collections.abc import Mapping
from typing import Any, TypeAlias

from jax.typing import ArrayLike

from jaxfrac._core.arguments import (
    FieldLike,
    as_field,
    as_scalar,
    check_type,
    is_traced,
    unless_zero,
)
from jaxfrac._core.display import Specification
from jaxfrac._core.status import Status, describe, finite

SIDES = (("left", "right"), ("bottom", "top"))


def _as_value(value: FieldLike) -> Any:
    field = as_field("the boundary value", value, finite(Status.BOUNDARY))
    if not callable(field) and field.ndim:
        raise ValueError(
            "the boundary value must be one number or a function of (x[, y], t), not an array of "
            f'shape {field.shape}. State sides apart as boundary={{"left": ..., "right": ...}}.'
        )
    return unless_zero(value, field)


class Dirichlet(Specification):
    """The condition `u = value`, where `value` is a number or a function of `(x[, y], t)`.

    >>> Dirichlet(lambda x, t: 1 + x * t)
    Dirichlet(value=<lambda>)
    """

    value: Any

    def __init__(self, value: FieldLike = 0.0) -> None:
        self.value = _as_value(value)


class Neumann(Specification):
    """The condition `du/dn = value`, with `n` the outward normal: on the left, `-du/dx = value`.

    `value` is a number or a function of `(x[, y], t)`. A wall with no diffusive flux is:

    >>> Neumann(0.0)
    Neumann()
    """

    value: Any

    def __init__(self, value: FieldLike = 0.0) -> None:
        self.value = _as_value(value)


class Robin(Specification):
    """The condition `a u + b du/dn = value`, with `n` the outward normal.

    `a` and `b` are numbers, and `value` is a number or a function of `(x[, y], t)`. An inlet on
    the left that carries the flux `q u - p du/dx = q`, for q = 1 and p = 0.05, is:

    >>> Robin(1.0, 0.05, 1.0)
    Robin(a=1, b=0.05, value=1)
    """

    a: Any
    b: Any
    value: Any

    def __init__(self, a: ArrayLike, b: ArrayLike, value: FieldLike = 0.0) -> None:
        self.a = unless_zero(a, as_scalar("Robin's a", a, finite(Status.ROBIN)))
        self.b = unless_zero(b, as_scalar("Robin's b", b, finite(Status.ROBIN)))
        self.value = _as_value(value)
        if not is_traced((self.a, self.b)) and float(self.a) == float(self.b) == 0:
            raise ValueError(describe(Status.ROBIN))


class Periodic(Specification):
    """The domain wraps round. It takes both of two opposite sides.

    >>> channel = {"left": Periodic(), "right": Periodic(), "bottom": Neumann(), "top": Neumann()}
    """


Condition: TypeAlias = Dirichlet | Neumann | Robin | Periodic
BoundaryLike: TypeAlias = Condition | Mapping[str, Condition]
GROUNDED = Dirichlet(0.0)


def by_axis(boundary: BoundaryLike, dimensions: int) -> list[tuple[Condition, Condition]]:
    """The (low, high) conditions of each axis."""
    names = [side for pair in SIDES[:dimensions] for side in pair]
    sides = boundary if isinstance(boundary, Mapping) else dict.fromkeys(names, boundary)
    for side, condition in sides.items():
        if side not in names:
            guess = difflib.get_close_matches(str(side).lower(), names, n=1)
            hint = f" Did you mean {guess[0]!r}?" if guess else ""
            raise ValueError(
                f"boundary has no side {side!r}: in {dimensions}D the sides are {names}.{hint}"
            )
        check_type("boundary", condition, Dirichlet, Neumann, Robin, Periodic)
    if missing := [side for side in names if side not in sides]:
        raise ValueError(f"boundary needs a condition for every side; add {missing}")
    for low, high in SIDES[:dimensions]:
        if isinstance(sides[low], Periodic) != isinstance(sides[high], Periodic):
            raise ValueError(f"boundary must be Periodic on both {low!r} and {high!r}, or neither")
    return [(sides[low], sides[high]) for low, high in SIDES[:dimensions]]
