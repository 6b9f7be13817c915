"""Hidden constraints: the values beyond which the model fails, though no bound says so.

Shortening a whole step until the model works jams an optimiser against such a limit. As a bound,
the limit holds back one parameter and lets the others move.
"""

from collections.abc import Callable

import numpy as np

from .bounds import Box

_BISECTIONS = 10


def narrow_to_feasible(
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
