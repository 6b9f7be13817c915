"""An operation of a recorded function as data that pickles, and back.

A primitive is stored by its name. A call of a library's function is stored as that function's own
operations, and traced anew on loading. A custom derivative rule is Python code, and is left behind:
the loaded function has the derivative of its operations.
"""

import functools
import pickle
from typing import Any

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
    if (callee := jaxprs.any_callee(primitive, parameters)) is not None:
        types = list(map(jaxprs.array_type, jaxprs.opened(callee)[0].invars))
        return fields | {"parameters": {}, "callee": (*lift(callee), types)}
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
) -> Operation:
    def stored_function(*operands: ArrayLike) -> list[ArrayLike]:
        numbers = {slot: in_working_precision(c, precision) for slot, c in constants.items()}
        return body(numbers, *operands)

    operands = [jax.ShapeDtypeStruct(shape, _working_dtype(t, precision)) for shape, t in types]
    (call,) = lift(jaxprs.trace(jax.jit(stored_function), *operands))[0].operations
    return call
