"""Whether a program may jump along one argument, and which constants move those jumps.

This is a data-flow analysis: each value has an `Influence`, the union of those of its operands.
A comparison, a rounding or a branch on a value that varies along the argument makes a jump.
"""

import operator
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from . import jaxprs
from .operations import Body, Operation, lift_once


class Influence(NamedTuple):
    """What a value depends on. Constants are given by their indices."""

    varies: bool = False  # Along the argument.
    constants: frozenset[int] = frozenset()
    differentiable: frozenset[int] = frozenset()
    move_jumps: frozenset[int] = frozenset()

    def with_jump(self) -> "Influence":
        if not self.varies:
            return self
        return self._replace(move_jumps=self.constants)

    def without_derivative(self) -> "Influence":
        return self._replace(differentiable=frozenset())


def follow(
    body: Body, constants: Mapping[int, Influence], inputs: Sequence[Influence]
) -> list[Influence]:
    """The influences on a body's outputs, from those on its constants and its inputs."""
    slots = {**constants, **dict(zip(body.inputs, inputs, strict=True))}
    for step in body.operations:
        operands = [Influence() if i in step.muted else slots[i] for i in step.inputs]
        results = (
            _control_flow(step, constants, operands) if step.bodies else _plain(step, operands)
        )
        for slot, result, inexact in zip(step.outputs, results, step.inexact, strict=True):
            slots[slot] = result if inexact else result.without_derivative()
    return [slots[i] for i in body.outputs]


def _merged(influences: Iterable[Influence]) -> Influence:
    total = Influence()
    for influence in influences:
        total = Influence._make(map(operator.or_, total, influence))
    return total


def _plain(step: Operation, operands: list[Influence]) -> list[Influence]:
    name, total = step.primitive.name, _merged(operands)
    if (callee := jaxprs.callee(step.primitive, step.parameters)) is not None:
        if jaxprs.name_in_jax(callee) == "heaviside":  # It passes NaNs on, which mimics a slope.
            return [_merged([operands[0].with_jump().without_derivative(), operands[1]])]
        if not jaxprs.is_known_smooth(callee):
            return _inside(callee, operands)
    elif (callee := jaxprs.ruled_callee(step.primitive, step.parameters)) is not None:
        if not jaxprs.is_known_smooth(callee):
            # The rule may give a derivative where the function's own code has none.
            results = _inside(callee, operands)
            return [result._replace(differentiable=total.differentiable) for result in results]
    elif name in jaxprs.STEPS or (name == jaxprs.CONVERT and not step.inexact[0]):
        total = total.with_jump().without_derivative()
    elif name == jaxprs.REMAINDER:  # A sawtooth.
        total = total.with_jump()
    elif name == jaxprs.STOP_GRADIENT:
        total = total.without_derivative()
    return [total] * len(step.outputs)


def _inside(traced: jaxprs.Trace, operands: list[Influence]) -> list[Influence]:
    body, own_numbers = lift_once(traced)
    return follow(body, dict.fromkeys(own_numbers, Influence()), operands)


def _control_flow(
    step: Operation, constants: Mapping[int, Influence], operands: list[Influence]
) -> list[Influence]:
    if step.primitive.name == jaxprs.COND:
        choice = operands[0].with_jump()
        branches = [follow(body, constants, operands[1:]) for body in step.bodies]
        return [_merged([choice, *results]) for results in zip(*branches, strict=True)]
    if step.primitive.name == jaxprs.SCAN:
        fixed, carried, _ = step.settings
        return _loop(step.bodies[0], constants, operands, slice(fixed, fixed + carried))
    for_test, for_step = step.settings
    carry = _loop(step.bodies[1], constants, operands[for_test:], slice(for_step, None))
    (stop,) = follow(step.bodies[0], constants, operands[:for_test] + carry)
    return [_merged([stop, result]) for result in carry]


def _loop(
    body: Body, constants: Mapping[int, Influence], operands: list[Influence], carried: slice
) -> list[Influence]:
    """Iterate the body until the influences on the carry reach a fixed point."""
    operands = list(operands)
    while True:
        results = follow(body, constants, operands)
        carry = [_merged(pair) for pair in zip(operands[carried], results, strict=False)]
        if carry == operands[carried]:
            return carry + results[len(carry) :]
        operands[carried] = carry
