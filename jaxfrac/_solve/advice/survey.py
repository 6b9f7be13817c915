"""One equation, with its grid and its steps, as far as they are known before the solve."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from jaxfrac._core.arguments import known
from jaxfrac._core.numerics import subdivided
from jaxfrac._model.boundary import SIDES
from jaxfrac._model.equation import Equation, Side
from jaxfrac._model.fields import Delta, Drift, Field, Formula, Medium, Table, nodes_of_kind
from jaxfrac._model.media import AXES
from jaxfrac._solve.request import Request
from jaxfrac._space.interface import Outline
from jaxfrac._stepping.interface import Timeline

from .values import scattered, values_of

# Lines across each other axis, by the rank of the domain.
_LINES = {2: 32, 3: 8}

_Times = TypeVar("_Times", float, np.ndarray)


class Wall(NamedTuple):
    axis: int
    end: int
    side: Side

    @property
    def name(self) -> str:
        return SIDES[self.axis][self.end]

    @property
    def is_held(self) -> bool:
        return bool(self.side.a) and not self.side.b


class Datum(NamedTuple):
    """A field of the input, under the name by which a warning calls it."""

    name: str
    field: Field
    wall: Wall | None = None
    u: tuple[float, ...] = ()  # Stand-ins for the values of u that lead its arguments.


@dataclasses.dataclass
class Survey:
    request: Request
    equation: Equation
    domain: np.ndarray  # (axes, 2)
    outline: Outline
    t_end: float
    others: "list[Survey]"  # All members, this one among them.

    @staticmethod
    def of(request: Request) -> "list[Survey]":
        surveys: list[Survey] = []
        t_end = float(known(request.stepper.t_end))
        for equation in request.model.members:
            domain = np.array([[known(end) for end in pair] for pair in equation.domain], float)
            domain[np.isinf(domain)] = np.nan  # No check can go by an infinite end.
            outline = request.space._outline(domain)
            surveys.append(Survey(request, equation, domain, outline, t_end, surveys))
        return surveys

    @property
    def rank(self) -> int:
        return self.equation.rank

    @cached_property
    def knows_grid(self) -> bool:
        increasing = all((edges[1:] > edges[:-1]).all() for edges in self.outline.edges)
        return increasing and bool(np.isfinite(self.domain).all())

    @cached_property
    def lengths(self) -> np.ndarray:
        return self.domain[:, 1] - self.domain[:, 0]

    @cached_property
    def timeline(self) -> Timeline:
        """If the order is traced, with the most even steps that any order gives."""
        highest = np.max([order for member in self.others for order, _ in member.terms])
        return self.request.stepper.timeline(highest if highest > 0 else 1.0)

    @cached_property
    def terms(self) -> list[tuple[float, float]]:
        """A typical value of each order and of its capacity."""
        pairs = zip(self.equation.orders, self.equation.capacities, strict=True)
        return [(self.typical(order), self.typical(capacity)) for order, capacity in pairs]

    @cached_property
    def diffusion(self) -> list[float]:
        """A typical value along each axis."""
        values = [self.typical(part) if part else 0.0 for part in self.equation.diffusion]
        return values * (self.rank // len(values))

    def inertia(self, time: _Times) -> _Times:
        """How large the derivatives in time are, if u changes by one in this time."""
        return np.sum([c * np.float_power(time, -order) for order, c in self.terms], 0)

    @property
    def mixing(self) -> float:
        """About the least eigenvalue of diffusion."""
        return np.sum(np.array(self.diffusion) * (np.pi / self.lengths) ** 2)

    def spread(self, axis: int, time: float) -> float:
        """The deviation of a point mass that has diffused for this time."""
        return np.sqrt(2 * self.diffusion[axis] / self.inertia(time))

    @property
    def walls(self) -> Iterator[Wall]:
        for axis, pair in enumerate(self.equation.sides):
            for end, side in enumerate(pair or ()):
                yield Wall(axis, end, side)

    @cached_property
    def data(self) -> list[Datum]:
        """The fields of space and time, by the names that users know."""
        equation = self.equation
        named: list[tuple[str, Field | None]] = [
            *(("the source", f) for f in equation.sources if not isinstance(f, Delta)),
            *(
                ("the source", f)
                for d in nodes_of_kind(equation.sources, Delta)
                for _, f in d.split()
            ),
            *(("the diffusion", part) for part in equation.diffusion),
            *(("the velocity", part) for part in equation.velocity),
            ("the reaction", equation.reaction),
        ]
        data = [Datum(name, field) for name, field in named if field]
        for wall in self.walls:
            on_wall = {
                "boundary value": [wall.side.value],
                "Robin wall": [wall.side.a, wall.side.b],
            }
            for name, fields in on_wall.items():
                data += [Datum(f"the {wall.name} {name}", field, wall) for field in fields if field]
        return data

    @cached_property
    def formulas(self) -> list[tuple[Datum, Formula, tuple[str, ...]]]:
        """Every function that the user gave for this member, with the names of its arguments."""
        equation, point, model = self.equation, AXES[: self.rank], self.request.model
        timed = (*point, "t")
        named: list[tuple[str, Field | None, tuple[str, ...]]] = [
            *(("the initial value", field, point) for field in equation.initial),
            ("the initial rate", equation.initial_rate, point),
            *(("alpha", field, point) for field in equation.orders),
            *(("the capacity", field, point) for field in equation.capacities),
            *((f"the {wall.name} wall's storage", wall.side.storage, point) for wall in self.walls),
            ("nonlinear", equation.nonlinear, ("u", *timed)),
        ]
        for part in (*equation.diffusion, *equation.velocity[:1]):
            if isinstance(part, Medium):
                named.append(("the diffusion", part.function, (*point, "u", "t")))
            elif isinstance(part, Drift):
                named.append(("the potential", part.potential, point))
        for kernel in equation.kernels:
            named.append(("a memory's weight", kernel.weight, point))
            named.append(("a memory's kernel", kernel.function, (*point, "lag")))
            named.append(("a memory's acts_on", kernel.medium, ("u", *timed)))
        for member, term in zip(self.others, model.coupling or (), strict=False):
            if member is self:
                named.append(("the coupling", term, ("u",) * len(self.others) + timed))
        data = [(datum, timed) for datum in self.data]
        data += [(Datum(name, field), arguments) for name, field, arguments in named if field]
        return [(d, d.field, arguments) for d, arguments in data if isinstance(d.field, Formula)]

    def read(
        self,
        field: Field | None,
        point: Sequence[np.ndarray | float],
        time: np.ndarray | float = 0.0,
    ) -> np.ndarray:
        """It keeps length one where it does not vary. An array is read at the nearest point."""
        if not isinstance(field, Table):
            values = np.zeros(()) if field is None else values_of(field, (*point, time))
        elif (values := known(field.values)).ndim:
            middles = [(line[1:] + line[:-1]) / 2 for line in self.outline.points]
            values = values[tuple(map(np.searchsorted, middles, point))]
        return np.array(values, float, copy=None, ndmin=max(map(np.ndim, (*point, time))))

    def typical(self, field: Field) -> float:
        if isinstance(field, Table) and not field.reads(0):
            return np.float64(known(field.values))
        return self.read(field, self.places(16), self.t_end / 2).mean()

    def places(self, count: int, wall: Wall | None = None) -> list[np.ndarray]:
        """The coordinates of points that are spread through the domain, or over one wall."""
        point = list((self.domain[:, 0] + self.lengths * scattered(count, self.rank)).T)
        if wall:
            point[wall.axis] = np.full(count, self.domain[wall.axis, wall.end])
        return point

    def lines(self, axis: int, places: np.ndarray) -> list[np.ndarray]:
        """The coordinates of some grid lines through `places`, as (times, lines, places)."""
        most = _LINES.get(self.rank, 1)
        across = [
            line[len(line) // most // 2 :: max(len(line) // most, 1)]
            for other, line in enumerate(self.outline.points)
            if other != axis
        ]
        point = [part.reshape(1, -1, 1) for part in np.meshgrid(*across)]
        return [*point[:axis], places[None, None], *point[axis:]]

    def on_lines(self, field: Field | None, axis: int, places: np.ndarray) -> np.ndarray:
        """(times, lines, places), at a few times of the run."""
        return self.read(field, self.lines(axis, places), self.moments[:, None, None])

    @cached_property
    def moments(self) -> np.ndarray:
        return self.t_end * np.array([0.004, 0.13, 0.41, 0.67, 0.99])

    def within_cells(self, axis: int, count: int) -> np.ndarray:
        """The middles of `count` equal parts of each cell."""
        cuts = subdivided(self.outline.edges[axis], count)
        return (cuts[1:] + cuts[:-1]) / 2

    def parts(self, axis: int) -> int:
        """How many parts of a cell are cheap to look at, along lines."""
        return max(math.ceil((1024 if self.rank == 1 else 128) / len(self.outline.points[axis])), 2)


def located(axis: int, place: float) -> str:
    return f"{AXES[axis]} = {place + 0.0:.3g}"


def sentence(text: str) -> str:
    return text[0].upper() + text[1:]
