"""L2-1sigma hardly damps stiff modes near alpha = 1, so what rough data put into them stays.

A step whose own increment has the weight w multiplies a mode that decays at the rate r by about

    (w - (1 - sigma) r) / (w + sigma r),

which is near -1 for a large r. The ringing is the initial data's sine series, with each term times
the product of these factors if the last is negative, and else left out.
"""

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
_MOST_POINTS = 2**12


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
    nodes, rings = survey.timeline.nodes, survey.timeline.rings
    if nodes is None or rings is None or not rings[0] or not survey.t_end > 0:
        return
    # The first moments are left out, unless they are asked for.
    saved = known(survey.t_end / 8 if survey.request.save_at is None else survey.request.save_at)
    time = max(saved[saved > 0].min(initial=survey.t_end), survey.t_end / 100)
    steps = np.minimum(np.arange(max(np.searchsorted(nodes, time), _LASTING)), len(rings) - 1)
    sigma, inertia = _steps(survey, np.diff(nodes)[steps], rings[steps])
    for axis in range(survey.rank):
        if (
            place := _rough_place(survey, axis, sigma, inertia, nodes[: steps[-1] + 2])
        ) is not None:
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


def _rough_place(
    survey: Survey, axis: int, sigma: np.ndarray, inertia: np.ndarray, nodes: np.ndarray
) -> float | None:
    """Where the ringing starts, if it matters by the last of these nodes."""
    length, spread = survey.lengths[axis], survey.spread(axis, nodes[-1])
    spacing = np.diff(survey.outline.points[axis]).min(initial=length / 4)
    low, high = survey.domain[axis]
    places = np.linspace(low, high, min(round(length / spacing), _MOST_POINTS) + 1)
    width, waves = places[1] - places[0], np.sin(np.linspace(0, np.pi / 2, len(places))) ** 2
    # The eigenvalues of minus the second derivative, up to the grid's largest.
    eigenvalues = 4 * waves / (1 - waves * (1 - 4 / survey.outline.stiffness)) / width**2
    rates = survey.diffusion[axis] * eigenvalues[:, None]
    factors = (inertia - (1 - sigma) * rates) / (inertia + sigma * rates)
    survival = np.where(factors[:, -1] < 0, factors.prod(1), 0)
    if not abs(survival).max() > 1e-5:
        return None
    # A first step cannot tell data that rise at its very start from a jump.
    u = _initial_lines(survey, axis, places, nodes[1] / 100)
    ringing = _filtered(u, survival)
    later = _initial_lines(survey, axis, places, nodes[-1])
    later -= _filtered(later, 1 - np.exp(-eigenvalues * spread**2 / 2))
    scale, bends = max(np.ptp(later), abs(later).max() / 20), abs(np.diff(u, 2)).max(0)
    images = np.pad(u, ((0, 0), (2, 2)), "reflect", reflect_type="odd")
    has_jump = jump_sizes(images, 1).max() > 0.08 * np.ptp(u)
    slope = abs(np.diff(ringing)).max() / width * min(2 * spread, length)
    excess = max(abs(ringing).max() / _IN_VALUE, slope / _IN_SLOPE[bool(has_jump)])
    if not (excess > scale and (has_jump or bends.max() > 4 * bends.mean())):
        return None
    index = int(bends.argmax())
    return places[{0: 0, len(bends) - 1: -1}.get(index, index + 1)]


def _filtered(u: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """Each line less the chord between its ends, with each term of its sine series scaled."""
    rest = u - np.linspace(u[:, 0], u[:, -1], u.shape[1], axis=1)
    odd = np.concatenate([rest, -rest[:, -2:0:-1]], 1)
    return np.fft.irfft(np.fft.rfft(odd) * gains)[:, : u.shape[1]]


def _initial_lines(survey: Survey, axis: int, places: np.ndarray, time: float) -> np.ndarray:
    """(lines, places): the initial data, with a wall's value at this time where it holds u."""
    point, width = survey.lines(axis, places), places[1] - places[0]
    u = np.zeros(np.broadcast_shapes(*(part.shape for part in point))[1:])
    for field in survey.equation.initial:
        if isinstance(field, Delta):
            assert not isinstance(field.amount, Function)  # Initial data have no time.
            nearest = 1 + abs(places[1:-1] - known(field.at[axis])[:, None]).argmin(1)
            u += np.bincount(nearest, known(field.amount), len(places)) / width
        else:
            u += survey.read(field, point)[0]
    u[:, [0, -1]] = 2 * u[:, [1, -2]] - u[:, [2, -3]]
    for _, end, side in (wall for wall in survey.walls if wall.axis == axis):
        at_wall = survey.lines(axis, places[[-end]])
        a, b, value = (survey.read(f, at_wall, time)[0] for f in (side.a, side.b, side.value))
        u[:, [-end]] = np.where(abs(a * width) > abs(b), value / a, u[:, [-end]])
    return u
