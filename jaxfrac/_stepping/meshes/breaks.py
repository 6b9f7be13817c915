"""The times at which a mesh starts anew: those that the user names, and those of the data."""

from collections.abc import Sequence
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfrac._core.aliases import ArrayLeaf, PyTree
from jaxfrac._core.arguments import Absent, as_scalar, is_sequence, is_traced, known, unless_zero
from jaxfrac._core.numerics import epsilon, real
from jaxfrac._core.status import Inspector, Status, describe, finite, positive

Breaks: TypeAlias = tuple[ArrayLeaf | Absent, ...]
Times = TypeVar("Times", np.ndarray, Array)


def as_breaks(breaks: PyTree, t_end: ArrayLeaf) -> Breaks:
    """A break at 0 is `Absent`: it starts no segment."""
    listed = breaks if is_sequence(breaks) else (breaks,)
    times = [as_scalar("breaks", time, finite(Status.BREAKS)) for time in listed]
    kept = tuple(unless_zero(time if is_traced(time) else float(time), time) for time in times)
    if not is_traced((t_end, kept)):
        named = sorted(map(float, inner_breaks(kept)))
        if (np.diff([0.0, *named, float(t_end)]) <= 0).any():
            raise ValueError(f"{describe(Status.BREAKS)}; got {named} and t_end = {t_end}")
    return kept


def inner_breaks(breaks: Breaks) -> list[ArrayLeaf]:
    return [moment for moment in breaks if not isinstance(moment, Absent)]


def segment_edges(t_end: ArrayLeaf, breaks: Breaks, inspector: Inspector) -> Array:
    """0, the breaks in order, and `t_end`."""
    t_end = inspector.admit(positive(Status.T_END), real(t_end))
    edges = jnp.stack([real(0), *map(real, inner_breaks(breaks)), t_end])
    if len(edges) > 3:
        edges = edges.at[1:-1].set(jnp.sort(edges[1:-1]))
    ordered = jnp.all(jnp.diff(edges) > 0)
    inspector.require(ordered, Status.BREAKS)
    return jnp.where(ordered, edges, real(np.arange(len(edges))))


def new_times(
    jumps: Sequence[ArrayLeaf], named: Sequence[ArrayLeaf] | ArrayLeaf
) -> ArrayLeaf | None:
    """The data's jumps in one array, without those that plainly add nothing to `named`, or None.

    The last of `named` is the end of the run.
    """
    traced = [real(times) for times in jumps if is_traced(times)]
    plain = np.unique(np.concatenate([[], *(np.asarray(t) for t in jumps if not is_traced(t))]))
    plain = plain[plain > 0]
    if not is_traced(named):
        nodes = np.asarray(named, float)
        plain = plain[(plain < nodes[-1]) & ~coincide(plain[:, None], nodes[None, :]).any(1)]
    if traced:
        return jnp.concatenate([real(plain), *traced])
    return plain if len(plain) else None


def known_times(times: PyTree, t_end: ArrayLeaf) -> np.ndarray:
    """0, those of a pytree's times that lie within the run, and its end. NaN if any is traced."""
    inner = np.concatenate([[], *(known(leaf).ravel() for leaf in jax.tree.leaves(times))])
    end = float(known(t_end))
    edges = np.concatenate([[0], np.sort(inner[~((inner <= 0) | (inner >= end))]), [end]])
    return edges[np.append(~coincide(edges[1:], edges[:-1]), True)]


def coincide(time: Times, other: Times) -> Times:
    return abs(time - other) <= 8 * epsilon() * abs(time)


def with_times(nodes: Array, extra: ArrayLeaf | None) -> Array:
    """Increasing nodes from 0, with all of `extra` among them.

    Sizes are static, so a time that is out of range or repeated moves into the last interval.
    """
    if extra is None:
        return nodes
    extra, end = real(extra), nodes[-1]
    merged = jnp.sort(jnp.concatenate([jnp.where((extra > 0) & (extra < end), extra, end), nodes]))
    repeated = jnp.append(False, coincide(merged[1:], merged[:-1]))
    last = merged[jnp.sum(~coincide(end, merged)) - 1]
    share = real(jnp.cumsum(repeated)) / real(repeated.sum() + 1)
    return jnp.sort(jnp.where(repeated, last + (end - last) * share, merged))
