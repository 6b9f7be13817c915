"""How time and memory grow with the steps, the grid and the number of parameters.

    python benchmarks/scaling.py [steps] [floors] [grids] [gradients]

Peak memory is that of a whole fresh process on the host, with JAX and its compiler (Linux only).
"""

import multiprocessing
import re
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from timing import print_machine, time_compiled, time_in_turn

import jaxfrac as jf
from jaxfrac._space.linear import solve as solvers

jax.config.update("jax_enable_x64", True)

ALPHA = 0.5
STATUS = Path("/proc/self/status")


def rod(points, steps, alpha, **fields):
    problem = jf.Problem((0, 1), alpha, initial=lambda x: jnp.sin(jnp.pi * x), **fields)
    return jf.solve(problem, jf.Graded(1.0, steps), jf.FiniteDifference(points), save_at=1.0).u


def aging_rod(points, steps, alpha):
    return rod(points, steps, alpha, memory=jf.Memory(lambda x, lag: jnp.exp(x * lag)))


def plate(points, steps, alpha, **fields):
    def initial(x, y):
        return x * (1 - x) * y * (1 - y) * jnp.exp(x * y)

    problem = jf.Problem([(0, 1), (0, 1)], alpha, initial=initial, **fields)
    return jf.solve(problem, jf.Graded(1.0, steps), jf.Haar(points), save_at=1.0).u


def uneven_plate(points, steps, alpha):
    return plate(points, steps, alpha, diffusion=lambda x, y: 1 + x * y, velocity=(1.0, 0.5))


def tabulated_plate(points, steps, alpha, diffusion):
    return plate(points, steps, alpha, diffusion=diffusion)


def as_call(model, points, steps, gradient=False):
    """A function and its arguments: alpha, and for `tabulated_plate` a whole diffusion field."""
    arguments = [ALPHA]
    if model is tabulated_plate:
        axis = (np.arange(points) + 0.5) / points
        arguments.append(1 + np.outer(axis, axis))

    def loss(*parameters):
        return jnp.sum(model(points, steps, *parameters) ** 2)

    return jax.value_and_grad(loss, range(len(arguments))) if gradient else loss, *arguments


def _peak_gib(*case):
    time_compiled(*as_call(*case), repeats=1)
    return int(re.search(r"VmHWM:\s*(\d+) kB", STATUS.read_text())[1]) / 2**20


def peak_gib(*case):
    if not STATUS.exists():
        return np.nan
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        return fresh.submit(_peak_gib, *case).result()


def measure(*cases, repeats=5):
    """Print and return the seconds that each case of `as_call` takes."""
    timings = time_in_turn(*(as_call(*case) for case in cases), repeats=repeats)
    for case, timing in zip(cases, timings, strict=True):
        model, points, count, *gradient = case
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(timing.result)):
            raise RuntimeError(f"{model.__name__} failed")
        print(
            f"{model.__name__ + ', gradient' * len(gradient):26}{points:5} points{count:7} steps"
            f"{timing.seconds:9.4f} s, compile {timing.compile_seconds:4.1f} s,"
            f" peak {peak_gib(*case):.2f} GiB",
            flush=True,
        )
    return [timing.seconds for timing in timings]


def steps():
    seconds = measure(*((rod, 1000, count) for count in (1000, 10_000, 100_000)))
    print(f"100,000 steps cost {seconds[2] / seconds[1]:.1f} times 10,000.")


def tridiagonal_floor(points, count):
    def chain(off, diagonal, rhs):
        def step(_, rhs):
            return lax.linalg.tridiagonal_solve(off, diagonal, off, rhs) + 1

        return lax.fori_loop(0, count, step, rhs)

    ones = np.ones(points - 1)
    return chain, -ones, 3 * ones, ones[:, None]


def product_floor(points, count):
    def chain(basis, field):
        def step(_, field):
            return basis @ (basis.T @ field @ basis) @ basis.T

        return lax.fori_loop(0, count, step, field)

    basis = np.linalg.qr(np.random.default_rng(0).random((points, points)))[0]
    return chain, basis, basis + 1


def floors(cases=((rod, 1000, 10_000), (plate, 32, 1024), (plate, 128, 1024), (plate, 512, 128))):
    """A step against one tridiagonal solve in 1D, and against four products in 2D."""
    for model, points, count in cases:
        chain = (tridiagonal_floor if model is rod else product_floor)(points, count)
        seconds, floor = (t.seconds for t in time_in_turn(as_call(model, points, count), chain))
        print(
            f"{model.__name__:6}{points:5} points{count:7} steps: {1e6 * seconds / count:8.1f} us a"
            f" step, floor {1e6 * floor / count:8.1f} us, ratio {seconds / floor:.1f}",
            flush=True,
        )


def count_iterations(points, count):
    """Of the Krylov method, in each step."""
    counts, iterate = [], solvers.iterate

    def counting(*arguments):
        result = iterate(*arguments)
        jax.debug.callback(lambda done: counts.append(int(done)), result.iterations)
        return result

    jax.clear_caches()  # A solver that is already compiled would count nothing.
    with mock.patch.object(solvers, "iterate", counting):
        uneven_plate(points, count, ALPHA)
        jax.effects_barrier()
    return counts


def grids():
    measure((plate, 256, 64), (plate, 1024, 64), (uneven_plate, 512, 64), repeats=2)
    for points in (32, 128, 512):
        counts = count_iterations(points, 64)
        print(f"{points} points: {np.mean(counts):.1f} iterations a step, at most {max(counts)}")


def gradients():
    cases = (
        (rod, 1000, 4096),
        (tabulated_plate, 64, 256),
        (plate, 128, 1024),
        (aging_rod, 1000, 4096),
    )
    for case in cases:
        value, both = measure(case, (*case, True))
        print(f"A value and gradient cost {both / value:.1f} solves.")


if __name__ == "__main__":
    print_machine()
    parts = {part.__name__: part for part in (steps, floors, grids, gradients)}
    for name in sys.argv[1:] or parts:
        parts[name]()
