"""Time against the whole error, in space and time together, for compiled solves.

    python benchmarks/whole_error_speed.py {1d,2d} [--plot FILE]

`plan` is set against Adaptive on Haar(order=4) and, at alpha = 1, against scikit-fem's quadratic
elements with a lumped mass, stepped by SciPy's BDF with the exact sparse Jacobian. Both rivals have
even grids. Errors are relative to max|u|, at 41 times over two decades, on each method's own
nodes. Planning, compilation and assembly are not timed.
"""

import argparse
import functools
from typing import NamedTuple

import jax
import numpy as np
import whole_error_cases as cases
from scipy import sparse
from scipy.integrate import solve_ivp
from timing import print_machine, time_call, time_compiled

import jaxfrac as jf

TARGET = 1e-6


class Contest(NamedTuple):
    case: cases.Case
    tolerances: tuple  # Of plan.
    haar: tuple  # (points, rtol)
    fem: tuple = ()  # (elements, rtol)
    equations: object = None

    @property
    def times(self):
        return self.case.t_end * np.geomspace(0.01, 1, 41)


def bistable_equations(count):
    """The nodes, u at t = 0, du/dt, and its Jacobian."""
    import skfem
    from skfem.models import laplace, unit_load

    basis = skfem.Basis(skfem.MeshLine(np.linspace(0, 1, count + 1)), skfem.ElementLineP2())
    matrix = sparse.diags(-1e-4 / unit_load.assemble(basis)) @ laplace.assemble(basis)
    return (
        basis.doflocs,
        cases.bistable_front().exact(basis.doflocs[0], 0.0),
        lambda t, u: matrix @ u + u * (1 - u) * (u - 0.25),
        lambda t, u: matrix + sparse.diags(-3 * u**2 + 2.5 * u - 0.25),
    )


def plate_equations(count):
    import skfem
    from skfem.helpers import dot, grad

    def capacity(x):
        return ((1 + x[0]) * (1 + x[1] / 2)) ** 2

    line = np.linspace(0, 1, count + 1)
    basis = skfem.Basis(skfem.MeshQuad.init_tensor(line, line), skfem.ElementQuad2())
    stiffness = skfem.BilinearForm(lambda u, v, w: 0.05 * capacity(w.x) * dot(grad(u), grad(v)))
    mass = skfem.LinearForm(lambda v, w: capacity(w.x) * v).assemble(basis)
    rows = (sparse.diags(-1 / mass) @ stiffness.assemble(basis)).tocsr()
    (x, y), free = basis.doflocs, basis.complement_dofs(basis.get_dofs())
    forcing = rows[free] @ ((x == 0) * np.sin(np.pi * y) / (1 + y / 2))
    matrix = rows[free][:, free].tocsc()
    return basis.doflocs[:, free], 0 * forcing, lambda t, u: matrix @ u + forcing, matrix


def contests(group):
    if group == "1d":
        return {
            "slab": Contest(
                cases.slab(), (3e-1, 3e-2, 1e-3), ((128, 1e-5), (256, 1e-6), (512, 1e-6))
            ),
            "nonlinear front": Contest(
                cases.bistable_front(),
                (1e-2, 1e-3, 1e-4),
                ((256, 1e-4), (512, 1e-5), (1024, 1e-6)),
                ((100, 1e-6), (200, 1e-7), (400, 1e-8), (800, 1e-9)),
                bistable_equations,
            ),
        }
    return {
        "square": Contest(
            cases.box(), (1e-2, 1e-3, 1e-4, 1e-5), ((64, 1e-5), (128, 1e-6), (256, 1e-6))
        ),
        "varying p": Contest(
            cases.graded_plate(1.0),
            (1e-3, 1e-4, 1e-5),
            ((64, 1e-5), (128, 1e-6)),
            ((16, 1e-4), (32, 1e-5), (64, 1e-6)),
            plate_equations,
        ),
    }


def by_jaxfrac(contest, time, space):
    """(error, seconds)"""

    def run(problem):
        solution = jf.solve(problem, time, space, save_at=contest.times)
        return solution.u, solution.x, solution.y

    timing = time_compiled(
        run, contest.case.problem, repeats=30 if len(contest.case.places) == 1 else 3
    )
    u, *places = map(np.asarray, jax.tree.leaves(timing.result))
    exact = np.array([contest.case.exact(*places, t) for t in contest.times])
    return _relative(u, exact), timing.seconds


def by_scikit_fem(contest, count, rtol):
    nodes, start, rate, jacobian = contest.equations(count)
    options = {"method": "BDF", "jac": jacobian, "rtol": rtol, "atol": rtol / 10}
    run = functools.partial(solve_ivp, rate, (0, contest.case.t_end), start, t_eval=contest.times)
    timing = time_call(lambda: run(**options).y.T, repeats=3 if len(nodes) == 1 else 1)
    lines, indices = zip(
        *(np.unique(own.round(12), return_inverse=True) for own in nodes), strict=True
    )
    exact = np.array([contest.case.exact(*lines, t)[indices] for t in contest.times])
    return _relative(timing.result, exact), timing.seconds


def _relative(u, exact):
    axes = tuple(range(1, u.ndim))
    return (abs(u - exact).max(axes) / abs(exact).max(axes)).max()


def at_target(points):
    """The seconds for an error of 1e-6, and whether it was reached, or they are a lower bound."""
    passing = [(seconds, error) for error, seconds in points if error <= TARGET]
    failing = [(error, seconds) for error, seconds in points if error > TARGET]
    if not passing:
        return min(failing)[1], False
    seconds, error = min(passing)
    if not failing or min(failing)[1] > seconds:
        return seconds, True
    errors, times = np.log([(error, seconds), min(failing)]).T
    return np.exp(np.interp(np.log(TARGET), errors, times)), True


def measure(contest):
    case = contest.case
    plans = (
        jf.plan(case.problem, case.t_end, rtol, save_at=contest.times)
        for rtol in contest.tolerances
    )
    grids = ((jf.Adaptive(case.t_end, rtol), jf.Haar(n, order=4)) for n, rtol in contest.haar)
    found = {
        "plan": [by_jaxfrac(contest, *own) for own in plans],
        "Adaptive on Haar": [by_jaxfrac(contest, *own) for own in grids],
        "scikit-fem and BDF": [by_scikit_fem(contest, *own) for own in contest.fem],
    }
    return {method: points for method, points in found.items() if points}


def main(group, plot=None):
    jax.config.update("jax_enable_x64", True)
    print_machine()
    results = {}
    for name, contest in contests(group).items():
        results[name] = measure(contest)
        ours = at_target(results[name]["plan"])[0]
        print(name)
        for method, points in results[name].items():
            seconds, is_reached = at_target(points)
            shown = ", ".join(f"{error:.1e} in {1e3 * own:.3g} ms" for error, own in points)
            bound = "" if is_reached else "over "
            ratio = f"{bound}{seconds / ours:.3g} times"
            print(f"  {method:20}{bound}{1e3 * seconds:.3g} ms at 1e-6, {ratio} ({shown})")
    if plot:
        draw(results, plot)


def draw(results, path):
    import matplotlib.pyplot as plt

    figure, panels = plt.subplots(1, len(results), figsize=(9, 3.6), layout="constrained")
    for ax, (name, methods) in zip(panels, results.items(), strict=True):
        for method, points in methods.items():
            ax.loglog(*np.transpose(points), "o-", label=method)
        ax.axvline(TARGET, color="0.8", zorder=0)
        ax.set(title=name, xlabel="whole error", ylabel="seconds")
        ax.invert_xaxis()
        ax.legend()
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("group", choices=("1d", "2d"))
    parser.add_argument("--plot", metavar="FILE")
    main(**vars(parser.parse_args()))
