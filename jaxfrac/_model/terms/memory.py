"""The Volterra term, on the left-hand side:

    weight(x) * integral_0^t (t - s)**-theta * kernel(x, t - s) * v(x, s) ds

v is u, its Laplacian, or a function of u. If the kernel does not depend on the lag, the term's
Laplace symbol is `weight * kernel * Gamma(1 - theta) * s**(theta - 1)`.
"""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from jaxfrac._core import status as rules
from jaxfrac._core.aliases import ArrayLeaf
from jaxfrac._core.arguments import Absent
from jaxfrac._core.numerics import real, scaled
from jaxfrac._core.status import Inspector, Status, finite
from jaxfrac._model.fields import Field, Formula, Function, separate
from jaxfrac._model.media import Gridded, Nonlinear, Piecewise
from jaxfrac._model.problem import Memory
from jaxfrac._model.recording import to_field, to_formula

from .interface import Structure


class Kernel(eqx.Module):
    """A `Memory` with its functions recorded."""

    function: Field
    weight: Field
    singularity: ArrayLeaf | None  # theta. None is zero.
    on_laplacian: bool = eqx.field(static=True)
    medium: Formula | None = None  # v as a function of (u, x[, y, z], t), if it is one.

    @staticmethod
    def of(term: Memory, point: Sequence[str]) -> "Kernel":
        function = to_field("kernel", term.kernel, (*point, "lag"))
        if isinstance(term.kernel, Piecewise | Gridded):
            assert isinstance(function, Function)
            table = function
            function = to_formula("kernel", lambda *at: table(*at), (*point, "lag"))
        medium = None
        if isinstance(term.acts_on, Nonlinear):
            medium = to_formula("acts_on", term.acts_on.function, ("u", *point, "t"))
        return Kernel(
            function,
            to_field("weight", term.weight, point),
            None if isinstance(term.singularity, Absent) else term.singularity,
            isinstance(term.acts_on, str) and term.acts_on == "laplacian",
            medium,
        )

    @property
    def structure(self) -> Structure:
        is_linear = self.medium is None
        is_steady = self.medium is None or not self.medium.reads(-1)
        has_symbol = is_linear and not self.function.reads(-1)
        return Structure(is_linear, is_steady, is_steady, has_memory=True, has_symbol=has_symbol)

    def sampled(self, sample: Callable[..., Array], inspector: Inspector) -> "MemoryTerm":
        """`sample(field, *lag)` gives a field's values on the grid."""
        in_space, in_lag = separate(self.function)
        assert in_lag is None or isinstance(in_lag, Formula)
        factor = inspector.admit(finite(Status.WEIGHT), sample(self.weight))
        factor *= inspector.admit(finite(Status.KERNEL), sample(in_space, real(0)))
        theta = None
        if self.singularity is not None:
            theta = inspector.admit(rules.SINGULARITY, real(self.singularity))
        return MemoryTerm(factor, theta, in_lag, self.medium, self.on_laplacian)


class MemoryTerm(eqx.Module):
    """On a grid: `factor * integral of lag**-singularity * kernel(x, lag) * v`."""

    factor: Array
    singularity: Array | None  # None is zero.
    kernel: Formula | None  # None is one.
    medium: Formula | None
    on_laplacian: bool = eqx.field(static=True)

    def symbol(self, log_s: Array) -> Array:
        """At `s = exp(log_s)`, which has a leading axis and then those of the grid."""
        assert self.kernel is None
        rest = real(1) if self.singularity is None else 1 - self.singularity
        return scaled(self.factor, jnp.exp(lax.lgamma(rest) - rest * log_s))
