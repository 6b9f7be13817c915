"""What Laplace inversion saves: on a long series, on a gradient, and on whole fits.

    python benchmarks/inversion.py series gradient
    python benchmarks/inversion.py fits --data FOLDER [--other CHECKOUT]

FOLDER holds two sets of measurements: nevada.csv (Kruseman and de Ridder 1990), with the columns
distance_m, time_d and drawdown_m, and glendale_tritium.csv (van Genuchten 1974). The fits run in
fresh processes, `Adaptive` from CHECKOUT if one is given. ttim needs the extra `benchmark`.
"""

import argparse
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from first_answer import HERE, time_process
from scipy import fft, signal
from timing import print_machine, time_in_turn

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)


def series(hours=8760, cells=100, diffusion=1e-3, target=1e-6):
    """Noisy hourly values on both walls of a slab, read at one place at each of their times."""
    times = np.arange(hours + 1.0)
    values = np.sin(2 * np.pi * times / 24) + 0.3 * np.random.default_rng(0).normal(size=hours + 1)
    values[0], cell = 0, cells // 10

    def run(values, time, save_at):
        wall = jf.Dirichlet(jf.Gridded(values, t=times))
        problem = jf.Problem((0, 1), 1.0, diffusion=diffusion, boundary=wall)
        solution = jf.solve(problem, time, jf.FiniteVolume(cells), save_at=save_at)
        return solution((cell + 0.5) / cells, times)

    # Each sine of u - wall obeys y' = -rate y - wall', which a filter solves exactly.
    rates = diffusion * (2 * cells * np.sin(np.pi * np.arange(1, cells + 1) / cells / 2)) ** 2
    slopes = np.diff(values, prepend=0)
    lags = [signal.lfilter([np.expm1(-r) / r], [1, -np.exp(-r)], slopes) for r in rates]
    exact = values + fft.idst(np.transpose(lags) * fft.dst(np.ones(cells)))[:, cell]
    steppers = {
        "Laplace": (jf.Laplace(hours, 10 * target, t_first=1.0), None),
        "Adaptive": (jf.Adaptive(hours, atol=100 * target), times),
    }
    calls = [(lambda v, given=given: run(v, *given), values) for given in steppers.values()]
    timings = time_in_turn(*calls, repeats=3)
    for name, (seconds, compilation, result) in zip(steppers, timings, strict=True):
        error = abs(result - exact).max()
        print(f"{name:10}{seconds:9.4f} s, error {error:.1e}, compilation {compilation:.1f} s")
    print(f"Laplace is {timings[1].seconds / timings[0].seconds:.0f} times as fast.")
    return timings


def gradient(cells=256, side=64):
    times = np.geomspace(0.01, 1, 41)

    def slab(p):
        return jf.Problem((0, 1), p[0], diffusion=p[1], initial=p[2]), jf.FiniteVolume(cells)

    def column(p):
        walls = {"left": jf.Dirichlet(jf.Piecewise([0.3], [p[2], 0], "t")), "right": jf.Neumann()}
        problem = jf.Problem((0, 1), p[0], diffusion=p[1], velocity=p[2], boundary=walls)
        return problem, jf.FiniteVolume(cells)

    def plate(p):
        return jf.Problem([(0, 1)] * 2, p[0], diffusion=p[1], initial=p[2]), jf.Haar(side)

    def rough(p):
        problem = jf.Problem(
            [(0, 1)] * 2, p[0], diffusion=lambda x, y: p[1] * (1 + x * y), initial=p[2]
        )
        return problem, jf.FiniteVolume(side)

    for case in (slab, column, plate, rough):

        def loss(p, case=case):
            problem, space = case(p)
            return jnp.sum(jf.solve(problem, jf.Laplace(1.0), space, save_at=times).u ** 2)

        point = np.array([0.7, 0.1, 1.0])
        value, both = time_in_turn((loss, point), (jax.value_and_grad(loss), point), repeats=20)
        print(
            f"{case.__name__:8}a solve takes {1e3 * value.seconds:.2f} ms; a value and gradient "
            f"cost {both.seconds / value.seconds:.1f} solves"
        )


NEVADA = """
import sys, numpy as np
r, t, u = np.loadtxt(sys.argv[1] + "/nevada.csv", delimiter=",", skiprows=1, unpack=True)
edges = np.geomspace(0.11, 1e4, 201)

def model(p):
    rock = dict(domain=(0.11, 1e4), alpha=1.0, geometry="cylindrical")
    well = jf.Flux(3093.12 / (2 * np.pi * 0.11), storage=p["rc"] ** 2 / 0.22)
    members = dict(
        fractures=jf.Problem(**rock, capacity=400 * p["Sf"], diffusion=400 * p["k"],
                             boundary=dict(left=well, right=jf.Dirichlet())),
        matrix=jf.Problem(**rock, capacity=400 * p["Sm"], diffusion=0),
    )
    def exchange(u, r, t):
        rate = (u["fractures"] - u["matrix"]) / p["c"]
        return dict(fractures=-rate, matrix=rate)
    system, space = jf.System(members, exchange), jf.FiniteVolume(edges=edges)
    return jf.solve(system, jf.{stepper}(t.max()), space, save_at=np.unique(t))["fractures"]

start = dict(k=1.0, Sf=1e-4, Sm=1e-4, c=100.0, rc=0.1)
result = jf.fit(model, start, jf.Observations(t=t, x=r, u=u), bounds=(0, None), progress=False)
print(*(f"{{name}} {{result.params[name]:.4g}}" for name in start))
"""
TRITIUM = """
import sys, numpy as np
t, u = np.loadtxt(sys.argv[1] + "/glendale_tritium.csv", delimiter=",", skiprows=1, unpack=True)
walls = dict(left=jf.Dirichlet(jf.Piecewise([3.102], [1.0, 0.0], "t")), right=jf.Dirichlet())

def model(p):
    column = jf.Problem(
        (0, 2), p["alpha"], capacity=p["R"], diffusion=p["D"] / 1125, velocity=1.0, boundary=walls
    )
    return jf.solve(column, jf.{stepper}(t.max()), jf.FiniteDifference(600), save_at=t)

start, bounds = dict(D=37.5, R=1.0, alpha=0.8), dict(D=(0, None), R=(0, None), alpha=(0.1, 1))
result = jf.fit(model, start, jf.Observations(t=t, x=1.0, u=u), bounds=bounds, progress=False)
print(*(f"{{name}} {{result.params[name]:.4g}}" for name in start))
"""
TTIM = """
import contextlib, io, os, sys
os.environ["NUMBA_CACHE_DIR"] = sys.argv[2]
import numpy as np, ttim
r, t, u = np.loadtxt(sys.argv[1] + "/nevada.csv", delimiter=",", skiprows=1, unpack=True)
model = ttim.ModelMaq(kaq=[1e-12, 1], z=[0, -400, -401, -801], c=100, Saq=[1e-4, 1e-4], Sll=0,
                      tmin=1e-5, tmax=3)
well = ttim.Well(model, rw=0.11, rc=0.1, tsandQ=[(0, 3093.12)], layers=1)
with contextlib.redirect_stdout(io.StringIO()):
    model.solve()
    fit = ttim.Calibrate(model)
    for name, layer, start in (("kaq", 1, 1), ("Saq", 1, 1e-4), ("Saq", 0, 1e-4), ("c", 1, 100)):
        fit.set_parameter(name=name, layers=layer, initial=start, pmin=0)
    fit.set_parameter_by_reference("rc", well.rc, initial=0.1, pmin=0)
    fit.seriesinwell("well", well, t[r < 1], -u[r < 1])
    fit.series("piezometer", 110, 0, 1, t[r > 1], -u[r > 1])
    fit.fit(report=False)
print(*(f"{n} {v:.4g}" for n, v in zip("k Sf Sm c rc".split(), fit.parameters["optimal"])))
"""
PRELUDE = 'import jax, jaxfrac as jf\njax.config.update("jax_enable_x64", True)\n'


def fits(data, other=None, repeats=2):
    def show(name, checkout, script, *arguments, repeats=repeats):
        arguments = str(Path(data).resolve()), *arguments
        clock, cpu, printed = min(
            time_process(checkout, script, *arguments) for _ in range(repeats)
        )
        print(f"{name:20}{clock:6.1f} s, CPU {cpu:5.1f} s  {printed.strip()}", flush=True)
        return clock

    for name, script in (("Nevada", NEVADA), ("tritium", TRITIUM)):
        ours, theirs = (
            show(f"{name}, {stepper}", checkout, PRELUDE + script.format(stepper=stepper))
            for stepper, checkout in (("Laplace", HERE), ("Adaptive", other or HERE))
        )
        print(f"Laplace takes {ours / theirs:.2f} of the time.")
    with tempfile.TemporaryDirectory() as cache:
        for state in ("cold", "warm"):
            show(f"Nevada, ttim {state}", HERE, TTIM, cache, repeats=1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="+", choices=("series", "gradient", "fits"))
    parser.add_argument("--data", metavar="FOLDER")
    parser.add_argument("--other", metavar="CHECKOUT")
    given = parser.parse_args()
    print_machine()
    for part in given.parts:
        fits(given.data, given.other) if part == "fits" else globals()[part]()
