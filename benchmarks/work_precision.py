"""Work against precision: the steppers against their rivals, and Haar's two orders in space.

    python benchmarks/work_precision.py

Needs the `benchmark` extra. `rivals.py` has the problem in time, and the methods.
"""

import sys
from pathlib import Path
from typing import NamedTuple

import baseline
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import rivals
from timing import print_machine, time_compiled

import jaxfrac as jf

ROOT = Path(__file__).resolve().parents[1]
sys.path.append(str(ROOT / "examples"))

from paper_problems import example_6, example_6_forcing, example_6_mode  # noqa: E402

jax.config.update("jax_enable_x64", True)

ALPHA, THETA = 0.5, 0.5


class SpacePoint(NamedTuple):
    points: int
    error: float
    seconds: float
    compile_seconds: float


def space_exact_amplitude(steps):
    """Example 6's amplitude at t = 1 with this time stepping and the exact Laplacian."""
    scale = np.pi**2  # Gives a single unknown the mode's eigenvalue.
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
        print(f"{name}\n" + "".join(f"{field:>16}" for field in curve[0]._fields[:4]))
        for point in curve:
            print("".join(f"{value:16.4g}" for value in point[:4]), flush=True)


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
    target=1e-6,
    haar_points=(8, 16, 32, 64, 128),
    haar_steps=64,
    output=ROOT / "docs" / "images",
):
    print_machine()
    in_time, in_2d = rivals.race_1d(target), rivals.race_2d(target)
    for title, curves in (("1D, 256 intervals", in_time), ("2D, Haar(128)", in_2d)):
        print_curves(f"Maximum error from time stepping; {title}", curves)
        ours, *others = curves.items()
        for name, curve in others:
            ratio = curve[-1].seconds / ours[1][-1].seconds
            print(f"{name} takes {ratio:.3g} times as long, for an error of {curve[-1].error:.1e}.")

    second, fourth = (
        [measure_haar(points, order, haar_steps) for points in haar_points] for order in (2, 4)
    )
    in_space = {"Haar, order=2": second, "Haar, order=4": fourth}
    print_curves(f"Example 6, spatial L2 error at t = 1, {haar_steps} steps", in_space)
    for low, high in zip(second, fourth, strict=True):
        print(f"At {low.points} points, order=4 is {low.error / high.error:.0f} times as accurate.")

    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(14, 4.6), layout="constrained")
    label = "maximum error from time stepping"
    draw_curves(left, in_time, title="1D (labels: steps or nodes)", ylabel=label)
    draw_curves(middle, in_2d, title="2D, Haar(128) (labels: steps)", ylabel=label)
    title = "Example 6 in 2D (labels: points per axis)"
    draw_curves(right, in_space, title=title, ylabel="spatial L2 error at t = 1")
    Path(output).mkdir(parents=True, exist_ok=True)
    figure.savefig(Path(output, "work_precision.png"), dpi=110)
    plt.close(figure)
    return in_time, in_space


if __name__ == "__main__":
    main()
