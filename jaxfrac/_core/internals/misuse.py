"""Signs in a program that its author took an argument for a whole array, or a table for endless.

A pointwise function is given one number for each argument. `jnp.mean(u)` then returns u and
`jnp.roll(u, 1)` does too, with no error. A sum over the terms of a series, over stacked coordinates
or within a network is sound: it acts on an array that the function has built itself.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from . import jaxprs
from .operations import Body, Operation, lift_once
from .program import Program

# Primitives, and functions of JAX, that combine or move the entries of an array.
_MIXING = {"argmax", "argmin", "sort", "rev", "cumsum", "cumprod", "cummax", "cummin"}
_MIXING |= {f"reduce_{kind}" for kind in ("sum", "prod", "max", "min", "and", "or", "xor")}
_MIXING |= {"roll_static", "roll_dynamic", "pad", "ediff1d", "convolve", "correlate", "fft"}
# These treat a scalar as an array of one entry, as `jnp.roll` and `jnp.median` do first.
_FLATTENING = {"reshape", "atleast_1d"}


class _Origin(NamedTuple):
    """A value's shape, and the positions of the arguments on which it depends in two ways."""

    shape: tuple[int, ...] = ()
    entrywise: frozenset[int] = frozenset()  # Without ever being put into an array on purpose.
    mixed: frozenset[int] = frozenset()  # Through a reduction or a shift of that one entry.


def mixed_arguments(program: Program, grid: tuple[int, ...]) -> frozenset[int]:
    """The positions of the arguments that are reduced or shifted on the way to the result.

    `grid` is the shape of a field. `jnp.sum(weights * u)` with weights of that shape is an attempt
    at quadrature, and no series.
    """
    return _mixed(program.body, [_Origin((), frozenset({k})) for k in range(program.arity)], grid)


def _mixed(body: Body, inputs: Sequence[_Origin], grid: tuple[int, ...]) -> frozenset[int]:
    slots = dict(zip(body.inputs, inputs, strict=True))
    for step in body.operations:
        operands = [slots.get(i, _Origin()) for i in step.inputs]
        entrywise = _union(part.entrywise for part in operands)
        mixed = _union(part.mixed for part in operands)
        name, bodies = _contents(step)
        # `jnp.vdot` flattens both operands, where a layer of a network flattens at most one.
        is_inner_product = name == "dot_general" and all(p.entrywise and p.shape for p in operands)
        if name in _MIXING or is_inner_product:
            mixed |= entrywise
        for inner in bodies if entrywise else ():
            mixed |= _mixed(inner, operands[len(operands) - len(inner.inputs) :], grid)
        for slot, shape in zip(step.outputs, step.shapes, strict=True):
            if math.prod(shape) == 1:
                flattens = name in _FLATTENING
                kept = _union(p.entrywise for p in operands if flattens or p.shape == shape)
            else:
                weighs = shape == grid and name in ("mul", jaxprs.CONVERT)
                kept = entrywise if weighs else frozenset()
            slots[slot] = _Origin(shape, kept, mixed)
    return _union(slots[i].mixed for i in body.outputs if i in slots)


def _union(sets: Iterable[frozenset[int]]) -> frozenset[int]:
    return frozenset[int]().union(*sets)


def _contents(step: Operation) -> tuple[str | None, Sequence[Body]]:
    """The name of the primitive or of JAX's function, and the bodies that it runs."""
    callee = jaxprs.any_callee(step.primitive, step.parameters)
    if callee is None:
        return step.primitive.name, step.bodies
    return jaxprs.name_in_jax(callee), [lift_once(callee)[0]]


def interpolations(program: Program, argument: int) -> Iterator[tuple[int, int]]:
    """Each `jnp.interp(x, xp, fp)` whose x depends on this argument alone, with no `left` or so.

    It yields the slot of x, and the index of xp among the constants.
    """
    reads = program.dependencies()
    constants = {slot: index for index, slot in enumerate(program.constant_slots)}
    for step in program.operations:
        if step.primitive.name in ("copy", "device_put", jaxprs.CONVERT):
            pairs = zip(step.inputs, step.outputs, strict=True)
            constants |= {new: constants[old] for old, new in pairs if old in constants}
        elif len(step.inputs) == 3 and _contents(step)[0] == "interp":
            place, nodes, _ = step.inputs
            if reads[place] == {argument} and nodes in constants and step.shapes == ((),):
                yield place, constants[nodes]
