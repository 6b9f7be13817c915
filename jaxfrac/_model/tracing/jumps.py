"""Where a function may jump along one argument, and which constants move those jumps."""

import operator
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from jaxfrac._core import internals

from .operations import Block, Operation, lift


class Influence(NamedTuple):
    """What a value depends on. Constants are given by their indices."""

    varies: bool = False  # Along the argument.
    rough: bool = False  # It may jump or kink along the argument.
    constants: frozenset[int] = frozenset()
    differentiable: frozenset[int] = frozenset()
    move_jumps: frozenset[int] = frozenset()

    def with_jump(self) -> "Influence":
        if not self.varies:
            return self
        return self._replace(rough=True, move_jumps=self.constants)

    def without_derivative(self) -> "Influence":
        return self._replace(differentiable=frozenset())


def follow(
    block: Block, constants: Mapping[int, Influence], inputs: Sequence[Influence]
) -> list[Influence]:
    """The influences on a block's outputs, from those on its constants and its inputs."""
    slots = {**constants, **dict(zip(block.inputs, inputs, strict=True))}
    for step in block.operations:
        operands = [Influence() if i in step.muted else slots[i] for i in step.inputs]
        results = (
            _control_flow(step, constants, operands) if step.blocks else _plain(step, operands)
        )
        for slot, result, inexact in zip(step.outputs, results, step.inexact, strict=True):
            slots[slot] = result if inexact else result.without_derivative()
    return [slots[i] for i in block.outputs]


def _merged(influences: Iterable[Influence]) -> Influence:
    total = Influence()
    for influence in influences:
        total = Influence._make(map(operator.or_, total, influence))
    return total


def _plain(step: Operation, operands: list[Influence]) -> list[Influence]:
    name, total = step.primitive.name, _merged(operands)
    hides_code = any(internals.nested_jaxprs([*step.parameters.values()]))
    if (callee := internals.callee(step.primitive, step.parameters)) is not None:
        if internals.is_heaviside(callee):  # It passes NaNs on, which looks like a slope.
            return [_merged([operands[0].with_jump().without_derivative(), operands[1]])]
        if not internals.is_known_smooth(callee):
            return _inside(callee, operands)
    elif (callee := internals.ruled_callee(step.primitive, step.parameters)) is not None:
        if not internals.is_known_smooth(callee):
            # The rule may give a derivative where the function's own code has none.
            results = _inside(callee, operands)
            return [result._replace(differentiable=total.differentiable) for result in results]
    elif name in internals.STEPS or (name == internals.CONVERT and not step.inexact[0]):
        total = total.with_jump().without_derivative()
    elif name == internals.REMAINDER:  # A sawtooth.
        total = total.with_jump()
    elif name == internals.STOP_GRADIENT:
        total = total.without_derivative()
    elif name in internals.KINKS | internals.UNKNOWN or hides_code:
        total = total._replace(rough=total.varies)
    return [total] * len(step.outputs)


def _inside(traced: object, operands: list[Influence]) -> list[Influence]:
    block, own_numbers = lift(traced)
    return follow(block, dict.fromkeys(own_numbers, Influence()), operands)


def _control_flow(
    step: Operation, constants: Mapping[int, Influence], operands: list[Influence]
) -> list[Influence]:
    if step.primitive.name == internals.COND:
        choice = operands[0].with_jump()
        branches = [follow(block, constants, operands[1:]) for block in step.blocks]
        return [_merged([choice, *results]) for results in zip(*branches, strict=True)]
    if step.primitive.name == internals.SCAN:
        fixed, carried, _ = step.settings
        return _loop(step.blocks[0], constants, operands, slice(fixed, fixed + carried))
    for_test, for_step = step.settings
    carry = _loop(step.blocks[1], constants, operands[for_test:], slice(for_step, None))
    (stop,) = follow(step.blocks[0], constants, operands[:for_test] + carry)
    return [_merged([stop, result]) for result in carry]


def _loop(
    body: Block, constants: Mapping[int, Influence], operands: list[Influence], carried: slice
) -> list[Influence]:
    """Go round until the carry picks up nothing more."""
    operands = list(operands)
    while True:
        results = follow(body, constants, operands)
        carry = [_merged(pair) for pair in zip(operands[carried], results, strict=False)]
        if carry == operands[carried]:
            return carry + results[len(carry) :]
        operands[carried] = carry
