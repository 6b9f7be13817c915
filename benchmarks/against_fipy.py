"""Against FiPy, at alpha = 1, on the same cells and at an equal error of 1e-3.

    python benchmarks/against_fipy.py

The error is the largest at the last time, for data of size 1. Its reference is a Laplace inversion:
of the exact transform for the slab, and of a finer grid's in SciPy for the plate. Each method takes
about the fewest steps that reach it. FiPy runs with its default, backward Euler, and with
Crank-Nicolson. Needs the `benchmark` extra.
"""

import functools
import math
from typing import Any, NamedTuple

import fipy
import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve
from timing import print_machine, time_baseline, time_compiled

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)

TOLERANCE = 1e-3


class Case(NamedTuple):
    problem: Any  # A function of alpha.
    t_end: float
    shape: tuple[int, ...]
    in_fipy: Any  # Returns the variable and the diffusion.
    expected: np.ndarray


def invert(transform, t, nodes=12):
    """The trapezoidal rule on Talbot's contour."""
    angle = (np.arange(nodes // 2) + 0.5) * 2 * np.pi / nodes
    cotangent = 1 / np.tan(0.6407 * angle)
    s = nodes / t * (0.5017 * angle * cotangent - 0.6122 + 0.2645j * angle)
    slope = nodes / t * (0.5017 * (cotangent - 0.6407 * angle * (1 + cotangent**2)) + 0.2645j)
    terms = (np.exp(at * t) * ds * transform(at) for at, ds in zip(s, slope, strict=True))
    return 2 / nodes * sum(terms).imag


def centres(cells):
    return (np.arange(cells) + 0.5) / cells


def slab(cells=100, t_end=1.0):
    """p falls from 1 to 0.1 half-way along, and the right wall is raised to 1."""

    def problem(alpha):
        walls = {"left": jf.Dirichlet(0.0), "right": jf.Dirichlet(1.0)}
        layers = jf.Piecewise([0.5], [1.0, 0.1])
        return jf.Problem((0, 1), alpha, diffusion=layers, conservative=True, boundary=walls)

    def in_fipy():
        mesh = fipy.Grid1D(nx=cells, dx=1 / cells)
        u = fipy.CellVariable(mesh=mesh, value=0.0)
        u.constrain(0.0, mesh.facesLeft)
        u.constrain(1.0, mesh.facesRight)
        layers = fipy.CellVariable(mesh=mesh, value=np.where(centres(cells) < 0.5, 1.0, 0.1))
        return u, layers.harmonicFaceValue

    def shoot(s, x):
        near, beyond = np.sqrt(s) * np.minimum(x, 0.5), np.sqrt(10 * s) * np.maximum(x - 0.5, 0)
        return np.sinh(near) * np.cosh(beyond) + np.sqrt(10) * np.cosh(near) * np.sinh(beyond)

    expected = invert(lambda s: shoot(s, centres(cells)) / shoot(s, 1.0) / s, t_end)
    return Case(problem, t_end, (cells,), in_fipy, expected)


def plate(cells=128, t_end=0.04):
    """A bump decays to about a third, with p = 1 + xy."""

    def diffusion(x, y):
        return 1 + x * y

    def bump(x, y, xp=np):
        return xp.sin(np.pi * x) * xp.sin(np.pi * y)

    def problem(alpha):
        initial = functools.partial(bump, xp=jnp)
        return jf.Problem(
            [(0, 1), (0, 1)], alpha, diffusion=diffusion, conservative=True, initial=initial
        )

    def in_fipy():
        mesh = fipy.Grid2D(nx=cells, ny=cells, dx=1 / cells, dy=1 / cells)
        u = fipy.CellVariable(mesh=mesh, value=bump(*mesh.cellCenters.value))
        u.constrain(0.0, mesh.exteriorFaces)
        return u, fipy.FaceVariable(mesh=mesh, value=diffusion(*mesh.faceCenters.value))

    # Differences on the nodes of a grid twice as fine, which include the cells' centres.
    count = 2 * cells - 1
    nodes, between = np.arange(1, count + 1) / (count + 1), centres(count + 1)
    step = (sparse.eye(count + 1, count) - sparse.eye(count + 1, count, -1)) * (count + 1)
    slopes = sparse.vstack(
        [sparse.kron(step, sparse.eye(count)), sparse.kron(sparse.eye(count), step)]
    )
    p = np.r_[
        diffusion(*np.ix_(between, nodes)).ravel(), diffusion(*np.ix_(nodes, between)).ravel()
    ]
    matrix, start = slopes.T @ sparse.diags(p) @ slopes, bump(*np.ix_(nodes, nodes)).ravel()
    fine = invert(lambda s: spsolve((matrix + s * sparse.eye(count**2)).tocsc(), start + 0j), t_end)
    return Case(problem, t_end, (cells, cells), in_fipy, fine.reshape(count, count)[::2, ::2])


def run_jaxfrac(case, steps):
    def final(alpha):
        time = jf.Graded(case.t_end, steps, breaks=(0,))
        return jf.solve(
            case.problem(alpha), time, jf.FiniteVolume(case.shape), save_at=case.t_end
        ).u[0]

    return time_compiled(final, 1.0)


def run_fipy(case, steps, implicit):
    def final():
        u, p = case.in_fipy()
        damped = fipy.TransientTerm() == fipy.DiffusionTerm(p)
        equation = damped
        if implicit < 1:
            both = fipy.DiffusionTerm(implicit * p) + fipy.ExplicitDiffusionTerm((1 - implicit) * p)
            equation = fipy.TransientTerm() == both
        for step in range(steps):
            # Two steps of backward Euler keep Crank-Nicolson from ringing.
            (damped if step < 2 else equation).solve(u, dt=case.t_end / steps)
        return u.value.reshape(case.shape[::-1]).T

    return time_baseline(final, repeats=1)


def at_tolerance(run, case, order, steps=8):
    """The steps, the error and the timing, within a tenth of the fewest steps that suffice."""
    too_few, best = 2, None
    while steps < 10_000:
        timing = run(case, steps)
        error = float(np.abs(timing.result - case.expected).max())
        if error <= TOLERANCE:
            best = steps, error, timing
        else:
            too_few = steps
        if best and (best[0] - too_few <= max(1, best[0] / 10) or best[1] > 0.9 * TOLERANCE):
            return best
        predicted = math.ceil(steps * (error / (0.95 * TOLERANCE)) ** (1 / order))
        steps = min(max(predicted, too_few + 1), best[0] - 1 if best else math.inf)
    raise RuntimeError(f"the error is still {error:.1e}")


def main():
    for build in (slab, plate):
        case = build()
        steps, error, ours = at_tolerance(run_jaxfrac, case, 2)
        print(
            f"{build.__name__}, cells {case.shape}\n  jaxfrac{steps:20} steps, error {error:.1e},"
            f"{1e3 * ours.seconds:9.2f} ms, after {ours.compile_seconds:.1f} s of compilation",
            flush=True,
        )
        for name, implicit, order in (("backward Euler", 1.0, 1), ("Crank-Nicolson", 0.5, 2)):
            run = functools.partial(run_fipy, implicit=implicit)
            steps, error, theirs = at_tolerance(run, case, order)
            print(
                f"  FiPy, {name}{steps:7} steps, error {error:.1e},{1e3 * theirs.seconds:9.0f} ms, "
                f"{theirs.seconds / ours.seconds:.0f} times as long",
                flush=True,
            )


if __name__ == "__main__":
    print_machine()
    main()
