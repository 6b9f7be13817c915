"""Where to end an axis that has no end.

The far wall goes beyond every place where the data still vary, and then beyond the farthest that
diffusion, a flow or a front can carry their effect. The search moves it out if u still reaches it.
"""

import math
from collections.abc import Sequence

import numpy as np

from jaxfrac._model.equation import Model
from jaxfrac._model.fields import Delta, nodes_of_kind
from jaxfrac._model.media import AXES

from .data import Range, data_of
from .features import Profile, reads
from .guess import Scales

# The data are read within each of these distances from the finite end, or from zero.
_HORIZONS = (1e-2, 1e4, 1e10)
# u must be level over the outer quarter, so the wall is this much farther than u gets.
_MARGIN = 1.5


def finite_domain(model: Model, t_end: float, rtol: float) -> list[Range]:
    domain = [(float(low), float(high)) for low, high in model.members[0].domain]
    if np.isfinite(domain).all():
        return domain
    core = [
        own if np.isfinite(own).all() else _core(model, domain, axis, t_end, rtol)
        for axis, own in enumerate(domain)
    ]
    scales, walls = Scales.of(model, core, t_end, t_end), []
    for axis, ((low, high), (first, last)) in enumerate(zip(domain, core, strict=True)):
        reach = scales.depths(axis, np.linspace(first, last, 9))[1].max()
        reach = reach * max(1, math.log(1e3 / rtol) / 12) + scales.fronts(axis)[1]
        reach = (
            _MARGIN * reach + (_MARGIN - 1) * (last - first)
            if 0 < reach < np.inf
            else 1 + last - first
        )
        reach = max(reach, 1e-3 * abs(first), 1e-3 * abs(last))
        walls.append((max(low, first - reach), min(high, last + reach)))
    return walls


def _core(model: Model, domain: Sequence[Range], axis: int, t_end: float, rtol: float) -> Range:
    """The part of an unbounded axis outside which all data are level."""
    places = [end for end in domain[axis] if math.isfinite(end)]
    places += [float(at) for delta in nodes_of_kind(model, Delta) for at in delta.at[axis]]
    boxes = [[_within(own, horizon) for own in domain] for horizon in _HORIZONS]
    for views in zip(*(data_of(model, box, t_end) for box in boxes), strict=True):
        argument = views[0].axes[axis]
        if not reads(views[0], argument) or not np.ptp(views[0].ranges[argument]):
            continue
        profiles = [Profile.of(view, argument) for view in views]
        least = 1e-3 * rtol * max(np.ptp(profile.values, axis=0).max() for profile in profiles)
        for end in np.flatnonzero(np.isinf(domain[axis])):
            far, varying = profiles[-1].places[-end], []
            for profile in profiles:
                differs = abs(profile.values - profile.read(np.array([[far]]))).max(1) > least
                # Each with its neighbours, since the data may vary as far as those.
                varying += profile.places[np.convolve(differs, np.ones(3), "same") > 0].tolist()
            if not varying:
                continue
            outermost = max(varying) if end else min(varying)
            if abs(far - outermost) > 0.9 * _HORIZONS[-1]:
                places.append(outermost)
            elif views[0].role == "source" and not views[0].axes[0]:
                raise ValueError(
                    f"along {AXES[axis]}, the initial data, the source and the walls' values must "
                    "level off far away, or no far wall can stand for infinity. Bound the domain."
                )
    places = places or [0.0]
    return max(min(places), domain[axis][0]), min(max(places), domain[axis][1])


def _within(ends: Range, horizon: float) -> Range:
    low, high = ends
    if math.isfinite(low):
        return low, high if math.isfinite(high) else low + horizon
    return (high - horizon, high) if math.isfinite(high) else (-horizon, horizon)
