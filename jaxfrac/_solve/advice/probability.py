"""Where a density that drifts in a potential gains or loses mass."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxfrac._core.arguments import known
from jaxfrac._core.numerics import subdivided
from jaxfrac._model.fields import Delta, Drift

from .survey import Survey, located
from .values import finite, jump_sizes, values_of

_MASS = 0.02
# A density hardly climbs further than this many kT above where it starts.
_CLIMB = 4.0
_POINTS = {1: 512, 2: 48, 3: 16}


def _energy(survey: Survey, drift: Drift, point: Sequence[np.ndarray]) -> np.ndarray:
    """In units of kT."""
    return values_of(drift.potential, point) / (known(drift.friction) * survey.diffusion[0])


def _start(survey: Survey) -> tuple[list[np.ndarray], np.ndarray]:
    """Places, and the share of the initial mass at each. An unknown start is spread evenly."""
    initial = survey.equation.initial
    if points := [field.at for field in initial if isinstance(field, Delta)]:
        at = np.hstack([[known(part) for part in point] for point in points], dtype=float).T
        if np.isfinite(at).all():
            return list(at.T), np.full(len(at), 1 / len(at))
    cuts = [subdivided(ends, _POINTS[survey.rank]) for ends in survey.domain]
    point = [part.ravel() for part in np.meshgrid(*((c[1:] + c[:-1]) / 2 for c in cuts))]
    mass = abs(finite(survey.read(initial[0], point))) + np.zeros(len(point[0]))
    if not mass.any() or any(wall.side.value for wall in survey.walls):
        mass = np.ones_like(mass)
    return point, mass / mass.sum()


def is_visited(survey: Survey, drift: Drift, point: Sequence[np.ndarray]) -> np.ndarray:
    """Whether the density may come to these places."""
    start, shares = _start(survey)
    energies = _energy(survey, drift, start) + 0 * shares
    highest = energies[shares > 0.05 * shares.max()].max()
    return _energy(survey, drift, point) < max(highest, energies.min() + _CLIMB)


def unresolved_kinks(survey: Survey) -> Iterator[str]:
    """Read at points, the potential's curvature misses the delta that a kink puts into it."""
    for axis, drift in enumerate(() if survey.outline.averages else survey.equation.velocity):
        if not isinstance(drift, Drift) or not drift.reads(axis):
            continue
        parts = survey.parts(axis)
        places = survey.within_cells(axis, parts)
        sizes = finite(jump_sizes(survey.on_lines(drift, axis, places), parts))
        # Mass changes at the rate of the missing jump times the density, which is about this.
        density = 1 / np.fmin(survey.lengths[axis], 2.5 * survey.spread(axis, survey.t_end))
        changes = sizes * density / survey.inertia(survey.t_end)
        if not changes.size or not changes.max() > _MASS:
            continue
        middles = places[2 * parts : -2 * parts]
        changes = (changes * is_visited(survey, drift, survey.lines(axis, middles))).max((0, 1))
        if changes.max() > _MASS:
            place = middles[changes > 0.9 * changes.max()][: 2 * parts].mean()
            yield (
                f"The potential has a kink, or bends too sharply for the grid, near "
                f"{located(axis, round(place, 12))}, so this space will make or lose mass there. "
                "Use FiniteVolume, which conserves probability."
            )
            return


def leaking_walls(survey: Survey) -> Iterator[str]:
    """`Neumann` stops diffusion through a wall, but not the drift."""
    for wall in survey.walls:
        axis, end, side = wall
        drift = survey.equation.velocity[axis]
        if not isinstance(drift, Drift) or side.a or side.is_flux or side.value:
            continue
        on_wall = survey.places(1 if survey.rank == 1 else 32, wall)
        speed = abs(survey.read(drift, on_wall))
        if not speed.any():
            continue
        (start, shares), time = _start(survey), 1 / survey.inertia(survey.t_end)
        spread, distance = survey.spread(axis, survey.t_end), abs(start[axis] - on_wall[axis][0])
        # The density at the wall: what can get there in time, as far as the potential lets it.
        towards = np.maximum(survey.read(drift, start) * (2 * end - 1), 0)
        tail = 2 / (2 - min(order for order, _ in survey.terms))
        lag = np.maximum(distance - towards * time, 0) / spread
        climb = _energy(survey, drift, on_wall)[..., None] - _energy(survey, drift, start)
        arrives = shares * np.minimum(np.exp(-(lag**tail) / tail), np.exp(-np.maximum(climb, 0)))
        density = arrives.sum(-1) / np.fmin(survey.lengths[axis], 2.5 * spread)
        if (speed * density).mean() * time * _growth(survey, drift, axis) > _MASS / 2:
            yield (
                f"The {wall.name} wall is Neumann, which stops diffusion but not the drift, so "
                "mass will be made or lost there. A reflecting wall is Flux(), and FiniteVolume "
                "conserves probability to rounding."
            )
            return


def _growth(survey: Survey, drift: Drift, axis: int) -> float:
    """What enters against a confining potential draws in more, as fast as the flow converges."""
    low, high = survey.on_lines(drift, axis, survey.domain[axis]).mean((0, 1)) + np.zeros(2)
    rate = max(low - high, 0) / survey.lengths[axis]
    order = min(order for order, _ in survey.terms)
    return np.exp(np.minimum((rate / survey.inertia(survey.t_end)) ** (1 / order), 500))
