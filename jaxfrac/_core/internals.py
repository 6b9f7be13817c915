"""All that the package assumes about JAX's traces beyond `jax.extend`, for JAX 0.10 to 0.12."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from equinox.internal import unvmap_all as unvmap_all
from equinox.internal import unvmap_any as unvmap_any
from equinox.internal import unvmap_max as unvmap_max
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive

Parameters = Mapping[str, Any]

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
KINKS = {"abs", "max", "min", "clamp", "reduce_max", "reduce_min", "cummax", "cummin", "sort"}
# These are linear in all their operands at once.
_SUMS = {"add", "add_any", "sub", "neg", "reduce_sum", "broadcast_in_dim", "concatenate", "stack"}
_SUMS |= {"slice", "split", "unstack", "squeeze", "transpose", "copy"}
# These may hide anything, or have a branch cut.
UNKNOWN = {"pure_callback", "io_callback", "ffi_call", "bitcast_convert_type", "atan2"}
# JAX's functions that are smooth, though their code has branches.
_SMOOTH = {"logaddexp", "logaddexp2", "erfcx", "log_ndtr", "expi", "expn", "sici", "sinc"}
_JAX = os.path.dirname(jax.__file__) + os.sep
_JAXFRAC = os.path.dirname(os.path.dirname(__file__)) + os.sep


# A context in which operations run at once, even under a transformation.
eagerly = jax.core.eval_context


def trace(function: Callable[..., Any], *arguments: Any) -> Any:
    """A new trace. Given the function itself, JAX would return an earlier one."""
    return jax.make_jaxpr(lambda *values: function(*values))(*arguments)


def staged(jitted: Any, *arguments: Any) -> Any:
    """The trace that a jitted function keeps for these arguments."""
    return jitted.trace(*arguments).jaxpr


def is_jaxpr(value: Any) -> bool:
    return isinstance(value, Jaxpr | ClosedJaxpr)


def opened(traced: Any) -> tuple[Jaxpr, Sequence[Any]]:
    """A jaxpr and the values of its constants. Only JAX 0.10 wraps the two in a second class."""
    jaxpr = traced if isinstance(traced, Jaxpr) else traced.jaxpr
    return jaxpr, getattr(traced, "consts", ())


def nested_jaxprs(value: Any) -> Iterator[Any]:
    if isinstance(value, tuple | list):
        for item in value:
            yield from nested_jaxprs(item)
    elif is_jaxpr(value):
        yield value


def bind(primitive: Primitive, parameters: Parameters, *operands: Any) -> list[Any]:
    results = primitive.bind(*operands, **primitive.get_bind_params(dict(parameters)))
    return list(results) if primitive.multiple_results else [results]


def evaluate(jaxpr: Jaxpr, constants: Sequence[Any], *arguments: Any) -> list[Any]:
    return jax.core.eval_jaxpr(jaxpr, constants, *arguments)


def array_type(atom: Any) -> tuple[Any, Any]:
    """Shape and dtype. A token has neither."""
    return getattr(atom.aval, "shape", None), getattr(atom.aval, "dtype", None)


def is_inexact(dtype: Any) -> bool:
    return dtype is not None and jax.dtypes.issubdtype(dtype, np.inexact)


def context(equation: JaxprEqn) -> Any:
    """The settings under which an equation was traced. Equal ones are one object."""
    return equation.ctx


def with_own_literals(jaxpr: Jaxpr) -> Jaxpr:
    """A copy whose literals, at the top level, share no memory with the user's 0-d arrays."""

    def copied(atoms: Sequence[Any]) -> list[Any]:
        return [
            Literal(atom.val.copy(), atom.aval)
            if isinstance(atom, Literal) and isinstance(atom.val, np.ndarray)
            else atom
            for atom in atoms
        ]

    equations = [equation.replace(invars=copied(equation.invars)) for equation in jaxpr.eqns]
    return jaxpr.replace(eqns=equations, outvars=copied(jaxpr.outvars))


def callee(primitive: Primitive, parameters: Parameters) -> Any:
    """The jaxpr of a plain call, such as a nested `jit`, or None."""
    return parameters.get(_CALLS.get(primitive.name, ""))


def ruled_callee(primitive: Primitive, parameters: Parameters) -> Any:
    """The jaxpr of a function with its own derivative rule, or None."""
    return parameters["call_jaxpr"] if primitive.name in RULE_PARAMETERS else None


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


def control_flow(primitive: Primitive, parameters: Parameters) -> tuple[Sequence[Any], Any] | None:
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


def _origin(traced: Any) -> tuple[str, str]:
    source = opened(traced)[0].debug_info
    return source.func_filename or "", source.func_name.lstrip("_")


def is_our_jit(equation: JaxprEqn) -> bool:
    if equation.primitive.name != "jit":
        return False
    return _origin(equation.params["jaxpr"])[0].startswith(_JAXFRAC)


def is_library_code(traced: Any) -> bool:
    """Whether its numbers are JAX's or ours, not the user's. `piecewise` calls the user's code."""
    file, name = _origin(traced)
    return file.startswith((_JAX, _JAXFRAC)) and name != "piecewise"


def is_known_smooth(traced: Any) -> bool:
    file, name = _origin(traced)
    return file.startswith(_JAX) and name in _SMOOTH


def name_in_jax(traced: Any) -> str | None:
    file, name = _origin(traced)
    return name if file.startswith(_JAX) else None


def only_watches(equation: JaxprEqn) -> bool:
    """Whether it is our identity, whose rule warns when it is traced."""
    file, name = _origin(equation.params["call_jaxpr"])
    return file.startswith(_JAXFRAC) and name == "watched"


def is_heaviside(traced: Any) -> bool:
    file, name = _origin(traced)
    return file.startswith(_JAX) and name == "heaviside"
