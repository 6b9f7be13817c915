"""A traced function that compares equal to another with the same operations and numbers.

`jax.jit` knows a function by its identity, so it would miss a change to a global or to a variable
in a closure, and fit a stale model. Each fit traces its model anew, which is quick, and reuses the
compiled programs only if the trace is the same.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal


class Recording:
    """`function` as it is now, for arguments of these shapes. It returns one array."""

    def __init__(self, function: Callable[..., jax.Array], *arguments: Any) -> None:
        traced = jax.make_jaxpr(function)(*arguments)
        self._jaxpr = traced.jaxpr
        # NumPy arrays that the function read could be overwritten in place.
        self._constants = [c if isinstance(c, jax.Array) else np.array(c) for c in traced.consts]
        self._key = _operations(self._jaxpr), tuple(map(_content, self._constants))

    def __call__(self, *arguments: Any) -> jax.Array:
        return jax.core.eval_jaxpr(self._jaxpr, self._constants, *jax.tree.leaves(arguments))[0]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Recording) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


def _operations(jaxpr: Any) -> tuple[Any, ...]:
    """The jaxpr with its variables numbered.

    Inner programs, such as the solver's, count by identity. JAX caches them, and one that it has
    traced again only costs a compilation.
    """
    numbers: dict[Any, int] = {}

    def label(atom: Any) -> Any:
        if isinstance(atom, Literal):
            return atom.aval, _content(atom.val)
        return atom.aval, numbers.setdefault(atom, len(numbers))

    inputs = tuple(map(label, [*jaxpr.constvars, *jaxpr.invars]))
    equations = tuple(
        (step.primitive, tuple(step.params.items()), *map(label, [*step.invars, *step.outvars]))
        for step in jaxpr.eqns
    )
    return inputs, equations, tuple(map(label, jaxpr.outvars))


def _content(value: Any) -> bytes:
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    return np.asarray(value).tobytes()
