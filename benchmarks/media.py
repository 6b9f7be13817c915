"""Finite volumes: media of high contrast, the cost of a step, and how costs grow with the job.

python benchmarks/media.py [iterations] [steps] [points] [reading] [strip]
"""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from timing import print_machine, time_call, time_in_turn

import jaxfrac as jf
from jaxfrac._core.status import Inspector
from jaxfrac._model.equation import state_model
from jaxfrac._space.linear.solve import LinearSolver
from jaxfrac._stepping.assembly import Assembly

jax.config.update("jax_enable_x64", True)

SQUARE = [(0.0, 1.0), (0.0, 1.0)]
CONTRAST = 1e4


def checkerboard(cells, squares=8):
    index = (np.arange(cells) + 0.5) * squares // cells
    return CONTRAST ** (np.add.outer(index, index) % 2 - 0.5)


def log_normal(cells, length=0.03):
    """One synthetic field on every grid: a sum of 200 random waves, with a Gaussian spectrum."""
    random, centres = np.random.default_rng(0), (np.arange(cells) + 0.5) / cells
    along_x, along_y = np.exp(1j * random.normal(0, 1 / length, (2, 200, 1)) * centres)
    field = (along_x.T * np.exp(2j * np.pi * random.random(200)) @ along_y).real
    return CONTRAST ** ((field - field.min()) / np.ptp(field) - 0.5)


def one_solve(diffusion, shift):
    """The iterations from a guess of zero to a residual of 1e-12, or -1 for a failure."""
    walls = {"left": jf.Dirichlet(), "right": jf.Flux(), "bottom": jf.Flux(), "top": jf.Flux()}
    problem = jf.Problem(SQUARE, 1.0, diffusion=diffusion, conservative=True, boundary=walls)
    space = jf.FiniteVolume(diffusion.shape)
    assembly = Assembly.build(state_model(problem).members[0], space, jnp.ones(()), Inspector())
    rhs = 1 + jnp.asarray(np.random.default_rng(0).random(diffusion.shape))
    result = LinearSolver(False).solve(assembly.operator.shifted(shift), rhs, 0 * rhs)
    return jnp.where(result.converged, result.iterations, -1)


def iterations():
    """A shift of 1 is a step as long as the time to diffuse across the square."""
    solve = jax.jit(one_solve)
    for cells in (64, 128, 256):
        for medium in (checkerboard, log_normal):
            counts = [int(solve(medium(cells), shift)) for shift in (1.0, 1e3)]
            seconds = time_call(solve, medium(cells), 1.0).seconds
            print(
                f"{medium.__name__:13}{cells:4} cells a side: {counts[0]} iterations for a long "
                f"step ({1e3 * seconds:.0f} ms), {counts[1]} for a short one",
                flush=True,
            )


def steps(count=128):
    """The same equation on finite volumes and on the collocated space of the same size."""
    rod, plate = (
        (jf.FiniteVolume(1000), jf.FiniteDifference(1000)),
        (jf.FiniteVolume(128), jf.Haar(128)),
    )
    cases = {
        "1D": (rod, 16 * count, {"diffusion": lambda x: 1 + x, "velocity": 1.0}),
        "2D, constant p": (plate, count, {}),
        "2D, p(x)": (plate, count, {"diffusion": lambda x, y: 1 + x, "conservative": True}),
        "2D, p(x, y)": (plate, count, {"diffusion": lambda x, y: 1 + x * y}),
        "2D, p(x, y), conservative": (
            plate, count, {"diffusion": lambda x, y: 1 + x * y, "conservative": True}
        ),
    }  # fmt: skip
    for name, (spaces, total, fields) in cases.items():
        rank = int(name[0])

        def run(space, total=total, fields=fields, rank=rank):
            def final(alpha):
                problem = jf.Problem(SQUARE[:rank], alpha, source=1.0, **fields)
                return jf.solve(problem, jf.Graded(1.0, total), space, save_at=1.0).u

            return final, 0.5

        volumes, other = time_in_turn(*map(run, spaces))
        print(
            f"{name:26}{1e6 * volumes.seconds / total:7.1f} us a step, "
            f"{volumes.seconds / other.seconds:.2f} times that of {spaces[1]}; "
            f"compiled in {volumes.compile_seconds:.1f} s and {other.compile_seconds:.1f} s",
            flush=True,
        )


def first_call(function):
    """The seconds that a user waits, with nothing compiled."""
    jax.clear_caches()
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def points():
    """The whole wait for a solve with many wells. Ten times as many should cost under twice."""
    amounts = {
        "numbers": lambda rate: rate,
        "functions of t": lambda rate: lambda t: rate * jnp.exp(-rate * t),
        "schedules": lambda rate: jf.Piecewise([0.5], [rate, 0.0], along="t"),
    }

    def solved(amount, count):
        table = np.random.default_rng(0).uniform(0.1, 0.9, (count, 3))
        wells = [jf.Point((x, y), amount(rate)) for x, y, rate in table]
        problem = jf.Problem(SQUARE, 0.7, source=wells)
        return jf.solve(problem, jf.Adaptive(1.0), jf.FiniteVolume(32), save_at=1.0).u

    solved(amounts["numbers"], 1)  # JAX's own start-up.
    for name, amount in amounts.items():
        waits = {n: first_call(lambda n=n, a=amount: solved(a, n)) for n in (10, 100, 1000)}
        print(
            f"{name:15}" + ", ".join(f"{n} points {s:.1f} s" for n, s in waits.items()), flush=True
        )


def reading():
    """u and its flux at every cell of a 500 x 200 grid, in layers along its first axis."""
    for layers in (2, 20, 200):
        values = 100 ** np.random.default_rng(0).random(layers)
        diffusion = jf.Piecewise(np.linspace(0, 1, layers + 1)[1:-1], values)
        problem = jf.Problem(SQUARE, 1.0, diffusion=diffusion, source=1.0, conservative=True)
        solution = jf.solve(problem, jf.Graded(1.0, 4), jf.FiniteVolume((500, 200)), save_at=1.0)
        point = solution.x[:, None], solution.y[None], 1.0
        for name, read in ("u", jf.Solution.__call__), ("flux", jf.Solution.flux):
            program = jax.jit(read).lower(solution, *point).compile()
            memory, seconds = (
                program.memory_analysis(),
                time_call(program, solution, *point).seconds,
            )
            print(
                f"{layers:3} layers, {name:5}{1e3 * seconds:4.0f} ms, with a workspace of "
                f"{memory.temp_size_in_bytes / memory.output_size_in_bytes:.1f} times the output",
                flush=True,
            )


def strip():
    """A long, narrow grid. Ten times the cells should cost about ten times the run."""

    def run(cells):
        def final(alpha):
            problem = jf.Problem([(0, 50), (0, 1)], alpha, source=1.0)
            return jf.solve(problem, jf.Adaptive(1.0), jf.FiniteVolume((cells, 8)), save_at=1.0).u

        return final, 0.7

    short, long = time_in_turn(run(400), run(4000))
    print(
        f"(400, 8) cells take {1e3 * short.seconds:.0f} ms, and (4000, 8) "
        f"{long.seconds / short.seconds:.1f} times as long"
    )


if __name__ == "__main__":
    print_machine()
    parts = {part.__name__: part for part in (iterations, steps, points, reading, strip)}
    for name in sys.argv[1:] or parts:
        parts[name]()
