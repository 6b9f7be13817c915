"""The shape of a domain: its ends, which may be infinite, and how areas grow along its first axis.

In a radial flow of dimension n, the surface at the radius r has the area

    2 pi**(n / 2) / Gamma(n / 2) * r**(n - 1),

which is that of a cylinder of unit height for n = 2, and that of a sphere for n = 3.
"""

import math
from collections.abc import Iterable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfrac._core.aliases import ArrayLeaf
from jaxfrac._core.arguments import (
    Absent,
    Name,
    as_array,
    as_scalar,
    check,
    check_choice,
    is_traced,
)
from jaxfrac._core.numerics import real
from jaxfrac._core.pytrees import Record
from jaxfrac._core.status import Inspector, Status, describe, not_negative, positive

GEOMETRIES = ("cartesian", "cylindrical", "spherical")
_DIMENSION = positive(Status.GEOMETRY)


@jax.tree_util.register_static
class Infinite(float):
    """An end of a domain. It is no pytree leaf, so it stays known under every transformation."""


# The low and high end of each axis. A radius that starts at a plain 0 is `Absent`.
Domain: TypeAlias = tuple[tuple[ArrayLeaf | Absent | Infinite, ArrayLeaf | Infinite], ...]
# For each axis, whether something holds at its low end and at its high end.
EndFlags: TypeAlias = tuple[tuple[bool, bool], ...]
# An exponent of r: an integer for a named geometry, and else an array, which may be traced.
Power: TypeAlias = int | Array


class Geometry(Record):
    kind: Name | ArrayLeaf  # One of `GEOMETRIES`, or the dimension of a radial flow.

    @staticmethod
    def of_power(power: int) -> "Geometry":
        return Geometry(Name(GEOMETRIES[power]))

    @property
    def is_named(self) -> bool:
        return isinstance(self.kind, str)

    @property
    def is_radial(self) -> bool:
        return not isinstance(self.kind, str) or self.kind != "cartesian"

    @property
    def power(self) -> Power:
        """Areas across the first axis grow as r**power."""
        return self.named_power if isinstance(self.kind, str) else real(self.kind) - 1

    @property
    def named_power(self) -> int:
        assert isinstance(self.kind, str)
        return GEOMETRIES.index(self.kind)

    @property
    def unit_area(self) -> float | Array:
        """The area at r = 1."""
        if isinstance(self.kind, str):
            return (1, 2 * math.pi, 4 * math.pi)[self.named_power]
        half = real(self.kind) / 2
        return 2 * jnp.exp(half * math.log(math.pi) - lax.lgamma(half))

    def relative_area(self, radius: Array) -> Array:
        """r**power, and zero on the axis r = 0."""
        if self.is_named:
            return radius**self.power
        return jnp.where(radius > 0, jnp.where(radius > 0, radius, 1) ** self.power, 0)

    def along(self, axis: int) -> "Geometry":
        """Of that axis alone."""
        return CARTESIAN if axis else self

    def checked(self, inspector: Inspector) -> "Geometry":
        """A valid dimension stands in for one that is not."""
        if isinstance(self.kind, str):
            return self
        return Geometry(inspector.admit(_DIMENSION, real(self.kind)))


CARTESIAN = Geometry(Name("cartesian"))


def as_geometry(geometry: object) -> Name | ArrayLeaf:
    if geometry is None or isinstance(geometry, str | bool):
        check_choice("geometry", geometry, GEOMETRIES, "or the dimension of a radial flow")
        return Name(geometry)
    return as_scalar("geometry", geometry, _DIMENSION)


def as_domain(domain: object, geometry: Geometry) -> Domain:
    shape = as_array("domain", domain).shape
    if shape not in ((2,), (1, 2), (2, 2), (3, 2)):
        raise ValueError(
            f"domain must be (low, high) or a list of one to three such pairs; got shape {shape}"
        )
    # A concrete JAX array goes to NumPy first, since under `jit` its entries would be traced.
    pairs = domain if is_traced(domain) or not isinstance(domain, Array) else np.asarray(domain)
    assert isinstance(pairs, Iterable)
    ends = tuple(
        (_as_end(low), _as_end(high)) for low, high in ([pairs] if shape == (2,) else pairs)
    )
    for low, high in ends:
        if not is_traced((low, high)) and not float(low) < float(high):
            raise ValueError(f"{describe(Status.DOMAIN)}; got ({low}, {high})")
    if not geometry.is_radial:
        return ends
    if not geometry.is_named and len(ends) > 1:
        raise ValueError(
            f"with a number as geometry the domain has one axis, r; got {len(ends)} axes. For r "
            'and a height, use geometry="cylindrical".'
        )
    if geometry.is_named and len(ends) + geometry.named_power > 3:
        axes = "one axis, r" if geometry.kind == "spherical" else "r, or r and the height"
        raise ValueError(f"a {geometry.kind} domain has {axes}; got {len(ends)} axes")
    (inner, outer), *others = ends
    check(not_negative(Status.RADIUS), inner)
    return ((inner if is_traced(inner) or inner else Absent(), outer), *others)


def infinite_ends(domain: Domain) -> EndFlags:
    return tuple((isinstance(low, Infinite), isinstance(high, Infinite)) for low, high in domain)


def _as_end(end: object) -> ArrayLeaf | Infinite:
    number = as_scalar("domain", end)
    return Infinite(number) if not is_traced(number) and math.isinf(number) else number
