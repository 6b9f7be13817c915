"""A trace as a list of operations on numbered slots, with the user's numbers lifted out of it."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal, Primitive
from jax.typing import ArrayLike

from jaxfrac._core.aliases import ArrayLeaf

from . import jaxprs
from .fingerprint import Fingerprint


@dataclasses.dataclass(frozen=True)
class Operation:
    """One primitive, which reads the slots `inputs` and writes the slots `outputs`."""

    primitive: Primitive
    parameters: jaxprs.Parameters = dataclasses.field(compare=False)
    # Compared in place of the parameters. For control flow, how the bodies share the operands.
    settings: Any
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    shapes: tuple[tuple[int, ...], ...]  # Of the outputs.
    inexact: tuple[bool, ...]  # For each output, whether it can have a derivative.
    bodies: tuple["Body", ...] = ()  # The branches of a `cond`, or the bodies of a loop.
    muted: frozenset[int] = frozenset()  # Inputs replaced by 1; see `Program.factorise`.
    caps_slope: bool = False  # See `Program.with_capped_roots`.

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self  # It is immutable, and JAX knows a primitive by its identity.

    def slots_read(self) -> set[int]:
        """Its inputs, and the slots that its bodies read, which include constants."""
        slots = set(self.inputs)
        for body in self.bodies:
            slots.update(body.outputs, *(step.slots_read() for step in body.operations))
        return slots

    def __call__(self, slots: Mapping[int, ArrayLike]) -> Sequence[Array]:
        operands = [jnp.ones_like(slots[i]) if i in self.muted else slots[i] for i in self.inputs]
        if self.bodies:
            bodies = [functools.partial(body, slots) for body in self.bodies]
            return _CONTROL_FLOW[self.primitive.name](self.settings, bodies, operands)
        bind = functools.partial(jaxprs.bind, self.primitive, self.parameters)
        return [_root(bind, *operands)] if self.caps_slope else bind(*operands)


@dataclasses.dataclass(frozen=True)
class Body:
    """A function of its inputs, which also reads the slots of the constants."""

    inputs: tuple[int, ...]
    operations: tuple[Operation, ...]
    outputs: tuple[int, ...]

    def __call__(
        self, constants: Mapping[int, ArrayLike], *arguments: ArrayLike
    ) -> list[ArrayLike]:
        slots = {**constants, **dict(zip(self.inputs, arguments, strict=True))}
        for operation in self.operations:
            slots.update(zip(operation.outputs, operation(slots), strict=True))
        return [slots[i] for i in self.outputs]


def lift(traced: jaxprs.Trace) -> tuple[Body, dict[int, ArrayLeaf]]:
    """A jaxpr as a body whose inputs take the first slots, and its constants by slot."""
    lifter = _Lifter()
    return lifter.body(traced), lifter.constants


# For JAX's own functions, whose traces come again and again.
lift_once = functools.lru_cache(maxsize=256)(lift)


class _Lifter:
    def __init__(self) -> None:
        self.constants: dict[int, ArrayLeaf] = {}
        self._free = itertools.count()

    def body(self, traced: jaxprs.Trace) -> Body:
        inputs = tuple(next(self._free) for _ in jaxprs.opened(traced)[0].invars)
        operations: list[Operation] = []
        outputs = self._inline(traced, inputs, operations)
        return Body(inputs, tuple(operations), outputs)

    def _inline(
        self, traced: jaxprs.Trace, inputs: Sequence[int], operations: list[Operation]
    ) -> tuple[int, ...]:
        jaxpr, constants = jaxprs.opened(traced)
        slots = dict(zip(jaxpr.invars, inputs, strict=True))
        slots.update(zip(jaxpr.constvars, map(self._constant, constants), strict=True))

        def slot_of(atom: jaxprs.Atom) -> int:
            if isinstance(atom, Literal):
                return self._constant(np.asarray(atom.val, jaxprs.array_type(atom)[1]))
            return slots[atom]

        for equation in jaxpr.eqns:
            operands = tuple(map(slot_of, equation.invars))
            callee = jaxprs.callee(equation.primitive, equation.params)
            # A library's numbers never change, and the compiler does better if it knows them.
            if callee is None or jaxprs.is_library_code(callee):
                operations.append(self._operation(equation, operands))
                results = operations[-1].outputs
            else:
                results = self._inline(callee, operands, operations)
            slots.update(zip(equation.outvars, results, strict=True))
        return tuple(map(slot_of, jaxpr.outvars))

    def _operation(self, equation: JaxprEqn, inputs: tuple[int, ...]) -> Operation:
        primitive, parameters = equation.primitive, equation.params
        outputs = tuple(next(self._free) for _ in equation.outvars)
        types = list(map(jaxprs.array_type, equation.outvars))
        shapes = tuple(shape or () for shape, _ in types)
        inexact = tuple(jaxprs.is_inexact(dtype) for _, dtype in types)
        if flow := jaxprs.control_flow(primitive, parameters):
            bodies = tuple(map(self.body, flow[0]))
            return Operation(primitive, {}, flow[1], inputs, outputs, shapes, inexact, bodies)
        settings = Fingerprint.of_parameters(equation) if parameters else None
        return Operation(primitive, parameters, settings, inputs, outputs, shapes, inexact)

    def _constant(self, value: ArrayLike) -> int:
        slot = next(self._free)
        # A copy, since the user's NumPy array could be overwritten in place.
        self.constants[slot] = value if isinstance(value, jax.Array) else np.array(value)
        return slot


_Bodies = Sequence[Callable[..., list[ArrayLike]]]


def _cond(_: tuple[()], branches: _Bodies, operands: list[ArrayLike]) -> list[Array]:
    return lax.switch(operands[0], branches, *operands[1:])


def _while(counts: tuple[int, int], bodies: _Bodies, operands: list[ArrayLike]) -> list[ArrayLike]:
    (test, step), (for_test, for_step) = bodies, counts
    return lax.while_loop(
        lambda carry: test(*operands[:for_test], *carry)[0],
        lambda carry: step(*operands[for_test : for_test + for_step], *carry),
        operands[for_test + for_step :],
    )


def _scan(
    layout: tuple[int, int, tuple], bodies: _Bodies, operands: list[ArrayLike]
) -> list[ArrayLike]:
    fixed, carried, options = layout

    def step(
        carry: list[ArrayLike], items: list[ArrayLike]
    ) -> tuple[list[ArrayLike], list[ArrayLike]]:
        results = bodies[0](*operands[:fixed], *carry, *items)
        return results[:carried], results[carried:]

    start, items = operands[fixed : fixed + carried], operands[fixed + carried :]
    carry, stacked = lax.scan(step, start, items, **dict(options))
    return carry + stacked


_CONTROL_FLOW: dict[str, Callable] = {jaxprs.COND: _cond, jaxprs.WHILE: _while, jaxprs.SCAN: _scan}


def _root(bind: Callable[..., list[Array]], base: ArrayLike, *exponent: ArrayLike) -> Array:
    """The same values, with a slope at zero that is finite, but too large to pass for a result."""
    base = jnp.asarray(base)
    if not jnp.issubdtype(base.dtype, jnp.floating):
        return bind(base, *exponent)[0]
    steep = base == 0
    for power in map(jnp.asarray, exponent):
        steep &= (power > 0) & (power < 1)
    slope = float(jnp.finfo(base.dtype).max) ** 0.4
    return jnp.where(steep, slope * base, bind(jnp.where(steep, 1, base), *exponent)[0])
