"""An object as a dict of its fields, and back. No constructor runs: its checks passed once."""

import dataclasses
import pickle
from typing import Any, TypeAlias

import numpy as np

from jaxfrac._core.aliases import ArrayLeaf
from jaxfrac._core.internals import plain
from jaxfrac._core.internals.operations import Operation
from jaxfrac._core.internals.program import Program
from jaxfrac._core.numerics import real_dtype
from jaxfrac._model.fields import Formula

# What each field holds depends on the class, and on the release that stored it.
Fields: TypeAlias = dict[str, Any]


def fields_of(value: Any) -> Fields:
    if isinstance(value, Operation):
        return plain.as_plain(value)
    if isinstance(value, Formula):
        return vars(value) | {"precision": real_dtype()}
    if isinstance(value, float | str):
        return {"value": str(value) if isinstance(value, str) else float(value)}
    if isinstance(value, tuple):
        return value._asdict()  # type: ignore[attr-defined]
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return value.__getstate__()


def build(kind: type, fields: Fields) -> object:
    """A field that was added since `fields` were stored takes its default."""
    if kind is Operation:
        return plain.from_plain(fields)
    if kind is Formula:
        return _formula(**fields)
    if issubclass(kind, float | str):
        return kind(fields["value"])
    if issubclass(kind, tuple):
        return kind(**fields)
    if dataclasses.is_dataclass(kind):
        defaults = {field.name: field.default for field in dataclasses.fields(kind)}
        fields = {k: v for k, v in defaults.items() if v is not dataclasses.MISSING} | fields
        if unmatched := sorted(fields.keys() ^ defaults.keys()):
            raise pickle.UnpicklingError(
                f"this release's {kind.__name__} differs from the stored one in {unmatched}; "
                "upgrade jaxfrac"
            )
    value: object = object.__new__(kind)
    vars(value).update(fields)
    return value


def _formula(
    constants: tuple[ArrayLeaf, ...], program: Program, precision: np.dtype | None = None
) -> Formula:
    """JAX's primitives take no mixture of precisions, so the constants follow the working one."""
    if precision is not None and precision != real_dtype():
        constants = tuple(plain.in_working_precision(part, precision) for part in constants)
    return Formula(constants, program)
