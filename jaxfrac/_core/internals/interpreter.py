"""A program run by NumPy, which takes microseconds where JAX would compile first.

A value has its own axes and then `rank` axes for the points, so arithmetic broadcasts by itself.
"""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from jax.typing import ArrayLike

from . import jaxprs
from .operations import Body, Operation, lift_once
from .program import Program

# Larger arrays, as in a network, would be held once for each point.
_LARGEST = 64
# The sign with which each of these takes its last operand.
_SIGNED = dict.fromkeys(("add", "integer_pow", "square", "abs"), 1.0)
_SIGNED |= dict.fromkeys(("sub", "lt", "le", "gt", "ge"), -1.0)
_PERIODIC = ("rem", "remainder", "floor_divide", "floor", "ceil")


def interpret(
    program: Program, constants: Sequence[np.ndarray], arguments: Sequence[ArrayLike]
) -> np.ndarray:
    """At points that broadcast, in float64. Raises NotImplementedError at a rare operation."""
    rank = max(map(np.ndim, arguments))
    slots = dict(zip(program.constant_slots, constants, strict=True))
    slots = {slot: _constant(value, rank) for slot, value in slots.items()}
    points = [np.array(argument, float, copy=None, ndmin=rank) for argument in arguments]
    with np.errstate(all="ignore"):
        return np.asarray(_run(program.body, slots, points, rank)[0], float)


def crossings(
    program: Program, constants: Sequence[np.ndarray], argument: int, places: np.ndarray
) -> list[float]:
    """Where terms that read only this argument pass or graze zero, or a whole number of periods.

    Those terms are sums, comparisons, the bases of powers, and the operands of `%` and `floor`.
    """
    reads, found = program.dependencies(), []
    own = [
        step
        for step in program.operations
        if step.outputs and reads[step.outputs[0]] <= {argument % program.arity}
    ]
    steps = [s for s in own if _name(s) in (*_SIGNED, *_PERIODIC) and reads[s.outputs[0]]]
    if not steps:
        return []
    pairs = tuple(i for step in steps for i in (step.inputs[0], step.inputs[-1]))
    body = Body((argument % program.arity,), tuple(own), pairs)
    slots = {k: _constant(c, 1) for k, c in zip(program.constant_slots, constants, strict=True)}
    with np.errstate(all="ignore"):
        operands = _run(body, slots, [places], 1)
        for step, left, right in zip(steps, operands[::2], operands[1::2], strict=True):
            if (name := _name(step)) in _SIGNED:
                terms, search = np.add(left, right * _SIGNED[name]), _zeros
            else:
                terms, search = left / right if len(step.inputs) > 1 else left, _whole_numbers
            for term in terms.reshape(-1, terms.shape[-1]):
                found += np.interp(search(term), np.arange(len(places)), places).tolist()
    return found


def _name(step: Operation) -> str:
    callee = jaxprs.any_callee(step.primitive, step.parameters)
    return (None if callee is None else jaxprs.name_in_jax(callee)) or step.primitive.name


def _zeros(term: np.ndarray) -> np.ndarray:
    """As fractional indices. With them, the extrema that may reach zero between two samples."""
    k = np.flatnonzero((term[1:] > 0) != (term[:-1] > 0))
    rises, bends = np.diff(term), np.diff(term, 2)
    j = np.flatnonzero((rises[1:] * rises[:-1] <= 0) & (abs(term[1:-1]) < abs(bends) / 4))
    return np.concatenate([k - term[k] / rises[k], j + 0.5 - rises[j] / bends[j]])


def _whole_numbers(term: np.ndarray) -> np.ndarray:
    whole = np.floor(term)
    k = np.flatnonzero(abs(np.diff(whole)) == 1)
    return k + (np.maximum(whole[k], whole[k + 1]) - term[k]) / (term[k + 1] - term[k])


def _constant(value: ArrayLike, rank: int) -> np.ndarray:
    if np.size(value) > _LARGEST:
        raise NotImplementedError("a large array")
    return np.asarray(value)[(..., *[None] * rank)]


def _run(
    body: Body, constants: Mapping[int, np.ndarray], inputs: Sequence[np.ndarray], rank: int
) -> list[np.ndarray]:
    slots = {**constants, **dict(zip(body.inputs, inputs, strict=True))}
    for step in body.operations:
        operands = [slots[i] for i in step.inputs]
        if step.muted:
            raise NotImplementedError("a factor of a product")
        if function := _ELEMENTWISE.get(step.primitive.name):
            slots[step.outputs[0]] = function(*operands)
        else:
            slots.update(zip(step.outputs, _apply(step, slots, operands, rank), strict=True))
    return [slots[i] for i in body.outputs]


def _apply(
    step: Operation, slots: Mapping[int, np.ndarray], operands: list[np.ndarray], rank: int
) -> list[np.ndarray]:
    name, given = step.primitive.name, step.parameters
    if name == jaxprs.COND and step.bodies:
        branches = [_run(body, slots, operands[1:], rank) for body in step.bodies]
        return [_select(operands[0], *cases) for cases in zip(*branches, strict=True)]
    callee = jaxprs.any_callee(step.primitive, given)
    if callee is None:
        return [_with_parameters(name, given, operands, rank)]
    if function := _LIBRARY.get(jaxprs.name_in_jax(callee)):
        return [function(*operands)]
    body, own = lift_once(callee)
    return _run(body, {slot: _constant(value, rank) for slot, value in own.items()}, operands, rank)


def _with_parameters(
    name: str, given: jaxprs.Parameters, operands: list[np.ndarray], rank: int
) -> np.ndarray:
    if name == "iota" and len(given["shape"]) == 1:
        return _constant(np.arange(given["shape"][0], dtype=given["dtype"]), rank)
    if not operands:
        raise NotImplementedError(name)
    first = operands[0]
    points = first.shape[first.ndim - rank :]
    if name == jaxprs.CONVERT and (kind := np.dtype(given["new_dtype"]).kind) in "fibc":
        if kind == "c":
            raise NotImplementedError("complex numbers")
        return first.astype({"f": float, "i": int, "b": bool}[kind], copy=False)
    if name == "bitcast_convert_type":
        return _reinterpret(first, np.dtype(given["new_dtype"]))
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
        return np.asarray(np.argmax(first, *given["axes"]))
    if name in _REDUCTIONS:
        return _REDUCTIONS[name](first, axis=tuple(given["axes"]))
    raise NotImplementedError(name)


def _select(which: np.ndarray, result: np.ndarray, *others: np.ndarray) -> np.ndarray:
    for index, other in enumerate(others, 1):
        result = np.where(which if which.dtype == bool else which == index, other, result)
    return result


def _divide(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return top / bottom if top.dtype.kind == "f" else np.trunc(top / bottom).astype(int)


def _reinterpret(value: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The same bits as another type. Floats are held in 64 bits here, whatever JAX's precision."""
    if dtype.kind == "f" and value.dtype.kind == "i":
        return np.asarray(value, f"i{dtype.itemsize}").view(dtype).astype(float)
    if dtype.kind == "i" and value.dtype.kind == "f":
        return np.asarray(value, f"f{dtype.itemsize}").view(dtype)
    raise NotImplementedError("a cast of unsigned bits")


def _shift_right_logical(value: np.ndarray, bits: np.ndarray) -> np.ndarray:
    unsigned = f"u{bits.itemsize}"
    return (value.astype(unsigned) >> bits.astype(unsigned)).astype(bits.dtype)


def _horner(x: np.ndarray, *coefficients: np.ndarray) -> np.ndarray:
    total = np.zeros_like(x)
    for coefficient in reversed(coefficients):
        total = total * x + coefficient
    return total


def _from_math(function: Callable[[float], float]) -> Callable[[np.ndarray], np.ndarray]:
    """Importing SciPy's special functions would take longer than all the rest."""
    return lambda value: np.asarray(np.frompyfunc(function, 1, 1)(value), float)


def _log_gamma(value: float) -> float:
    return math.inf if value <= 0 and value % 1 == 0 else math.lgamma(value)


_SAME_NAME = """add abs sign floor ceil exp exp2 expm1 log log2 log1p sqrt cbrt square sin cos tan
    sinh cosh tanh asin acos atan atan2 asinh acosh atanh"""
_ELEMENTWISE: dict[str, Callable[..., np.ndarray]] = {
    **{name: getattr(np, name) for name in _SAME_NAME.split()},
    "add_any": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": _divide,
    "rem": np.fmod,
    "neg": np.negative,
    "pow": np.float_power,
    "sinpi": lambda value: np.sin(np.pi * np.fmod(value, 2)),
    "cospi": lambda value: np.cos(np.pi * np.fmod(value, 2)),
    "polynomial": _horner,
    "shift_left": np.left_shift,
    "shift_right_logical": _shift_right_logical,
    "shift_right_arithmetic": np.right_shift,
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
    jaxprs.STOP_GRADIENT: np.asarray,
}
_REDUCTIONS: dict[str, Callable[..., np.ndarray]] = {
    "reduce_sum": np.sum,
    "reduce_prod": np.prod,
    "reduce_max": np.max,
    "reduce_min": np.min,
    "reduce_and": np.all,
    "reduce_or": np.any,
}
# JAX's functions whose own code is long, or works on bits.
_LIBRARY: dict[str | None, Callable[..., np.ndarray]] = {
    "gammasgn": lambda value: np.where((value < 0) & (np.floor(value) % 2 == 1), -1.0, 1.0),
    "polyval": lambda coefficients, x: _horner(x, *coefficients[::-1]),
    "signbit": np.signbit,
}
