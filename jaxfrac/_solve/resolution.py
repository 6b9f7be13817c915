"""Whether a grid resolves a solution, judged from its saved values alone.

Each space estimates an error e along the lines of its grid. For each time and axis, the measure is

    max along the axis of mean(e) / mean(variation of u along a line),

with means across the lines. So a layer or a front counts in full, and a point or a corner at which
u is singular counts little. The variation, not the size of u, is the scale, since adding a constant
to u changes neither its errors nor its flux.

On a half line, u must also be level near the wall that stands for infinity.

Concrete values are judged in NumPy, so that a solve compiles nothing more for this.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfrac._core.aliases import ArrayLeaf
from jaxfrac._core.arguments import is_traced
from jaxfrac._core.compilation import FrugalJit
from jaxfrac._core.internals import concrete_value, eagerly
from jaxfrac._model.media import AXES
from jaxfrac._space.interface import Reader, Snapshot

_TOLERATED = 0.05
# u is level at a sealed wall, so it varies little there even when much has been reflected.
_TOLERATED_AT_FAR_WALL = 0.003
_TOO_SHARP = (
    "The grid does not resolve u near {place} at {time}. It changes so sharply there that u or its "
    "flux may be off by 5% or far more. Call solve(problem, t_end), which chooses the grid and the "
    "steps, or refine the grid there."
)
_REACHES_FAR_WALL = (
    "The grid does not resolve u near {place}, the wall that stands for infinity: u has reached it "
    "by {time}. Call solve(problem, t_end), which places that wall, or move the outermost edge out."
)
# A field that hardly varies at one time is measured against these parts of the largest variation
# at any time that is judged, and at one that is not.
_OF_JUDGED, _OF_UNJUDGED = 0.1, 1e-3
# Errors below this part of max|u|, or below this many roundings, are the noise of a flat field.
_NOISE, _ROUNDINGS = 1e-7, 64
# Of a larger output, only evenly spread times are judged, among them the first and the last.
_MOST_VALUES, _FEWEST_TIMES = 2**18, 4


class Saved(NamedTuple):
    """What a solution has kept."""

    reader: Reader
    points: Sequence[ArrayLeaf]  # The coordinates of u along each axis.
    times: ArrayLeaf
    rows: Snapshot


class _Measure(NamedTuple):
    """One kind of fault along one axis."""

    excess: ArrayLeaf  # (times, places): its size, as a multiple of what is tolerated.
    times: ArrayLeaf
    places: ArrayLeaf
    axis: int
    message: str


def is_resolved(saved: Saved, at_every_time: bool) -> Array:
    """At every saved time after the start, or else at the last. False if u is NaN."""
    on_host = _on_host(saved)
    if on_host is None:
        return _is_resolved_on_device(lax.stop_gradient(saved), at_every_time)
    with eagerly():
        return jax.device_put(_all_tolerated(_measures(on_host, at_every_time)))


def resolution_faults(saved: Saved, at_every_time: bool) -> Iterator[str]:
    """In words, unless a transformation hides the values."""
    if (on_host := _on_host(saved)) is None:
        return
    with eagerly():
        measures = _measures(on_host, at_every_time)
    excess, times, places, axis, message = max(measures, key=lambda own: own.excess.max(initial=0))
    if excess.max(initial=0) > 1:
        row, column = np.unravel_index(excess.argmax(), excess.shape)
        place = f"{AXES[axis]} = {places[column] + 0.0:.4g}"
        yield message.format(place=place, time=f"t = {times[row]:.4g}")


@jax.jit(static_argnums=1)
def _is_resolved_on_device(saved: Saved, at_every_time: bool) -> Array:
    return jnp.asarray(_all_tolerated(_measures(saved, at_every_time)))


def _on_host(saved: Saved) -> Saved | None:
    """With the values in NumPy. None if any is traced, or held by another process."""
    leaves, structure = jax.tree.flatten(saved)
    values = list(map(concrete_value, leaves))
    if any(v is None or (isinstance(v, Array) and not v.is_fully_addressable) for v in values):
        return None
    reader, *arrays = jax.tree.unflatten(structure, values)
    return Saved(reader, *jax.tree.map(np.asarray, arrays))


def _all_tolerated(measures: Sequence[_Measure]) -> ArrayLeaf:
    xp = measures[0].times.__array_namespace__()
    return xp.stack([(measure.excess <= 1).all() for measure in measures]).all()


@np.errstate(all="ignore")
def _measures(saved: Saved, at_every_time: bool) -> list[_Measure]:
    xp, count = saved.times.__array_namespace__(), len(saved.times)
    if at_every_time:
        most = max(_MOST_VALUES // math.prod(saved.rows.u.shape[1:]), _FEWEST_TIMES)
        spread = np.linspace(1, count - 1, min(count - 1, most)).round().astype(int)
        chosen = xp.argsort(saved.times)[np.append(0, spread)]
        times = saved.times[chosen]
    else:  # The row that varies most gives a scale. Like the start, it is not judged.
        widest = xp.ptp(saved.rows.u.reshape(count, -1), axis=1).argmax()
        chosen = xp.append(widest, count - 1)
        times = xp.pad(saved.times[-1:], (1, 0))
    judged = saved._replace(times=times, rows=jax.tree.map(lambda leaf: leaf[chosen], saved.rows))
    return [own for axis in range(len(saved.points)) for own in _along_axis(saved, judged, axis)]


def _along_axis(saved: Saved, judged: Saved, axis: int) -> Iterator[_Measure]:
    reader, points, times, rows = judged
    xp, others = times.__array_namespace__(), [*points[:axis], *points[axis + 1 :]]
    u, errors, places = reader.errors(rows, axis)
    variation, size = _variation(u, others, times), xp.abs(u).max()
    noise = max(_NOISE, _ROUNDINGS * np.finfo(u.dtype).eps) * size

    def relative(values: ArrayLeaf, scale: ArrayLeaf) -> ArrayLeaf:
        mean = _mean_across(xp.where(values <= noise, 0, values), others)
        return mean / xp.maximum(scale, np.finfo(u.dtype).tiny)

    def excess_of(errors: ArrayLeaf) -> ArrayLeaf:
        excess = relative(errors, variation[:, None]) / _TOLERATED
        return xp.where(times[:, None] == 0, 0 * size, excess)  # A failure's NaN stays.

    excess = excess_of(errors)
    # The medium may explain what looks rough. Asking takes a compilation, so that comes second.
    if reader.follows_medium and (is_traced(excess) or (excess > 1).any()):
        excess = excess_of(xp.minimum(errors, xp.asarray(_errors_in_medium(judged)[axis])))
    yield _Measure(excess, times, places, axis, _TOO_SHARP)
    # At every time that was kept, since a pulse may have come and gone.
    for place, spread in reader.near_far_walls(saved.rows.u, axis):
        excess = relative(spread, xp.where(times > 0, variation, 0).max()) / _TOLERATED_AT_FAR_WALL
        yield _Measure(excess, saved.times, place[None], axis, _REACHES_FAR_WALL)


@FrugalJit
def _errors_in_medium(saved: Saved) -> list[ArrayLeaf]:
    axes = range(len(saved.points))
    return [saved.reader.errors(saved.rows, axis, saved.times).errors for axis in axes]


def _variation(u: ArrayLeaf, others: Sequence[ArrayLeaf], times: ArrayLeaf) -> ArrayLeaf:
    """For each time, the mean range of u on a line, widened to hold the level of all lines."""
    xp = u.__array_namespace__()
    ends = xp.stack([u.min(-1), u.max(-1)], -1)
    level = _mean_across(ends, others).mean(-1).reshape(-1, *[1] * len(others))
    ranges = xp.maximum(ends[..., 1], level) - xp.minimum(ends[..., 0], level)
    own = _mean_across(ranges[..., None], others)[:, 0]
    return xp.maximum(own, (xp.where(times > 0, _OF_JUDGED, _OF_UNJUDGED) * own).max())


def _mean_across(values: ArrayLeaf, others: Sequence[ArrayLeaf]) -> ArrayLeaf:
    """From (times, lines..., places) to (times, places). A line counts as wide as its spacing."""
    xp = values.__array_namespace__()
    for points in others:
        widths = xp.gradient(points) if len(points) > 1 else xp.ones_like(points)
        weights = (widths / widths.sum()).reshape(1, -1, *[1] * (values.ndim - 2))
        values = (values * weights).sum(1)
    return values
