"""Finding where a function of one variable jumps."""

from collections.abc import Callable

import numpy as np

from jaxfrac._core.numerics import epsilon

# Takes (places,) and returns (places, lines).
Lines = Callable[[np.ndarray], np.ndarray]

_MOST, _PARTS, _ROUNDS = 48, 128, 4


def find_jumps(function: Lines, places: np.ndarray, values: np.ndarray, least: float) -> np.ndarray:
    """(jumps, 2): tight brackets, in order, of jumps above `least` between these samples."""
    rises = np.diff(values, axis=0)
    sizes = abs(rises).max(1)
    if not sizes.max() > least:
        return np.zeros((0, 2))
    # A smooth rise is like one of its neighbours.
    slopes = rises / np.diff(places)[:, None]
    unlike = abs(np.diff(slopes, axis=0, prepend=0, append=0)).max(1)
    sizes = np.minimum(sizes, np.minimum(unlike[1:], unlike[:-1]) * np.diff(places))
    chosen = np.argsort(-sizes, kind="stable")[:_MOST]
    chosen = np.sort(chosen[sizes[chosen] > least])
    brackets, shares = (
        np.stack([places[chosen], places[chosen + 1]], 1),
        np.linspace(0, 1, _PARTS + 1),
    )
    # In float32, a compiled function is a staircase at this scale.
    finest = 4 * epsilon() * abs(brackets).max(initial=0)
    for _ in range(_ROUNDS):
        if not len(brackets):
            break
        cuts = brackets[:, :1] * (1 - shares) + brackets[:, 1:] * shares
        rises = abs(np.diff(function(cuts.ravel()).reshape(*cuts.shape, -1), axis=1)).max(2)
        steepest = rises.argmax(1)[:, None]
        brackets = np.take_along_axis(cuts, steepest + np.arange(2), 1)[rises.max(1) > least]
        if not np.diff(brackets).max(initial=0) > finest:
            break
    return brackets


def is_among(brackets: np.ndarray, times: np.ndarray) -> np.ndarray:
    """For each jump, whether it lies at one of the times, to rounding."""
    if not len(times):
        return np.zeros(len(brackets), bool)
    middles, widths = brackets.mean(1), brackets[:, 1] - brackets[:, 0]
    return abs(middles[:, None] - times).min(1) <= widths + 16 * epsilon() * abs(middles)


def with_neighbours(places: np.ndarray, marks: np.ndarray, low: float, high: float) -> np.ndarray:
    """Sorted and within the range, with a sample just either side of each mark."""
    near = (
        marks[:, None]
        + max(1e-9, 8 * epsilon()) * (abs(marks)[:, None] + 1e-3 * (high - low)) * [-1, 1]
    ).ravel()
    merged = np.sort(np.concatenate([places, near[(near > low) & (near < high)]]), kind="stable")
    return merged[np.append(True, merged[1:] > merged[:-1])]
