"""How many nodes a contour gets. That is a size, so it must be chosen before the solve is traced.

Where a transformation hides a number, a generous guess stands in for it. The solve checks what the
nodes achieve, so a guess that falls short gives a failure, and never a wrong number.
"""

import math
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfrac._core.aliases import ArrayLeaf
from jaxfrac._core.arguments import known
from jaxfrac._core.numerics import epsilon, single_precision
from jaxfrac._model.equation import Model
from jaxfrac._stepping.meshes.breaks import known_times

from .contour import WIDEST_OPENING, nodes_needed
from .laplace import Laplace

Scalar = TypeVar("Scalar", float, Array)

# The contour runs to this over the product of rtol and the least gap in a `Gridded` series.
KINK_MARGIN = 30.0
# For a flow, the spacing in log|s| that follows a front at a Peclet number of 100, with a margin.
_SPACING_FOR_FRONTS = 0.08
# The openings that enclose the poles of most waves, and of most couplings and kernels.
_OPENING_FOR_WAVES, _OPENING_FOR_COUPLINGS = 0.5, 1.1


def may_have_other_poles(model: Model) -> bool:
    """Than on the negative axis. False only for pure diffusion between walls that cannot feed u."""
    return any(
        any((*e.velocity, e.reaction, e.kernels, e.terms, e.initial_rate))
        or any(side.a and side.b for side in e.walls)
        for e in model.members
    )


def exponent(rtol: Scalar, span: Scalar) -> Scalar:
    """Minus the logarithm of the quadrature's error, for `span = t_end / t_first`.

    That error is in proportion to u's peak, so the margin serves tails, and rises from zero.
    """
    xp = jnp if isinstance(rtol, Array) else np
    return -xp.log(xp.maximum(rtol / xp.clip(10 * span, 1e3, 1e5), epsilon() / 100))


def nodes(time: Laplace, model: Model, save_at: ArrayLeaf | None) -> int:
    rtol = max(_or(known(time.rtol), 1e-9), 1e-5 if single_precision() else 0)
    span = _span(time, model, save_at)
    wanted = exponent(rtol, span)
    fastest, opening = wanted * span, WIDEST_OPENING
    for knots in model.kink_times:
        gaps = np.diff(known(knots)) / known(time.t_end)
        gap = _or(gaps[~(gaps <= 0)].min(initial=1), 0.01 / len(knots))
        fastest = max(fastest, KINK_MARGIN / (rtol * gap))
    if may_have_other_poles(model):
        fastest, opening = max(fastest, 30 * wanted * span), _OPENING_FOR_COUPLINGS
    if any(any(equation.velocity) for equation in model.members):
        opening = min(opening, _SPACING_FOR_FRONTS * (wanted + 2) / math.pi)
    if any(equation.initial_rate for equation in model.members):
        opening = min(opening, _OPENING_FOR_WAVES)
    asked = (time.nodes or 0) * (math.log10(span) + 1)
    # A few sizes, so that nearby times and tolerances share a compiled program.
    return 4 * math.ceil(max(nodes_needed(wanted, opening, fastest), asked) / 4)


def _span(time: Laplace, model: Model, save_at: ArrayLeaf | None) -> float:
    """t_end / t_first, rounded up to a power of ten."""
    t_end, edges = known(time.t_end), known_times(model.jump_times, time.t_end)
    if time.t_first is not None:
        least = known(time.t_first)
    elif len(edges) == 2 and save_at is None:
        return 1e4
    elif save_at is None:
        least = np.minimum(np.diff(edges).min(), t_end / 1e4)
    else:
        times = known(save_at)[known(save_at) != 0]
        before = np.searchsorted(edges[1:-1] * (1 + 8 * epsilon()), times)
        least = (times - edges[before] + 0 * edges.sum()).min(initial=np.inf)
    with np.errstate(all="ignore"):
        return 10 ** math.ceil(np.clip(_or(np.log10(t_end / least), 6) - 1e-6, 0, 40))


def _or(value: np.ndarray, guess: float) -> float:
    return guess if np.isnan(value) else float(value)
