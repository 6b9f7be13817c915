"""An object as a dict of its fields, and back. No constructor runs: its checks passed once."""

import dataclasses
import pickle
from typing import Any, TypeAlias

# What each field holds depends on the class, and on the release that stored it.
Fields: TypeAlias = dict[str, Any]


def fields_of(value: Any) -> Fields:
    if isinstance(value, float | str):
        return {"value": str(value) if isinstance(value, str) else float(value)}
    if isinstance(value, tuple):
        return value._asdict()  # type: ignore[attr-defined]
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return value.__getstate__()


def build(kind: type, fields: Fields) -> object:
    """A field that was added since `fields` were stored takes its default."""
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
