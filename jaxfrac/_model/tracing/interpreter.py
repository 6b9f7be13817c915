"""A program run by NumPy, which takes microseconds where JAX would compile first.

A value has its own axes and then those of the points, so arithmetic broadcasts by itself.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxfrac._core import internals

from .operations import Block, Operation, lift
from .program import Program

# Larger arrays, as in a network, would be held once for each point.
_LARGEST = 64
# The sign with which each of these takes its second operand.
_SIGNED = {"add": 1.0} | dict.fromkeys(("sub", "lt", "le", "gt", "ge"), -1.0)


def interpret(program: Program, constants: Sequence[Any], arguments: Sequence[Any]) -> np.ndarray:
    """At points that broadcast, in float64. Raises NotImplementedError at a rare operation."""
    rank = max(map(np.ndim, arguments))
    slots = dict(zip(program.constant_slots, constants, strict=True))
    slots = {slot: _constant(value, rank) for slot, value in slots.items()}
    points = [np.array(argument, float, copy=None, ndmin=rank) for argument in arguments]
    block = Block(tuple(range(program.arity)), program.operations, (program.result,))
    with np.errstate(all="ignore"):
        return np.asarray(_run(block, slots, points, rank)[0], float)


def crossings(
    program: Program, constants: Sequence[Any], argument: int, places: np.ndarray
) -> list[float]:
    """Where sums and comparisons that read only this argument change sign, between `places`."""
    reads, found = program.dependencies(), []
    own = [
        step
        for step in program.operations
        if step.outputs and reads[step.outputs[0]] <= {argument % program.arity}
    ]
    signed = [s for s in own if s.primitive.name in _SIGNED and reads[s.outputs[0]]]
    if not signed:
        return []
    block = Block(
        (argument % program.arity,), tuple(own), tuple(i for s in signed for i in s.inputs)
    )
    slots = {k: _constant(c, 1) for k, c in zip(program.constant_slots, constants, strict=True)}
    operands = _run(block, slots, [places], 1)
    for step, left, right in zip(signed, operands[::2], operands[1::2], strict=True):
        gaps = np.add(left, right * _SIGNED[step.primitive.name])
        for gap in gaps.reshape(-1, gaps.shape[-1]):
            k = np.flatnonzero((gap[1:] > 0) != (gap[:-1] > 0))
            found += list(places[k] + (places[k + 1] - places[k]) * gap[k] / (gap[k] - gap[k + 1]))
    return found


def _constant(value: Any, rank: int) -> np.ndarray:
    if np.size(value) > _LARGEST:
        raise NotImplementedError("a large array")
    return np.asarray(value)[(..., *[None] * rank)]


def _run(block: Block, constants: Mapping[int, Any], inputs: Sequence[Any], rank: int) -> list[Any]:
    slots = {**constants, **dict(zip(block.inputs, inputs, strict=True))}
    for step in block.operations:
        operands = [slots[i] for i in step.inputs]
        if step.muted:
            raise NotImplementedError("a factor of a product")
        if function := _ELEMENTWISE.get(step.primitive.name):
            slots[step.outputs[0]] = function(*operands)
        else:
            slots.update(zip(step.outputs, _apply(step, slots, operands, rank), strict=True))
    return [slots[i] for i in block.outputs]


def _apply(step: Operation, slots: Mapping[int, Any], operands: list[Any], rank: int) -> list[Any]:
    name, given = step.primitive.name, step.parameters
    if name == internals.COND and step.blocks:
        branches = [_run(block, slots, operands[1:], rank) for block in step.blocks]
        return [_select(operands[0], *cases) for cases in zip(*branches, strict=True)]
    callee = internals.callee(step.primitive, given) or internals.ruled_callee(
        step.primitive, given
    )
    if callee is None:
        return [_with_parameters(name, given, operands, rank)]
    if function := _LIBRARY.get(internals.name_in_jax(callee)):
        return [function(*operands)]
    block, own = _lifted(callee)
    return _run(
        block, {slot: _constant(value, rank) for slot, value in own.items()}, operands, rank
    )


_lifted = functools.lru_cache(maxsize=256)(lift)


def _with_parameters(name: str, given: Mapping[str, Any], operands: list[Any], rank: int) -> Any:
    if name == "iota" and len(given["shape"]) == 1:
        return _constant(np.arange(given["shape"][0], dtype=given["dtype"]), rank)
    if not operands:
        raise NotImplementedError(name)
    first = operands[0]
    points = first.shape[first.ndim - rank :]
    if name == internals.CONVERT and (kind := np.dtype(given["new_dtype"]).kind) in "fibc":
        if kind == "c":
            raise NotImplementedError("complex numbers")
        return first.astype({"f": float, "i": int, "b": bool}[kind], copy=False)
    if name == "integer_pow":
        return first ** given["y"]
    if name == "round":
        return np.rint(first)
    if name == "broadcast_in_dim" and math.prod(given["shape"]) <= _LARGEST:
        sizes = dict(zip(given["broadcast_dimensions"], first.shape, strict=False))
        shape = tuple(sizes.get(axis, 1) for axis in range(len(given["shape"])))
        return np.broadcast_to(first.reshape(shape + points), (*given["shape"], *points))
    if name == "reshape" and given["dimensions"] is None:
        return first.reshape((*given["new_sizes"], *points))
    if name == "squeeze":
        return first.squeeze(tuple(given["dimensions"]))
    if name == "slice":
        strides = given["strides"] or [1] * first.ndim
        return first[tuple(map(slice, given["start_indices"], given["limit_indices"], strides))]
    if name == "stack":
        return np.stack(np.broadcast_arrays(*operands), given["axis"])
    if name == "concatenate":
        points = np.broadcast_shapes(*(part.shape[part.ndim - rank :] for part in operands))
        parts = [np.broadcast_to(p, p.shape[: p.ndim - rank] + points) for p in operands]
        return np.concatenate(parts, given["dimension"])
    if name == "cumsum" and not given["reverse"]:
        return np.cumsum(first, given["axis"])
    if name == "argmax":
        return np.argmax(first, *given["axes"])
    if name in _REDUCTIONS:
        return _REDUCTIONS[name](first, axis=tuple(given["axes"]))
    raise NotImplementedError(name)


def _select(which: Any, result: Any, *others: Any) -> Any:
    for index, other in enumerate(others, 1):
        result = np.where(which if which.dtype == bool else which == index, other, result)
    return result


def _divide(top: Any, bottom: Any) -> Any:
    return top / bottom if top.dtype.kind == "f" else np.trunc(top / bottom).astype(int)


def _from_math(function: Callable[[float], float]) -> Callable[[Any], Any]:
    """Importing SciPy's special functions would take longer than all the rest."""
    return lambda value: np.asarray(np.frompyfunc(function, 1, 1)(value), float)


def _log_gamma(value: float) -> float:
    return math.inf if value <= 0 and value % 1 == 0 else math.lgamma(value)


_SAME_NAME = """add abs sign floor ceil exp exp2 expm1 log log1p sqrt cbrt square sin cos tan sinh
    cosh tanh asin acos atan atan2 asinh acosh atanh"""
_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _SAME_NAME.split()},
    "add_any": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": _divide,
    "rem": np.fmod,
    "neg": np.negative,
    "pow": np.float_power,
    "rsqrt": lambda value: 1 / np.sqrt(value),
    "logistic": lambda value: 1 / (1 + np.exp(-value)),
    "erf": _from_math(math.erf),
    "erfc": _from_math(math.erfc),
    "lgamma": _from_math(_log_gamma),
    "max": np.maximum,
    "min": np.minimum,
    "clamp": lambda low, value, high: np.clip(value, low, high),
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "not": np.invert,
    "is_finite": np.isfinite,
    "select_n": _select,
    "copy": np.asarray,
    internals.STOP_GRADIENT: np.asarray,
}
_REDUCTIONS: dict[str, Callable[..., Any]] = {
    "reduce_sum": np.sum,
    "reduce_prod": np.prod,
    "reduce_max": np.max,
    "reduce_min": np.min,
    "reduce_and": np.all,
    "reduce_or": np.any,
}
# JAX's functions whose own code is long, or works on bits.
_LIBRARY: dict[str | None, Callable[..., Any]] = {
    "gammasgn": lambda value: np.where((value < 0) & (np.floor(value) % 2 == 1), -1.0, 1.0),
    "signbit": np.signbit,
}
