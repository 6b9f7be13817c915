"""A scalar function as data: its operations, apart from the numbers that they use.

Two closures that differ only in their numbers record as equal programs, so they share one
compiled solver. The record also tells which arguments a function reads, which picks the fast paths.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence, Set
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal, Primitive

from jaxfrac._core.numerics import real_dtype

from .fingerprint import settings


@dataclasses.dataclass(frozen=True)
class _Operation:
    primitive: Primitive
    parameters: dict[str, Any] = dataclasses.field(compare=False)
    settings: Hashable  # Stands for the parameters in comparisons.
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    # Inputs that count as one, in a factor of a product.
    muted: frozenset[int] = frozenset()
    caps_slope: bool = False  # Of a root at zero.

    def __call__(self, operands: Sequence[Any]) -> Sequence[Any]:
        primitive = self.primitive
        bind = functools.partial(primitive.bind, **primitive.get_bind_params(dict(self.parameters)))
        results = _root(bind, *operands) if self.caps_slope else bind(*operands)
        return list(results) if primitive.multiple_results else [results]

    @property
    def keeps_products(self) -> bool:
        """Whether applying it to each factor apart gives the same product."""
        if self.primitive.name == "convert_element_type":
            return jnp.issubdtype(self.parameters["new_dtype"], jnp.floating)
        return self.primitive.name in ("mul", "div", "reshape")


@dataclasses.dataclass(frozen=True)
class Program:
    """Values live in numbered slots, of which the arguments take the first."""

    arity: int
    constant_slots: tuple[int, ...]
    operations: tuple[_Operation, ...]
    result: int

    def __call__(self, constants: Sequence[Any], arguments: Sequence[Any]) -> Array:
        slots = dict(enumerate(arguments)) | dict(zip(self.constant_slots, constants, strict=True))
        for step in self.operations:
            operands = [
                jnp.ones_like(slots[i]) if i in step.muted else slots[i] for i in step.inputs
            ]
            slots.update(zip(step.outputs, step(operands), strict=True))
        return slots[self.result]

    @property
    def reads(self) -> frozenset[int]:
        """The positions of the arguments on which the result depends."""
        return self._dependencies()[self.result]

    def factorise(self, argument: int) -> "tuple[Program, Program] | None":
        """Split into f(other arguments) * g(argument), if the function is written that way."""
        reads = self._dependencies()
        rest, own = [], []
        for operation in self.operations:
            used = reads[operation.outputs[0]] if operation.outputs else frozenset()
            in_rest = in_own = frozenset[int]()
            if argument in used and len(used) > 1:
                if not operation.keeps_products:
                    return None
                in_rest = frozenset(i for i in operation.inputs if reads[i] == {argument})
                in_own = frozenset(i for i in operation.inputs if argument not in reads[i])
            rest.append(dataclasses.replace(operation, muted=in_rest))
            own.append(dataclasses.replace(operation, muted=in_own))
        return (
            dataclasses.replace(self, operations=tuple(rest)),
            dataclasses.replace(self, operations=tuple(own)),
        )

    def with_capped_roots(self, exempt: Set[int]) -> "Program":
        """Give roots a finite slope at zero, unless they depend on an argument in `exempt`.

        `(lag / tau)**0.5` is read at lag 0, where JAX's derivative in tau is zero times infinity.
        """
        reads = self._dependencies()
        operations = tuple(
            dataclasses.replace(step, caps_slope=not reads[step.inputs[0]] & exempt)
            if step.primitive.name in ("sqrt", "cbrt", "pow")
            else step
            for step in self.operations
        )
        return dataclasses.replace(self, operations=operations)

    def _dependencies(self) -> dict[int, frozenset[int]]:
        reads = {slot: frozenset({slot}) for slot in range(self.arity)}
        reads |= dict.fromkeys(self.constant_slots, frozenset())
        for operation in self.operations:
            used = [reads[i] for i in operation.inputs if i not in operation.muted]
            reads |= dict.fromkeys(operation.outputs, frozenset[int]().union(*used))
        return reads


def _root(bind: Callable[..., Array], base: Array, *exponent: Array) -> Array:
    """The same values, with a slope at zero that is finite, but too large to pass for a result."""
    if not jnp.issubdtype(base.dtype, jnp.floating):
        return bind(base, *exponent)
    steep = base == 0
    for power in exponent:
        steep &= (power > 0) & (power < 1)
    slope = float(jnp.finfo(base.dtype).max) ** 0.4
    return jnp.where(steep, slope * base, bind(jnp.where(steep, 1, base), *exponent))


def record(function: Callable[..., Array], arity: int) -> tuple[Program, tuple[Any, ...]]:
    """Trace a function of `arity` scalars into a program and the constants that it takes."""
    traced = jax.make_jaxpr(function)(*[np.zeros((), real_dtype())] * arity)
    slots: dict[Any, int] = {}
    constants: dict[int, Any] = {}

    def slot_of(atom: Any) -> int:
        if not isinstance(atom, Literal):
            return slots.setdefault(atom, len(slots))
        slot = slot_of(object())
        constants[slot] = np.asarray(atom.val, atom.aval.dtype)  # type: ignore[attr-defined]
        return slot

    for variable in traced.jaxpr.invars:
        slot_of(variable)
    for variable, value in zip(traced.jaxpr.constvars, traced.consts, strict=True):
        constants[slot_of(variable)] = value if isinstance(value, jax.Array) else np.asarray(value)
    operations = tuple(
        _Operation(
            equation.primitive,
            equation.params,
            settings(equation.primitive.name, equation.params),
            tuple(map(slot_of, equation.invars)),
            tuple(map(slot_of, equation.outvars)),
        )
        for equation in traced.jaxpr.eqns
    )
    result = slot_of(traced.jaxpr.outvars[0])
    return Program(arity, tuple(constants), operations, result), tuple(constants.values())
