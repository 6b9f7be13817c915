"""jaxfrac against the NumPy/SciPy baseline, on the same schemes and meshes, keeping every step.

python benchmarks/speed.py
"""

from functools import partial

import baseline
import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import gamma
from timing import print_machine, time_baseline, time_compiled

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)

ALPHA = 0.5


def subdiffusion(xp, alpha):
    return {"initial": lambda x: xp.sin(xp.pi * x)}


def example_3(xp, alpha):
    return {
        "reaction": lambda x: x,
        "kernel": lambda x, lag: xp.exp(x * lag),
        "source": lambda x, t: x * t**alpha,
    }


def example_4(xp, alpha):
    def bubble(x, y):
        return x * (x - 1) * y * (y - 1)

    def source(x, y, t):
        caputo = (gamma if xp is np else jax.scipy.special.gamma)(1 + alpha)
        memory = x * y * (t**2 / 2 + t ** (alpha + 2) / ((alpha + 1) * (alpha + 2)))
        transport = (2 * x - 1) * (y**2 - y) - 2 * (x**2 - x + y**2 - y)
        return (caputo + memory) * bubble(x, y) + (1 + t**alpha) * transport

    return {
        "velocity": (1.0, 0.0),
        "kernel": lambda x, y, lag: x * y * lag,
        "source": source,
        "initial": bubble,
    }


def example_4_variable(xp, alpha):
    return example_4(xp, alpha) | {"diffusion": lambda x, y: 1 + x * y}


CASES = {
    "Example 4": (example_4, 2),
    "Example 4, p = 1 + xy": (example_4_variable, 2),
    "1D subdiffusion": (subdiffusion, 1),
    "Example 3": (example_3, 1),
}


def run_jaxfrac(case, dimensions, points, steps, alpha):
    fields = case(jnp, alpha)
    memory = jf.Memory(fields.pop("kernel")) if "kernel" in fields else None
    problem = jf.Problem([(0, 1)] * dimensions, alpha, memory=memory, **fields)
    space = jf.Haar(points) if dimensions == 2 else jf.FiniteDifference(points)
    return jf.solve(problem, jf.Graded(1.0, steps), space).u


def run_baseline(case, dimensions, points, steps, alpha):
    solve = baseline.solve_2d if dimensions == 2 else baseline.solve_1d
    return solve(alpha, steps, points, **case(np, alpha)).u


def main(size_1d=(1000, 4096), size_2d=(32, 40), names=tuple(CASES)):
    """Sizes are (points, steps). Returns each case's relative difference from the baseline."""
    print_machine()
    print(
        f"{'':22}{'size':>12}{'baseline':>11}{'jaxfrac':>12}{'ratio':>7}{'compile':>9}  differ by"
    )
    differences = {}
    for name in names:
        case, dimensions = CASES[name]
        setting = case, dimensions, *(size_2d if dimensions == 2 else size_1d)
        # Each side's calls span seconds, so that a busy moment cannot decide the ratio.
        repeats = 1000 if dimensions == 2 else 20
        ours = time_compiled(partial(run_jaxfrac, *setting), ALPHA, repeats=repeats)
        theirs = time_baseline(run_baseline, *setting, ALPHA)
        differences[name] = np.abs(ours.result - theirs.result).max() / np.abs(theirs.result).max()
        print(
            f"{name:22}{setting[2:]!s:>12}{theirs.seconds:9.2f} s{1e3 * ours.seconds:9.2f} ms"
            f"{theirs.seconds / ours.seconds:7.0f}{ours.compile_seconds:7.1f} s"
            f"{differences[name]:11.0e}",
            flush=True,
        )
    return differences


if __name__ == "__main__":
    main()
