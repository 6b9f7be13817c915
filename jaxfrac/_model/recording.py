"""From the fields that users pass to those that the numerics see."""

import inspect
from collections.abc import Callable, Sequence
from typing import TypeVar, overload

import jax
import jax.numpy as jnp
from jax import Array

from jaxfrac._core.aliases import PointwiseFunction
from jaxfrac._core.arguments import Absent
from jaxfrac._core.internals.program import record
from jaxfrac._core.numerics import real

from .fields import Delta, Field, Formula, Function, Interpolant, Layers, Medium, Table
from .media import AXES, CheckedField, Gridded, Nonlinear, Piecewise, Point

_Given = CheckedField | Function | Point | Nonlinear | Absent | None
_Result = TypeVar("_Result")
_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
PER_AXIS = "For anisotropy, give a tuple with a field for each axis, as diffusion=(px, py)."


@overload
def to_field(
    name: str, value: CheckedField, arguments: Sequence[str], offered: Sequence[str] | None = None
) -> Table | Function: ...
@overload
def to_field(
    name: str, value: _Given, arguments: Sequence[str], offered: Sequence[str] | None = None
) -> Field | None: ...
def to_field(
    name: str, value: _Given, arguments: Sequence[str], offered: Sequence[str] | None = None
) -> Field | None:
    """The field of `arguments` for what a user passed as `name`, or None for an absent term.

    `offered` names those of the arguments that the user's function takes, if it is not all.
    """
    if value is None or isinstance(value, Absent):
        return None
    if isinstance(value, Function):
        return value
    if isinstance(value, Piecewise):
        return Layers(value.edges, value.values, _position(name, value.along, arguments, offered))
    if isinstance(value, Gridded):
        axes = [axis for axis in ("t", *AXES) if getattr(value, axis) is not None]
        along = tuple(_position(name, axis, arguments, offered) for axis in axes)
        return Interpolant(tuple(getattr(value, axis) for axis in axes), value.values, along)
    if isinstance(value, Point):
        in_time = [argument for argument in offered or arguments if argument == "t"]
        if callable(value.amount) and not in_time:
            raise TypeError(f"the amount of a Point in {name} must be a number")
        amount = to_field(f"the amount of {name}", value.amount, arguments, in_time)
        return Delta.single(value.at, amount)
    if isinstance(value, Nonlinear):
        *point, t = arguments
        return Medium(to_formula(name, value.function, (*point, "u", t), ("u", *point, t), False))
    if not callable(value):
        return Table(value, name)
    return to_formula(name, value, arguments, offered)


def to_coefficient(name: str, value: _Given, point: Sequence[str]) -> Field | None:
    """A field of space and time. A function takes the time only if it requires one more value."""
    steady = callable(value) and len(required_arguments(value)) != len(point) + 1
    return to_field(name, value, (*point, "t"), point if steady else None)


def _position(name: str, axis: str, arguments: Sequence[str], offered: Sequence[str] | None) -> int:
    names = ["t" if argument == "lag" else argument for argument in arguments]
    usable = names if offered is None else offered
    if axis not in usable:
        raise ValueError(
            f"{name} cannot vary along {axis!r}: here it may depend on "
            f"{', '.join(usable) or 'nothing'}. Name one of those."
        )
    return -1 if axis == "t" else names.index(axis)


def to_formula(
    name: str,
    function: PointwiseFunction,
    arguments: Sequence[str],
    offered: Sequence[str] | None = None,
    exact_in_u: bool = True,
) -> Formula:
    """Record a pointwise function.

    With `exact_in_u`, a root of u keeps its infinite slope at zero. Newton's method must see it, or
    it would stall and call that convergence.
    """
    offered = arguments if offered is None else offered
    _check_signature(name, function, offered)
    usage = f"{name}({', '.join(offered)})"

    def scalar_function(*values: Array) -> list[Array]:
        given = [values[list(arguments).index(argument)] for argument in offered]
        return [as_real_scalar(usage, call_traced(usage, lambda: function(*given)))]

    return to_formulas(scalar_function, arguments, exact_in_u)[0]


def to_formulas(
    function: Callable[..., list[Array]], arguments: Sequence[str], exact_in_u: bool = True
) -> list[Formula]:
    """Record, in one trace, a function that returns several real scalars, already checked.

    Each formula holds only the operations and the constants that its own result needs.
    """
    exempt = {k for k, argument in enumerate(arguments) if exact_in_u and argument[0] == "u"}
    return [
        Formula(constants, program.with_capped_roots(exempt=exempt))
        for program, constants in record(function, len(arguments))
    ]


def call_traced(usage: str, call: Callable[[], _Result]) -> _Result:
    """`call()`, with JAX's errors put in terms of the user's function."""
    try:
        return call()
    except _UNTRACEABLE:
        raise TypeError(
            f"{usage} cannot be traced by JAX. Write it with jax.numpy in place of numpy or "
            "math, and with jnp.where in place of if, min and max."
        ) from None
    except (TypeError, ValueError, IndexError) as error:
        raise TypeError(
            f"{usage} must take scalars and return a real scalar, but it raised: {error}"
        ) from error


def as_real_scalar(usage: str, value: object) -> Array:
    result = call_traced(usage, lambda: jnp.asarray(value))
    if result.size != 1 or jnp.iscomplexobj(result):
        cure = "To give values on the grid, pass the array itself."
        raise ValueError(
            f"{usage} must return one real number for each point, not {result.dtype} of shape "
            f"{result.shape}. {PER_AXIS if usage.startswith('diffusion') else cure}"
        )
    return real(result.reshape(()))


def _signature(function: Callable[..., object]) -> inspect.Signature | None:
    if isinstance(function, jax.tree_util.Partial) and not (function.args or function.keywords):
        function = function.func
    try:
        return inspect.signature(function)
    except (TypeError, ValueError):
        return None  # Built-ins have none; calling them will tell.


def required_arguments(function: Callable[..., object]) -> list[str]:
    """The names of the positional arguments that have no default."""
    signature = _signature(function)
    return [
        name
        for name, parameter in (signature.parameters.items() if signature else ())
        if parameter.default is parameter.empty
        and parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD)
    ]


def _check_signature(name: str, function: Callable[..., object], arguments: Sequence[str]) -> None:
    signature = _signature(function)
    try:
        if signature:
            signature.bind(*arguments)
    except TypeError:
        raise TypeError(
            f"{name} must be a function of ({', '.join(arguments)}), but it takes {signature}"
        ) from None
