"""A diffusion or a flow that the grid cannot carry."""

from collections.abc import Iterator

import numpy as np

from jaxfrac._core.numerics import subdivided
from jaxfrac._model.fields import Drift, Formula, Medium
from jaxfrac._model.media import AXES
from jaxfrac._model.problem import GEOMETRIES

from .probability import is_visited
from .survey import Survey, Wall, located
from .values import finite, jump_sizes, landmarks

# A jump of this part of p, in a slab between two values, moves u by a quarter of as much.
_JUMP = 0.11
# Where the cell Peclet number changes by this much across a wall's cell, that wall's flux is off
# by about half of it if a node on the wall imposes that flux. Other walls bear more.
_STEEP_AT_NODE, _STEEP = 0.05, 0.45
_RESISTANCE = 0.06
# Offsets from a landmark, as parts of the domain, that catch a layer of any width.
_NEAR = np.outer([-1, 1], np.geomspace(1e-8, 1e-2, 100)).ravel()


def rough_diffusion(survey: Survey) -> Iterator[str]:
    equation = survey.equation
    for axis in range(0 if equation.conservative else survey.rank):
        p = equation.diffusion_along(axis)
        if not p or isinstance(p, Medium) or not p.reads(axis):
            continue
        parts = survey.parts(axis)
        places = survey.within_cells(axis, parts)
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
                "conservative=True, leave -grad p out, and use FiniteVolume, with Piecewise for a "
                "jump. If p lap u is what you meant, divide the equation by p, as a capacity."
            )
            return


def thin_layers(survey: Survey) -> Iterator[str]:
    """A barrier that lies between the places where a function is read does not hold u back."""
    equation = survey.equation
    for axis in range(survey.rank if equation.conservative else 0):
        p = equation.diffusion_along(axis)
        if not isinstance(p, Formula) or p.program.reads != {axis}:
            continue
        edges, (low, high) = survey.outline.edges[axis], survey.domain[axis]
        parts = (8 if survey.rank == 1 else 2) if survey.outline.averages else 2
        cuts = subdivided(edges, parts)
        marks = landmarks(p, axis, low, high)[:, None] + (high - low) * _NEAR
        finer = np.unique(np.clip(np.append(subdivided(cuts, 3), marks), cuts[1], cuts[-2]))
        held, true = (
            np.sum(np.diff(at) / survey.on_lines(p, axis, (at[1:] + at[:-1]) / 2))
            for at in (cuts[1:-1], finer)
        )
        if abs(held - true) > _RESISTANCE * true > 0:
            yield (
                f"The grid does not resolve the diffusion along {AXES[axis]}: it misses the "
                f"resistance of a thin layer by about {min(abs(held / true - 1), 9.99):.0%}. State "
                "layers as Piecewise on FiniteVolume, which is exact, or refine the grid there."
            )


def high_peclet(survey: Survey) -> Iterator[str]:
    equation = survey.equation
    for axis, q in enumerate(equation.velocity):
        is_curved = not axis and equation.radial_power and not equation.reaches_axis
        if equation.diffusion_along(axis) and (q or is_curved):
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
    if equation.radial_power and not (axis or equation.reaches_axis or survey.outline.averages):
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
    numbers = finite(abs(q) * widths / (2 * p))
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


def _steep_at_wall(survey: Survey, wall: Wall) -> Iterator[str]:
    """As beside a well, where the flow is like 1 / r."""
    equation, (axis, end, side) = survey.equation, wall
    fields = equation.velocity[axis], equation.diffusion_along(axis)
    is_curved = bool(equation.radial_power) and not axis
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
