"""Compiling a program no harder than its work repays.

A small solve runs for milliseconds and compiles for seconds. XLA takes options only for the
outermost program, so inside a user's `jit` none of this applies, and all is fully optimised.
"""

import functools
import os
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.tree_util import PyTreeDef

from .aliases import PyTree
from .arguments import is_traced
from .device import on_accelerator
from .internals import eagerly
from .internals.jaxprs import workload

# The most work, in array entries computed, for LLVM's levels 0 and 1. Level 0 compiles five times
# as fast and runs a few milliseconds longer. Level 1 compiles twice as fast, and loses a tenth.
_MOST_WORK = (4e6, 2e10)
# Up to this, level 0 loses less in a single run than it saves in compiling.
_MOST_WORK_ONCE = 4e8
_QUICK = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 4,
    "xla_llvm_disable_expensive_passes": True,
}
# Up to this many numbers, forward mode runs as fast as reverse mode, and compiles far sooner.
_FEW_INPUTS = 3


class FrugalJit:
    """`jax.jit(function)`, for positional arguments, compiled only as hard as its work repays.

    A derivative in a few numbers, outside any `jit`, is a product with a Jacobian from forward
    mode. That needs one lightly compiled program, where reverse mode needs two optimised ones.
    """

    def __init__(self, function: Callable[..., PyTree], runs_once: bool = False) -> None:
        self._plain = jax.jit(function)
        self._most_work = (_MOST_WORK_ONCE, _MOST_WORK[1]) if runs_once else _MOST_WORK
        self._at_level = functools.cache(
            lambda level: jax.jit(function, compiler_options=_options(level))
        )

    def __call__(self, *arguments: PyTree) -> PyTree:
        if not _may_choose():
            return self._plain(*arguments)
        leaves, structure = jax.tree.flatten(arguments)
        moving = tuple(k for k, leaf in enumerate(leaves) if is_traced(leaf))
        if moving and not _are_few_and_only_differentiated([leaves[k] for k in moving]):
            return self._plain(*arguments)
        work = workload(self._plain, *arguments)
        level = sum(work.entries > most for most in self._most_work)
        if level == len(_MOST_WORK) or (moving and not work.has_forward_mode):
            return self._plain(*arguments)
        if moving:
            return _through_jacobian(_Call(self._plain, structure, moving), leaves)
        return self._at_level(level)(*arguments)


def _may_choose() -> bool:
    """Whether a call would be compiled on its own, for one CPU, with no effort set by the user."""
    settings = jax.config.values
    return not (
        on_accelerator()
        or settings.get("jax_disable_most_optimizations")
        or settings.get("jax_disable_jit")
        or settings.get("jax_optimization_level", "UNKNOWN") != "UNKNOWN"
        or "xla_backend_optimization_level" in os.environ.get("XLA_FLAGS", "")
        or not jax.sharding.get_abstract_mesh().empty
        or is_traced(jax.device_put(False))  # Within a `jit` or a loop, even a constant is traced.
    )


@functools.cache
def _options(level: int) -> dict[str, int]:
    """The options for this level of LLVM, less any that this version of XLA does not know."""
    empty = jax.jit(lambda: None).lower()

    def are_known(options: dict[str, int]) -> bool:
        try:
            empty.compile(options)  # type: ignore[arg-type]  # XLA takes integers too.
        except (jax.errors.JaxRuntimeError, ValueError):
            return False
        return True

    options = {**_QUICK, "xla_backend_optimization_level": level}
    if are_known(options):
        return options
    return {name: value for name, value in options.items() if are_known({name: value})}


def _are_few_and_only_differentiated(tracers: list[Array]) -> bool:
    return (
        0 < sum(tracer.size for tracer in tracers) <= _FEW_INPUTS
        and all(jnp.issubdtype(tracer.dtype, jnp.floating) for tracer in tracers)
        and not is_traced(lax.stop_gradient(tracers))
    )


@jax.tree_util.register_static
class _Call(NamedTuple):
    """A function of the leaves of its arguments, of which those at `moving` are differentiated."""

    function: Callable[..., PyTree]
    structure: PyTreeDef
    moving: tuple[int, ...]

    def leaves(self, given: list[Array], moved: Sequence[Array | None]) -> list[PyTree]:
        """`given`, with `moved` in the places that are differentiated."""
        new = dict(zip(self.moving, moved, strict=True))
        return [new.get(k, leaf) for k, leaf in enumerate(given)]

    def __call__(self, leaves: list[Array]) -> PyTree:
        return self.function(*jax.tree.unflatten(self.structure, leaves))


def _through_jacobian(call: _Call, leaves: list[Array]) -> PyTree:
    """`call(leaves)`, whose derivative is a product with its Jacobian.

    JAX's own reverse mode would compile two programs, and refuses options for either.
    """
    fixed = call.leaves(leaves, [None] * len(call.moving))

    @jax.custom_jvp
    def function(moved: list[Array]) -> PyTree:
        return call(call.leaves(fixed, moved))

    def rule(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
        given = call.leaves(fixed, primals[0])
        if is_traced(given):  # A higher derivative.
            result, columns = _jacobian._plain(call, given)
        else:
            with eagerly():
                result, columns = _jacobian(call, given)
        pairs = zip(primals[0], tangents[0], strict=True)
        changes = _product(
            columns, [jnp.zeros_like(x) if isinstance(t, SymbolicZero) else t for x, t in pairs]
        )
        outputs, structure = jax.tree.flatten(result)
        return result, jax.tree.unflatten(structure, map(_or_zero, changes, outputs))

    function.defjvp(rule, symbolic_zeros=True)
    return function([leaves[k] for k in call.moving])


def _or_zero(change: Array | None, output: Array) -> Array | SymbolicZero:
    return SymbolicZero(jax.typeof(output).to_tangent_aval()) if change is None else change


@FrugalJit
def _jacobian(call: _Call, leaves: list[Array]) -> tuple[PyTree, list[Array | None]]:
    """The result, and for each of its leaves the columns, or None if it does not move."""
    primals = [leaves[k] for k in call.moving]

    def evaluate(moved: list[Array]) -> tuple[list[Array | None], PyTree]:
        result, tracer = call(call.leaves(leaves, moved)), type(moved[0])
        return [x if isinstance(x, tracer) else None for x in jax.tree.leaves(result)], result

    def push(direction: np.ndarray | Array) -> tuple[PyTree, list[Array | None]]:
        parts = jnp.split(direction, np.cumsum([x.size for x in primals[:-1]], dtype=int))
        tangents = [t.reshape(x.shape).astype(x.dtype) for x, t in zip(primals, parts, strict=True)]
        _, columns, result = jax.jvp(evaluate, (primals,), (tangents,), has_aux=True)
        return result, columns

    directions = np.eye(sum(x.size for x in primals))
    if len(directions) > 1:
        return jax.vmap(push, out_axes=(None, 0))(directions)
    result, column = push(directions[0])
    return result, jax.tree.map(lambda leaf: leaf[None], column)


@jax.jit
def _product(columns: list[Array | None], tangents: list[Array]) -> list[Array | None]:
    weights = [weight for tangent in tangents for weight in tangent.ravel()]

    def combine(rows: Array) -> Array:
        first, *rest = (w.astype(row.dtype) * row for w, row in zip(weights, rows, strict=True))
        return sum(rest, first)

    return jax.tree.map(combine, columns)
