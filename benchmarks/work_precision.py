"""Work against precision: jaxfrac against pycaputo in time, and Haar's two orders in space.

    python benchmarks/work_precision.py

In time, the problem is d^alpha u = u_xx with u(x, 0) = sin(pi x), by central differences. The sine
is an eigenvector of the difference matrix, so a Mittag-Leffler function solves the space-discrete
problem exactly, and the error measured is that of the time stepping alone. At every size, each
method runs on the grading that gives it the least error.

Needs the `benchmark` extra and pymittagleffler.
"""

import sys
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import baseline
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from pycaputo.controller import make_graded_controller
from pycaputo.derivatives import CaputoDerivative
from pycaputo.fode.caputo import Trapezoidal
from pycaputo.stepping import evolve
from pymittagleffler import mittag_leffler
from scipy.linalg import solve_banded
from timing import print_machine, time_call, time_compiled

import jaxfrac as jf

ROOT = Path(__file__).resolve().parents[1]
sys.path.append(str(ROOT / "examples"))

from paper_problems import example_6, example_6_forcing, example_6_mode  # noqa: E402

jax.config.update("jax_enable_x64", True)

ALPHA, THETA = 0.5, 0.5


class TimePoint(NamedTuple):
    steps: int
    grading: float
    error: float
    seconds: float
    compile_seconds: float


class SpacePoint(NamedTuple):
    points: int
    error: float
    seconds: float
    compile_seconds: float


def decay_rate(intervals):
    """Minus the eigenvalue of the second difference for sin(pi x)."""
    return (2 * intervals * np.sin(np.pi / (2 * intervals))) ** 2


def interior_sine(intervals):
    return np.sin(np.pi * np.arange(1, intervals) / intervals)


def time_error(t, interior, intervals):
    """The largest error over all times. `interior` may be from a coarser grid with equal decay."""
    amplitude = mittag_leffler(-decay_rate(intervals) * np.asarray(t) ** ALPHA, ALPHA, 1.0).real
    return np.abs(interior - np.outer(amplitude, interior_sine(interior.shape[1] + 1))).max()


@dataclass(frozen=True)
class BandedTrapezoidal(Trapezoidal):
    """pycaputo's method, with a banded solve in place of its general root finder."""

    coupling: float

    def solve(self, t, y0, c, r):
        bands = np.outer([-1.0, 2.0, -1.0], c * np.full(r.size, self.coupling))
        bands[1] += 1
        return solve_banded((1, 1), bands, r, check_finite=False)


def run_pycaputo(grading, steps, intervals, diffusion=1.0):
    coupling = diffusion * intervals**2
    control = make_graded_controller(0.0, 1.0, steps, r=grading)
    method = BandedTrapezoidal(
        ds=(CaputoDerivative(ALPHA),) * (intervals - 1),
        control=control,
        source=lambda t, u: coupling * np.convolve(u, [1.0, -2.0, 1.0])[1:-1],
        source_jac=None,
        y0=(interior_sine(intervals),),
        coupling=coupling,
    )
    events = list(evolve(method, dtinit=control.dtinit))
    return np.array([event.t for event in events]), np.array([event.y for event in events])


def run_jaxfrac(alpha, grading, steps, intervals):
    problem = jf.Problem((0.0, 1.0), alpha, initial=lambda x: jnp.sin(jnp.pi * x))
    solution = jf.solve(problem, jf.Graded(1.0, steps, grading), jf.FiniteDifference(intervals))
    return solution.t, solution.u[:, 1:-1]


def best_grading(error_at):
    # A scan, because rounding makes pycaputo's error erratic on strong gradings.
    coarse = min(np.arange(1.5, 8.1, 0.5), key=error_at)
    return float(min(coarse + np.linspace(-0.4, 0.4, 17), key=error_at))


def measure_pycaputo(steps, intervals):
    # One unknown that decays at the same rate has the same error, and makes the search quick.
    diffusion = decay_rate(intervals) / decay_rate(2)
    grading = best_grading(lambda g: time_error(*run_pycaputo(g, steps, 2, diffusion), intervals))
    timing = time_call(run_pycaputo, grading, steps, intervals, repeats=2)
    return TimePoint(steps, grading, time_error(*timing.result, intervals), timing.seconds, 0.0)


def measure_jaxfrac(steps, intervals):
    run = partial(run_jaxfrac, steps=steps, intervals=intervals)
    grading = best_grading(lambda g: time_error(*run(ALPHA, float(g)), intervals))
    jax.clear_caches()  # The search must not shorten the compilation that is reported.
    timing = time_compiled(run, ALPHA, grading, repeats=20)
    error = time_error(*timing.result, intervals)
    return TimePoint(steps, grading, error, timing.seconds, timing.compile_seconds)


def refine_to(target, measure, intervals, steps=32):
    """Measure at ever more steps, ending within 3% of the target error."""
    curve = [measure(steps, intervals)]
    while curve[-1].error > 1.03 * target:
        # Both methods are of second order at best, so this does not overshoot.
        growth = min(np.sqrt(curve[-1].error / target), 3.0)
        curve.append(measure(int(np.ceil(growth * curve[-1].steps)), intervals))
        if curve[-1].error > 1.2 * curve[-2].error:
            raise RuntimeError(
                f"Rounding stops the error at {curve[-2].error:.1e}: raise `target`."
            )
    return curve


def space_exact_amplitude(steps):
    """Example 6's amplitude at t = 1 with this time stepping and the exact Laplacian."""
    scale = 8 * np.pi**2 / decay_rate(2)  # Gives a single unknown the mode's eigenvalue.
    result = baseline.solve_1d(
        ALPHA,
        steps,
        2,
        diffusion=scale,
        source=lambda x, t: float(example_6_forcing(ALPHA, THETA, t)),
        kernel=1.0,
        weight=scale,
        singularity=THETA,
        acts_on="laplacian",
    )
    return result.u[-1, 1]


def measure_haar(points, order, steps):
    def run(alpha, theta):
        problem = example_6(alpha, theta).problem
        solution = jf.solve(problem, jf.Graded(1.0, steps), jf.Haar(points, order=order))
        return solution.x, solution.y, solution.u[-1]

    timing = time_compiled(run, ALPHA, THETA)
    x, y, u = timing.result
    difference = u - space_exact_amplitude(steps) * example_6_mode(x[:, None], y[None, :])
    error = float(jnp.sqrt(jnp.mean(difference**2)))
    return SpacePoint(points, error, timing.seconds, timing.compile_seconds)


def print_curves(title, curves):
    print(f"\n{title}")
    for name, curve in curves.items():
        print(f"{name}\n" + "".join(f"{field:>16}" for field in curve[0]._fields))
        for point in curve:
            print("".join(f"{value:16.4g}" for value in point), flush=True)


def draw_curves(ax, curves, **labels):
    for name, curve in curves.items():
        ax.loglog([p.seconds for p in curve], [p.error for p in curve], "o-", label=name)
        # The last two sizes of a refinement can all but coincide.
        for point, following in zip(curve, [*curve[1:], None], strict=True):
            if following is None or following[0] > 1.3 * point[0]:
                position = point.seconds, point.error
                ax.annotate(point[0], position, (5, 4), textcoords="offset points", fontsize=8)
    ax.set(xlabel="seconds per solve, compilation apart", **labels)
    ax.margins(0.1)
    ax.grid(alpha=0.3)
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=2, frameon=False)


def main(
    target=2e-6,
    intervals=256,
    haar_points=(8, 16, 32, 64, 128),
    haar_steps=64,
    output=ROOT / "docs" / "images",
):
    print_machine()
    ours = refine_to(target, measure_jaxfrac, intervals)
    theirs = refine_to(target, measure_pycaputo, intervals)
    in_time = {"jaxfrac, L2-1sigma": ours, "pycaputo, trapezoidal": theirs}
    print_curves(f"Maximum time error, {intervals} intervals, each on its best grading", in_time)
    speedup = theirs[-1].seconds / ours[-1].seconds
    print(f"At an error of about {target:g}, compiled jaxfrac is {speedup:.0f} times faster.")

    second, fourth = (
        [measure_haar(points, order, haar_steps) for points in haar_points] for order in (2, 4)
    )
    in_space = {"Haar, order=2": second, "Haar, order=4": fourth}
    print_curves(f"Example 6, spatial L2 error at t = 1, {haar_steps} steps", in_space)
    for low, high in zip(second, fourth, strict=True):
        print(f"At {low.points} points, order=4 is {low.error / high.error:.0f} times as accurate.")

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.4), layout="constrained")
    title = "1D subdiffusion, best gradings (labels: steps)"
    draw_curves(left, in_time, title=title, ylabel="maximum time error")
    title = "Example 6 in 2D (labels: points per axis)"
    draw_curves(right, in_space, title=title, ylabel="spatial L2 error at t = 1")
    Path(output).mkdir(parents=True, exist_ok=True)
    figure.savefig(Path(output, "work_precision.png"), dpi=110)
    plt.close(figure)
    return in_time, in_space


if __name__ == "__main__":
    main()
