"""Checks and timings on whatever device JAX finds, as one table to send to the maintainers.

    python benchmarks/devices.py [--quick] [--as-gpu]

`--as-gpu` runs on a CPU the program that a GPU would get. Its times then mean nothing.
"""

import argparse
import contextlib
import functools
import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from timing import print_machine, time_compiled

import jaxfrac as jf

ALPHA = 0.6
SQUARE = [(0, 1), (0, 1)]


@contextlib.contextmanager
def as_on_a_gpu():
    """Take every branch that a GPU takes. Programs traced before or within are forgotten."""

    def default_branch(*arguments, default, **_):
        return default(*arguments)

    jax.clear_caches()
    try:
        with (
            mock.patch.object(lax, "platform_dependent", default_branch),
            mock.patch.object(jax, "default_backend", lambda: "gpu"),
        ):
            yield
    finally:
        jax.clear_caches()


def count_waits(function, *arguments):
    """The tests of a `while` loop and the branches in one call, and its result.

    On a GPU, the host must wait for the device at each. A `scan` knows its length, and has none.
    """
    waits, loop, branch = [], lax.while_loop, lax.cond

    def counted(predicate):
        jax.debug.callback(lambda _: waits.append(1), predicate)
        return predicate

    jax.clear_caches()
    with (
        mock.patch.object(lax, "while_loop", lambda f, *a: loop(lambda s: counted(f(s)), *a)),
        mock.patch.object(lax, "cond", lambda predicate, *a: branch(counted(predicate), *a)),
    ):
        result = jax.block_until_ready(jax.jit(function)(*arguments))
        jax.effects_barrier()
    jax.clear_caches()
    return len(waits), result


def bump(*point):
    return functools.reduce(jnp.multiply, [jnp.sin(jnp.pi * x) ** 2 for x in point])


class Case(NamedTuple):
    space: Callable[[int], Any]
    points: int
    fields: dict[str, Any]
    time: Any = jf.Graded(1.0, 64)

    def solve(self, points, alpha):
        """u at the last time, and the number of steps."""
        fields = {"domain": SQUARE, "diffusion": 0.1, "initial": bump} | self.fields
        problem = jf.Problem(alpha=alpha, **fields)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*rounding in float32 hides")  # That is measured.
            solution = jf.solve(problem, self.time, self.space(points), save_at=[1.0])
        return solution.u[0], solution.steps

    def energy(self, points, alpha):
        return (self.solve(points, alpha)[0] ** 2).mean()


ROD = {"domain": (0, 1)}
UNEVEN = {"diffusion": lambda x, y: 1 + x * y}
CASES = {
    "1D, differences": Case(jf.FiniteDifference, 1024, ROD),
    "1D, Haar, sealed": Case(jf.Haar, 1024, ROD | {"boundary": jf.Neumann()}),
    "1D, volumes, periodic": Case(jf.FiniteVolume, 1024, ROD | {"boundary": jf.Periodic()}),
    "2D, Haar": Case(jf.Haar, 256, {}),
    "2D, Haar, flow": Case(jf.Haar, 256, {"velocity": (1.0, 0.0)}),
    "2D, Haar, varying p": Case(jf.Haar, 256, UNEVEN),
    "2D, Haar, Allen-Cahn": Case(
        jf.Haar, 128, {"diffusion": 0.01, "nonlinear": lambda u, x, y, t: u - u**3}
    ),
    "2D, volumes, Adaptive": Case(
        jf.FiniteVolume, 128, {"velocity": (1.0, 0.0)}, jf.Adaptive(1.0, 1e-4)
    ),
}
# What is compared with a CPU's float64, and how far it may differ.
TOLERANCES = {"float64": 1e-8, "float32": 1e-3, "gradient": 1e-6}


def measure(case, points, branch=contextlib.nullcontext):
    """One row of the table. `branch` is a context in which the device's programs are traced."""
    solve, energy = (functools.partial(method, points) for method in (case.solve, case.energy))
    with jax.enable_x64(True), jax.default_device(jax.devices("cpu")[0]):
        (expected, _), (slope, _) = jax.jit(lambda a: jax.jvp(solve, (a,), (1.0,)))(ALPHA)
        expected, slope = np.asarray(expected), 2 * np.mean(np.multiply(expected, slope))
    with branch():
        with jax.enable_x64(False):
            single = time_compiled(solve, ALPHA)
        with jax.enable_x64(True):
            double, gradient = time_compiled(solve, ALPHA), time_compiled(jax.grad(energy), ALPHA)
            waits, (_, steps) = count_waits(solve, ALPHA)

    def error(computed, exact):
        return np.abs(np.asarray(computed) - exact).max() / np.abs(exact).max()

    return {
        "float64": (double.seconds, error(double.result[0], expected)),
        "float32": (single.seconds, error(single.result[0], expected)),
        "gradient": (gradient.seconds, error(gradient.result, slope)),
    }, (double.compile_seconds, waits / int(steps))


def main(names=tuple(CASES), quick=False, as_gpu=False):
    """Print the table, and return the names of the cases that fail."""
    print_machine()
    print("Each pair is a time, and a relative difference from this machine's CPU in float64.\n")
    print(f"| Case | Points | {' | '.join(TOLERANCES)} | Compilation | Waits a step | Check |")
    print("|---" * (5 + len(TOLERANCES)) + "|")
    failed = []
    for name in names:
        points = 16 if quick else CASES[name].points
        branch = as_on_a_gpu if as_gpu else contextlib.nullcontext
        pairs, (compilation, waits) = measure(CASES[name], points, branch)
        passes = all(error <= TOLERANCES[kind] for kind, (_, error) in pairs.items())
        failed += [name] * (not passes)
        cells = " | ".join(f"{1e3 * time:.1f} ms, {error:.0e}" for time, error in pairs.values())
        print(
            f"| {name} | {points} | {cells} | {compilation:.1f} s | {waits:.1f} |"
            f" {'ok' if passes else 'FAILED'} |",
            flush=True,
        )
    return failed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--quick", action="store_true", help="16 points along each axis")
    parser.add_argument("--as-gpu", action="store_true")
    sys.exit(bool(main(**vars(parser.parse_args()))))
