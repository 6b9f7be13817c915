"""Fields that are more than a formula: layers, measured values, point masses, nonlinear media."""

from collections.abc import Callable, Sequence
from typing import Literal, TypeAlias, TypeVar, cast

import equinox as eqx
import jax
import numpy as np
from jax.typing import ArrayLike

from jaxfrac._core.aliases import ArrayLeaf, PointwiseFunction, PyTree
from jaxfrac._core.arguments import as_array, as_scalar, check, check_choice, is_traced
from jaxfrac._core.dates import Clock, Origin, TimeUnit
from jaxfrac._core.display import Specification
from jaxfrac._core.status import Rule, Status, describe, finite

AXES = ("x", "y", "z")


class Piecewise(Specification):
    """A field that is constant between its edges: layers in space, or a schedule in time.

    It is `values[k]` where `edges[k - 1] <= coordinate < edges[k]`. `FiniteVolume` averages it
    exactly over each cell, so it is differentiable in both edges and values. Along `"t"` it works
    on every space, and its edges become breaks.

    Args:
        edges: n increasing coordinates.
        values: n + 1 numbers.
        along: The coordinate, `"x"`, `"y"`, `"z"` or `"t"`.

    >>> clay_below_sand = Piecewise([0.5], [1.0, 0.1])
    >>> pulse = Dirichlet(Piecewise([18.0], [1.0, 0.0], along="t"))
    """

    edges: ArrayLeaf
    values: ArrayLeaf
    along: str = eqx.field(static=True)

    def __init__(
        self,
        edges: ArrayLike | Sequence[ArrayLike],
        values: ArrayLike | Sequence[ArrayLike],
        along: Literal["x", "y", "z", "t"] = "x",
    ) -> None:
        check_choice("along", along, (*AXES, "t"))
        self.edges = as_increasing("Piecewise's edges", edges, Status.COORDINATES)
        self.values = as_array("Piecewise's values", values)
        self.along = along
        if self.values.shape != (len(self.edges) + 1,):
            raise ValueError(
                f"Piecewise needs one more value than edges: {len(self.edges) + 1} values for "
                f"{len(self.edges)} edge(s), not values of shape {self.values.shape}"
            )


class Gridded(Specification):
    """Measured values as a field: linear between the given coordinates, constant beyond them.

    Args:
        values: An array with one axis for each coordinate given, in the order t, x, y, z.
            Along t it may have gaps (NaN, None or masked), which are bridged linearly.
        x, y, z, t: Increasing coordinates. The field does not vary along those left out.
        time_unit: `"s"`, `"min"`, `"h"` or `"d"`, if t holds dates or durations.
        origin: The date at which t is zero; by default the earliest. Give the `Observations` the
            same one.

    >>> inlet = Dirichlet(Gridded([0.0, 1.0, 0.8], t=[0.0, 2.0, 5.0]))
    """

    values: ArrayLeaf
    x: ArrayLeaf | None
    y: ArrayLeaf | None
    z: ArrayLeaf | None
    t: ArrayLeaf | None

    def __init__(
        self,
        values: ArrayLike | Sequence[object],
        *,
        x: ArrayLike | Sequence[ArrayLike] | None = None,
        y: ArrayLike | Sequence[ArrayLike] | None = None,
        z: ArrayLike | Sequence[ArrayLike] | None = None,
        t: ArrayLike | Sequence[object] | None = None,
        time_unit: TimeUnit | None = None,
        origin: Origin | None = None,
    ) -> None:
        if t is not None:
            values, t = _without_gaps(values, Clock(time_unit, origin).convert("Gridded's t", t))
        elif time_unit is not None or origin is not None:
            raise TypeError("time_unit and origin are for the dates in t, but Gridded has no t")
        self.values = as_array("Gridded's values", values)
        given = {
            name: as_increasing(f"Gridded's {name}", axis, Status.COORDINATES)
            for name, axis in zip(("t", *AXES), (t, x, y, z), strict=True)
            if axis is not None
        }
        self.t, self.x, self.y, self.z = map(given.get, ("t", *AXES))
        if not given:
            raise ValueError("Gridded needs the coordinates of its values: pass x=, y=, z= or t=")
        shape = tuple(map(len, given.values()))
        if self.values.shape != shape or 0 in shape:
            raise ValueError(
                f"Gridded's values have shape {self.values.shape}, but its axes "
                f"({', '.join(given)}) have {shape}. Give one value for each point, with the axes "
                "in the order t, x, y, z; an image indexed [y, x] needs transposing."
            )


def _without_gaps(values: PyTree, t: PyTree) -> tuple[PyTree, PyTree]:
    """A concrete series, with what is missing filled in. Bad input is left for the caller."""
    if is_traced((values, t)) or np.iscomplexobj(t):
        return values, t
    try:
        given = np.ma.asarray(np.asanyarray(values))
        if given.dtype.kind not in "fiO":
            return values, t
        table, times = np.ma.filled(given.astype(float), np.nan), np.asarray(t, float)
    except (TypeError, ValueError, RuntimeError):
        return values, t
    if times.ndim != 1 or table.shape[:1] != times.shape or not np.isnan(table).any():
        return values, t
    # An empty row of a spreadsheet has neither a time nor a value.
    kept = ~(np.isnan(times) & np.isnan(table).reshape(len(times), -1).all(1))
    table, times = np.ascontiguousarray(table[kept]), times[kept]
    for series in table.reshape(len(times), -1).T if kept.any() else ():
        if (is_gap := np.isnan(series)).all():
            raise ValueError("Gridded's values are missing at every time, at one place or more")
        series[is_gap] = np.interp(times[is_gap], times[~is_gap], series[~is_gap])
    return table, times


class Point(Specification):
    """`amount` times Dirac's delta at `at`: a point mass as `initial`, or a point `source`.

    Differences and Haar refuse it. It is differentiable in `at`. The amount is an integral over the
    volume, so off the axis of a cylinder or a sphere the point is a ring or a shell. A list of
    points is their sum.

    Args:
        at: A coordinate, or one for each axis.
        amount: A number. For a source it is a rate, and may be a function of t, or a `Piecewise`
            or `Gridded` along t.

    >>> Point((0.2, 0.5), amount=lambda t: jnp.exp(-t))
    Point(at=(0.2, 0.5), amount=<lambda>)
    """

    at: tuple[ArrayLeaf, ...]
    amount: "CheckedField"

    def __init__(self, at: ArrayLike | Sequence[ArrayLike], amount: "FieldLike" = 1.0) -> None:
        listed = cast(Sequence[ArrayLike], at if as_array("Point's at", at).ndim else (at,))
        self.at = tuple(as_scalar("Point's at", part, finite(Status.POINT)) for part in listed)
        self.amount = as_uniform_field("Point's amount", amount, finite(Status.SOURCE))


class Nonlinear(Specification):
    """A function of `(u, x[, y, z], t)`, as `diffusion=` or as `Memory(acts_on=)`.

    As a diffusion it may vanish, but not turn negative. For `div(p(u) grad u)`, give the problem
    `conservative=True`.

    >>> porous_medium = Problem(
    ...     (-2, 2), 1.0, diffusion=Nonlinear(lambda u, x, t: 2 * u), conservative=True
    ... )
    """

    function: PointwiseFunction

    def __init__(self, function: PointwiseFunction) -> None:
        self.function = as_function("Nonlinear's argument", function, "(u, x[, y, z], t)")


FieldLike: TypeAlias = ArrayLike | Sequence[object] | PointwiseFunction | Piecewise | Gridded
# The same, once its numbers are arrays and its function is a pytree.
CheckedField: TypeAlias = ArrayLeaf | PointwiseFunction | Piecewise | Gridded
_Function = TypeVar("_Function", bound=Callable[..., object])


def as_increasing(name: str, value: object, status: Status) -> ArrayLeaf:
    array = as_array(name, value)
    if array.ndim > 1:
        raise ValueError(f"{name} must be a flat list of numbers; got shape {array.shape}")
    array = array if array.ndim else array[None]
    if not is_traced(array):
        known = np.asarray(array, float)
        faults = ~np.isfinite(known) | np.append(False, ~(np.diff(known) > 0))
        if faults.any():
            place = np.argmax(faults)
            raise ValueError(
                f"{describe(status)}; sort {name}, and drop repeats. Entry {place} is "
                f"{known[place]:g}" + (f", after {known[place - 1]:g}." if place else ".")
            )
    return array


def as_function(name: str, value: _Function, arguments: str) -> _Function:
    if not callable(value):
        raise TypeError(f"{name} must be a function of {arguments}, not {value!r}")
    # A bare function is not a valid argument of jax.jit; a Partial is.
    return (
        cast(_Function, jax.tree_util.Partial(value))
        if jax.tree_util.all_leaves([value])
        else value
    )


def as_field(name: str, value: object, rule: Rule) -> CheckedField:
    if isinstance(value, Point):
        raise TypeError(f"{name} cannot be a Point; only initial and source can")
    if isinstance(value, Nonlinear):
        raise TypeError(
            f"{name} cannot be Nonlinear; only diffusion and Memory's acts_on can. State any "
            "other term in u as Problem(nonlinear=function)."
        )
    if isinstance(value, Piecewise | Gridded):
        check(rule, value.values)
        return value
    if callable(value):
        return as_function(name, value, "")
    array = as_array(name, value)
    check(rule, array)
    return array


def as_uniform_field(name: str, value: object, rule: Rule, hint: str = "") -> CheckedField:
    """A field in a place where an array on the grid has no meaning."""
    field = as_field(name, value, rule)
    if isinstance(field, np.ndarray | jax.Array) and field.ndim:
        raise ValueError(
            f"{name} must be one number or a function, not an array of shape {field.shape}. "
            f"State measured values as Gridded(values, t=...).{hint}"
        )
    return field
