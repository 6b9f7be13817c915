"""Derivatives of any order for a function that JAX can differentiate forwards only.

A loop whose length is decided at run time is such a function. Given its reverse sweep, every
derivative is one of two multilinear maps, and second derivatives are symmetric, so transposing one
of these maps only changes which argument it returns:

    pushed:  D^k f(x)[v_1, ..., v_k]
    pulled:  D^k (x -> w . Df(x))[v_1, ..., v_k]

`custom_vjp` would give up forward mode, and `custom_jvp` alone cannot supply a transpose.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.tree_util import PyTreeDef

from jaxfrac._core.aliases import PyTree

# An operand is a leaf of the argument, of the weight w, or of a direction: (slot, leaf).
_Label = tuple[int, int]
_ARGUMENT, _WEIGHT = -2, -1
Forward = Callable[[PyTree], PyTree]
# From the argument, a weight, and a mask shaped like the argument, to the masked gradient.
Backward = Callable[[PyTree, PyTree, PyTree], PyTree]


def with_derivatives(
    result: PyTree, argument: PyTree, forward: Forward, backward: Backward
) -> PyTree:
    """`result`, which must equal `forward(argument)`, with that function's derivatives.

    The two functions are traced only if a derivative is taken, and must close over no tracer.
    """
    return _attach(argument, jax.lax.stop_gradient(result), forward=forward, backward=backward)


@eqx.filter_custom_jvp
def _attach(argument: PyTree, result: PyTree, *, forward: Forward, backward: Backward) -> PyTree:
    return result


@_attach.def_jvp
def _attach_jvp(
    primals: PyTree, tangents: PyTree, *, forward: Forward, backward: Backward
) -> PyTree:
    structure: Any  # JAX's stubs hide the methods of a PyTreeDef.
    layout: Any
    (leaves, structure), (outputs, layout) = map(jax.tree.flatten, primals)
    shapes = tuple(jax.ShapeDtypeStruct(output.shape, output.dtype) for output in outputs)
    derivative = _Derivative(forward, backward, structure, layout, shapes)
    moving = structure.flatten_up_to(tangents[0])
    operands = [_Operand((_ARGUMENT, k), leaf) for k, leaf in enumerate(leaves)]
    operands += [_Operand((0, k), leaf) for k, leaf in enumerate(moving) if leaf is not None]
    result = _attach(*primals, forward=forward, backward=backward)
    return result, layout.unflatten(derivative.of(operands))


@dataclasses.dataclass(frozen=True)
class _Operand:
    label: _Label
    value: Any  # An array, its abstract type or one of JAX's symbolic zeros, by the rule at work.
    batched: tuple[bool, ...] = ()  # For each enclosing vmap, the outermost first.


@dataclasses.dataclass(frozen=True)
class _Derivative:
    forward: Forward
    backward: Backward
    structure: PyTreeDef  # Of the argument.
    layout: PyTreeDef  # Of the result.
    shapes: tuple[jax.ShapeDtypeStruct, ...]
    wanted: tuple[int, ...] | None = None  # The leaves of a pulled derivative. None is pushed.
    labels: tuple[_Label, ...] = ()
    batched: tuple[tuple[bool, ...], ...] = ()
    sizes: tuple[int, ...] = ()  # Of the batches, which lead every result.

    def of(self, operands: Sequence[_Operand], **changes: Any) -> list[Array]:
        labels, batched = (tuple(getattr(o, key) for o in operands) for key in ("label", "batched"))
        derivative = dataclasses.replace(self, labels=labels, batched=batched, **changes)
        return _primitive.bind(*(operand.value for operand in operands), derivative=derivative)

    def operands(self, values: Sequence[object]) -> list[_Operand]:
        return list(map(_Operand, self.labels, values, self.batched))

    @property
    def new_slot(self) -> int:
        return max(_WEIGHT, *(slot for slot, _ in self.labels)) + 1

    def evaluate(self, *values: Array) -> list[Array]:
        function = self._unbatched
        for level, size in reversed(list(enumerate(self.sizes))):
            axes = tuple(0 if flags[level] else None for flags in self.batched)
            function = jax.vmap(function, axes, axis_size=size)
        return function(*values)

    def _unbatched(self, *values: Array) -> list[Array]:
        slots: dict[int, dict[int, Array]] = {}
        for (slot, leaf), value in zip(self.labels, values, strict=True):
            slots.setdefault(slot, {})[leaf] = value
        argument, weight = slots.pop(_ARGUMENT), slots.pop(_WEIGHT, {})

        def function(leaves: dict[int, Array]) -> list[Array]:
            tree = self.structure.unflatten([leaves[k] for k in range(len(leaves))])
            if self.wanted is None:
                return jax.tree.leaves(self.forward(tree))
            weights = [
                weight.get(k, jnp.zeros(s.shape, s.dtype)) for k, s in enumerate(self.shapes)
            ]
            mask = self.structure.unflatten([k in self.wanted for k in range(len(leaves))])
            return jax.tree.leaves(self.backward(tree, self.layout.unflatten(weights), mask))

        return functools.reduce(_along, slots.values(), function)(argument)


def _along(
    function: Callable[..., list[Array]], direction: dict[int, Array]
) -> Callable[..., list[Array]]:
    def derivative(leaves: dict[int, Array]) -> PyTree:
        moving = {k: leaves[k] for k in direction}
        return jax.jvp(lambda moving: function(leaves | moving), (moving,), (direction,))[1]

    return derivative


def _evaluate(*values: Array, derivative: _Derivative) -> list[Array]:
    return derivative.evaluate(*values)


def _abstract(*types: jax.core.ShapedArray, derivative: _Derivative) -> list[jax.core.ShapedArray]:
    shapes = [(shape.shape, shape.dtype) for shape in derivative.shapes]
    if derivative.wanted is not None:
        found = {operand.label: operand for operand in derivative.operands(types)}
        leaves = [found[_ARGUMENT, k] for k in derivative.wanted]
        shapes = [(leaf.value.shape[sum(leaf.batched) :], leaf.value.dtype) for leaf in leaves]
    return [jax.core.ShapedArray(derivative.sizes + shape, dtype) for shape, dtype in shapes]


def _jvp(
    values: Sequence[Array], tangents: Sequence[Array | ad.Zero], *, derivative: _Derivative
) -> tuple[list[Array], list[Array]]:
    operands, terms = derivative.operands(values), []
    moving = [o for o in derivative.operands(tangents) if not isinstance(o.value, ad.Zero)]
    for slot in sorted({operand.label[0] for operand in moving}):
        changes = [operand for operand in moving if operand.label[0] == slot]
        kept = [o for o in operands if o.label[0] != slot or slot == _ARGUMENT]
        if slot == _ARGUMENT:
            changes = [
                _Operand((derivative.new_slot, o.label[1]), o.value, o.batched) for o in changes
            ]
        terms.append(derivative.of(kept + changes))
    return derivative.of(operands), [sum(rest, first) for first, *rest in zip(*terms, strict=True)]


def _transpose(
    cotangents: Sequence[Array | ad.Zero],
    *values: Array | ad.UndefinedPrimal,
    derivative: _Derivative,
) -> list[Array | None]:
    operands = derivative.operands(values)
    unknown = [operand for operand in operands if ad.is_undefined_primal(operand.value)]
    (slot,), leaves = {o.label[0] for o in unknown}, tuple(sorted(o.label[1] for o in unknown))
    if derivative.wanted is None:
        labels = [(_WEIGHT, k) for k in range(len(cotangents))]
    else:
        labels = [(derivative.new_slot, k) for k in derivative.wanted]
    given = [
        _Operand(label, ad.instantiate_zeros(cotangent), (True,) * len(derivative.sizes))
        for label, cotangent in zip(labels, cotangents, strict=True)
    ]
    kept = [operand for operand in operands if operand.label[0] != slot]
    results = derivative.of(kept + given, wanted=None if slot == _WEIGHT else leaves)
    by_leaf = dict(enumerate(results) if slot == _WEIGHT else zip(leaves, results, strict=True))
    return [
        by_leaf[operand.label[1]].sum([k for k, flag in enumerate(operand.batched) if not flag])
        if ad.is_undefined_primal(operand.value)
        else None
        for operand in operands
    ]


def _batch(
    values: Sequence[Array], axes: Sequence[int | None], *, derivative: _Derivative
) -> tuple[list[Array], list[int]]:
    size = next(
        value.shape[axis] for value, axis in zip(values, axes, strict=True) if axis is not None
    )
    operands = [
        _Operand(
            operand.label,
            operand.value if axis is None else jnp.moveaxis(operand.value, axis, 0),
            (axis is not None, *operand.batched),
        )
        for operand, axis in zip(derivative.operands(values), axes, strict=True)
    ]
    results = derivative.of(operands, sizes=(size, *derivative.sizes))
    return results, [0] * len(results)


_primitive = Primitive("jaxfrac_derivative")
_primitive.multiple_results = True
_primitive.def_impl(_evaluate)
_primitive.def_abstract_eval(_abstract)
mlir.register_lowering(_primitive, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _batch
