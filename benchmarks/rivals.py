"""Five ways to one answer in time: Adaptive, Laplace, a contour in NumPy, L2-1sigma and pycaputo.

The problem is d^0.5 u = lap u, from a box, at 41 times from 0.01 to 1. Sines diagonalise the grids'
operators, so Mittag-Leffler functions give the solution on the grid exactly, and each error is that
of the method in time alone. Each method is refined until it meets the target, and a graded one
runs on the best of several gradings.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from pymittagleffler import mittag_leffler
from scipy import fft
from scipy.interpolate import CubicSpline
from scipy.linalg import solve_banded
from timing import time_baseline, time_call

import jaxfrac as jf

ALPHA, TIMES = 0.5, np.geomspace(0.01, 1, 41)
GRADINGS = 2.0, 3.0, 4.0, 5.0, 6.0


class Point(NamedTuple):
    size: int  # Steps, or nodes of the contour.
    error: float
    seconds: float
    compile_seconds: float
    run: Callable[[], Any]


def box(x):
    return 1.0 * (abs(x - 0.45) < 0.15)


def relaxed(rates):
    powers = TIMES.reshape(-1, *[1] * rates.ndim) ** ALPHA
    return mittag_leffler(-rates * powers, ALPHA, 1.0).real


def exact_1d(intervals):
    k = np.arange(1, intervals)
    rates = (2 * intervals * np.sin(np.pi * k / (2 * intervals))) ** 2
    return fft.idst(fft.dst(box(k / intervals), 1) * relaxed(rates), 1)


def exact_2d(points):
    profile = box((np.arange(points) + 0.5) / points)
    bend = 4 * np.sin(np.pi * np.arange(1, points + 1) / (2 * points)) ** 2
    rates = points**2 * bend / (1 - bend / 8)
    amplitudes = fft.dstn(np.outer(profile, profile)) * relaxed(rates[:, None] + rates[None, :])
    return fft.idstn(amplitudes, axes=(1, 2))


@functools.cache
def hyperbola(nodes):
    """For one window of times (Weideman and Trefethen 2007). Half of it suffices."""
    window, angle = TIMES[-1] / TIMES[0], np.linspace(0.8, 1.5, 200)
    length = np.arccosh(
        ((np.pi - 2 * angle) * window + 4 * angle - np.pi) / ((4 * angle - np.pi) * np.sin(angle))
    )
    best = np.argmax((np.pi - 2 * angle) / length)
    step = length[best] / (nodes - 1)
    scale = np.pi * (4 * angle[best] - np.pi) / (step * TIMES[-1])
    phase = 1j * step * np.arange(nodes) - angle[best]
    weights = step / np.pi * scale * np.cos(phase) * np.r_[0.5, np.ones(nodes - 1)]
    return scale * (1 + np.sin(phase)), weights


def by_contour(nodes, intervals):
    (s, weights), initial = hyperbola(nodes), box(np.arange(1, intervals) / intervals)
    laplacian = np.outer([-1, 2, -1], np.full(intervals - 1, intervals**2, complex))
    transforms = []
    for shift in s**ALPHA:
        bands = laplacian.copy()
        bands[1] += shift
        transforms.append(
            solve_banded((1, 1), bands, initial, overwrite_ab=True, check_finite=False)
        )
    return ((np.exp(np.outer(TIMES, s)) * weights * s ** (ALPHA - 1)) @ np.array(transforms)).real


def by_pycaputo(steps, grading, intervals):
    from pycaputo.controller import make_graded_controller
    from pycaputo.derivatives import CaputoDerivative
    from pycaputo.fode.caputo import Trapezoidal
    from pycaputo.stepping import evolve

    @dataclass(frozen=True)
    class Banded(Trapezoidal):
        """With a banded solve in place of the general root finder."""

        def solve(self, t, y0, c, r):
            bands = np.outer([-1.0, 2.0, -1.0], c * np.full(r.size, intervals**2))
            bands[1] += 1
            return solve_banded((1, 1), bands, r, check_finite=False)

    control = make_graded_controller(0.0, 1.0, steps, r=grading)
    method = Banded(
        ds=(CaputoDerivative(ALPHA),) * (intervals - 1),
        control=control,
        source=lambda t, u: intervals**2 * np.convolve(u, [1.0, -2.0, 1.0])[1:-1],
        source_jac=None,
        y0=(box(np.arange(1, intervals) / intervals),),
    )
    events = [event for event in evolve(method, dtinit=control.dtinit) if event.t > TIMES[0] / 4]
    return CubicSpline([event.t for event in events], [event.y for event in events])(TIMES)


def by_jaxfrac(alpha, time, space):
    def size(solution):
        is_stepped = not isinstance(time, jf.Laplace)
        return solution.steps if is_stepped else len(solution._trajectory.weights.nodes)

    if isinstance(space, jf.Haar):
        problem = jf.Problem([(0, 1)] * 2, alpha, initial=lambda x, y: box(x) * box(y))
        solution = jf.solve(problem, time, space, save_at=TIMES)
        return solution.u, size(solution)
    solution = jf.solve(jf.Problem((0, 1), alpha, initial=box), time, space, save_at=TIMES)
    return solution.u[:, 1:-1], size(solution)


def until(target, measure, settings):
    """The points up to the first that meets the target."""
    curve = []
    for setting in settings:
        curve.append(measure(setting))
        if curve[-1].error <= target:
            break
    return curve


def second_order(target, measure, steps, most):
    """Ever more steps, ending within 3% of the target, unless that takes more than `most`."""
    curve = [measure(steps)]
    while curve[-1].error > 1.03 * target and curve[-1].size < most:
        growth = min(np.sqrt(curve[-1].error / target), 3.0)
        curve.append(measure(min(int(np.ceil(growth * curve[-1].size)), most)))
    return curve


def rematch(curves, repeats):
    """Time the last points again, in turn, so that a drift of the machine spares their ratios."""
    for _ in range(10):
        for curve in curves.values():
            seconds = time_call(curve[-1].run, repeats=repeats).seconds
            curve[-1] = curve[-1]._replace(seconds=min(seconds, curve[-1].seconds))
    return curves


def race_steppers(target, space, exact, repeats):
    def measure(time):
        # `time` is no argument, since Laplace can size its contour only from a known tolerance.
        lower = jax.jit(lambda alpha: by_jaxfrac(alpha, time, space)).lower
        compilation = time_call(lambda: lower(ALPHA).compile(), repeats=1)
        run = functools.partial(compilation.result, ALPHA)
        seconds, _, (u, steps) = time_call(run, repeats=repeats)
        return Point(int(steps), float(abs(u - exact).max()), seconds, compilation.seconds, run)

    def graded_error(grading):
        return abs(by_jaxfrac(ALPHA, jf.Graded(1.0, 256, grading), space)[0] - exact).max()

    grading = min(GRADINGS, key=graded_error)
    jax.clear_caches()  # The search must not shorten the compilation that is reported.
    return {
        "jaxfrac, Adaptive": until(
            target, lambda atol: measure(jf.Adaptive(1.0, atol=atol)), np.geomspace(1e-2, 1e-8, 13)
        ),
        "jaxfrac, Laplace": until(
            target, lambda rtol: measure(jf.Laplace(1.0, rtol)), np.geomspace(0.3, 3e-7, 13)
        ),
        "jaxfrac, L2-1sigma": second_order(
            target, lambda steps: measure(jf.Graded(1.0, steps, grading)), 256, 2**14
        ),
    }


def race_1d(target, intervals=256):
    exact = exact_1d(intervals)

    def contour(nodes):
        run = functools.partial(by_contour, nodes, intervals)
        timing = time_baseline(run, repeats=100)
        return Point(nodes, abs(timing.result - exact).max(), *timing[:2], run)

    def pycaputo(steps):
        run = functools.partial(by_pycaputo, steps, grading, intervals)
        timing = time_call(run, repeats=1)
        return Point(steps, abs(timing.result - exact).max(), *timing[:2], run)

    curves = race_steppers(target, jf.FiniteDifference(intervals), exact, 100)
    curves["contour, in NumPy"] = until(target, contour, range(9, 40))
    # On many steps, its weights lose digits at the steeper gradings.
    grading = min((2.0, 2.5, 3.0), key=lambda g: abs(by_pycaputo(1400, g, intervals) - exact).max())
    return rematch(curves, 50) | {
        "pycaputo, trapezoidal": second_order(target, pycaputo, 256, 2000)
    }


def race_2d(target, points=128):
    return rematch(race_steppers(target, jf.Haar(points), exact_2d(points), 3), 1)
