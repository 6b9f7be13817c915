"""Pointwise terms in u: `F(u, x, t)` of one field, and `G_m(u_1, ..., u_n, x, t)` of a system."""

from collections.abc import Callable, Mapping, Sequence

import equinox as eqx
from jax import Array
from jax.typing import ArrayLike

from jaxfrac._core.aliases import PointwiseFunction
from jaxfrac._model.fields import Formula
from jaxfrac._model.media import AXES
from jaxfrac._model.recording import as_real_scalar, call_traced, to_formula, to_formulas

from .interface import State, Structure, Term


class Reaction(Term):
    """`function(u, x[, y, z], t)`, which users pass as `nonlinear`."""

    function: Formula

    @staticmethod
    def of(function: PointwiseFunction | None, point: Sequence[str]) -> tuple["Reaction", ...]:
        if function is None:
            return ()
        return (Reaction("nonlinear", to_formula("nonlinear", function, ("u", *point, "t"))),)

    @property
    def structure(self) -> Structure:
        return _structure(self.function, 1)

    def rate(self, state: State) -> Array:
        return state.pointwise(self.function, state.u)


class Coupling(Term):
    """`function(u_1, ..., u_count, x[, y, z], t)`, one member's part of a system's coupling."""

    function: Formula
    count: int = eqx.field(static=True)

    @property
    def structure(self) -> Structure:
        return _structure(self.function, self.count)

    def rate(self, state: State) -> Array:
        u = [state.members[k] if self.function.reads(k) else state.u for k in range(self.count)]
        return state.pointwise(self.function, *u)

    def reads(self, member: int, own: int) -> bool:
        return self.function.reads(member)


def reaction_in(terms: Sequence[Term]) -> Formula | None:
    """F, the one term in u that the paper's schemes take."""
    return next((term.function for term in terms if isinstance(term, Reaction)), None)


def _structure(function: Formula, fields: int) -> Structure:
    is_linear, is_autonomous = function.program.is_affine(fields), not function.reads(-1)
    # `is_affine` holds only where the slopes are free of t.
    return Structure(
        is_linear=is_linear,
        is_steady=is_linear or is_autonomous,
        is_autonomous=is_autonomous,
        has_symbol=is_linear and is_autonomous,
    )


def record_coupling(
    coupling: Callable[..., Mapping[str, ArrayLike]], names: Sequence[str], rank: int
) -> dict[str, Coupling]:
    """The term of each member that has one."""
    arguments = (*(f"u[{name!r}]" for name in names), *AXES[:rank], "t")
    usage = f"coupling(u, {', '.join(arguments[len(names) :])})"

    present: list[str] = []

    def terms(*values: Array) -> list[Array]:
        u = dict(zip(names, values, strict=False))
        try:
            result = call_traced(usage, lambda: coupling(u, *values[len(names) :]))
        except KeyError as error:
            raise ValueError(f"{usage} reads u[{error}], but the members are {names}") from None
        if not isinstance(result, Mapping):
            raise TypeError(f"{usage} must return a dict of terms by name, over any of {names}")
        if unknown := [name for name in result if name not in names]:
            raise ValueError(f"{usage} returns a term for {unknown}, but the members are {names}")
        present[:] = result
        return [as_real_scalar(f"{usage}[{name!r}]", term) for name, term in result.items()]

    formulas = to_formulas(terms, arguments)
    return {
        name: Coupling("the coupling", formula, len(names))
        for name, formula in zip(present, formulas, strict=True)
    }
