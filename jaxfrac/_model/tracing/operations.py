"""A trace as a list of operations on numbered slots, with the user's numbers lifted out of it."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal, Primitive

from jaxfrac._core import internals

from .fingerprint import Fingerprint


@dataclasses.dataclass(frozen=True)
class Operation:
    primitive: Primitive
    parameters: Mapping[str, Any] = dataclasses.field(compare=False)
    settings: Any  # Stands for the parameters in comparisons.
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    inexact: tuple[bool, ...]  # For each output, whether it can have a derivative.
    blocks: tuple["Block", ...] = ()  # The branches of a `cond`, or the bodies of a loop.
    muted: frozenset[int] = frozenset()  # Inputs that count as one, in a factor of a product.
    caps_slope: bool = False  # Of a root at zero.

    def __call__(self, slots: Mapping[int, Any]) -> Sequence[Any]:
        operands = [jnp.ones_like(slots[i]) if i in self.muted else slots[i] for i in self.inputs]
        if self.blocks:
            bodies = [functools.partial(block, slots) for block in self.blocks]
            return _CONTROL_FLOW[self.primitive.name](self.settings, bodies, operands)
        bind = functools.partial(internals.bind, self.primitive, self.parameters)
        return [_root(bind, *operands)] if self.caps_slope else bind(*operands)


@dataclasses.dataclass(frozen=True)
class Block:
    """A function of its inputs, which also reads the slots of the constants."""

    inputs: tuple[int, ...]
    operations: tuple[Operation, ...]
    outputs: tuple[int, ...]

    def __call__(self, constants: Mapping[int, Any], *arguments: Any) -> list[Any]:
        slots = {**constants, **dict(zip(self.inputs, arguments, strict=True))}
        for operation in self.operations:
            slots.update(zip(operation.outputs, operation(slots), strict=True))
        return [slots[i] for i in self.outputs]


def lift(traced: Any) -> tuple[Block, dict[int, Any]]:
    """A jaxpr as a block whose inputs take the first slots, and its constants by slot."""
    lifter = _Lifter()
    return lifter.block(traced), lifter.constants


class _Lifter:
    def __init__(self) -> None:
        self.constants: dict[int, Any] = {}
        self._free = itertools.count()

    def block(self, traced: Any) -> Block:
        inputs = tuple(next(self._free) for _ in internals.opened(traced)[0].invars)
        operations: list[Operation] = []
        outputs = self._inline(traced, inputs, operations)
        return Block(inputs, tuple(operations), outputs)

    def _inline(
        self, traced: Any, inputs: Sequence[int], operations: list[Operation]
    ) -> tuple[int, ...]:
        jaxpr, constants = internals.opened(traced)
        slots = dict(zip(jaxpr.invars, inputs, strict=True))
        slots.update(zip(jaxpr.constvars, map(self._constant, constants), strict=True))

        def slot_of(atom: Any) -> int:
            if isinstance(atom, Literal):
                return self._constant(np.asarray(atom.val, internals.array_type(atom)[1]))
            return slots[atom]

        for equation in jaxpr.eqns:
            operands = tuple(map(slot_of, equation.invars))
            callee = internals.callee(equation.primitive, equation.params)
            # A library's numbers never change, and the compiler does better if it knows them.
            if callee is None or internals.is_library_code(callee):
                operations.append(self._operation(equation, operands))
                results = operations[-1].outputs
            else:
                results = self._inline(callee, operands, operations)
            slots.update(zip(equation.outvars, results, strict=True))
        return tuple(map(slot_of, jaxpr.outvars))

    def _operation(self, equation: JaxprEqn, inputs: tuple[int, ...]) -> Operation:
        primitive, parameters = equation.primitive, equation.params
        outputs = tuple(next(self._free) for _ in equation.outvars)
        inexact = tuple(internals.is_inexact(internals.array_type(v)[1]) for v in equation.outvars)
        if flow := internals.control_flow(primitive, parameters):
            blocks = tuple(map(self.block, flow[0]))
            return Operation(primitive, {}, flow[1], inputs, outputs, inexact, blocks)
        settings = Fingerprint.of_parameters(equation) if parameters else None
        return Operation(primitive, parameters, settings, inputs, outputs, inexact)

    def _constant(self, value: Any) -> int:
        slot = next(self._free)
        # A copy, since the user's NumPy array could be overwritten in place.
        self.constants[slot] = value if isinstance(value, jax.Array) else np.array(value)
        return slot


def _cond(_: Any, branches: Sequence[Callable[..., Any]], operands: list[Any]) -> list[Any]:
    return lax.switch(operands[0], branches, *operands[1:])


def _while(counts: Any, bodies: Sequence[Callable[..., Any]], operands: list[Any]) -> list[Any]:
    (test, step), (for_test, for_step) = bodies, counts
    return lax.while_loop(
        lambda carry: test(*operands[:for_test], *carry)[0],
        lambda carry: step(*operands[for_test : for_test + for_step], *carry),
        operands[for_test + for_step :],
    )


def _scan(layout: Any, bodies: Sequence[Callable[..., Any]], operands: list[Any]) -> list[Any]:
    fixed, carried, options = layout

    def step(carry: list[Any], items: list[Any]) -> tuple[list[Any], list[Any]]:
        results = bodies[0](*operands[:fixed], *carry, *items)
        return results[:carried], results[carried:]

    start, items = operands[fixed : fixed + carried], operands[fixed + carried :]
    carry, stacked = lax.scan(step, start, items, **dict(options))
    return carry + stacked


_CONTROL_FLOW = {internals.COND: _cond, internals.WHILE: _while, internals.SCAN: _scan}


def _root(bind: Callable[..., list[Array]], base: Array, *exponent: Array) -> Array:
    """The same values, with a slope at zero that is finite, but too large to pass for a result."""
    if not jnp.issubdtype(base.dtype, jnp.floating):
        return bind(base, *exponent)[0]
    steep = base == 0
    for power in exponent:
        steep &= (power > 0) & (power < 1)
    slope = float(jnp.finfo(base.dtype).max) ** 0.4
    return jnp.where(steep, slope * base, bind(jnp.where(steep, 1, base), *exponent)[0])
