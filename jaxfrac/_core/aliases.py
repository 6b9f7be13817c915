"""Names for the types that every layer uses."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from jax import Array
from jax.typing import ArrayLike

# Numbers in a pytree. Concrete input stays in NumPy, where it can be checked even under `jit`.
ArrayLeaf: TypeAlias = np.ndarray | Array
# A user's function of scalars, such as `(u, x, t)`, that returns a scalar.
PointwiseFunction: TypeAlias = Callable[..., ArrayLike]
# Nested containers of arrays, for code that takes any structure. Python has no exact type for it.
PyTree: TypeAlias = Any
