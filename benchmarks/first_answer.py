"""The wait for a first answer: fresh processes, import included, with no persistent cache.

    python benchmarks/first_answer.py [OTHER_CHECKOUT] [--tritium FILE] [--repeats 3]

Python's bytecode is kept, as in an installed package.
With another checkout of jaxfrac, the two are timed in turn. FILE is the measured curve that
examples/fit_breakthrough.py takes. Without it, a synthetic curve of the same shape is fitted.
"""

import argparse
import os
import subprocess
import sys
import time
from pathlib import Path

HERE = Path(__file__).resolve().parents[1]

PRELUDE = """
import jax, jax.numpy as jnp, jaxfrac as jf
jax.config.update("jax_enable_x64", True)
"""
MEMORY = """
def centre(alpha):
    problem = jf.Problem(
        domain=[(0, 1), (0, 1)], alpha=alpha, diffusion=0.1,
        memory=jf.Memory(lambda x, y, lag: jnp.exp(-2 * lag)),
        initial=lambda x, y: jnp.sin(jnp.pi * x) * jnp.sin(jnp.pi * y),
    )
    return jf.solve(problem, jf.Graded(t_end=1.0, steps=64), jf.Haar(32))(0.5, 0.5, 1.0)

print(jax.value_and_grad(centre)(0.6)[1])
"""
ROD = """
problem = jf.Problem((0, 1), 0.5, initial=lambda x: jnp.sin(jnp.pi * x))
print(jf.solve(problem, jf.{time}, jf.FiniteDifference(100))(0.5, 1.0))
"""
PLANNED = """
walls = {{"left": jf.Dirichlet(1.0), "right": jf.Flux()}}
problem = jf.Problem((0, 1), 0.7, diffusion=0.02, boundary=walls, nonlinear={term})
print(jf.solve(problem, 1.0)(0.1, 1.0))
"""
TRITIUM = """
import inspect, sys, numpy as np
if sys.argv[1:]:
    t, u = np.loadtxt(sys.argv[1], delimiter=",", skiprows=1, unpack=True)
else:
    t = np.linspace(0.5, 7.4, 36)
    u = (np.tanh(4 * np.log(t)) - np.tanh(4 * np.log(np.maximum(t - 3.102, 1e-3)))) / 2
inlet = jf.Dirichlet(lambda x, t: jnp.where(t <= 3.102, 1.0, 0.0))

def model(p):
    problem = jf.Problem(
        (0.0, 3.0), p["alpha"], capacity=p["R"], diffusion=p["D"] / 1125, velocity=1.0,
        boundary={"left": inlet, "right": jf.Dirichlet(0.0)},
    )
    return jf.solve(problem, jf.Graded(t.max(), 1024, breaks=(3.102,)), jf.Haar(128, order=4))

options = {"check": False} if "check" in inspect.signature(jf.fit).parameters else {}
bounds = {"D": (0, None), "R": (0, None), "alpha": (0.1, 1)}
start, data = {"D": 37.5, "R": 1.0, "alpha": 0.8}, jf.Observations(t=t, x=1.0, u=u)
print(jf.fit(model, start, data, bounds=bounds, progress=False, **options).params["alpha"])
"""
CASES = {
    "import": "print(0)",
    "planned, linear": PLANNED.format(term=None),
    "planned, u**2": PLANNED.format(term="lambda u, x, t: -u * u"),
    "2D gradient": MEMORY,
    "1D, 64 steps": ROD.format(time="Graded(1.0, 64)"),
    "1D, 512 steps": ROD.format(time="Graded(1.0, 512)"),
    "1D, Adaptive": ROD.format(time="Adaptive(1.0)"),
    "tritium fit": TRITIUM,
}


def run(checkout, script, *arguments):
    seconds, cpu, printed = time_process(checkout, PRELUDE + script, *arguments)
    return seconds, cpu, float(printed)


def time_process(checkout, script, *arguments):
    """Seconds on the clock, seconds of CPU, and what it prints."""
    ours = ("JAX_", "XLA_", "PYTHONPATH", "PYTHONDONTWRITEBYTECODE")
    environment = {name: value for name, value in os.environ.items() if not name.startswith(ours)}
    command = [sys.executable, "-c", script, *arguments]
    before, start = os.times(), time.perf_counter()
    # With -c, Python imports from the working directory first.
    printed = subprocess.check_output(command, cwd=checkout, env=environment, text=True)
    seconds, after = time.perf_counter() - start, os.times()
    return seconds, sum(after[2:4]) - sum(before[2:4]), printed


def main(other=None, tritium=None, repeats=3, names=tuple(CASES)):
    print(
        f"{'':16}{'clock':>9}{'CPU':>9}{'answer':>12}"
        + f"{'other':>9}{'CPU':>9}  ratios" * bool(other)
    )
    for name in names:
        is_shared = other and "planned" not in name
        arguments = [str(Path(tritium).resolve())] if tritium else []
        rounds = [
            [
                run(checkout, CASES[name], *arguments)
                for checkout in [HERE, other][: 1 + bool(is_shared)]
            ]
            for _ in range(repeats)
        ]
        (clock, cpu, answer), *others = (min(runs) for runs in zip(*rounds, strict=True))
        line = f"{name:16}{clock:7.2f} s{cpu:7.2f} s{answer:12.6f}"
        for their_clock, their_cpu, theirs in others:
            line += f"{their_clock:7.2f} s{their_cpu:7.2f} s"
            line += f"  {clock / their_clock:.2f}, {cpu / their_cpu:.2f}"
            line += f"  (its answer is {theirs:.6f})" * (abs(answer - theirs) > 1e-6)
        print(line, flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("other", nargs="?", metavar="OTHER_CHECKOUT")
    parser.add_argument("--tritium", metavar="FILE")
    parser.add_argument("--repeats", type=int, default=3, help="the best is shown")
    parser.add_argument("--names", nargs="+", choices=CASES, default=tuple(CASES))
    main(**vars(parser.parse_args()))
