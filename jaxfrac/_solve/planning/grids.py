"""The degree, the sizes and the limits of the grids on which the search solves."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxfrac._model.equation import Model

from .division import Division, size_for
from .timing import Timing

Divisions = tuple[Division, ...]

# For one, two and three axes: the most unknowns of a plan, and the most unknowns times steps.
MOST_UNKNOWNS = (40_000, 150_000, 300_000)
_MOST_WORK = (4e6, 5e6, 1e7)
# On finite volumes a kink moves, so the steps grow with the cells, and the error falls slowly.
_VOLUMES_SHARE = 0.05


class Grids(NamedTuple):
    rank: int
    degree: int | None  # None for finite volumes.
    most_unknowns: int
    far_ends: Sequence[tuple[bool, bool]]  # For each axis, whether its ends stand for infinity.
    size: int = 0  # On one axis, the number of elements in the compiled program.

    @staticmethod
    def of(model: Model, timing: Timing, accuracy: float, with_volumes: bool) -> "Grids":
        rank, digits = model.rank, -math.log10(accuracy)
        degree = 8 if rank == 1 else int(np.clip(round(digits) + 4 - rank, 6, 8))
        most = MOST_UNKNOWNS[rank - 1]
        grids = Grids(rank, None if with_volumes else degree, most, model.members[0].far_walls)
        return grids if timing.nodes is not None else grids.for_steps(60)

    @property
    def shares_program(self) -> bool:
        """Whether the two solves that are compared have one size, and the plan is the finer."""
        return self.rank == 1

    @property
    def order(self) -> int:
        """At which the tails fall with the width."""
        return 2 if self.degree is None else max(self.degree - 1, 2)

    @property
    def allowed_tail(self) -> float:
        """As a multiple of the tolerance. The first term left out is well below the last ones."""
        return 0.3 if self.degree is None else 10.0 if self.rank == 1 else 5.0

    @property
    def accepted(self) -> float:
        """The difference between the solves, as a multiple of the tolerance.

        It leaves room for a singularity like sqrt(x), where the finer solve gains little.
        """
        return 0.4 if self.shares_program else 0.3

    @property
    def even_times(self) -> int:
        """How many evenly spaced times are watched, so that a front is seen in every element."""
        return int(np.clip(4 * self.size, 64, 512)) if self.rank == 1 else 48 // self.rank

    @property
    def most_elements(self) -> int:
        """Over all axes, before those of one axis are halved."""
        most = self.most_unknowns // (1 if self.degree is None else self.degree + 1) ** self.rank
        return 2 ** int(math.log2(most)) // 2 if self.shares_program else most

    @property
    def guessed(self) -> tuple[int, int]:
        """The least and the most along an axis, in the first guess."""
        least = 1 if self.degree else (128, 24, 12)[self.rank - 1]
        return least, int(0.8 * self.most_elements ** (1 / self.rank))

    def holding(self, divisions: Sequence[Division]) -> "Grids":
        """With a lower degree, if these elements would otherwise be too many."""
        grids, count = self, math.prod(division.count for division in divisions)
        while grids.degree and grids.degree > 2 and count > grids.most_elements:
            grids = grids._replace(degree=grids.degree - 1)
        return grids

    def for_steps(self, steps: int) -> "Grids":
        work = _MOST_WORK[self.rank - 1] * (1 if self.degree else _VOLUMES_SHARE)
        most = max(int(work / max(steps, 1)), 1200)
        return self._replace(most_unknowns=min(most, MOST_UNKNOWNS[self.rank - 1]))

    def for_guess(self, divisions: Divisions, timing: Timing) -> "Grids":
        """With room for what the passes are likely to add. Fronts add the most."""
        count = divisions[0].count
        if self.degree is None:
            expected = max(count, 512)
        else:
            expected = count + 2 if timing.forgets else max(3 * count // 2, 32)
        return self._replace(size=size_for(2 * min(max(expected, 8), self.most_elements), 1))

    def with_room(self, divisions: Divisions) -> "Grids":
        count = divisions[0].count
        if self._holds(count):
            return self
        return self._replace(
            size=size_for(
                2 * max(min(1.3 * count, self.most_elements), count + any(self.far_ends[0])), 1
            )
        )

    def _holds(self, count: int) -> bool:
        return 2 * count + sum(self.far_ends[0]) <= self.size

    def adopted(self, divisions: Divisions) -> Divisions:
        """On several axes, the counts are rounded up to a few sizes for good."""
        if self.shares_program:
            return divisions
        sizes = [size_for(division.count, 4) for division in divisions]
        if math.prod(sizes) > self.most_elements:
            sizes = [max(division.count, 2) for division in divisions]
        pairs = zip(divisions, sizes, strict=True)
        return tuple(d.filled(size, np.zeros(d.count), self.order) for d, size in pairs)

    def first(self, divisions: Divisions) -> Divisions:
        return (divisions[0].padded(self.size),) if self.shares_program else divisions

    def second(
        self, divisions: Divisions, tails: Sequence[np.ndarray]
    ) -> tuple[Divisions, int | None]:
        """Finer everywhere, and with each far wall four times as far. With its degree."""
        if self.shares_program:
            count = self.size - sum(self.far_ends[0])
            divisions = (divisions[0].filled(count, tails[0], self.order, least=2),)
            return self.extended(divisions), self.degree
        if self.degree is not None:
            return self.extended(divisions), self.degree + 2
        return tuple(d.filled(2 * d.count, np.zeros(d.count), 2, least=2) for d in divisions), None

    def extended(self, divisions: Divisions) -> Divisions:
        return tuple(d.extended(ends) for d, ends in zip(divisions, self.far_ends, strict=True))

    def split(self, divisions: Divisions, excess: Sequence[np.ndarray]) -> Divisions:
        """As far as the limit allows, which the axes share in proportion to what they ask for."""
        pairs = list(zip(divisions, excess, strict=True))
        wanted = [d.split(own, self.order, self.most_elements).count for d, own in pairs]
        for share in np.linspace(1, 0, 21):
            counts = [
                d.count + int(share * (n - d.count)) for d, n in zip(divisions, wanted, strict=True)
            ]
            if math.prod(counts) <= self.most_elements:
                break
        return tuple(d.split(own, self.order, n) for (d, own), n in zip(pairs, counts, strict=True))

    def is_worth_a_pass(
        self, divisions: Divisions, finer: Divisions, tails: Sequence[np.ndarray]
    ) -> bool:
        """Not if it needs a new program, while a comparison may well succeed as things are."""
        if all(old.count == new.count for old, new in zip(divisions, finer, strict=True)):
            return False
        recompiles = not self.shares_program or not self._holds(finer[0].count)
        return not recompiles or max(own.max() for own in tails) > 4 * self.allowed_tail
