"""What the package assumes about JAX's traces (jaxprs): the names and parameters of primitives."""

import math
import os
import weakref
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive, Var, jaxprs_in_params
from jax.typing import ArrayLike, DTypeLike

from jaxfrac._core.aliases import PyTree

Atom: TypeAlias = Var | Literal
Trace: TypeAlias = Jaxpr | ClosedJaxpr
Parameters: TypeAlias = Mapping[str, Any]  # Each primitive has its own, of any type.

# The parameters that hold a derivative rule. It is Python code, which JAX traces on first use.
RULE_PARAMETERS = {
    "custom_jvp_call": ("jvp_jaxpr_fun",),
    "custom_vjp_call": ("fwd_jaxpr_thunk", "bwd", "out_trees"),
}
_CALLS = {
    "jit": "jaxpr",
    "checkpoint": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
}
COND, WHILE, SCAN = "cond", "while", "scan"
CONVERT, REMAINDER, STOP_GRADIENT = "convert_element_type", "rem", "stop_gradient"
ROOTS = {"sqrt", "cbrt", "pow"}
# Equality holds only at points, so it makes no jump. What it compares may have one already.
STEPS = {"lt", "le", "gt", "ge", "lt_to", "le_to", "sign", "floor", "ceil", "round"}
STEPS |= {"argmax", "argmin"}
# These are linear in all their operands at once.
_SUMS = {"add", "add_any", "sub", "neg", "reduce_sum", "broadcast_in_dim", "concatenate", "stack"}
_SUMS |= {"slice", "split", "unstack", "squeeze", "transpose", "copy"}
# JAX's functions that are smooth, though their code has branches.
_SMOOTH = {"logaddexp", "logaddexp2", "erfcx", "log_ndtr", "expi", "expn", "sici", "sinc"}
_JAX = os.path.dirname(jax.__file__) + os.sep
_JAXFRAC = str(Path(__file__).parents[2]) + os.sep
_PASSES_OF_A_WHILE_LOOP = 16  # A guess, for the estimate of work.


def trace(function: Callable[..., PyTree], *arguments: PyTree) -> Trace:
    """A new trace. Given the function itself, JAX would return an earlier one."""
    return jax.make_jaxpr(lambda *values: function(*values))(*arguments)


class Workload(NamedTuple):
    entries: float  # About how many entries of arrays a call computes.
    has_forward_mode: bool


_WORKLOADS: weakref.WeakKeyDictionary[Trace, Workload] = weakref.WeakKeyDictionary()


def workload(jitted: jax.stages.Wrapped, *arguments: PyTree) -> Workload:
    """Of a jitted function, from the trace that it keeps for these arguments."""
    return _workload(jitted.trace(*arguments).jaxpr)


def _workload(traced: Trace) -> Workload:
    if traced not in _WORKLOADS:
        entries, has_forward_mode = 0.0, True
        for equation in traced.eqns:
            name = equation.primitive.name
            inner = list(map(_workload, jaxprs_in_params(equation.params)))
            passes = equation.params.get("length", _PASSES_OF_A_WHILE_LOOP if name == WHILE else 1)
            if not inner:
                entries += sum(math.prod(array_type(out)[0] or ()) for out in equation.outvars)
            # Of two branches, the one that a CPU mostly takes is the cheaper.
            entries += passes * (min if name == COND else sum)([part.entries for part in inner])
            has_forward_mode &= "custom_vjp" not in name and all(p.has_forward_mode for p in inner)
        _WORKLOADS[traced] = Workload(entries, has_forward_mode)
    return _WORKLOADS[traced]


def opened(traced: Trace) -> tuple[Jaxpr, Sequence[ArrayLike]]:
    """A jaxpr and the values of its constants. Only JAX 0.10 wraps the two in a second class."""
    jaxpr = traced if isinstance(traced, Jaxpr) else traced.jaxpr
    return jaxpr, getattr(traced, "consts", ())


def bind(primitive: Primitive, parameters: Parameters, *operands: ArrayLike) -> list[Array]:
    results = primitive.bind(*operands, **primitive.get_bind_params(dict(parameters)))
    return list(results) if primitive.multiple_results else [results]


def array_type(atom: Atom) -> tuple[tuple[int, ...] | None, DTypeLike | None]:
    """Shape and dtype. A token has neither."""
    return getattr(atom.aval, "shape", None), getattr(atom.aval, "dtype", None)


def is_inexact(dtype: DTypeLike | None) -> bool:
    return dtype is not None and jax.dtypes.issubdtype(dtype, np.inexact)


def with_own_literals(jaxpr: Jaxpr) -> Jaxpr:
    """A copy whose literals, at the top level, share no memory with the user's 0-d arrays."""

    def copied(atoms: Sequence[Atom]) -> list[Atom]:
        return [
            Literal(atom.val.copy(), atom.aval)
            if isinstance(atom, Literal) and isinstance(atom.val, np.ndarray)
            else atom
            for atom in atoms
        ]

    equations = [equation.replace(invars=copied(equation.invars)) for equation in jaxpr.eqns]
    return jaxpr.replace(eqns=equations, outvars=copied(jaxpr.outvars))


def callee(primitive: Primitive, parameters: Parameters) -> Trace | None:
    """The jaxpr of a plain call, such as a nested `jit`, or None."""
    return parameters.get(_CALLS.get(primitive.name, ""))


def ruled_callee(primitive: Primitive, parameters: Parameters) -> Trace | None:
    """The jaxpr of a function with its own derivative rule, or None."""
    return parameters["call_jaxpr"] if primitive.name in RULE_PARAMETERS else None


def any_callee(primitive: Primitive, parameters: Parameters) -> Trace | None:
    return callee(primitive, parameters) or ruled_callee(primitive, parameters)


def has_backward_rule(primitive: Primitive) -> bool:
    return primitive.name == "custom_vjp_call"


def keeps_products(primitive: Primitive, parameters: Parameters) -> bool:
    """Whether applying it to each factor apart gives the same product."""
    if primitive.name == CONVERT:
        return jax.dtypes.issubdtype(parameters["new_dtype"], np.floating)
    return primitive.name in ("mul", "div", "reshape")


def keeps_sums(
    primitive: Primitive, parameters: Parameters, varies: Sequence[bool], timed: Sequence[bool]
) -> bool:
    """Whether it is affine in the operands that vary, with slopes free of those that are timed."""
    if primitive.name in ("mul", "div", "dot_general"):
        other = 1 if primitive.name == "div" else int(varies[0])
        return not (varies[other] or timed[other])
    return primitive.name in _SUMS or keeps_products(primitive, parameters)


def rule_sees_zeros(parameters: Parameters) -> bool:
    """Whether a rule is told which tangents are zero, and so may do something else for each set."""
    return parameters["symbolic_zeros"]


def control_flow(
    primitive: Primitive, parameters: Parameters
) -> tuple[Sequence[Trace], tuple[Any, ...]] | None:
    """The bodies of a `cond`, `while` or `scan`, and how its operands are shared among them."""
    if primitive.name == COND and parameters.get("branches_platforms") is None:
        return parameters["branches"], ()
    if primitive.name == WHILE:
        bodies = parameters["cond_jaxpr"], parameters["body_jaxpr"]
        return bodies, (parameters["cond_nconsts"], parameters["body_nconsts"])
    if primitive.name == SCAN:
        if "ft_in" in parameters:
            fixed, carried, _ = map(len, parameters["ft_in"].unpack())
        else:
            fixed, carried = parameters["num_consts"], parameters["num_carry"]
        options = tuple((name, parameters[name]) for name in ("length", "reverse", "unroll"))
        return [parameters["jaxpr"]], (fixed, carried, options)
    return None


def _origin(traced: Trace) -> tuple[str, str]:
    source = opened(traced)[0].debug_info
    return source.func_filename or "", source.func_name.lstrip("_")


def is_our_jit(equation: JaxprEqn) -> bool:
    return equation.primitive.name == "jit" and is_ours(equation.params["jaxpr"])


def is_ours(traced: Trace) -> bool:
    return _origin(traced)[0].startswith(_JAXFRAC)


def is_library_code(traced: Trace) -> bool:
    """Whether its numbers are JAX's or ours, not the user's. `piecewise` calls the user's code."""
    file, name = _origin(traced)
    return file.startswith((_JAX, _JAXFRAC)) and name != "piecewise"


def is_known_smooth(traced: Trace) -> bool:
    return name_in_jax(traced) in _SMOOTH


def name_in_jax(traced: Trace) -> str | None:
    """The name of the function that was traced, if it is one of JAX's own."""
    file, name = _origin(traced)
    return name if file.startswith(_JAX) else None


def only_warns(equation: JaxprEqn) -> bool:
    """Whether it is the identity of `advice/derivatives.py`, whose rule warns when traced."""
    file, name = _origin(equation.params["call_jaxpr"])
    return file.startswith(_JAXFRAC) and name == "watched"
