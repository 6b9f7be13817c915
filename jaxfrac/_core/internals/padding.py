"""Noticing a sum over rows that only pad an array to a fixed shape.

Under `jit` and `vmap` the arrays stay ordinary tracers, so that every use of them works. The trace
that holds them is given a subclass, which sees each later operation and follows the padded axis by
its length. It changes no value, and where it loses the axis it stays quiet.
"""

import contextvars
import enum
import functools
import weakref
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
from jax import Array
from jax.extend.core import Literal, Primitive

from . import jaxprs

_SUMS = {"reduce_sum", "reduce_prod", "dot_general"}
# These keep the axis, and name it in this parameter.
_ALONG = {"cumsum": "axis", "cumprod": "axis", "sort": "dimension"}


class _Kind(enum.IntEnum):
    """What is computed from several kinds has the last of them."""

    TIMES = 1
    VALUES = 2
    # Made from the count of true rows, or from differences of the times, which vanish on padding.
    MASKED = 3


class _Mark(NamedTuple):
    kind: _Kind
    rows: int
    lookalikes: int  # How many other axes of the array happened to have that length.
    notify: Callable[[], None]

    def is_in(self, shape: Sequence[int]) -> bool:
        return _count_axes(shape, self.rows) > self.lookalikes


_MARKS: dict[int, _Mark] = {}  # By the identity of a tracer, for as long as it lives.
# One trace carries out an operation through those outside it, which need not look again.
_IS_INSIDE = contextvars.ContextVar("is_inside", default=False)


def watch_padding(times: Array, values: Array, count: Array, notify: Callable[[], None]) -> None:
    """Call `notify` whenever a traced sum runs over the first axis of `times` or of `values`."""
    rows = len(times)
    _mark(times, _Mark(_Kind.TIMES, rows, 0, notify))
    _mark(count, _Mark(_Kind.MASKED, rows, 0, notify))
    _mark(values, _Mark(_Kind.VALUES, rows, _count_axes(values.shape[1:], rows), notify))


def _count_axes(shape: Sequence[int], rows: int) -> int:
    """Those that may be the padded one: less a row or two, or merged with others."""
    return sum(length > 1 and (length % rows == 0 or rows - 2 <= length < rows) for length in shape)


def _mark(array: Array, mark: _Mark | None) -> None:
    if mark is None or not isinstance(array, jax.core.Tracer):
        return
    if not getattr(array._trace, "watches_padding", False):
        array._trace.__class__ = _watching(array._trace.__class__)
    _MARKS[id(array)] = mark
    weakref.finalize(array, _MARKS.pop, id(array), None)


@functools.cache
def _watching(base: type[jax.core.Trace]) -> type:
    def process_primitive(
        trace: jax.core.Trace,
        primitive: Primitive,
        operands: Sequence[Array],
        parameters: jaxprs.Parameters,
    ) -> Array | Sequence[Array]:
        marks = [_MARKS.get(id(operand)) for operand in operands]
        if _IS_INSIDE.get() or not any(marks):
            return base.process_primitive(trace, primitive, operands, parameters)
        token = _IS_INSIDE.set(True)
        try:
            result = base.process_primitive(trace, primitive, operands, dict(parameters))
        finally:
            _IS_INSIDE.reset(token)
        results = result if primitive.multiple_results else [result]
        shapes = [getattr(array, "shape", ()) for array in results]
        for array, mark in zip(results, _follow(primitive, parameters, marks, shapes), strict=True):
            _mark(array, mark)
        return result

    members = {"__slots__": (), "process_primitive": process_primitive, "watches_padding": True}
    return type(base.__name__, (base,), members)


def _follow(
    primitive: Primitive,
    parameters: jaxprs.Parameters,
    marks: Sequence[_Mark | None],
    shapes: Sequence[Sequence[int]],
) -> list[_Mark | None]:
    """From the marks of the operands to those of the results, which have these shapes."""
    present = [mark for mark in marks if mark]
    if not present:
        return [None] * len(shapes)
    mark, name = max(present, key=lambda own: own.kind), primitive.name
    if (callee := jaxprs.callee(primitive, parameters)) is not None:
        if not jaxprs.is_ours(callee):
            return _follow_call(callee, marks)
        # A solution that is read at the padded times repeats its last value likewise.
        mark = min(present, key=lambda own: own.kind)
        read = mark._replace(kind=_Kind.VALUES, lookalikes=0)
        return [read if mark.kind is _Kind.TIMES and read.is_in(s) else None for s in shapes]
    if name == "slice" and mark.kind is not _Kind.MASKED and not mark.is_in(shapes[0]):
        # Some of the rows, up to the end, still hold the padding.
        ends = zip(parameters["limit_indices"], shapes[0], strict=True)
        kept = [count for end, count in ends if mark.rows - 2 <= end <= mark.rows and count > 8]
        if len(kept) == 1 and not mark.lookalikes:
            return [mark._replace(rows=kept[0], lookalikes=_count_axes(shapes[0], kept[0]) - 1)]
    is_difference = name == "sub" and len(present) == 2 and mark.kind is _Kind.TIMES
    if mark.kind is _Kind.MASKED or is_difference:
        return [mark._replace(kind=_Kind.MASKED)] * len(shapes)
    if name in _SUMS and not mark.is_in(shapes[0]):
        mark.notify()
    if name in _ALONG and mark.is_in([shapes[0][parameters[_ALONG[name]]]]):
        mark.notify()
    return [mark if mark.is_in(shape) else None for shape in shapes]


def _follow_call(callee: jaxprs.Trace, marks: Sequence[_Mark | None]) -> list[_Mark | None]:
    jaxpr = jaxprs.opened(callee)[0]
    known = dict(zip(jaxpr.invars, marks, strict=True))

    def of(atoms: Sequence[jaxprs.Atom]) -> list[_Mark | None]:
        return [None if isinstance(atom, Literal) else known.get(atom) for atom in atoms]

    for equation in jaxpr.eqns:
        shapes = [jaxprs.array_type(out)[0] or () for out in equation.outvars]
        results = _follow(equation.primitive, equation.params, of(equation.invars), shapes)
        known.update(zip(equation.outvars, results, strict=True))
    return of(jaxpr.outvars)
