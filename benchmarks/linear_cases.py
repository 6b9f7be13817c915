"""Linear problems for `Laplace`, each with a reference on the same grid that uses no contour.

    python benchmarks/linear_cases.py

It prints each problem's worst error in time over the tolerance, for rtol from 1e-3 to 1e-9.
"""

import functools
import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from pymittagleffler import mittag_leffler
from scipy.linalg import expm

import jaxfrac as jf

SHARES = np.r_[np.geomspace(1e-3, 0.03, 5), np.linspace(0.043, 1, 14)]
LINE, SQUARE = (0, 1), [(0, 1)] * 2
INLET = {"left": jf.Dirichlet(1.0), "right": jf.Neumann()}


class Case(NamedTuple):
    problem: object
    space: object
    t_end: float = 1.0
    exact: Callable | None = None  # Of the times. None is Adaptive at its tightest tolerance.


def sine(*point):
    return jnp.prod(jnp.sin(jnp.pi * jnp.stack(point)))


def mode(alpha, rank, cells, reaction=0.0, rate=None):
    """One sine decays, grows or oscillates as a Mittag-Leffler function."""
    centres = np.sin(np.pi * (np.arange(cells) + 0.5) / cells)
    shape = functools.reduce(np.multiply.outer, [centres] * rank)
    eigenvalue = 0.1 * rank * (2 * cells * np.sin(np.pi / cells / 2)) ** 2 + reaction

    def exact(t):
        z = -eigenvalue * t**alpha
        level = mittag_leffler(z, alpha, 1.0) + (rate or 0) * t * mittag_leffler(z, alpha, 2.0)
        return [np.multiply.outer(level.real, shape)]

    problem = jf.Problem(
        [LINE] * rank, alpha, diffusion=0.1, reaction=reaction, initial=shape,
        initial_rate=None if rate is None else rate * shape,
    )  # fmt: skip
    return Case(problem, jf.FiniteVolume(cells), exact=exact)


def rising(alpha):
    """A sealed body under a steady source."""
    problem = jf.Problem(LINE, alpha, source=3.0, boundary=jf.Flux())

    def exact(t):
        return [np.outer(3 * t**alpha / math.gamma(1 + alpha), np.ones(4))]

    return Case(problem, jf.FiniteVolume(4), exact=exact)


def rotation(frequency):
    """Two like members that turn into each other."""
    matrix = np.array([[-0.1, frequency], [-frequency, -0.3]])
    x = np.linspace(0, 1, 9)

    def exact(t):
        loss = 0.1 * (16 * np.sin(np.pi / 16)) ** 2 * np.eye(2)
        levels = np.array([expm((matrix - loss) * each)[:, 0] for each in t])
        return [np.outer(level, np.sin(np.pi * x)) for level in levels.T]

    def coupling(u, x, t):
        return dict(zip("ab", matrix @ jnp.stack([u["a"], u["b"]]), strict=True))

    members = {
        name: jf.Problem(LINE, 1.0, diffusion=0.1, initial=start)
        for name, start in (("a", sine), ("b", 0.0))
    }
    return Case(jf.System(members, coupling), jf.FiniteDifference(8), exact=exact)


def exchange(members, rate=5.0):
    def coupling(u, *at):
        first, *others = sorted(members)
        flows = {name: rate * 3**k * (u[first] - u[name]) for k, name in enumerate(others)}
        return flows | {first: -sum(flows.values())}

    return jf.System(members, coupling)


def logged(rows, seed=0):
    random = np.random.default_rng(seed)
    times = np.r_[-0.1, np.sort(random.uniform(0, 1, rows - 2)), 1.2]
    return jf.Gridded(random.normal(size=rows), t=times)


def well():
    wall = {"left": jf.Flux(3093 / (2 * np.pi * 0.11), storage=0.05), "right": jf.Dirichlet()}
    shared = {"domain": (0.11, 1e4), "alpha": 1.0, "geometry": "cylindrical"}
    fractures = jf.Problem(**shared, capacity=1.3e-3, diffusion=364.0, boundary=wall)
    members = {"a": fractures, "b": jf.Problem(**shared, capacity=0.057, diffusion=0)}
    return Case(exchange(members, 0.063), jf.FiniteVolume(edges=np.geomspace(0.11, 1e4, 41)), 3.0)


def zone(alpha, **fields):
    return jf.Problem(LINE, alpha, diffusion=0, **fields)


CASES = {
    "a mode, alpha 0.1": lambda: mode(0.1, 1, 16),
    "a mode, alpha 1": lambda: mode(1.0, 1, 16),
    "a mode in 2D": lambda: mode(0.5, 2, 8),
    "a mode in 3D": lambda: mode(0.8, 3, 4),
    "growth by exp(19)": lambda: mode(1.0, 1, 16, reaction=-20.0),
    "fractional growth": lambda: mode(0.5, 1, 16, reaction=-4.0),
    "a wave, alpha 1.5": lambda: mode(1.5, 1, 16, reaction=20.0, rate=2.0),
    "a rise from zero": lambda: rising(1.0),
    "a rotation": lambda: rotation(3.0),
    "a column at Peclet 100": lambda: Case(
        jf.Problem(LINE, 1.0, diffusion=0.01, velocity=1.0, boundary=INLET),
        jf.FiniteVolume(200), 2.0,
    ),
    "a ring with a flow": lambda: Case(
        jf.Problem(LINE, 1.0, diffusion=0.02, velocity=1.0, initial=sine, boundary=jf.Periodic()),
        jf.FiniteDifference(64),
    ),
    "a short pulse through layers, in SI units": lambda: Case(
        jf.Problem(
            (0, 1e-3), (0.9, 0.4), capacity=(1.0, 1e-2), conservative=True,
            diffusion=jf.Piecewise([4e-4], [1e-9, 1e-10]),
            boundary={"left": jf.Dirichlet(jf.Piecewise([18.0], [1.0, 0.0], "t")),
                      "right": jf.Robin(1.0, 1e-4)},
        ),
        jf.FiniteVolume(40), 1.5e4,
    ),
    "an order that varies, in a sphere": lambda: Case(
        jf.Problem(LINE, lambda r: 0.4 + r / 2, geometry="spherical", boundary=jf.Dirichlet(1.0)),
        jf.Haar(16),
    ),
    "kernels on u and on the Laplacian": lambda: Case(
        jf.Problem(
            LINE, 0.8, diffusion=0.1, boundary=INLET,
            memory=(jf.Memory(weight=8.0), jf.Memory(1.0, -0.3, 0.5, "laplacian")),
        ),
        jf.Haar(16),
    ),
    "a logged wall": lambda: Case(
        jf.Problem(LINE, 0.7, diffusion=0.1, initial=1.0, boundary=jf.Dirichlet(logged(12))),
        jf.FiniteDifference(16),
    ),
    "a source logged in space and time": lambda: Case(
        jf.Problem(LINE, 0.6, source=jf.Gridded([[1, 0, 2], [0, -3, 1], [2, 2, 0]],
                                                t=[0, 0.3, 1], x=[0, 0.4, 1])),
        jf.FiniteVolume(16),
    ),
    "points on their own schedules": lambda: Case(
        jf.Problem(
            SQUARE, 0.9, diffusion=0.1, initial=jf.Point((0.5, 0.2), 0.1),
            source=[jf.Point((x, 0.6), jf.Piecewise([x / 2, x], [0, 1, -x], "t"))
                    for x in (0.3, 0.7)],
        ),
        jf.FiniteVolume(8),
    ),
    "a rough medium in 2D": lambda: Case(
        jf.Problem(
            SQUARE, 0.7, initial=1.0, conservative=True,
            diffusion=0.1 * np.exp(2 * np.random.default_rng(0).normal(size=(16, 16))),
        ),
        jf.FiniteVolume(16),
    ),
    "a swirl in 2D": lambda: Case(
        jf.Problem(SQUARE, 1.0, diffusion=0.05, initial=lambda x, y: x * sine(x, y),
                   velocity=(lambda x, y: 1 - 2 * y, lambda x, y: 2 * x - 1)),
        jf.Haar(16),
    ),
    "a well with storage in fractured rock": well,
    "a column with three immobile zones": lambda: Case(
        exchange({"a": jf.Problem(LINE, 1.0, diffusion=0.05, velocity=1.0, boundary=INLET),
                  "b": zone(1.0), "c": zone(0.5, initial=0.2), "d": zone(0.8, capacity=2.0)}),
        jf.FiniteDifference(32),
    ),
    "two mobile members with walls of their own": lambda: Case(
        exchange({"a": jf.Problem(LINE, 0.9, diffusion=0.5, boundary=INLET),
                  "b": jf.Problem(LINE, 0.6, diffusion=lambda x: 0.01 + x / 20)}, 50.0),
        jf.FiniteDifference(24),
    ),
}  # fmt: skip


def fields(case, time):
    solution = jf.solve(case.problem, time, case.space, save_at=case.t_end * SHARES)
    is_system = isinstance(case.problem, jf.System)
    return (
        [np.asarray(solution[name].u) for name in solution]
        if is_system
        else [np.asarray(solution.u)]
    )


def reference(case):
    if case.exact:
        return case.exact(case.t_end * SHARES)
    return fields(case, jf.Adaptive(case.t_end, 1e-11))


def error_ratio(case, expected, rtol):
    """Over `rtol * max|u|` at each time, which counts down to a hundredth of its peak."""
    ratios = []
    for found, exact in zip(fields(case, jf.Laplace(case.t_end, rtol)), expected, strict=True):
        sizes, errors = (abs(v).reshape(len(v), -1).max(1) for v in (exact, found - exact))
        ratios.append((errors / np.maximum(sizes, 1e-2 * sizes.max())).max())
    return max(ratios) / rtol


def main():
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")  # The grids are coarse, since only the error in time counts.
    print(f"{'':45}{'1e-3':>9}{'1e-6':>9}{'1e-9':>9}{'float32':>9}")
    for name, make in CASES.items():
        expected = reference(make())
        ratios = [error_ratio(make(), expected, rtol) for rtol in (1e-3, 1e-6, 1e-9)]
        with jax.enable_x64(False):
            ratios.append(error_ratio(make(), expected, 1e-4))
        print(f"{name:45}" + "".join(f"{ratio:9.1e}" for ratio in ratios), flush=True)


if __name__ == "__main__":
    main()
