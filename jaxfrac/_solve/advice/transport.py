"""A diffusion or a flow that the grid cannot carry."""

import math
from collections.abc import Iterator

import numpy as np

from jaxfrac._core.numerics import epsilon
from jaxfrac._model.fields import Delta, Drift, Medium, Table
from jaxfrac._model.geometry import GEOMETRIES
from jaxfrac._model.media import AXES

from .probability import is_visited
from .survey import Survey, Wall, located
from .values import finite, jump_sizes

# A jump of this part of p, in a slab between two values, moves u by a quarter of as much.
_JUMP = 0.11
# Where the cell Peclet number changes by this much across a wall's cell, that wall's flux is off
# by about half of it if a node on the wall imposes that flux. Other walls bear more.
_STEEP_AT_NODE, _STEEP = 0.05, 0.45
# Beyond this cell Peclet number no grid will resolve the diffusion, and only upwinding's error
# counts. It may be this part of u, or this part of the variance that memory gives a front anyway.
_PURE_ADVECTION, _SMEARED, _OF_VARIANCE = 100, 0.04, 0.15
# Within this part of an element, a change of p counts as a jump.
_OF_AN_ELEMENT = 64


def rough_diffusion(survey: Survey) -> Iterator[str]:
    equation = survey.equation
    for axis in range(0 if equation.conservative else survey.rank):
        p = equation.diffusion_along(axis)
        if not p or isinstance(p, Medium) or not p.reads(axis):
            continue
        parts = survey.parts(axis)
        places = survey.within_cells(axis, parts)
        if survey.outline.is_spectral and isinstance(p, Table):
            parts, places = 1, survey.outline.points[axis]
        elif survey.outline.is_spectral:
            parts, places = 2, survey.within_cells(axis, 2 * _OF_AN_ELEMENT)
        values = survey.on_lines(p, axis, places)
        if not (sizes := jump_sizes(values, parts)).size:
            continue
        count = sizes.shape[-1]
        nearby = np.max([values[..., k * parts :][..., :count] for k in range(5)], 0)
        shares = finite(sizes / nearby).max((0, 1))
        if shares.max() > _JUMP:
            middle = np.argmax(shares)
            around = slice(middle, middle + 4 * parts + 1)
            steepest = abs(np.diff(values[..., around])).max((0, 1)).argmax()
            place = places[around][steepest : steepest + 2].mean()
            yield (
                f"The diffusion jumps, or is too steep for the grid, near {located(axis, place)}. "
                "Without conservative=True the equation is p lap u, whose flux is not continuous "
                "there, and adding -grad p to the velocity does not mend that. For layers, pass "
                "conservative=True, leave -grad p out, and use FiniteVolume or Elements, with "
                "Piecewise for a jump. If p lap u is what you meant, divide the equation by p, as "
                "a capacity."
            )
            return


def unreachable_walls(survey: Survey) -> Iterator[str]:
    """Where p vanishes like the distance or faster, the resistance up to the wall is infinite."""
    equation = survey.equation
    for wall in survey.walls if equation.conservative else ():
        if wall.side.a and _vanishes_at(survey, wall):
            q, p = _flow(survey, wall.axis, _near(survey, wall))
            if (abs(q[..., 0]) * survey.lengths[wall.axis] < 1e3 * p[..., 1]).all():
                yield (
                    f"The diffusion vanishes at the {wall.name} wall, so nothing diffuses through "
                    "it and its condition cannot hold. The grid leaks there, however fine it is. "
                    "Seal that wall with Flux()."
                )


def _near(survey: Survey, wall: Wall) -> np.ndarray:
    """Two places just inside a wall, the second a hundred times as far from it."""
    inwards = survey.lengths[wall.axis] * (-1 if wall.end else 1)
    return survey.domain[wall.axis, wall.end] + inwards * np.array([1e-6, 1e-4])


def _vanishes_at(survey: Survey, wall: Wall) -> bool:
    """Whether p falls to zero in proportion to the distance from this wall, or faster."""
    p = survey.equation.diffusion_along(wall.axis)
    values = survey.on_lines(p, wall.axis, _near(survey, wall))
    return bool((values[..., 0] < 0.011 * values[..., -1]).all())


def high_peclet(survey: Survey) -> Iterator[str]:
    equation = survey.equation
    for axis, q in enumerate(equation.velocity):
        is_curved = equation.geometry.along(axis).is_radial and not equation.reaches_axis
        if q or (is_curved and equation.diffusion_along(axis)):
            walls = [wall for wall in survey.walls if wall.axis == axis]
            steep = [text for wall in walls for text in _steep_at_wall(survey, wall)]
            yield from steep or _in_cells(survey, axis)


def _flow(survey: Survey, axis: int, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """q and p on lines. Where the Laplacian is taken at points, its term in 1 / r is a flow too."""
    equation = survey.equation
    q, p = (
        survey.on_lines(field, axis, places)
        for field in (equation.velocity[axis], equation.diffusion_along(axis))
    )
    if equation.geometry.is_radial and not (
        axis or equation.reaches_axis or survey.outline.averages
    ):
        q = q - equation.radial_power * p / places
    return q, p


def _in_cells(survey: Survey, axis: int) -> Iterator[str]:
    outline, field = survey.outline, survey.equation.velocity[axis]
    if not field:
        return
    edges, points = outline.edges[axis], outline.points[axis]
    if outline.upwinds:
        places, widths = edges[1:-1], np.diff(points)
    else:
        # A wall that holds u enforces no equation, and p may vanish on it.
        free = [-wall.end for wall in survey.walls if wall.axis == axis and not wall.is_held]
        places = np.concatenate([edges[free], edges[1:-1], (edges[1:] + edges[:-1]) / 2])
        widths = edges[1] - edges[0]
    q, p = _flow(survey, axis, places)
    if outline.upwinds and any(_vanishes_at(survey, w) for w in survey.walls if w.axis == axis):
        p = np.maximum(p, p.max() / 10)  # On every grid, a few cells beside that wall upwind.
    numbers = abs(q) * widths / (2 * p)
    numbers = finite(np.minimum(numbers, 1 / epsilon()) if outline.upwinds else numbers)
    if outline.upwinds and isinstance(field, Drift) and numbers.max() >= 1:
        numbers = numbers * is_visited(survey, field, survey.lines(axis, places))
    if (number := numbers.max()) < 1 - 1e-9:
        return
    if not axis and not survey.domain[0, 0] and (power := _radial_power(survey)):
        # With a sealed axis u is even about it, and then this Peclet number does no harm.
        if any(side.a or side.value for side in survey.equation.walls[:1]):
            yield (
                "The velocity is the term in 1 / r of a radial Laplacian, so x = 0 is the axis, "
                "which takes no boundary value. Leave that velocity out, and pass "
                f'geometry="{GEOMETRIES[power]}"; a well needs a radius above 0.'
            )
        return
    count, start = len(edges) - 1, "The cell Peclet number |velocity| h / (2 diffusion) is"
    if outline.upwinds and number > _PURE_ADVECTION:
        if width := _harmful_smearing(survey, axis, finite(abs(q) * (numbers >= 1)).max()):
            yield (
                f"{start} above {_PURE_ADVECTION} along {AXES[axis]}, so finite volumes upwind. "
                f"That numerical diffusion smears a front or a peak over about {2 * width:.2g}. "
                "Four times the cells halve that width, and estimate_error=True shows the error."
            )
        return
    effect = "From 1 on, the solution may oscillate"
    if outline.upwinds:
        effect = (
            "From about 1 on, finite volumes upwind, and that numerical diffusion smears fronts as "
            f"if the diffusion were up to {number / np.tanh(number):.2g} times as large"
        )
    yield (
        f"{start} {number:.3g} along {AXES[axis]}. {effect}; use more than "
        f"{int(number * count)} cells there, in place of {count}."
    )


def _harmful_smearing(survey: Survey, axis: int, speed: float) -> float:
    """The deviation by which upwinding spreads a point, or 0 if u is too smooth to show that.

    Upwinding adds the diffusion q h / 2. Over a distance L, that is a variance of h L.
    """
    equation, edges = survey.equation, survey.outline.edges[axis]
    travel = min(speed / survey.inertia(survey.t_end), survey.lengths[axis])
    width, alpha = np.sqrt(np.diff(edges).max() * travel), min(order for order, _ in survey.terms)
    if not (width > 0 and alpha > 0):
        return 0.0
    # Below order 1, travel times vary, and so does the distance covered.
    variance = travel**2 * (2 * math.gamma(1 + alpha) ** 2 / math.gamma(1 + 2 * alpha) - 1)
    if width**2 < _OF_VARIANCE * variance:
        return 0.0
    if any(isinstance(field, Delta) for field in (*equation.initial, *equation.sources)):
        return width
    places = survey.within_cells(axis, 2)
    below, u, above = (
        survey.on_lines(equation.initial[0], axis, np.clip(places + lag, edges[0], edges[-1]))
        for lag in (-width, 0, width)
    )
    is_inner = (places > edges[0] + width) & (places < edges[-1] - width)
    errors, scale = [abs((below - 2 * u + above) * is_inner).max() / 2], abs(u).max()
    for _, end, side in (wall for wall in survey.walls if wall.axis == axis):
        fields = equation.velocity[axis], side.a, side.value, equation.initial[0]
        q, a, value, start = (survey.on_lines(f, axis, edges[[-end]]) for f in fields)
        inflow = -q if end else q
        # What comes in, less what was there, makes a front.
        front = finite(value / (inflow if side.is_flux else a) - start) * (inflow > 0)
        errors.append(abs(front).max() / 2)
    return width if np.max(errors) > _SMEARED * scale else 0.0


def _steep_at_wall(survey: Survey, wall: Wall) -> Iterator[str]:
    """As beside a well, where the flow is like 1 / r."""
    equation, (axis, end, side) = survey.equation, wall
    fields = equation.velocity[axis], equation.diffusion_along(axis)
    is_curved = equation.geometry.along(axis).is_radial
    if not (is_curved or any(field and field.reads(axis) for field in fields)):
        return
    if survey.outline.averages and (equation.conservative or not fields[0]):
        return  # Such fluxes are exact in a steady state.
    places = survey.outline.edges[axis][[-1, -2] if end else [0, 1]]
    width = abs(places[1] - places[0])
    q, p = np.broadcast_arrays(*_flow(survey, axis, places), places[None, None])[:2]
    numbers = abs(q) * width / (2 * p)
    change = finite(numbers[..., 0] - numbers[..., 1])
    # Where the flow dies at a wall together with p, the wall hardly matters.
    change = change * (abs(q[..., 0]) >= abs(q[..., 1]))
    is_node = survey.outline.points[axis][-end] == places[0] and not wall.is_held
    if not change.max() > (_STEEP_AT_NODE if is_node else _STEEP) or not (side.a or side.value):
        return
    if not is_curved and change.max() < numbers[..., 0].max() / 8:
        return  # The flow is strong, not steep.
    cure = "Use FiniteVolume(edges=...), with cells that shrink towards that wall"
    if is_curved or (power := _radial_power(survey) if not axis else 0):
        cure = "Use FiniteVolume(edges=jnp.geomspace(inner, outer, cells + 1))"
        if not is_curved:
            cure = (
                f'State the shape as geometry="{GEOMETRIES[power]}", in place of this velocity. '
                + cure
            )
    yield (
        f"The cell Peclet number |velocity| h / (2 diffusion) rises to "
        f"{finite(numbers[..., 0]).max():.3g} at the {wall.name} wall"
        + ", counting the Laplacian's term in 1 / r as a velocity" * is_curved
        + f", so the cell there is too wide for u, and the flux through it is wrong. {cure}."
    )


def _radial_power(survey: Survey) -> int:
    """k, if the first velocity is -k p / x, as when a cylinder or a sphere is stated by hand."""
    q, p = survey.equation.velocity[0], survey.equation.diffusion_along(0)
    if not q or not (q.reads(0) or (p and p.reads(0))) or survey.domain[0, 0] < 0:
        return 0
    places = survey.within_cells(0, 1)[[0, 1, -1]]
    powers = -places * survey.on_lines(q, 0, places) / survey.on_lines(p, 0, places)
    return next((k for k in (1, 2) if (abs(powers - k) < 0.01).all()), 0)
