"""Comparing traced programs by their content, since each trace makes new objects."""

from collections.abc import Hashable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal


def fingerprint(traced: Any) -> Hashable:
    """Equal only for jaxprs with the same operations and the same numbers."""
    jaxpr, numbers = getattr(traced, "jaxpr", traced), dict[Any, int]()

    def label(atom: Any) -> Hashable:
        if isinstance(atom, Literal):
            return atom.aval, _content(atom.val)
        return atom.aval, numbers.setdefault(atom, len(numbers))

    inputs = tuple(map(label, [*jaxpr.constvars, *jaxpr.invars]))
    equations = tuple(
        (
            step.primitive,
            settings(step.primitive.name, step.params),
            *map(label, [*step.invars, *step.outvars]),
        )
        for step in jaxpr.eqns
    )
    constants = tuple(map(_content, getattr(traced, "consts", ())))
    return inputs, equations, tuple(map(label, jaxpr.outvars)), constants


def settings(primitive: str, parameters: Mapping[str, Any]) -> Hashable:
    """An operation's parameters. Those that count by identity can only cost a compilation."""
    if primitive == "jit":  # JAX caches these, so identity is enough.
        return tuple(parameters.items())
    if primitive == "custom_jvp_call":
        # A derivative rule cannot be compared, but those of JAX's rectifiers never change.
        inner = [step.params.get("name") for step in parameters["call_jaxpr"].eqns]
        if inner in (["relu"], ["relu6"]):
            return fingerprint(parameters["call_jaxpr"])
    return tuple((name, _comparable(value)) for name, value in parameters.items())


def _comparable(value: Any) -> Hashable:
    if isinstance(value, tuple):
        return tuple(map(_comparable, value))
    return fingerprint(value) if isinstance(value, Jaxpr | ClosedJaxpr) else value


def _content(value: Any) -> Hashable:
    if isinstance(value, jax.core.Tracer):
        return object()
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    return np.asarray(value).tobytes()
