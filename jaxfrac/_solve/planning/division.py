"""Dividing one axis into elements, in NumPy.

A compiled program serves one number of elements, wherever their edges lie. So counts are rounded up
to a few sizes, and the spare elements are spent on splitting.
"""

import dataclasses
import heapq
import math
from collections.abc import Sequence

import numpy as np

from jaxfrac._core.numerics import epsilon, real_dtype

# Towards a singularity, each element is this part of the one before, and is taken to divide the
# error by the second number.
_GRADING, _GAIN_PER_GRADE = 1 / 3, 12.0
_MOST_PIECES = 5


@dataclasses.dataclass(frozen=True)
class Division:
    edges: np.ndarray
    # The walls, and the places where data jump or have a point. Thin layers start at these edges.
    anchors: np.ndarray

    @property
    def count(self) -> int:
        return len(self.edges) - 1

    @property
    def widths(self) -> np.ndarray:
        return np.diff(self.edges)

    @property
    def centres(self) -> np.ndarray:
        return (self.edges[1:] + self.edges[:-1]) / 2

    @property
    def touches_anchor(self) -> np.ndarray:
        """(elements, 2): whether its low and its high end are anchors."""
        is_anchor = np.isin(self.edges, self.anchors)
        return np.stack([is_anchor[:-1], is_anchor[1:]], 1)

    def parents(self, places: np.ndarray) -> np.ndarray:
        """The element that holds each place."""
        return np.searchsorted(self.edges[1:-1], places, "right")

    def with_edges(self, places: np.ndarray) -> "Division":
        """Without those of them that rounding could not tell from another edge."""
        places = np.unique(representable(places))
        index, room = self.parents(places), self.least_width(places)
        is_clear = (places - self.edges[index] >= room) & (self.edges[index + 1] - places >= room)
        places, room = places[is_clear], room[is_clear]
        places = places[np.diff(places, prepend=-np.inf) >= room]
        return Division(np.union1d(self.edges, places), self.anchors)

    def least_width(self, places: np.ndarray) -> np.ndarray:
        return epsilon() * (32 * abs(places) + 1e-4 * (self.edges[-1] - self.edges[0]))

    def split(self, excess: np.ndarray, order: int, most: int) -> "Division":
        """So that each element's `excess` of error should fall below one, the worst first.

        An error falls like `width**order`, unless it is confined to one end of an element: beside
        an anchor, or a far narrower element.
        """
        cuts, room, touches = [np.zeros(0)], most - self.count, self.touches_anchor
        beside, widths = np.pad(excess, 1), np.pad(self.widths, 1, constant_values=np.inf)
        follows_fine, precedes_fine = self.widths > 30 * widths[:-2], self.widths > 30 * widths[2:]
        for k in np.argsort(-excess, kind="stable")[: np.count_nonzero(excess > 1)]:
            if room <= 0:
                break
            low, high = self.edges[k : k + 2]
            grades_down = follows_fine[k] or (touches[k, 0] and excess[k] > 10 * beside[k + 2])
            grades_up = precedes_fine[k] or (touches[k, 1] and excess[k] > 10 * beside[k])
            if grades_down != grades_up:
                pieces = 1 + math.ceil(math.log(excess[k], _GAIN_PER_GRADE))
                shares = _GRADING ** np.arange(1, min(pieces, _MOST_PIECES, room + 1))
                cuts.append(low + (high - low) * (shares if grades_down else 1 - shares))
            else:
                pieces = min(math.ceil(1.1 * excess[k] ** (1 / order)), _MOST_PIECES, room + 1)
                cuts.append(np.linspace(low, high, pieces + 1)[1:-1])
            room -= len(cuts[-1])
        return self.with_edges(np.concatenate(cuts))

    def filled(self, count: int, excess: np.ndarray, order: int, least: int = 1) -> "Division":
        """With `count` elements: each in `least` equal pieces, and more where the error is."""
        pieces = np.full(self.count, least)
        most = np.maximum(self.widths // (2 * self.least_width(self.centres)), 1)
        pieces = np.minimum(pieces, most).astype(int)
        # Among elements whose error is negligible, the widest is split first.
        need = np.maximum(excess, 1e-3 * self.widths / self.widths.max()) ** (1 / order)
        queue = [(-need[k] / pieces[k], k) for k in np.flatnonzero(pieces < most)]
        heapq.heapify(queue)
        for _ in range(count - pieces.sum()):
            if not queue:
                break
            k = heapq.heappop(queue)[1]
            pieces[k] += 1
            if pieces[k] < most[k]:
                heapq.heappush(queue, (-need[k] / pieces[k], k))
        return self._in_pieces(pieces)

    def with_widths_below(self, width: float) -> "Division":
        return self._in_pieces(np.ceil(self.widths / width - 1e-6).clip(1).astype(int))

    def _in_pieces(self, pieces: np.ndarray) -> "Division":
        owner = np.repeat(np.arange(self.count), pieces)
        position = np.arange(len(owner)) - (np.cumsum(pieces) - pieces)[owner]
        return self.with_edges(self.edges[owner] + self.widths[owner] * position / pieces[owner])

    def extended(self, ends: Sequence[bool]) -> "Division":
        """With one more element beyond each of these ends, three times the width of the axis."""
        edges, anchors = self.edges, self.anchors.copy()
        anchors[[0, -1]] = representable(edges[[0, -1]] + np.ptp(edges) * np.array([-3, 3]) * ends)
        return Division(np.union1d(edges, anchors), anchors)

    def padded(self, count: int) -> "Division":
        """With `count` elements, but hardly finer: the spare ones share a part of the widest."""
        k, spare = np.argmax(self.widths), count - self.count
        shares = np.arange(1, spare + 1) / (8 * max(spare, 1))
        # A layer may reach in from the side of the narrower neighbour, and must stay in view.
        below, _, above = np.pad(self.widths, 1, constant_values=np.inf)[k : k + 3]
        shares = 1 - shares if above > below else shares
        return self.with_edges(self.edges[k] + self.widths[k] * shares)


def representable(places: np.ndarray) -> np.ndarray:
    """Rounded to the working precision."""
    return np.asarray(places).astype(real_dtype()).astype(float)


def size_for(count: float, steps_per_doubling: int) -> int:
    """`count`, rounded up to 2, 4, 8, ..., or to sizes evenly spaced between those."""
    step = max(2 ** math.floor(math.log2(max(count, 1))) // steps_per_doubling, 1)
    return max(step * math.ceil(count / step), 2)
