"""The search for a grid and a tolerance in time that meet a tolerance for the whole error.

Each pass solves on the present elements, and splits those whose last Legendre coefficients are too
large. When none are, a second solve, finer in space and in time, is compared with the first.

On one axis, both solves have the same number of elements, so that one compiled program serves all
passes: the first is padded with idle elements, and the second has each element halved. The plan is
the second. On more axes that would cost too much, so the second has a higher degree, and the plan
is the first.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxfrac._core.aliases import ArrayLeaf
from jaxfrac._core.status import Status, failure
from jaxfrac._model.equation import Model
from jaxfrac._solve.request import Request
from jaxfrac._solve.solution import Solution
from jaxfrac._space.elements.space import Elements
from jaxfrac._space.volumes.space import FiniteVolume
from jaxfrac._stepping.choice import choose_stepper
from jaxfrac._stepping.laplace.laplace import Laplace
from jaxfrac._stepping.radau.adaptive import Adaptive

from .data import data_of
from .division import Division
from .far_walls import finite_domain
from .grids import Grids
from .guess import Scales, first_guess
from .timing import Timing, least_rtol
from .tolerance import Allowance, Excess
from .trial import Trial, last_rows

_MOST_PASSES = 40
# The search ends when this many comparisons in a row fail to halve the error.
_MOST_STALLS = 2
# The part of the tolerance that the error in time may take, and how much less in the finer solve.
_TIME_SHARE, _TIGHTER = 0.2, 5.0
_LOOSEST_IN_TIME = 1e-3
# Laplace's tolerance follows max|u| down to this part of its peak.
_LAPLACE_DEPTH = 1e-2
# Elements that fail at different times this often give way to finite volumes.
_MOST_FAILURES = 3
# Too coarse a grid may cause these.
_BLAME_THE_GRID = (
    Status.BLOW_UP,
    Status.UNSTABLE,
    Status.NEWTON,
    Status.NONLINEAR,
    Status.NEGATIVE_DIFFUSION,
)


class Plan(NamedTuple):
    time: Adaptive | Laplace
    space: Elements | FiniteVolume
    anchors: list[np.ndarray]  # For each axis, the edges that lie on a wall, a jump or a point.
    solutions: tuple[Solution, ...]  # With this time and space.
    shortfall: Excess | None  # The error, if it is above the tolerance.


class SolveFailed(Exception):
    def __init__(self, status: int, time: float) -> None:
        self.status, self.time = status, time


class Search:
    def __init__(
        self,
        model: Model,
        variants: Sequence[Model],
        t_end: float,
        rtol: float,
        atol: float,
        save_at: ArrayLeaf | None,
    ) -> None:
        """The elements also follow the data of the model's `variants`."""
        self.model, self.rtol, self.atol, self.save_at = model, rtol, atol, save_at
        # A first idea of the relative accuracy, since max|u| is not known yet.
        self.accuracy = rtol or 1e-6
        boxes = np.array([finite_domain(own, t_end, self.accuracy) for own in (model, *variants)])
        domain = list(zip(boxes[..., 0].min(0), boxes[..., 1].max(0), strict=True))
        self.is_bounded = not np.any(model.members[0].far_walls)
        self.data = [datum for own in (model, *variants) for datum in data_of(own, domain, t_end)]
        self.in_time = float(np.clip(_TIME_SHARE * self.accuracy, least_rtol(), _LOOSEST_IN_TIME))
        self.timing = Timing.of(model, self.data, t_end, save_at, self.in_time / _TIGHTER)
        self.scales = Scales.of(model, domain, self.timing.shortest, t_end)
        self.scales = self.scales._replace(variants=variants)
        self.failures: list[SolveFailed] = []
        self._start(with_volumes=self.is_bounded and self.scales.is_degenerate())

    def _start(self, with_volumes: bool) -> None:
        grids = Grids.of(self.model, self.timing, self.accuracy, with_volumes)
        grids, self.divisions, self.zones = first_guess(
            self.scales, self.data, self.accuracy, grids
        )
        self.grids = grids.for_guess(self.divisions, self.timing)

    def run(self) -> Plan:
        best, stalls = None, 0
        for remaining in reversed(range(_MOST_PASSES)):
            try:
                outcome = self._pass(must_compare=not remaining)
            except SolveFailed as failed:
                if best is not None and failed.status != Status.CONTOUR:
                    return best
                self._recover(failed)
                continue
            if outcome is None:
                continue
            plan, excess, has_changed = outcome
            if excess.largest <= self.grids.accepted:
                return plan
            is_kept = excess.of_promise <= self.grids.accepted
            plan = plan._replace(shortfall=None if is_kept else excess)
            least = math.inf if best is None else best.shortfall.of_promise if best.shortfall else 0
            stalls = 0 if excess.of_promise < least / 2 else stalls + 1
            best = plan if excess.of_promise < least or is_kept else best
            if not has_changed or stalls >= _MOST_STALLS:
                break
        if best is None:
            raise failure(self.failures[-1].status, self.failures[-1].time)
        return best

    def _pass(self, must_compare: bool) -> tuple[Plan, Excess, bool] | None:
        """Refine. After a comparison: its plan, its result, and whether anything was refined."""
        self.grids = grids = self.grids.with_room(self.divisions)
        self.divisions = grids.adopted(self.divisions)
        first = self._solve(grids.first(self.divisions), grids.degree, self.in_time)
        allowance = Allowance.of(first, self.model, self.zones, self.rtol, self.atol)
        if self.timing.nodes is None:
            self.grids = grids = grids.for_steps(int(first.solutions[0].steps))
        depth = 0 if self.timing.nodes is None else _LAPLACE_DEPTH
        needed = max(_TIME_SHARE * allowance.rtol_in_time(depth), least_rtol())
        tails = allowance.of_tails(first, self.divisions)
        finer = grids.split(self.divisions, [own / grids.allowed_tail for own in tails])
        if not must_compare:
            if needed < self.in_time / 2:
                self.in_time = max(needed / 2, least_rtol())
                return None
            if grids.is_worth_a_pass(self.divisions, finer, tails):
                self.divisions = finer
                return None
            if self._move_far_walls(first, allowance):
                return None

        in_time = max(self.in_time / _TIGHTER, least_rtol())
        second = self._solve(*grids.second(self.divisions, tails), in_time, first.times)
        excess = allowance.of_difference(first, second, self.divisions)
        excess = self._with_unresolved(excess, tails, first)
        chosen, in_time = (second, in_time) if grids.shares_program else (first, self.in_time)
        plan = Plan(
            self.timing.time(in_time),
            _space(chosen.divisions, chosen.degree),
            [division.anchors for division in chosen.divisions],
            self._as_asked(chosen.solutions),
            None,
        )
        return plan, excess, excess.largest > grids.accepted and self._tighten(tails, excess)

    def _with_unresolved(self, excess: Excess, tails: Sequence[np.ndarray], trial: Trial) -> Excess:
        """Two solves may agree on a layer that is too thin for either, as rounding can make it."""
        least = max(own.max() for own in tails) / (10 * self.grids.allowed_tail)
        if least < max(excess.largest, 1):
            return excess
        point = [d.centres[own.argmax()] for d, own in zip(self.divisions, tails, strict=True)]
        relative = max(excess.relative, 10 * least * self.accuracy)
        place = (*point, trial.times[0])
        return excess._replace(largest=least, of_promise=least, relative=relative, place=place)

    def _move_far_walls(self, trial: Trial, allowance: Allowance) -> bool:
        """Those that u has reached. Returns whether there were any."""
        before, moved = self._counts, []
        for axis, (division, ends) in enumerate(
            zip(self.divisions, self.grids.far_ends, strict=True)
        ):
            reached = [
                is_far and allowance.reaches(trial, axis, end, all(ends))
                for end, is_far in enumerate(ends)
            ]
            moved.append(division.extended(reached))
        if math.prod(division.count for division in moved) <= self.grids.most_elements:
            self.divisions = tuple(moved)
        return before != self._counts

    def _tighten(self, tails: Sequence[np.ndarray], excess: Excess) -> bool:
        """After a comparison has failed. Returns whether there was anything left to refine."""
        factor, before = 2 * excess.largest / self.grids.accepted, (self.in_time, self._counts)
        largest = max(own.max() for own in tails)
        is_explained, wanted = largest > excess.largest / 10, []
        for division, own, gaps in zip(self.divisions, tails, excess.elements, strict=True):
            wanted.append(
                own / max(largest, np.finfo(float).tiny) * (factor if is_explained else 8)
            )
            if not is_explained:
                # The error was made at another time or place: often at first, beside an anchor.
                wanted[-1] = np.maximum(wanted[-1], 100.0 * (gaps > excess.largest / 2))
                wanted[-1][division.touches_anchor.any(1)] = max(factor, 100)
        self.divisions = self.grids.split(self.divisions, wanted)
        if not is_explained:
            self.divisions = self.grids.extended(self.divisions)
        if largest < excess.largest:
            self.in_time = max(
                self.in_time / _TIGHTER, min(self.in_time, 1e-4 * self.accuracy), least_rtol()
            )
        return before != (self.in_time, self._counts)

    def _recover(self, failed: SolveFailed) -> None:
        """Change the method, or else raise: the problem is to blame if a finer grid fails alike."""
        earlier = self.failures[-1:]
        may_use_volumes = self.is_bounded and self.grids.degree is not None
        self.failures.append(failed)
        if timing := self.timing.after_failure(failed.status):
            self.timing = timing
            self.failures[:] = [SolveFailed(failed.status, math.nan)]
            return
        if failed.status == Status.DIFFUSION and may_use_volumes:
            return self._start(with_volumes=True)
        error = failure(failed.status, failed.time)
        repeats = any(abs(old.time - failed.time) <= 0.01 * abs(failed.time) for old in earlier)
        if repeats or failed.status not in _BLAME_THE_GRID:
            raise error from None
        finer = self.grids.split(self.divisions, [np.full(n, 2.0) for n in self._counts])
        if len(self.failures) < _MOST_FAILURES and [d.count for d in finer] != self._counts:
            self.divisions = finer
        elif may_use_volumes:
            del self.failures[:-1]
            self._start(with_volumes=True)
        else:
            raise error from None

    @property
    def _counts(self) -> list[int]:
        return [division.count for division in self.divisions]

    def _as_asked(self, solutions: tuple[Solution, ...]) -> tuple[Solution, ...]:
        """Without the rows that Adaptive saved only to be watched."""
        if self.timing.nodes is not None or self.save_at is None:
            return solutions
        return tuple(last_rows(solution, len(self.save_at)) for solution in solutions)

    def _solve(
        self,
        divisions: Sequence[Division],
        degree: int | None,
        in_time: float,
        times: np.ndarray | None = None,
    ) -> Trial:
        """It is read at `times`, or else at those that are watched."""
        timing, save_at, even = self.timing, self.save_at, self.grids.even_times
        is_stepped = timing.nodes is None
        if is_stepped and (
            save_at is not None or (times is not None and not self.grids.shares_program)
        ):
            times = timing.watched(even) if times is None else times
            save_at = np.concatenate([[0], times, [] if save_at is None else np.asarray(save_at)])
        time, space = timing.time(in_time), _space(divisions, degree)
        for equation in self.model.members:
            space._check(equation)
        stepper = choose_stepper(self.model, time, save_at, None, None, "auto", "auto", False)
        stepper.check(self.model)
        solutions = Request(self.model, stepper, space, save_at).attempt()
        if status := int(solutions[0].status):
            raise SolveFailed(status, float(solutions[0]._failure_time))
        if times is None:
            steps = np.asarray(solutions[0].t)[: int(solutions[0].steps) + 1]
            times = timing.watched(even, steps if is_stepped else None)
        return Trial.of(solutions, divisions, degree, times)


def _space(divisions: Sequence[Division], degree: int | None) -> Elements | FiniteVolume:
    edges = tuple(division.edges for division in divisions)
    return FiniteVolume(edges=edges) if degree is None else Elements(edges=edges, degree=degree)
