"""A traced function that compares equal to another with the same operations and numbers.

`jax.jit` knows a function by its identity, so it would miss a change to a global or to a variable
in a closure, and fit a stale model. Each fit traces its model anew, which is quick, and reuses the
compiled programs only if the trace is the same.
"""

from collections.abc import Callable

import jax
import numpy as np

from jaxfrac._core.aliases import PyTree

from . import jaxprs
from .fingerprint import Fingerprint


class Recording:
    """`function` as it is now, for arguments of these shapes. It returns one array."""

    def __init__(self, function: Callable[..., jax.Array], *arguments: PyTree) -> None:
        jaxpr, constants = jaxprs.opened(jaxprs.trace(function, *arguments))
        # NumPy arrays that the function read could be overwritten in place.
        self._jaxpr = jaxprs.with_own_literals(jaxpr)
        self._constants = [np.array(c) if isinstance(c, np.ndarray) else c for c in constants]
        self._fingerprint = Fingerprint.of_jaxpr(self._jaxpr, self._constants)

    def __call__(self, *arguments: PyTree) -> jax.Array:
        if not self._fingerprint.is_current:
            raise RuntimeError(
                "A NumPy array that the model reads inside a jit, a branch, a loop or a derivative "
                "rule was changed in place after the fit began. Fit again, or give it a copy."
            )
        return jax.core.eval_jaxpr(self._jaxpr, self._constants, *jax.tree.leaves(arguments))[0]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Recording) and self._fingerprint == other._fingerprint

    def __hash__(self) -> int:
        return hash(self._fingerprint)
