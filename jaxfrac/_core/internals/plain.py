"""An operation of a recorded function as data that pickles, and back.

A primitive is stored by its name. A call of a library's function is stored as that function's own
operations, and traced anew on loading. A custom derivative rule is Python code, and is left behind.
The operations' own derivative may then be wrong, as where they work on bits, so it is refused.
"""

import functools
import pickle
from typing import Any, NoReturn

import jax
import numpy as np
from jax.extend.core import Primitive, jaxprs_in_params, primitives
from jax.typing import ArrayLike, DTypeLike

from jaxfrac._core.aliases import ArrayLeaf
from jaxfrac._core.numerics import real_dtype

from . import jaxprs
from .operations import Body, Operation, lift


@functools.cache
def _primitives() -> dict[str, Primitive]:
    public = (*vars(jax.lax).values(), *vars(jax.lax.linalg).values(), *vars(primitives).values())
    return {value.name: value for value in public if isinstance(value, Primitive)}


def as_plain(operation: Operation) -> dict[str, Any]:
    primitive, parameters = operation.primitive, operation.parameters
    fields = vars(operation) | {"primitive": primitive.name, "precision": real_dtype()}
    if not operation.bodies:
        fields["settings"] = None  # It only stands for the parameters.
    callee = jaxprs.any_callee(primitive, parameters)
    if primitive.name == "call_hi_primitive":  # Since JAX 0.12, as for `searchsorted`.
        expand = functools.partial(primitive.to_lojax, **parameters)
        callee = jaxprs.trace(expand, *parameters["_prim"].in_avals_flat)
    if callee is not None:
        had_rule = jaxprs.callee(primitive, parameters) is None and any(operation.inexact)
        types = list(map(jaxprs.array_type, jaxprs.opened(callee)[0].invars))
        return fields | {"parameters": {}, "callee": (*lift(callee), types, had_rule)}
    if _primitives().get(primitive.name) is not primitive or any(jaxprs_in_params(parameters)):
        raise pickle.PicklingError(
            f"cannot pickle a recorded function that uses JAX's operation {primitive.name!r}. "
            "State that coefficient as Gridded values, or keep a solution by .to_xarray()."
        )
    return fields


def from_plain(fields: dict[str, Any]) -> Operation:
    fields = dict(fields)
    precision, name = fields.pop("precision"), fields["primitive"]
    if "callee" in fields:
        call = _traced_call(precision, *fields.pop("callee"))
        fields |= {key: getattr(call, key) for key in ("primitive", "parameters", "settings")}
        return Operation(**fields)
    if name not in _primitives():
        raise pickle.UnpicklingError(f"this JAX lacks the operation {name!r} of a stored function")
    if name == "bitcast_convert_type" and precision != real_dtype():
        raise pickle.UnpicklingError(
            f"a stored function works on the bits of {precision}; set jax_enable_x64 to match"
        )
    parameters = {
        key: _working_dtype(value, precision) if isinstance(value, np.dtype) else value
        for key, value in fields["parameters"].items()
    }
    fields.update(primitive=_primitives()[name], parameters=parameters)
    if not fields["bodies"]:
        fields["settings"] = tuple(parameters.items())
    return Operation(**fields)


def in_working_precision(constant: ArrayLeaf, precision: np.dtype) -> ArrayLeaf:
    """A constant of a function that was stored when `precision` was JAX's default for floats."""
    return constant.astype(_working_dtype(constant.dtype, precision))


def _working_dtype(dtype: DTypeLike, precision: np.dtype) -> np.dtype:
    return real_dtype() if dtype == precision else np.dtype(jax.dtypes.canonicalize_dtype(dtype))


def _traced_call(
    precision: np.dtype,
    body: Body,
    constants: dict[int, ArrayLeaf],
    types: list[tuple[tuple[int, ...], DTypeLike]],
    had_rule: bool,
) -> Operation:
    def evaluate(*operands: ArrayLike) -> list[ArrayLike]:
        numbers = {slot: in_working_precision(c, precision) for slot, c in constants.items()}
        return body(numbers, *operands)

    guarded = jax.custom_jvp(evaluate)
    guarded.defjvp(_refuse_derivative)

    def stored_function(*operands: ArrayLike) -> list[ArrayLike]:
        return guarded(*operands) if had_rule else evaluate(*operands)

    operands = [jax.ShapeDtypeStruct(shape, _working_dtype(t, precision)) for shape, t in types]
    (call,) = lift(jaxprs.trace(jax.jit(stored_function), *operands))[0].operations
    return call


def _refuse_derivative(*_: object) -> NoReturn:
    raise NotImplementedError(
        "a function from a pickle has lost a custom derivative rule, such as relu's, so it cannot "
        "be differentiated in its arguments. State the problem anew, and solve again."
    )
