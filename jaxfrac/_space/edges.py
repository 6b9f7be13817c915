"""The `cells` and `edges` by which users divide a domain."""

import dataclasses
from collections.abc import Sequence
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfrac._core.aliases import ArrayLeaf
from jaxfrac._core.arguments import as_array, as_count, is_sequence, is_traced
from jaxfrac._core.numerics import real
from jaxfrac._core.status import Inspector, Status, describe
from jaxfrac._model.equation import Equation
from jaxfrac._model.media import AXES, as_increasing

from .sampling import checked_domain

Counts = int | tuple[int, ...] | None
Edges = tuple[ArrayLeaf, ...] | None
EdgesLike = ArrayLike | Sequence[ArrayLike | Sequence[ArrayLike]] | None
_Numbers = TypeVar("_Numbers", np.ndarray, Array)

# The outer edges may miss the domain's ends by this part of their size, as rounding makes them.
_SLACK = 1e-5


def as_division(
    space: str, cells: int | Sequence[int] | None, edges: EdgesLike, least: int, usual: int
) -> tuple[Counts, Edges]:
    """The checked arguments of the class named `space`, which needs `least` cells on an axis."""
    if (cells is None) == (edges is None):
        raise ValueError(f"give {space} either cells or edges, as in {space}({usual})")
    if edges is not None:
        nested = isinstance(edges, list | tuple) and any(map(is_sequence, edges))
        lines = edges if isinstance(edges, list | tuple) and nested else [edges]
        return None, tuple(_as_edges(line, least) for line in lines)
    if not is_sequence(cells):
        return as_count("cells", cells, least=least), None
    if np.asarray(cells).dtype.kind == "f" and len(np.asarray(cells)) > len(AXES):
        raise TypeError(f"cells must be integers. Pass edges by name, as {space}(edges=)")
    return tuple(as_count("cells", count, least=least) for count in cells), None  # type: ignore[union-attr]


def cell_counts(space: str, cells: Counts, edges: Edges, rank: int) -> tuple[int, ...]:
    """Along each axis. Raises if they do not suit a domain of this rank."""
    if isinstance(cells, int):
        return (cells,) * rank
    counts = cells or tuple(len(line) - 1 for line in edges or ())
    if len(counts) != rank:
        raise ValueError(
            f"{space} needs a tuple of {'cells' if cells else 'edges'} with an entry "
            f"for each axis of the {rank}D domain; got {len(counts)}"
        )
    return counts


def check_edges(edges: Edges, equation: Equation) -> None:
    """Raise if concrete edges do not span the domain."""
    equation = _up_to_far_walls(equation, edges)
    for name, line, ends in zip(AXES, edges or (), equation.domain, strict=False):
        if is_traced((line, ends)):
            continue
        given, (low, high) = np.asarray(line), (np.asarray(float(end)) for end in ends)
        if not _spans(given, low, high):
            raise ValueError(
                f"{describe(Status.EDGES)}; along {name} they run from {given[0]:g} to "
                f"{given[-1]:g}, and the domain from {low:g} to {high:g}. Make them agree."
            )


def placed_edges(
    counts: Sequence[int], edges: Edges, equation: Equation, inspector: Inspector
) -> tuple[Array, ...]:
    """Along each axis, ending exactly on the walls. Equal cells stand in for invalid edges."""
    domain, placed = checked_domain(_up_to_far_walls(equation, edges), inspector), []
    for axis, count in enumerate(counts):
        low, high = domain[axis]
        inner = low + (high - low) * real(np.arange(1, count) / count)
        if edges:
            given = real(edges[axis])
            valid = _spans(given, low, high) & jnp.all(jnp.diff(given) > 0)
            inspector.require(valid, Status.EDGES)
            inner = jnp.where(valid, given[1:-1], inner)
        placed.append(jnp.concatenate([low[None], inner, high[None]]))
    return tuple(placed)


def _up_to_far_walls(equation: Equation, edges: Edges) -> Equation:
    """With the outermost edge in place of each infinite end."""
    if not edges or not any(map(any, equation.far_walls)):
        return equation
    domain = []
    for (low, high), is_far, line in zip(equation.domain, equation.far_walls, edges, strict=True):
        line = line if is_traced(line) else np.asarray(line)
        domain.append((line[0] if is_far[0] else low, line[-1] if is_far[1] else high))
    return dataclasses.replace(equation, domain=tuple(domain))


def _as_edges(edges: object, least: int) -> ArrayLeaf:
    if not is_traced(edges) and np.isinf(np.asarray(as_array("edges", edges))).any():
        raise ValueError(
            "edges must be finite. On an infinite domain, end them where u is still undisturbed."
        )
    array = as_increasing("edges", edges, Status.EDGES)
    if len(array) <= least:
        raise ValueError(
            f"edges must hold at least {least + 1} numbers, for {least} cell{'s' * (least > 1)}; "
            f"got {len(array)}"
        )
    return array


def _spans(edges: _Numbers, low: _Numbers, high: _Numbers) -> _Numbers:
    near_low = abs(edges[0] - low) <= _SLACK * (abs(low) + edges[1] - edges[0])
    near_high = abs(edges[-1] - high) <= _SLACK * (abs(high) + edges[-1] - edges[-2])
    return near_low & near_high & (low < edges[1]) & (edges[-2] < high)
