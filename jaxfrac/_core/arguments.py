"""Turning what users pass into pytree leaves, with errors that name the argument."""

import datetime
import numbers
from collections.abc import Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .aliases import ArrayLeaf, PyTree
from .internals import concrete_value, is_tracer
from .status import Rule, describe

_Leaf = TypeVar("_Leaf")


@jax.tree_util.register_static
class Absent(float):
    """A literal zero. It is no pytree leaf, so the term it switches off is never compiled."""


@jax.tree_util.register_static
class Name(str):
    """A method's name, in a place that may also hold a pytree."""


def is_traced(tree: PyTree) -> bool:
    return any(map(is_tracer, jax.tree.leaves(tree)))


def known(value: ArrayLike) -> np.ndarray:
    """In NumPy, with NaN for what a transformation hides. `grad` alone hides nothing."""
    shown = concrete_value(value)
    if shown is None or (isinstance(shown, jax.Array) and not shown.is_fully_addressable):
        return np.full(np.shape(value), np.nan)
    return np.asarray(shown)


def is_sequence(value: object) -> bool:
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0


def as_array(name: str, value: object) -> ArrayLeaf:
    """Concrete numbers stay in NumPy, where they can be checked even under `jit`."""
    try:
        if isinstance(value, jax.Array) or is_traced(value):
            array: ArrayLeaf = value if isinstance(value, jax.Array) else jnp.asarray(value)
        else:
            array = np.asarray(value)
    except (TypeError, ValueError):
        array = np.asarray(None)
    if holds_dates(array):
        raise TypeError(
            f"{name} holds dates or durations, which have no unit here. Convert them to numbers "
            "in the model's unit, counted from the start of the run, such as "
            "(t - t[0]) / np.timedelta64(1, 's')."
        )
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        raise TypeError(f"{name} must be a real number or an array of them, not {value!r}")
    return array.astype(float) if isinstance(array, np.ndarray) else array


def holds_dates(array: ArrayLeaf) -> bool:
    """NumPy counts a duration as an integer. Those of pandas derive from Python's own."""
    if array.dtype == object:
        kinds = datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64
        return any(isinstance(entry, kinds) for entry in np.ravel(array))
    return isinstance(array, np.ndarray) and array.dtype.kind in "mM"


def check(rule: Rule, value: object) -> None:
    """Raise if a concrete value breaks the rule. The solver checks arrays held on a device."""
    on_device = isinstance(value, jax.Array) and value.ndim > 0
    if callable(value) or on_device or is_traced(value):
        return
    values = np.asarray(value)
    holds = np.asarray(rule.holds(values))
    if not holds.all():
        raise ValueError(f"{describe(rule.status)}; got {values[~holds].flat[0]:g}{rule.hint}")


def as_scalar(name: str, value: object, rule: Rule | None = None) -> ArrayLeaf:
    array = as_array(name, value)
    if array.ndim:
        raise ValueError(f"{name} must be one number, not an array of shape {array.shape}")
    if rule:
        check(rule, array)
    return array


def unless_zero(value: object, leaf: _Leaf) -> _Leaf | Absent:
    """`leaf`, or `Absent` if the user wrote a plain zero."""
    return Absent() if isinstance(value, numbers.Real) and value == 0 else leaf


def as_count(name: str, value: object, least: int = 1) -> int:
    if is_traced(value):
        raise TypeError(f"{name} is a size, so it cannot be traced; pass a Python integer")
    array = np.asarray(value)
    if array.ndim or array.dtype.kind not in "iuf" or not float(array).is_integer():
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if array < least:
        raise ValueError(f"{name} must be an integer of at least {least}; got {value}")
    return int(array)


def check_choice(name: str, value: object, choices: Sequence[object], *others: str) -> None:
    if not isinstance(value, str | numbers.Integral) or value not in choices:
        listed = ", ".join([*map(repr, choices), *others])
        raise ValueError(f"{name} must be one of {listed}; got {value!r}")


def check_type(name: str, value: object, *kinds: type) -> None:
    if not isinstance(value, kinds):
        listed = " or ".join(f"jaxfrac.{kind.__name__}(...)" for kind in kinds)
        raise TypeError(f"{name} must be {listed}, not {value!r}")
