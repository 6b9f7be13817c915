"""The static choices of a run: block size, kind of history and checkpoints, and their memory."""

import math
import os
from collections.abc import Sequence
from typing import NamedTuple

import jax

from jaxfrac._core.numerics import real_dtype

from .blocks import Partition
from .convolution.history import stored_rows
from .convolution.term import Term

_GIB = 2**30
# Reverse mode keeps the history at every block while that fits in this many bytes.
_CHECKPOINT_BYTES = _GIB


class Options(NamedTuple):
    quadratic: bool
    history: str
    dense: bool
    progress: bool


class Plan(NamedTuple):
    partition: Partition
    fast: bool
    # Blocks between the checkpoints of a second, coarser level; None if one level will do.
    group: int | None


def make_plan(
    terms: Sequence[Term],
    counts: tuple[int, ...],
    shape: tuple[int, ...],
    saved: int,
    options: Options,
) -> Plan:
    """`saved` is the number of fields that the run stores for its output."""
    points = math.prod(shape)
    field = points * real_dtype().itemsize
    pointwise = any(term.pointwise for term in terms)
    # Each step reads its whole block, which should stay in cache; each block has a fixed cost.
    largest = 24 if points <= 2**11 else 32 if points <= 2**15 else 16 if points <= 2**18 else 8
    if pointwise:
        largest = 16 if points <= 2**15 else 8
    elif sum(counts) <= 64 and points <= 2**12 and options.history != "fast":
        largest = 64
    partition = Partition.fitting(counts, largest)
    blocks = sum(partition.blocks)
    fast = options.history == "fast"
    if options.history == "auto" and max(partition.blocks) > 4:
        fast = 1.5 * stored_rows(terms, partition, True) < stored_rows(terms, partition, False)
    fast &= max(partition.blocks) > 2
    rows = stored_rows(terms, partition, fast)
    fields = {
        'linear_solver="dense"; use linear_solver="auto"': 3 * points * options.dense,
        "keeping every step; pass save_at with a few times, or coarsen the grid": saved,
        "the history; " + 'use history="fast", or ' * (not fast) + "coarsen the grid": rows,
        "the work arrays; coarsen the grid": partition.size * (6 + 2 * partition.size * pointwise),
    }
    _refuse_oversize({use: count * field for use, count in fields.items()})
    group = None
    if blocks > 4 and blocks * (rows + partition.size) * field > _CHECKPOINT_BYTES:
        root = math.isqrt(blocks)
        group = min(range(root, 2 * root), key=lambda size: -blocks % size)
    return Plan(partition, fast, group)


def _refuse_oversize(needs: dict[str, int]) -> None:
    total, available = sum(needs.values()), _available_bytes()
    if total > available:
        raise MemoryError(
            f"This solve needs about {total / _GIB:,.0f} GiB of memory, and there is "
            f"{available / _GIB:,.0f} GiB. Most of it is for {max(needs, key=needs.__getitem__)}."
        )


def _available_bytes() -> float:
    """Of all devices together, since the grid may be split among them."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in statistics:
        return statistics["bytes_limit"] * jax.device_count()
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") * jax.process_count()
    except (AttributeError, ValueError):
        return math.inf  # Windows has no sysconf.
