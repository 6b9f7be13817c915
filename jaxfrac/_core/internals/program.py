"""A scalar function as data: its operations, apart from the numbers that they use.

Two closures that differ only in their numbers record as equal programs, so they share one
compiled solver. The record also tells which arguments a function reads, which picks the fast paths.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence, Set
from typing import NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfrac._core.aliases import ArrayLeaf
from jaxfrac._core.numerics import real_dtype

from . import jaxprs
from .jumps import Influence, follow
from .operations import Body, Operation, lift


class Jumps(NamedTuple):
    """Constants of a program, by their indices."""

    moved_by: frozenset[int]  # They may move a jump, which their derivatives leave out.
    without_derivative: frozenset[int]  # Those of them whose derivative is exactly zero.


@dataclasses.dataclass(frozen=True)
class Program:
    """Values live in numbered slots, of which the arguments take the first."""

    arity: int
    constant_slots: tuple[int, ...]
    operations: tuple[Operation, ...]
    result: int

    def __call__(self, constants: Sequence[ArrayLike], arguments: Sequence[ArrayLike]) -> ArrayLike:
        return self.body(dict(zip(self.constant_slots, constants, strict=True)), *arguments)[0]

    @functools.cached_property
    def reads(self) -> frozenset[int]:
        """The positions of the arguments on which the result depends."""
        return self.dependencies()[self.result]

    def jumps(self, argument: int) -> Jumps:
        """The constants that meet this argument in a comparison, a rounding or a choice of branch.

        In `a * (x < w)`, w moves a jump along x and has no derivative. In `w * (x < w)` it has one.
        """
        influence = self._influence(argument)
        return Jumps(influence.move_jumps, influence.move_jumps - influence.differentiable)

    def is_affine(self, count: int) -> bool:
        """Whether it is affine in its first `count` arguments, with slopes free of the time."""
        reads = self.dependencies()
        for step in self.operations:
            varies = [min(reads[i], default=count) < count for i in step.inputs]
            timed = [self.arity - 1 in reads[i] for i in step.inputs]
            if any(varies) and not jaxprs.keeps_sums(
                step.primitive, step.parameters, varies, timed
            ):
                return False
        return True

    def factorise(self, argument: int) -> "tuple[Program, Program] | None":
        """Split into f(other arguments) * g(argument), if the function is written that way."""
        reads = self.dependencies()
        rest, own = [], []
        for operation in self.operations:
            used = reads[operation.outputs[0]] if operation.outputs else frozenset()
            in_rest = in_own = frozenset[int]()
            if argument in used and len(used) > 1:
                if not jaxprs.keeps_products(operation.primitive, operation.parameters):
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
        reads = self.dependencies()
        operations = tuple(
            step if any(reads[i] & exempt for i in _bases(step)) else _capped(step)
            for step in self.operations
        )
        return dataclasses.replace(self, operations=operations)

    def pruned(self, result: int) -> "Program":
        """The program of the value in one slot, without the operations that it does not need."""
        needed, kept = {result}, []
        for step in reversed(self.operations):
            if needed.intersection(step.outputs) or not step.outputs:  # As `jax.debug.print`.
                needed |= step.slots_read()
                kept.append(step)
        constants = tuple(slot for slot in self.constant_slots if slot in needed)
        return Program(self.arity, constants, tuple(reversed(kept)), result)

    @property
    def body(self) -> Body:
        return Body(tuple(range(self.arity)), self.operations, (self.result,))

    def _influence(self, argument: int) -> Influence:
        constants = {
            slot: Influence(constants=frozenset({index}), differentiable=frozenset({index}))
            for index, slot in enumerate(self.constant_slots)
        }
        inputs = [Influence(varies=i == argument % self.arity) for i in range(self.arity)]
        return follow(self.body, constants, inputs)[0]

    def dependencies(self) -> dict[int, frozenset[int]]:
        """For each slot, the positions of the arguments on which it depends."""
        reads = {slot: frozenset({slot}) for slot in range(self.arity)}
        reads |= dict.fromkeys(self.constant_slots, frozenset())
        for operation in self.operations:
            used = [reads[i] for i in operation.inputs if i not in operation.muted]
            reads |= dict.fromkeys(operation.outputs, frozenset[int]().union(*used))
        return reads


def _bases(step: Operation) -> tuple[int, ...]:
    """The inputs of which it may take a root."""
    return step.inputs if step.bodies else step.inputs[:1]


def _capped(step: Operation) -> Operation:
    if step.bodies:
        bodies = tuple(
            dataclasses.replace(body, operations=tuple(map(_capped, body.operations)))
            for body in step.bodies
        )
        return dataclasses.replace(step, bodies=bodies)
    is_root = step.primitive.name in jaxprs.ROOTS
    return dataclasses.replace(step, caps_slope=True) if is_root else step


def record(
    function: Callable[..., Array | list[Array]], arity: int
) -> list[tuple[Program, tuple[ArrayLeaf, ...]]]:
    """Trace a function of `arity` scalars once. Each result gets a program and its constants."""
    body, constants = lift(jaxprs.trace(function, *[np.zeros((), real_dtype())] * arity))
    whole = Program(arity, tuple(constants), body.operations, result=-1)
    programs = map(whole.pruned, body.outputs)
    return [(part, tuple(constants[slot] for slot in part.constant_slots)) for part in programs]
