"""Fields: numbers, arrays and pointwise functions, behind one interface."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfrac._core.arguments import Absent
from jaxfrac._core.numerics import leading, real, real_dtype

from .tracing.program import Program, record

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


class Table(eqx.Module):
    """A field given by its values: one number, or one for each point of the grid."""

    values: Any
    name: str = eqx.field(static=True)

    def reads(self, argument: int) -> bool:
        """Only the last argument, time or lag, is ever asked about, and a table has none."""
        return False


class Formula(eqx.Module):
    """A field given by a pointwise function."""

    constants: tuple[Any, ...]
    program: Program = eqx.field(static=True)

    def reads(self, argument: int) -> bool:
        return argument % self.program.arity in self.program.reads

    def __call__(self, *arguments: Array) -> Array:
        """Broadcast the function. Axes that it does not vary along keep length one."""
        rank = max(argument.ndim for argument in arguments)
        read = [
            leading(argument, rank) if self.reads(position) else np.zeros((), real_dtype())
            for position, argument in enumerate(arguments)
        ]
        values = jnp.vectorize(lambda *point: self.program(self.constants, point))(*read)
        return leading(values, rank)


class Perturbed(Formula):
    """A formula plus its derivative along `direction`, which has an entry for each constant."""

    direction: tuple[Array | None, ...]

    @staticmethod
    def of(formula: Formula, moving: Sequence[bool]) -> "Perturbed":
        """Along a fixed, irregular direction, by about 1% of each constant that is `moving`."""
        random = np.random.default_rng(0)
        direction = tuple(
            jnp.where(part == 0, 1, part)
            * random.uniform(0.005, 0.015, part.shape).astype(part.dtype)
            if moves
            else None
            for part, moves in zip(formula.constants, moving, strict=True)
        )
        return Perturbed(formula.constants, formula.program, direction)

    def __call__(self, *arguments: Array) -> Array:
        value, change = eqx.filter_jvp(
            lambda constants: Formula(constants, self.program)(*arguments),
            (self.constants,),
            (self.direction,),
        )
        return value if change is None else value + change


Field = Table | Formula
ONE = Table(np.ones(()), "one")


def to_field(name: str, value: Any, arguments: Sequence[str]) -> Field | None:
    """The field for what a user passed as `name`, or None for an absent term."""
    if value is None or isinstance(value, Absent):
        return None
    if not callable(value):
        return Table(value, name)
    _check_signature(name, value, arguments)
    usage = f"{name}({', '.join(arguments)})"

    def scalar_function(*point: Array) -> Array:
        try:
            result = jnp.asarray(value(*point))
        except _UNTRACEABLE:
            raise TypeError(
                f"{usage} cannot be traced by JAX. Write it with jax.numpy in place of numpy or "
                "math, and with jnp.where in place of if, min and max."
            ) from None
        except (TypeError, ValueError, IndexError) as error:
            raise TypeError(
                f"{usage} must take scalars and return a real scalar, but it raised: {error}"
            ) from error
        if result.size != 1 or jnp.iscomplexobj(result):
            raise ValueError(
                f"{usage} must return one real number for each point, not {result.dtype} of shape "
                f"{result.shape}. To give values on the grid, pass the array itself."
            )
        return real(result.reshape(()))

    program, constants = record(scalar_function, len(arguments))
    # Newton's method must see the true slope in u, or it would stall and call that convergence.
    unknown = {position for position, name in enumerate(arguments) if name == "u"}
    return Formula(constants, program.with_capped_roots(exempt=unknown))


def _check_signature(name: str, function: Callable[..., Any], arguments: Sequence[str]) -> None:
    if isinstance(function, jax.tree_util.Partial) and not (function.args or function.keywords):
        function = function.func
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return  # Built-ins have none; calling them will tell.
    try:
        signature.bind(*arguments)
    except TypeError:
        raise TypeError(
            f"{name} must be a function of ({', '.join(arguments)}), but it takes {signature}"
        ) from None


def separate(field: Field) -> tuple[Field, Formula | None]:
    """Write a field as f(space) * g(space, last argument), with g free of space if it can be."""
    if isinstance(field, Table) or not field.reads(-1):
        return field, None
    if len(field.program.reads) > 1:
        factors = field.program.factorise(field.program.arity - 1)
        if factors:
            return Formula(field.constants, factors[0]), Formula(field.constants, factors[1])
    return ONE, field
