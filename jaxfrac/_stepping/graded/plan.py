"""The static choices of a run: block size, kind of history and checkpoints, and their memory."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from jaxfrac._core.device import on_accelerator
from jaxfrac._core.numerics import real_dtype

from .blocks import Partition
from .convolution.history import stored_rows
from .convolution.interface import Convolution

# Reverse mode keeps the history at every block while that fits in this many bytes.
_CHECKPOINT_BYTES = 2**30


class BlockPlan(NamedTuple):
    partition: Partition
    fast: bool
    # Blocks between the checkpoints of a second, coarser level; None if one level will do.
    group: int | None
    fields: dict[str, int]  # How many the run holds, by their use and its cure.


def make_plan(
    terms: Sequence[Convolution],
    counts: tuple[int, ...],
    shape: tuple[int, ...],
    history: str,
) -> BlockPlan:
    points = math.prod(shape)
    field = points * real_dtype().itemsize
    pointwise = any(term.pointwise for term in terms)
    whole = sum(counts) <= 64 and points <= 2**12 and history != "fast" and not pointwise
    partition = Partition.fitting(counts, 64 if whole else _largest_block(points, pointwise))
    blocks = sum(partition.blocks)
    fast = history == "fast"
    if history == "auto" and max(partition.blocks) > 4:
        fast = 1.5 * stored_rows(terms, partition, True) < stored_rows(terms, partition, False)
    fast &= max(partition.blocks) > 2
    rows = stored_rows(terms, partition, fast)
    fields = {
        "the history; " + 'use history="fast", or ' * (not fast) + "coarsen the grid": rows,
        "the work arrays; coarsen the grid": partition.size * (6 + 2 * partition.size * pointwise),
    }
    group = None
    if blocks > 4 and blocks * (rows + partition.size) * field > _CHECKPOINT_BYTES:
        root = math.isqrt(blocks)
        group = min(range(root, 2 * root), key=lambda size: -blocks % size)
    return BlockPlan(partition, fast, group, fields)


def _largest_block(points: int, pointwise: bool) -> int:
    """Each block has a fixed cost, and each step reads its whole block."""
    if pointwise:  # Its weights take a field for each pair of steps.
        return 16 if points <= 2**15 else 8
    if on_accelerator():  # The fixed cost is some hundred launches, and the limit is bandwidth.
        # A block holds changes from its start, so a long one costs a decaying solution digits.
        return 64 if points <= 2**12 else 32 if points <= 2**20 else 16
    # The block should stay in cache.
    return 24 if points <= 2**11 else 32 if points <= 2**15 else 16 if points <= 2**18 else 8
