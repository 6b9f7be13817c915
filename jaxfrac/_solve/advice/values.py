"""The values of a function, in NumPy. Its arguments broadcast, and have one rank."""

import contextlib
import itertools
import math
from collections.abc import Sequence

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfrac._core.aliases import ArrayLeaf
from jaxfrac._core.arguments import is_traced, known
from jaxfrac._core.internals import eagerly
from jaxfrac._core.internals.interpreter import crossings, interpret
from jaxfrac._core.numerics import real_dtype
from jaxfrac._model.fields import Drift, Field, Formula, Interpolant, Layers

# What NumPy cannot run is compiled once, for this many points.
_BATCH = 4096


def values_of(function: Field, arguments: Sequence[ArrayLike]) -> np.ndarray:
    """NaN if it is traced, or not a function of its arguments alone."""
    if isinstance(function, Formula):
        return _formula(function, arguments)
    if isinstance(function, Drift):
        return -_formula(function.slope, arguments) / known(function.friction)
    if isinstance(function, Layers) and not np.isnan(edges := known(function.edges)).any():
        index = np.searchsorted(edges, arguments[function.along], "right")
        return known(function.values).astype(float)[index]
    if isinstance(function, Interpolant):
        return _interpolant(function, arguments)
    return np.array(np.nan)


def landmarks(
    field: Field, argument: int, low: float, high: float, samples: int = 16
) -> np.ndarray:
    """Likely places of a narrow peak or a jump: the zeros of a formula's terms, and its numbers."""
    places = [0.0]
    if isinstance(field, Formula) and all(map(is_number, field.constants)):
        constants = list(map(known, field.constants))
        with contextlib.suppress(NotImplementedError):
            places += crossings(
                field.program, constants, argument, np.linspace(low, high, samples + 1)
            )
        places += [abs(float(constant)) for constant in constants if not constant.ndim]
    return np.array(
        [place for place in dict.fromkeys(places) if low <= place <= high][: 2 * samples]
    )


def scattered(count: int, rank: int) -> np.ndarray:
    """(count, rank) points, spread through the unit cube by irrational strides."""
    return (0.5 + np.outer(np.arange(1, count + 1), [0.6180340, 0.7548777, 0.5698403][:rank])) % 1


def finite(values: np.ndarray) -> np.ndarray:
    """With zero where they are not. The solver reports those that it meets."""
    valid = np.isfinite(values)
    return values if valid.all() else np.where(valid, values, 0.0)


def jump_sizes(values: np.ndarray, stride: int) -> np.ndarray:
    """A third of the fourth differences across cells: a jump's size, but little if all is smooth.

    Entry k is centred on entry `k + 2 * stride` of the values.
    """
    for _ in range(4):
        values = values[..., stride:] - values[..., :-stride]
    return abs(values) / 3


def is_number(constant: ArrayLeaf) -> bool:
    return not jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key) and (
        constant.dtype.kind != "c"
    )


def _formula(formula: Formula, arguments: Sequence[ArrayLike]) -> np.ndarray:
    program = formula.program
    if not all(map(is_number, formula.constants)):
        return np.array(np.nan)
    constants = list(map(known, formula.constants))
    pairs = zip(constants, formula.constants, strict=True)
    # A comparison would turn the NaN that stands for a traced value into a plausible number.
    if any(is_traced(given) and np.isnan(own).any() for own, given in pairs):
        return np.array(np.nan)
    read = [arguments[k] if k in program.reads else 0.0 for k in range(program.arity)]
    try:
        return interpret(program, constants, read)
    except NotImplementedError:
        return _compiled(Formula(tuple(constants), program), np.broadcast_arrays(*read))


def _compiled(formula: Formula, arguments: Sequence[np.ndarray]) -> np.ndarray:
    shape, size = arguments[0].shape, arguments[0].size
    batches = [np.resize(part, (-(-size // _BATCH), _BATCH)) for part in arguments]
    with eagerly(), jax.debug_nans(False), jax.debug_infs(False):
        parts = [_call(formula, at.astype(real_dtype())) for at in np.stack(batches, 1)]
    values = np.concatenate([np.broadcast_to(part, _BATCH) for part in parts])
    return values[:size].reshape(shape).astype(float)


@jax.jit
def _call(formula: Formula, arguments: Array) -> Array:
    return formula(*arguments)


def _interpolant(table: Interpolant, arguments: Sequence[ArrayLike]) -> np.ndarray:
    stencils, values = [], known(table.values).astype(float)
    for nodes, argument in zip(map(known, table.nodes), table.along, strict=True):
        place = np.interp(np.asarray(arguments[argument]), nodes, np.arange(len(nodes)))
        if np.isnan(nodes).any() or np.isnan(place).any():
            return np.array(np.nan)
        low = place.astype(int)
        stencils.append(
            [(low, 1 - place + low), (np.minimum(low + 1, len(nodes) - 1), place - low)]
        )
    corners = (zip(*corner, strict=True) for corner in itertools.product(*stencils))
    return np.asarray(sum(values[at] * math.prod(weights) for at, weights in corners))
