"""Requests that rounding defeats."""

from collections.abc import Iterator

import numpy as np

from jaxfrac._core.numerics import epsilon, single_precision
from jaxfrac._core.status import ENABLE_FLOAT64
from jaxfrac._model.fields import Delta
from jaxfrac._model.media import AXES

from .survey import Survey

# The spacing of floating-point numbers may be this part of what changes across a cell, which costs
# a flux a few percent; and this part of the domain, which shifts what is read by as much.
_OF_A_CELL, _OF_THE_DOMAIN = 0.1, 1e-3
_PLACES = 64


def _or_float64() -> str:
    return f", or {ENABLE_FLOAT64}." if single_precision() else "."


def drifting_level(survey: Survey) -> Iterator[str]:
    """With nothing to pin the level of u, rounding in the Laplacian adds up over a long time."""
    equation = survey.equation
    if any(side.a for side in equation.walls) or equation.reaction or equation.nonlinear:
        return
    width = min(survey.lengths / [len(edges) - 1 for edges in survey.outline.edges])
    stiffness = survey.diffusion[0] / survey.inertia(survey.t_end) / width**2
    if 0.05 < epsilon() * stiffness < np.inf:
        yield (
            f"t_end is {stiffness:.0e} diffusion times of a cell, so between these walls rounding "
            f"may shift the level of u. Stop earlier or coarsen the grid{_or_float64()}"
        )


def distant_origin(survey: Survey) -> Iterator[str]:
    """Coordinates far from zero, as on a map, leave few digits for the cells."""
    for name, edges in zip(AXES, survey.outline.edges, strict=False):
        spacing = epsilon() * abs(edges)
        blurs_cells = survey.outline.averages and (spacing[1:] > _OF_A_CELL * np.diff(edges)).any()
        if blurs_cells or spacing.max() > _OF_THE_DOMAIN * np.ptp(edges):
            yield (
                f"Near {name} = {abs(edges).max():g}, rounding moves a coordinate by up to "
                f"{spacing.max() / 2:.1g}, which distorts the cells and what is read from them. "
                f"Measure {name} from the domain's own edge{_or_float64()}"
            )


def large_offset(survey: Survey) -> Iterator[str]:
    """u that varies little about a large level, as a temperature in kelvin may."""
    equation, inertia = survey.equation, survey.inertia(survey.t_end)
    if equation.reaction or equation.nonlinear or equation.kernels or equation.is_member:
        return  # These act on the level itself.
    if any(isinstance(field, Delta) for field in (*equation.initial, *equation.sources)):
        return
    times, inside = survey.moments[:, None], survey.places(_PLACES)
    levels, rises = [], [0.0]
    for wall in survey.walls:
        point, side = survey.places(_PLACES, wall), wall.side
        a, value = (survey.read(field, point, times) for field in (side.a, side.value))
        if a.all():
            levels.append((value / a).ravel())
            continue
        factor = survey.typical(side.b) if side.b else survey.diffusion[wall.axis]
        rises.append(abs(value / factor).max() * survey.lengths[wall.axis])
    if not levels or survey.mixing < inertia:  # Or else the walls alone set the final state.
        levels.append(survey.read(equation.initial[0], inside).ravel())
    for source in equation.sources:
        rises.append(abs(survey.read(source, inside, times)).max() / (inertia + survey.mixing))
    level, change = abs(np.hstack(levels)).max(), np.max([np.ptp(np.hstack(levels)), *rises])
    cells = max(len(edges) - 1 for edges in survey.outline.edges)
    if 1 < change / (epsilon() * level) < cells / _OF_A_CELL and change < 1e-2 * level:
        yield (
            f"u varies by only {change:.2g} about {level:.3g}, so rounding blurs its change across "
            f"a cell, and with it the flux. Solve for u less that level{_or_float64()}"
        )


def hidden_accuracy(survey: Survey) -> Iterator[str]:
    """More steps or cells than float32 can profit from."""
    if not single_precision():
        return
    space, nodes = survey.request.space, survey.timeline.nodes
    steps = 1 if nodes is None else len(nodes) - 1
    aims = {f"steps={steps}": steps**-2.0}
    if survey.knows_grid and not survey.outline.is_spectral:
        aims[repr(space)] = max(space._cells(survey.rank)) ** -float(space._accuracy_order)
    for request, accuracy in aims.items():
        if accuracy < 10 * epsilon():
            yield (
                f"{request} aims at errors near {accuracy:.0e}, which rounding in float32 hides. "
                f"Coarsen it, or {ENABLE_FLOAT64}."
            )
