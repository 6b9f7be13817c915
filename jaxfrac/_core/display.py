"""Short reprs for the objects that users build."""

import dataclasses
import inspect

import jax
import numpy as np

from .arguments import is_traced
from .pytrees import Record


def brief(value: object) -> str:
    if isinstance(value, tuple):
        return f"({', '.join(map(brief, value))}{',' * (len(value) == 1)})"
    if isinstance(value, dict):
        return f"{{{', '.join(f'{key!r}: {brief(item)}' for key, item in value.items())}}}"
    if isinstance(value, Specification):
        return repr(value)
    if isinstance(value, jax.tree_util.Partial):
        value = value.func
    if callable(value):
        return getattr(value, "__name__", f"<{type(value).__name__}>")
    if isinstance(value, float | np.ndarray | jax.Array):
        if np.ndim(value):
            return f"<array {np.shape(value)}>"
        return "<traced>" if is_traced(value) else f"{float(value):g}"
    return repr(value)


class Specification(Record):
    """A pytree that prints as its constructor call, without the defaults."""

    def __repr__(self) -> str:
        parameters = inspect.signature(type(self).__init__).parameters
        shown = []
        for field in dataclasses.fields(self):
            text = brief(getattr(self, field.name))
            if text != brief(parameters[field.name].default):
                shown.append(f"{field.name}={text}")
        return f"{type(self).__name__}({', '.join(shown)})"
