"""What it costs a gradient that Adaptive's steps resolve the derivative too.

python benchmarks/gradient_cost.py

Each gradient is timed as it is, and with the probing tangent switched off. Times are the CPU's.
"""

import time
import warnings
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxfrac as jf
from jaxfrac._stepping.radau.probe import Probe

jax.config.update("jax_enable_x64", True)


def tide(p):
    wall = jf.Dirichlet(lambda x, t: 10 + p[0] * jnp.sin(2 * np.pi * t))
    problem = jf.Problem((0, 1), p[1], diffusion=p[2], initial=10.0, boundary=wall)
    return jf.solve(problem, jf.Adaptive(10.0), jf.FiniteVolume(200), save_at=10.0)


def front(p):
    problem = jf.Problem(
        (0, 1),
        p[1],
        diffusion=p[2] / 100,
        initial=lambda x: jnp.exp(-100 * x**2),
        boundary=jf.Neumann(),
        nonlinear=lambda u, x, t: 10 * p[0] * u * (1 - u),
    )
    return jf.solve(problem, jf.Adaptive(1.0), jf.FiniteVolume(200), save_at=1.0)


def plate(p):
    problem = jf.Problem([(0, 1)] * 2, p[1], diffusion=p[2], initial=p[0])
    return jf.solve(problem, jf.Adaptive(1.0), jf.FiniteVolume(48), save_at=1.0)


def measure(model, repeats=7):
    """The steps, and the seconds to run and to compile."""

    def loss(p):
        solution = model(p)
        return (solution.u**2).sum(), solution.steps

    jax.clear_caches()
    start, parameters = time.process_time(), np.array([1.0, 0.7, 0.1])
    gradient = jax.jit(jax.grad(loss, has_aux=True)).lower(parameters).compile()
    compiling, seconds = time.process_time() - start, []
    for _ in range(repeats):
        start = time.process_time()
        steps = int(jax.block_until_ready(gradient(parameters))[1])
        seconds.append(time.process_time() - start)
    return steps, min(seconds), compiling


def main(models=(tide, front, plate)):
    print(f"{'':8}{'steps':>12}{'milliseconds':>20}{'ratio':>7}{'seconds to compile':>22}")
    for model in models:
        with mock.patch.object(Probe, "build", return_value=None):
            old = measure(model)
        new = measure(model)
        print(
            f"{model.__name__:8}{old[0]:5} ->{new[0]:4}{1e3 * old[1]:10.1f} ->{1e3 * new[1]:7.1f}"
            f"{new[1] / old[1]:7.2f}{old[2]:13.1f} ->{new[2]:6.1f}",
            flush=True,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    main()
