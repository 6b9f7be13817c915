"""L2-1sigma hardly damps stiff modes near alpha = 1, so what rough data put into them stays."""

import math
from collections.abc import Iterator

import numpy as np

from jaxfrac._core.arguments import known
from jaxfrac._model.fields import Delta, Function

from .survey import Survey, located
from .values import jump_sizes

# Errors in u, against its range, and in its slope, without and with a jump in the data.
_IN_VALUE, _IN_SLOPE = 0.02, {False: 0.4, True: 0.12}
# Swings that die within this many steps are the ordinary error of a start.
_LASTING = 8


def low_sigma(survey: Survey) -> Iterator[str]:
    if (sigma := survey.timeline.sigma) is None:
        return
    least = 1 - np.min([order for order, _ in survey.terms]) / 2
    if sigma < least - 1e-6:
        yield (
            f"sigma = {sigma:g} is below 1 - alpha/2 = {least:g}, so the scheme may be "
            "unstable and is not of second order. Leave sigma out."
        )


def ringing(survey: Survey) -> Iterator[str]:
    equation = survey.equation
    is_level = not any(
        field.reads(axis) for field in equation.initial for axis in range(survey.rank)
    )
    if is_level and not any(
        side.a and (side.value or survey.typical(equation.initial[0])) for side in equation.walls
    ):
        return
    nodes, rings = survey.timeline.nodes, survey.timeline.rings
    if nodes is None or rings is None or not rings[0] or not survey.t_end > 0:
        return
    # The first moments are left out, unless they are asked for.
    saved = known(survey.t_end / 8 if survey.request.save_at is None else survey.request.save_at)
    time = max(saved[saved > 0].min(initial=survey.t_end), survey.t_end / 100)
    steps = np.minimum(np.arange(max(np.searchsorted(nodes, time), _LASTING)), len(rings) - 1)
    sigma, inertia = _steps(survey, np.diff(nodes)[steps], rings[steps])
    nodes = nodes[: steps[-1] + 2]
    for axis in range(survey.rank):
        width = np.diff(survey.outline.edges[axis]).min()
        stiffest = survey.outline.stiffness * survey.diffusion[axis] / width**2
        if not abs(_survival(sigma, inertia, np.array([stiffest]))).max() > 1e-5:
            continue
        if (place := _rough_place(survey, axis, sigma, inertia, nodes)) is not None:
            is_wall = place in survey.domain[axis]
            cause = "do not meet the boundary value at" if is_wall else "are rough near"
            yield (
                f"The initial data {cause} {located(axis, place)}, and on these steps L2-1sigma "
                "will ring there: u, and above all its flux, will swing from step to step. Use "
                'Adaptive, or pass scheme="radau", or damp the first steps with '
                "Graded(..., breaks=(0,))."
            )
            return


def _steps(survey: Survey, sizes: np.ndarray, rings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each step's sigma, and the weight of its own increment in the derivatives."""
    orders, capacities = np.array(survey.terms).T[..., None]
    gammas = np.array(
        [[math.gamma(2 - order) if 0 < order < 2 else np.nan] for order in orders.flat]
    )
    weights = capacities * sizes**-orders / gammas
    sigma = survey.timeline.sigma or (weights * (1 - orders / 2)).sum(0) / weights.sum(0)
    sigma = np.where(rings, sigma, 1)
    return sigma, (weights * sigma ** (1 - orders)).sum(0)


def _survival(sigma: np.ndarray, inertia: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """What is left of each mode that changes sign at the last step, and zero for the others."""
    factors = (inertia - (1 - sigma) * rates[:, None]) / (inertia + sigma * rates[:, None])
    return np.where(factors[:, -1] < 0, factors.prod(1), 0)


def _rough_place(
    survey: Survey, axis: int, sigma: np.ndarray, inertia: np.ndarray, nodes: np.ndarray
) -> float | None:
    """Pass the initial data through the steps, mode by mode, along lines of the grid."""
    points, widths = survey.outline.points[axis], np.diff(survey.outline.edges[axis])
    count = len(points)
    # A first step cannot tell data that rise at its very start from a jump.
    u = _with_images(survey, axis, nodes[1] / 100)
    bends = u[:, 2:] - 2 * u[:, 1:-1] + u[:, :-2]
    own = abs(bends[:, count - 2 : 2 * count]).max(0)
    has_jump = jump_sizes(u[:, count - 2 : 2 * count + 2], 1).max() > 0.08 * np.ptp(u)
    if not (has_jump or own.max() > 4 * own.mean()):
        return None
    index = min(max(int(own.argmax()) - 1, 0), count - 1)
    width, spread = widths[min(index, len(widths) - 1)], survey.spread(axis, nodes[-1])
    size = 1 << (4 * count).bit_length()
    eigenvalues = 4 * np.sin(np.pi * np.arange(1, size // 2 + 1) / size) ** 2
    some = np.geomspace(eigenvalues[0], 4, 96)
    rates = some / (1 - some * (1 / 4 - 1 / survey.outline.stiffness))
    left = _survival(sigma, inertia, survey.diffusion[axis] * rates / width**2)
    gains = np.append(0, np.interp(eigenvalues, some, left) / eigenvalues)
    error = np.fft.irfft(np.fft.rfft(bends, size) * gains)[:, count - 2 : 2 * count]
    # The range of u by then: that of its means over the length that it has spread.
    reach = int(np.clip(2 * spread / width, 1, count))
    sums = np.cumsum(_with_images(survey, axis, nodes[-1]), 1)
    means = (sums[:, reach:] - sums[:, :-reach])[:, count - reach // 2 - 1 :][
        :, : count + 2
    ] / reach
    scale = max(np.ptp(means), abs(means).max() / 20)
    slope = abs(np.diff(error)).max() / width * min(2 * spread, survey.lengths[axis])
    if max(abs(error).max() / _IN_VALUE, slope / _IN_SLOPE[bool(has_jump)]) > scale:
        return points[index] if 1 < index < count - 2 else survey.domain[axis, int(index > 1)]
    return None


def _with_images(survey: Survey, axis: int, time: float) -> np.ndarray:
    """(lines, 3 * points): the initial data, between their images in the walls at this time."""
    points, edges = survey.outline.points[axis], survey.outline.edges[axis]
    point, u = survey.lines(axis, points), np.zeros((1, len(points)))
    for field in survey.equation.initial:
        if isinstance(field, Delta):
            assert not isinstance(field.amount, Function)  # Initial data have no time.
            nearest = abs(points - known(field.at[axis])[:, None]).argmin(1)
            u = u + np.bincount(nearest, known(field.amount), len(points)) / np.diff(edges)
        else:
            u = u + survey.read(field, point)[0]
    shared = int(points[0] == edges[0])  # A point on a wall is its own image.
    images = [u[:, : len(points) - shared], u[:, shared:]]
    for _, end, side in (wall for wall in survey.walls if wall.axis == axis):
        first, second = (-1, -2) if end else (0, 1)
        at_wall = survey.lines(axis, edges[[first]])
        a, b, value = (survey.read(f, at_wall, time)[0] for f in (side.a, side.b, side.value))
        beyond = (edges[first] - points[first]) / (points[first] - points[second])
        level = u[:, [first]] + beyond * (u[:, [first]] - u[:, [second]])
        level = np.where(abs(a * (edges[second] - edges[first])) > abs(b), value / a, level)
        images[end] = 2 * level - (u[:, ::-1][:, shared:] if end else u[:, shared:][:, ::-1])
        u = np.where(shared & (points == points[first]), level, u)
    low, high = images
    if shared:
        low = np.concatenate([2 * low[:, :1] - low[:, 1:2], low], 1)
        high = np.concatenate([high, 2 * high[:, -1:] - high[:, -2:-1]], 1)
    return np.concatenate(np.broadcast_arrays(low, u, high), 1)
