"""The user's bounds as a box around the vector of parameters."""

from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import numpy as np

from jaxfrac._core.aliases import PyTree

from .parameters import KeyPath, ParameterTree, is_parameter, path_name


class Box(NamedTuple):
    low: np.ndarray
    high: np.ndarray

    @property
    def held(self) -> np.ndarray:
        return self.low == self.high

    def clip(self, vector: np.ndarray) -> np.ndarray:
        return np.clip(vector, self.low, self.high)

    def touches(self, vector: np.ndarray) -> np.ndarray:
        return (vector <= self.low) | (vector >= self.high)

    def blocks(self, vector: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Which entries sit on a bound that stops them from going downhill."""
        return ((vector <= self.low) & (gradient > 0)) | ((vector >= self.high) & (gradient < 0))


def make_box(bounds: PyTree, tree: ParameterTree, start: np.ndarray, dtype: np.dtype) -> Box:
    """Check `bounds` against `start`, and round them inwards to numbers that `dtype` holds."""
    low, high = np.full(start.size, -np.inf), np.full(start.size, np.inf)
    pairs = _pairs_by_leaf(bounds, (), list(tree.paths))
    for path, shape, where in zip(tree.paths, tree.shapes, tree.slices, strict=True):
        if path in pairs:
            low[where], high[where] = _limits(pairs[path], shape, path_name(path))

    held = (low == high) & np.isfinite(low)
    for i in np.flatnonzero(~((low < high) | held)):
        raise ValueError(
            f"bounds for {tree.names[i]} must have low < high, not ({low[i]:g}, {high[i]:g}). "
            "To hold a parameter at a value, give that value twice."
        )
    # A start in float32 may lie a rounding error outside the bound that it is meant to be on.
    inside = np.where(held, start, np.clip(start, low, high))
    for i in np.flatnonzero(~np.isclose(start, inside, rtol=np.finfo(np.float32).eps, atol=0)):
        raise ValueError(
            f"start has {tree.names[i]} = {start[i]:g}, outside its bounds "
            f"({low[i]:g}, {high[i]:g}). Move the start or widen the bounds."
        )
    rounded = _round_up(low, dtype), -_round_up(-high, dtype)
    return Box(*(np.where(held, np.where(held, low, 0).astype(dtype), end) for end in rounded))


def _pairs_by_leaf(bounds: PyTree, here: KeyPath, paths: list[KeyPath]) -> dict[KeyPath, PyTree]:
    """Follow `bounds` down to `paths`, the leaves below `here`. A pair covers all below it."""
    if bounds is None:
        return {}
    if paths == [here] or _is_pair(bounds):
        return dict.fromkeys(paths, bounds)
    keys = list(dict.fromkeys(path[len(here)] for path in paths))
    if isinstance(bounds, Mapping):
        children = dict(bounds)
    elif all(isinstance(key, str) and hasattr(bounds, key) for key in keys):
        children = {key: getattr(bounds, key) for key in keys}
    elif isinstance(bounds, list | tuple) and keys == list(range(len(bounds))):
        children = dict(enumerate(bounds))
    else:
        raise ValueError(
            f"bounds for {path_name(here)} must be a pair (low, high), or give such pairs for any "
            f"of {keys}, as in {{{keys[0]!r}: (0.0, None)}}. It is {bounds!r}."
        )
    pairs: dict[KeyPath, PyTree] = {}
    for key, child in children.items():
        if key not in keys:
            raise ValueError(f"bounds names {key!r}, but start has only {keys} there.")
        below = [path for path in paths if path[len(here)] == key]
        pairs |= _pairs_by_leaf(child, (*here, key), below)
    return pairs


def _is_pair(bounds: PyTree) -> bool:
    return (
        type(bounds) in (tuple, list)
        and len(bounds) == 2
        and all(limit is None or is_parameter(limit) for limit in bounds)
    )


def _limits(pair: PyTree, shape: tuple[int, ...], name: str) -> list[np.ndarray]:
    if eqx.is_array(pair) and pair.shape == (2,):
        pair = tuple(pair)
    # Nested lists are refused: [[0, 1], [2, 3]] could be lows and highs, or two pairs.
    if not _is_pair(pair):
        raise ValueError(
            f"bounds for {name} must be a pair (low, high), each a number, None, or a NumPy or "
            f"JAX array of shape {shape}. It is {pair!r}."
        )
    limits = [-np.inf if pair[0] is None else pair[0], np.inf if pair[1] is None else pair[1]]
    try:
        return [np.broadcast_to(limit, shape).ravel() for limit in limits]
    except ValueError:
        raise ValueError(
            f"bounds for {name} have the shapes {[np.shape(limit) for limit in limits]}. "
            f"Use numbers, or arrays that broadcast to {shape}."
        ) from None


def _round_up(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    with np.errstate(over="ignore"):
        rounded = values.astype(dtype)
        return np.where(rounded < values, np.nextafter(rounded, np.inf), rounded).astype(float)
