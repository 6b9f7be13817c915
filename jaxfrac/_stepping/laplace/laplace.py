"""Laplace inversion, as users ask for it."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxfrac._core.aliases import ArrayLeaf
from jaxfrac._core.arguments import as_count, as_scalar, is_traced
from jaxfrac._core.display import Specification
from jaxfrac._core.status import Rule, Status, describe, positive

RTOL = Rule(Status.TOLERANCE, lambda rtol: (rtol > 0) & (rtol < 1), 1e-3)
LEAST_RTOL = 1e-11


class Laplace(Specification):
    """Laplace inversion, for linear problems and systems whose coefficients are steady.

        u(t) = 1 / (2 pi i) integral exp(s t) U(s) ds

    U is found by one steady, complex solve at each of some tens of nodes s on a contour, so nothing
    is stepped. Data in time may be constants, `Piecewise` and `Gridded`; kernels may be constants
    and power laws. The error in time is below `rtol * max|u|`, with max|u| over the grid at that
    time, down to a hundredth of its peak. If a front, growth or an oscillation lies beyond the
    contour, the solve fails, and says so.

    Args:
        t_end: The final time.
        rtol: The relative tolerance, at least 1e-11. float32 reaches 1e-5, and takes the default
            to mean that.
        t_first: The solution can be read at t = 0, and from this long after the start and after
            each jump of the data. None takes it from `save_at`, or else `t_end / 1e4`.
        nodes: The least number of nodes for each decade of time. Raise it for sharp fronts. None
            suits Peclet numbers up to 100, and outside a transformation grows as needed.

    >>> slab = Problem((0, 1), 0.5, initial=lambda x: jnp.sin(jnp.pi * x))
    >>> print(f"{solve(slab, Laplace(1.0), FiniteVolume(200))(0.5, 1.0):.4f}")
    0.0569
    """

    t_end: ArrayLeaf
    rtol: ArrayLeaf
    t_first: ArrayLeaf | None
    nodes: int | None = eqx.field(static=True)

    def __init__(
        self,
        t_end: ArrayLike,
        rtol: ArrayLike = 1e-6,
        *,
        t_first: ArrayLike | None = None,
        nodes: int | None = None,
    ) -> None:
        self.t_end = as_scalar("t_end", t_end, positive(Status.T_END))
        hint = ". The second argument of Laplace is a tolerance above 0; pass nodes by name."
        self.rtol = as_scalar("rtol", rtol, RTOL._replace(hint=hint))
        self.t_first = None
        if t_first is not None:
            self.t_first = as_scalar("t_first", t_first, positive(Status.T_FIRST))
            if not is_traced((self.t_first, self.t_end)) and self.t_first > self.t_end:
                raise ValueError(f"{describe(Status.T_FIRST)}; got {t_first} and t_end = {t_end}")
        self.nodes = None if nodes is None else as_count("nodes", nodes)

    def _refined(self, factor: int) -> "Laplace":
        """With a tighter tolerance, as far as the precision allows."""
        xp = jnp if is_traced(self.rtol) else np
        least = LEAST_RTOL if jnp.result_type(float) == np.float64 else 1e-5
        rtol = xp.maximum(self.rtol / factor**5, xp.minimum(self.rtol, least))
        return dataclasses.replace(self, rtol=rtol)
