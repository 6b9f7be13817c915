"""Which clusters of old steps merge after each block.

A cluster is never longer, counted in blocks, than its distance from the present. Steps only grow
within a segment, so the same then holds in time, whatever the grading: the schedule can be fixed
before alpha is known, and interpolation on every cluster converges like 5.8**-nodes.
"""

import dataclasses
import functools
import itertools
from typing import NamedTuple

import numpy as np

from jaxfrac._stepping.graded.blocks import Partition


class MergeSchedule(NamedTuple):
    slots: int
    # (blocks, 2): a slot, and the older one that merges into it and then takes the new cluster.
    merges: np.ndarray


@dataclasses.dataclass
class _Cluster:
    slot: int
    segment: int
    start: int
    end: int


@functools.lru_cache(maxsize=32)
def schedule(partition: Partition, longest: float) -> MergeSchedule:
    """Merge only when no slot is free, and add a slot only when no merge is allowed."""
    clusters: list[_Cluster] = []
    merges = []
    # Slots 0 and 1 start empty, and merging an empty slot changes nothing.
    free, slots = [1, 0], 2
    for segment, blocks in enumerate(partition.blocks):
        for block in range(blocks):

            def closeness(
                pair: tuple[_Cluster, _Cluster], now: tuple[int, int] = (segment, block + 1)
            ) -> float:
                older, newer = pair
                if older.segment != newer.segment:
                    return np.inf
                # Steps after a break are tiny, so a finished segment never recedes.
                total = partition.blocks[newer.segment]
                present = now[1] if newer.segment == now[0] else total
                return (newer.end - older.start) / min(present - newer.end, longest * total)

            pair = None if free else min(itertools.pairwise(clusters), key=closeness)
            if pair and closeness(pair) <= 1:
                older, newer = pair
                newer.start = older.start
                clusters.remove(older)
                kept, reused = newer.slot, older.slot
            else:
                if not free:
                    free, slots = [slots], slots + 1
                reused = free.pop()
                kept = int(reused == 0)
            merges.append((kept, reused))
            # The block before this one leaves the exact window; a segment's first has none.
            if block:
                clusters.append(_Cluster(reused, segment, block - 1, block))
            else:
                free.append(reused)
    return MergeSchedule(slots, np.array(merges))
