"""A traced function that compares equal to another with the same operations and numbers.

`jax.jit` knows a function by its identity, so it would miss a change to a global or to a variable
in a closure, and fit a stale model. Each fit traces its model anew, which is quick, and reuses the
compiled programs only if the trace is the same.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .fingerprint import fingerprint


class Recording:
    """`function` as it is now, for arguments of these shapes. It returns one array."""

    def __init__(self, function: Callable[..., jax.Array], *arguments: Any) -> None:
        traced = jax.make_jaxpr(function)(*arguments)
        self._jaxpr = traced.jaxpr
        # NumPy arrays that the function read could be overwritten in place.
        self._constants = [c if isinstance(c, jax.Array) else np.array(c) for c in traced.consts]
        self._key = fingerprint(traced)

    def __call__(self, *arguments: Any) -> jax.Array:
        return jax.core.eval_jaxpr(self._jaxpr, self._constants, *jax.tree.leaves(arguments))[0]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Recording) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)
