"""Parameters that the data cannot tell apart, and the combinations of them that are known.

With the Jacobian's columns scaled to length one, a small singular value marks a *valley*: a
direction in which the parameters can move together and hardly change the predictions. Two
parameters with a correlation rho give a singular value of sqrt(1 - |rho|).

The known combinations are those that stay constant along the valley. To first order a sum and a
product of powers do so equally, so the model is run once for each form, to see which holds further.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy

from .objective import Linearisation, Objective, column_norms

_FLAT = 0.02  # a singular value, as from a correlation of 0.9996
_INVOLVED = 0.1  # the least share of a parameter in a valley's direction
_MOST_IN_FORMULA = 4
_PROBE = 0.2  # the largest relative move of a parameter along the valley


class Valley(NamedTuple):
    members: np.ndarray  # a mask over the parameters
    directions: np.ndarray  # of shape (parameters, dimensions of the valley)


def find_valley(objective: Objective, at: Linearisation) -> Valley | None:
    """Only one that leaves a parameter uncertain by half its value or more."""
    norms = column_norms(at.jacobian)
    free = (norms > 0) & ~objective.box.held
    if not at.is_finite or not 2 <= free.sum() < at.residuals.size:
        return None
    _, values, rows = np.linalg.svd(at.jacobian[:, free] / norms[free], full_matrices=False)
    noise = 1 if objective.sigma_known else np.sqrt(at.sse / at.residuals.size)
    is_lost = values < np.sqrt(objective.eps)
    moves = noise * abs(rows) / norms[free] / np.maximum(values, objective.eps)[:, None]
    is_wide = np.any((moves > abs(at.vector[free]) / 2) & (abs(rows) > _INVOLVED), axis=1)
    weak = rows[is_lost | ((values < _FLAT) & is_wide)]
    members, directions = np.zeros_like(free), np.zeros((free.size, len(weak)))
    members[free] = np.linalg.norm(weak, axis=0) > _INVOLVED
    directions[free] = weak.T / norms[free, None]
    return Valley(members, directions) if members.sum() > len(weak) else None


def describe_valley(objective: Objective, at: Linearisation, valley: Valley) -> str:
    """Two sentences, of which the first starts in lower case."""
    text = f"the data cannot tell {objective.tree.listed(valley.members)} apart"
    if valley.members.sum() > _MOST_IN_FORMULA:
        return f"{text}. Hold some of them by equal bounds, or give a penalty."
    known = _combinations(objective, at, valley)
    return (
        f"{text}, and determine only {' and '.join(known)}. Fit that in their place, hold "
        f"{valley.directions.shape[1]} of them by equal bounds, or add an experiment that "
        "separates them."
    )


def _combinations(objective: Objective, at: Linearisation, valley: Valley) -> list[str]:
    index = np.flatnonzero(valley.members)
    logarithmic = _straightest_form(objective, at, valley)[index]
    slopes = valley.directions[index] / np.where(logarithmic, at.vector[index], 1)[:, None]
    # Each of the other members leads a combination with those that span the valley. Linear ones
    # and later ones span it if they can, which gives the form `a * exp(b)` and not `b + log(a)`.
    shares = valley.directions[index] * column_norms(at.jacobian)[index, None]
    preference = np.where(logarithmic, 1, 20) * 1.5 ** np.arange(index.size)
    order = scipy.linalg.qr(shares.T * preference, pivoting=True)[2]
    spanning, leading = map(np.sort, np.split(order, [slopes.shape[1]]))
    coefficients = -slopes[leading] @ np.linalg.pinv(slopes[spanning])
    is_present = abs(shares[leading] @ np.linalg.pinv(shares[spanning])) > _INVOLVED / 10
    names, formulas = [objective.tree.names[i] for i in index.tolist()], []
    for lead, row, present in zip(leading, coefficients, is_present, strict=True):
        pairs = zip(spanning[present], row[present], strict=True)
        terms = (_term(names[i], c, logarithmic[i], logarithmic[lead]) for i, c in pairs)
        formulas.append(names[lead] + "".join(terms))
    return formulas


def _term(name: str, coefficient: float, is_logarithmic: bool, in_product: bool) -> str:
    size = f"{abs(coefficient):.3g}"
    if in_product and is_logarithmic:
        return f" {'*' if coefficient > 0 else '/'} {name}" + f"**{size}" * (size != "1")
    multiple = f"{size} * " * (size != "1") + (f"log({name})" if is_logarithmic else name)
    if in_product:
        return f" * exp({'' if coefficient > 0 else '-'}{multiple})"
    return f" {'+' if coefficient > 0 else '-'} {multiple}"


def _straightest_form(objective: Objective, at: Linearisation, valley: Valley) -> np.ndarray:
    """A mask of the parameters in whose logarithms the valley is straightest."""
    box, sizes = objective.box, np.where(at.vector, abs(at.vector), objective.sizes(at.vector))
    relative = valley.directions / sizes[:, None]
    relative = (relative / abs(relative).max(0)) @ 0.6 ** np.arange(relative.shape[1])
    step = _PROBE * sizes * relative / abs(relative).max()
    if not np.array_equal(box.clip(at.vector + 1.2 * step), at.vector + 1.2 * step):
        step = -step
    positive = np.flatnonzero(valley.members & (at.vector > 0))
    best, least = np.zeros_like(valley.members), np.inf
    for choice in itertools.product([True, False], repeat=positive.size):
        form = np.zeros_like(valley.members)
        form[positive] = choice
        moved = np.where(form, at.vector * np.exp(step / sizes), at.vector + step)
        change = objective.linearise(moved).residuals - at.residuals
        rounding = objective.precision * objective.data_norm
        bend = max(float(np.linalg.norm(change - at.jacobian @ step)), rounding)
        if bend < least / 2:  # Where several forms hold, as for a ratio, the first is kept.
            best, least = form, bend
    return best
