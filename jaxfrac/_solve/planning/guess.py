"""A first guess at the elements, from the data alone.

Thin layers start at walls, jumps and points. By the time t they have reached the depth

    sqrt(p / (sum_k c_k t**-alpha_k + |r|))

so the first element there is a few such depths wide at the first time that matters, and the next
ones widen geometrically, as far as the layer gets by the end.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxfrac._core.numerics import epsilon, single_precision
from jaxfrac._core.status import ENABLE_FLOAT64
from jaxfrac._model.equation import Equation, Model, Side
from jaxfrac._model.fields import Delta, Formula, Interpolant, Layers, Medium, nodes_of_kind
from jaxfrac._model.media import AXES

from .data import Range, read, spread_through, typical_range
from .division import Division, representable
from .features import Datum, Profile, following_data, reads
from .grids import Grids

_SAMPLES = 16


class Guess(NamedTuple):
    grids: Grids
    divisions: tuple[Division, ...]
    # (zones, axes, 2): boxes around the places where u is infinite or discontinuous.
    zones: np.ndarray


class Scales(NamedTuple):
    """The lengths over which a model's solution varies."""

    model: Model
    domain: Sequence[Range]
    t_first: float
    t_end: float
    levels: Range
    variants: Sequence[Model] = ()  # Their walls and data may start layers too.

    @staticmethod
    def of(model: Model, domain: Sequence[Range], t_first: float, t_end: float) -> "Scales":
        return Scales(model, domain, t_first, t_end, typical_range(model, domain, t_end))

    def plane(self, axis: int, places: np.ndarray) -> list[np.ndarray]:
        """(places, samples): points of the planes across an axis."""
        point = [line[None] for line in spread_through(self.domain, _SAMPLES)]
        point[axis] = places[:, None]
        return point

    def diffusion(self, equation: Equation, axis: int, point: Sequence[np.ndarray]) -> np.ndarray:
        field = equation.diffusion_along(axis)
        u = [np.linspace(*self.levels, _SAMPLES)[None]] * isinstance(field, Medium)
        return abs(read(field, [*point, *u, self.t_end * np.linspace(0, 1, _SAMPLES)[None]]))

    @np.errstate(all="ignore")
    def depths(self, axis: int, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At each place, the least depth at the first time, and the farthest reach by the end."""
        point, least, most = self.plane(axis, places), np.inf + places, 0 * places
        for equation in self.model.members:
            p = self.diffusion(equation, axis, point)
            q = abs(read(equation.velocity[axis], [*point, self.t_end / 2]))
            r = abs(read(equation.reaction, [*point, self.t_end / 2]))
            first, last = (_inertia(equation, point, t) + r for t in (self.t_first, self.t_end))
            least = np.fmin(least, np.where(p > 0, np.sqrt(p / first), np.inf).min(1))
            most = np.fmax(most, (12 * np.sqrt(p / last) + q / last).max(1))
        return least, most

    @np.errstate(all="ignore")
    def fronts(self, axis: int) -> tuple[float, float]:
        """Their least width sqrt(p / g), and how far they travel at twice the speed 2 sqrt(p g).

        They form if a nonlinear term makes some level of u grow many times, at the rate g. They may
        then go anywhere, and ahead of them the errors of too wide an element grow too.
        """
        point, widths, journeys = spread_through(self.domain, _SAMPLES), [np.inf], [0.0]
        u = np.linspace(*self.levels, 65)[:, None]
        for member, equation in enumerate(self.model.members):
            rate = np.zeros((len(u), _SAMPLES))
            for formula in nodes_of_kind(
                [t for t in equation.terms if not t.structure.is_linear], Formula
            ):
                count = formula.program.arity - len(point) - 1
                levels = [u if count == 1 or k == member else u[32:33] for k in range(count)]
                rate = rate + read(formula, [*levels, *point, self.t_end / 2])
            growth = (np.diff(rate, axis=0) / np.diff(u, axis=0)).max(0)
            p = self.diffusion(equation, axis, point)[0]
            grows = (growth > 4 * _inertia(equation, point, self.t_end)) & (p > 0)
            widths += np.sqrt(p / growth)[grows].tolist()
            journeys += (4 * np.sqrt(p * growth) / _inertia(equation, point, self.t_end))[
                grows
            ].tolist()
        return min(widths), max(journeys)

    def is_degenerate(self) -> bool:
        """Whether a diffusion vanishes somewhere, where u then has kinks or jumps that move."""
        for equation in self.model.members:
            if equation.is_member and equation.is_immobile:
                continue
            for axis, (low, high) in enumerate(self.domain):
                point = self.plane(axis, np.linspace(low, high, 65))
                if not self.diffusion(equation, axis, point).min() > 0:
                    return True
        return False


def _inertia(equation: Equation, point: Sequence[np.ndarray], time: float) -> np.ndarray:
    pairs = zip(equation.orders, equation.capacities, strict=True)
    return np.sum([read(c, point) * time ** -read(order, point) for order, c in pairs], 0)


def first_guess(scales: Scales, data: Sequence[Datum], rtol: float, grids: Grids) -> Guess:
    profiles = [_profiles(data, axis) for axis in range(len(scales.domain))]
    jumps = [{id(p.datum): p.jumps() for p in own} for own in profiles]
    zones, anchored = _singular_zones(scales, data, jumps), []
    for axis, ends in enumerate(scales.domain):
        division = Division(*[representable(np.array(ends))] * 2)
        # Exact places first, since they displace those that are the same but for rounding.
        for places in (*_stated_anchors(scales.model, data, axis), *jumps[axis].values()):
            division = division.with_edges(places)
        _check_apart(division, _stated_anchors(scales.model, data, axis), axis)
        anchored.append(Division(division.edges, division.edges))
    grids = grids.holding(anchored)
    degree, (least, most) = grids.degree or 1, grids.guessed
    # In depths, the width of an element that follows exp(-x / depth) to the tolerance.
    resolution = (2.0 if grids.rank == 3 else 1.5) * degree * rtol ** (1 / max(degree, 3))
    for coarseness in 2.0 ** np.r_[np.arange(8), 60]:
        divisions = [
            _graded(own, scales, k, zones, coarseness * resolution)
            for k, own in enumerate(anchored)
        ]
        if math.prod(own.count for own in divisions) <= grids.most_elements:
            break
    measured = []
    for axis, (low, high) in enumerate(scales.domain):
        widest = max(resolution * scales.fronts(axis)[0], 2 * (high - low) / most)
        division = divisions[axis].with_widths_below(min(widest, (high - low) / least))
        depth = np.median(scales.depths(axis, np.linspace(low, high, 9))[0]) / (high - low)
        depth = (high - low) * (np.clip(depth, 1e-12, 1) if depth < np.inf else 1e-3)
        divisions[axis] = following_data(division, profiles[axis], degree, depth, rtol, most)
        knots = [p.corners for p in profiles[axis] if isinstance(p.datum.function, Interpolant)]
        is_rough = knots and divisions[axis].count >= most
        measured.append(division.with_edges(np.concatenate(knots)) if is_rough else divisions[axis])
    # Rough measurements are better served by a low degree, with an edge on each of their kinks.
    lower = grids.holding(measured)
    if math.prod(own.count for own in measured) <= lower.most_elements:
        return Guess(lower, tuple(measured), zones)
    return Guess(grids, tuple(divisions), zones)


def _profiles(data: Sequence[Datum], axis: int) -> list[Profile]:
    return [
        Profile.of(datum, datum.axes[axis])
        for datum in data
        if reads(datum, datum.axes[axis])
        and np.ptp(datum.ranges[datum.axes[axis]]) > 0
        and not isinstance(datum.function, Layers)
    ]


def _stated_anchors(model: Model, data: Sequence[Datum], axis: int) -> list[np.ndarray]:
    layers = [d.function for d in data if isinstance(d.function, Layers) and d.function.reads(axis)]
    points = [at for delta in nodes_of_kind(model, Delta) for at in np.asarray(delta.at[axis])]
    return [np.array(part, float, ndmin=1) for part in (*(own.edges for own in layers), *points)]


def _check_apart(division: Division, stated: Sequence[np.ndarray], axis: int) -> None:
    """Refuse a layer, or a gap beside a point, that is too thin to hold an element."""
    edges = division.edges
    for places in stated:
        places = representable(places[(places > edges[0]) & (places < edges[-1])])
        gaps = abs(places[:, None] - edges)
        is_lost = gaps.min(1, initial=np.inf) > 4 * epsilon() * abs(places)
        # Two edges of one field that rounding cannot tell apart have lost the layer between them.
        is_lost[1:] |= (np.diff(gaps.argmin(1)) == 0) & (np.diff(places) != 0)
        if is_lost.any():
            raise ValueError(
                f"near {AXES[axis]} = {places[is_lost][0]:.7g}, layers, points or walls lie too "
                "close together for this precision. Move the origin there"
                + f", or {ENABLE_FLOAT64}"
                * single_precision()
            )


def _graded(
    division: Division, scales: Scales, axis: int, zones: np.ndarray, resolution: float
) -> Division:
    """With elements that widen away from each anchor at which a layer is likely."""
    anchors, halves = division.anchors, division.widths / 2
    growth, cuts = 1 + max(resolution / 2, 0.3), [np.zeros(0)]
    # A nonlinear medium remembers how much entered it before the layer was resolved.
    is_nonlinear = any(member.has_nonlinear_diffusion for member in scales.model.members)
    lasting = max(30, 2000 / resolution**3) if is_nonlinear else 1
    is_active = np.ones(len(anchors), bool)
    is_active[[0, -1]] = [_has_layer(scales, axis, end) for end in (0, 1)]
    for starts, direction, active, opposed in (
        (anchors[:-1], 1, is_active[:-1], is_active[1:]),
        (anchors[1:], -1, is_active[1:], is_active[:-1]),
    ):
        depths, reaches = scales.depths(axis, starts + direction * 1e-6 * halves)
        for k, start in enumerate(starts):
            width = resolution * depths[k] / lasting if active[k] else np.inf
            if axis == 0 and scales.model.members[0].radial_power and direction > 0 and start > 0:
                width = min(width, (growth - 1) * start)  # u varies like log r or 1 / r.
            for low, high in zones[:, axis]:
                if np.isfinite(low) and abs((low + high) / 2 - start) <= (high - low) / 100:
                    width = min(width, (high - low) / 8)
            width = max(width, float(division.least_width(start)))
            limit = min(
                halves[k] * (1 if opposed[k] else 2) / growth**0.5, reaches[k] * max(growth, 3)
            )
            if width < limit:
                count = math.ceil(math.log(limit / width, growth))
                cuts.append(start + direction * width * growth ** np.arange(count))
    return division.with_edges(np.concatenate(cuts))


def _has_layer(scales: Scales, axis: int, end: int) -> bool:
    """Whether a wall has data, a point, or initial values or a source that it may hold back."""
    wall = scales.domain[axis][end]
    point = scales.plane(axis, np.array([wall]))
    inside = spread_through(scales.domain, 64)
    for equation in (own for model in (scales.model, *scales.variants) for own in model.members):
        if any(np.any(np.asarray(d.at[axis]) == wall) for d in nodes_of_kind(equation, Delta)):
            return True
        if not (sides := equation.sides[axis]):
            continue
        side = sides[end]
        if side.value or side.storage:
            return True
        if not (side.a or (side.is_flux and equation.velocity[axis])):
            continue
        for field in (*equation.initial, *equation.sources):
            last = [scales.t_end / 2] * any(field is source for source in equation.sources)
            if (
                abs(read(field, [*point, *last])).max()
                > 1e-5 * abs(read(field, [*inside, *last])).max()
            ):
                return True
    return False


def _singular_zones(
    scales: Scales, data: Sequence[Datum], jumps: Sequence[dict[int, np.ndarray]]
) -> np.ndarray:
    """Around points in two or more dimensions, and where a held wall's value jumps.

    A zone is unbounded along an axis on which its singular place has no coordinate.
    """
    rank, centres = len(scales.domain), list[Sequence[float]]()
    for equation in scales.model.members:
        centres += _infinite_points(equation, scales)
        centres += _torn_corners(equation, scales)
        held = [side for side in equation.walls if side.a]
        on_walls = {
            id(f) for side in held for f in (side.a, side.b, side.value if not side.b else None)
        }
        for datum in (datum for datum in data if id(datum.function) in on_walls):
            walls = [low if low == high else np.nan for low, high in datum.ranges[:rank]]
            for axis in range(rank):
                places = jumps[axis].get(id(datum), np.zeros(0))
                if isinstance(datum.function, Layers) and datum.function.reads(axis):
                    places = np.asarray(datum.function.edges, float)
                centres += [[*walls[:axis], place, *walls[axis + 1 :]] for place in places]
    zones = np.tile([-np.inf, np.inf], (len(centres), rank, 1))
    for zone, centre in zip(zones, centres, strict=True):
        for axis in np.flatnonzero(~np.isnan(centre)).tolist():
            depth = scales.depths(axis, np.array([centre[axis]]))[0][0]
            radius = min(np.ptp(scales.domain[axis]) / 50, depth / 2) * (1e-3 if rank == 1 else 1)
            zone[axis] = centre[axis] - radius, centre[axis] + radius
    return zones


def _infinite_points(equation: Equation, scales: Scales) -> list[Sequence[float]]:
    """Under an ordinary derivative a point mass spreads at once. Under a fractional one, not."""
    point = spread_through(scales.domain, _SAMPLES)
    is_ordinary = all(np.all(read(order, point) == 1) for order in equation.orders)
    fields = equation.sources + (
        () if is_ordinary and not equation.is_immobile else equation.initial
    )
    places = [at for d in nodes_of_kind(fields, Delta) for at in np.array(d.at, float).T]
    on_axis = equation.reaches_axis
    return [
        at for at in places if equation.rank > 1 or equation.is_immobile or (on_axis and not at[0])
    ]


def _torn_corners(equation: Equation, scales: Scales) -> list[Sequence[float]]:
    """Where two held walls meet with different values."""
    domain, found = scales.domain, list[Sequence[float]]()
    walls = [
        (axis, wall, side)
        for axis, sides in enumerate(equation.sides)
        for wall, side in zip(domain[axis], sides or (), strict=False)
        if side.a
    ]
    for axis, wall, side in walls:
        for other, other_wall, other_side in (entry for entry in walls if entry[0] > axis):
            at: list[np.ndarray | float] = [*spread_through(domain, _SAMPLES)]
            at[axis], at[other] = wall, other_wall
            at.append(scales.t_end * np.linspace(0.03, 1, _SAMPLES))
            values = np.array([_held_value(own, at) for own in (side, other_side)])
            size = max(map(abs, scales.levels))
            if np.any(abs(values[0] - values[1]) > 100 * epsilon() * size):
                centre = np.full(len(domain), np.nan)
                centre[[axis, other]] = wall, other_wall
                found.append(centre.tolist())
    return found


def _held_value(side: Side, at: Sequence[np.ndarray | float]) -> np.ndarray:
    """NaN where the wall is not held."""
    a = read(side.a, at)
    return read(side.value, at) / np.where((a != 0) & (read(side.b, at) == 0), a, np.nan)
