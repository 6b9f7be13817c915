"""Bounds that the user did not give: the values beyond which the model fails.

Shortening a whole step until the model works jams an optimiser against such a wall. As a bound,
the wall holds back one parameter and lets the others move.
"""

from collections.abc import Callable

import numpy as np

from .bounds import Box

_BISECTIONS = 10


def add_walls(
    box: Box, position: np.ndarray, step: np.ndarray, works: Callable[[np.ndarray], bool]
) -> Box:
    """`box`, narrowed for each parameter whose part of `step` alone makes the model fail."""
    low, high = box.low.copy(), box.high.copy()
    for i in np.flatnonzero(np.isfinite(step) & (step != 0)):
        good, bad = position, position.copy()
        bad[i] += step[i]
        if works(bad):
            continue
        for _ in range(_BISECTIONS):
            middle = (good + bad) / 2
            good, bad = (middle, bad) if works(middle) else (good, middle)
        (high if step[i] > 0 else low)[i] = good[i]
    return Box(low, high)
