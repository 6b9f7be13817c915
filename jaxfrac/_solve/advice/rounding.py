"""Requests that rounding defeats."""

from collections.abc import Iterator

import numpy as np

from jaxfrac._core.numerics import epsilon, single_precision
from jaxfrac._core.status import ENABLE_FLOAT64

from .survey import Survey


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
            "may shift the level of u. Stop earlier or coarsen the grid"
            + (f", or {ENABLE_FLOAT64}." if single_precision() else ".")
        )


def hidden_accuracy(survey: Survey) -> Iterator[str]:
    if not single_precision():
        return
    space, nodes = survey.request.space, survey.timeline.nodes
    steps = 1 if nodes is None else len(nodes) - 1
    for request, accuracy in (
        (f"steps={steps}", steps**-2.0),
        (space, max(space._cells(survey.rank)) ** -float(space._accuracy_order)),
    ):
        if accuracy < 10 * epsilon():
            yield (
                f"{request} aims at errors near {accuracy:.0e}, which rounding in float32 hides. "
                f"Coarsen it, or {ENABLE_FLOAT64}."
            )
