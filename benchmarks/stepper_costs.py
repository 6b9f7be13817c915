"""What Adaptive's gradients, systems and large grids cost.

python benchmarks/stepper_costs.py [gradients] [systems] [plate] [box]
"""

import resource
import sys

import jax
import jax.numpy as jnp
import numpy as np
from timing import print_machine, time_compiled, time_in_turn

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)


def sine(*point):
    return jnp.prod(jnp.sin(jnp.pi * jnp.stack(point)))


def final(problem, space, time=None):
    return (jf.solve(problem, time or jf.Adaptive(1.0), space, save_at=[0.1, 1.0]).u ** 2).mean()


def gradients():
    def rod(p, time=None):
        return final(
            jf.Problem((0, 1), p[0], diffusion=p[1], initial=1.0), jf.FiniteVolume(256), time
        )

    def roomy(p):
        return rod(p, jf.Adaptive(1.0, max_steps=100_000))

    def reacting(p):
        problem = jf.Problem(
            [(0, 1)] * 2,
            p[0],
            diffusion=p[1],
            initial=sine,
            memory=jf.Memory(lambda x, y, lag: jnp.exp(-p[2] * lag)),
            nonlinear=lambda u, *at: -p[3] * u**3,
        )
        return final(problem, jf.Haar(32))

    start = np.array([0.6, 0.1, 2.0, 1.0])
    names = "1D", "1D with max_steps=100000", "2D with a kernel and a cubic term"
    for name, run in zip(names, (rod, roomy, reacting), strict=True):
        value, both = time_in_turn((run, start), (jax.value_and_grad(run), start), repeats=20)
        print(
            f"{name}: a solve takes {1e3 * value.seconds:.2f} ms, "
            f"after {value.compile_seconds:.1f} s to compile; "
            f"a value and gradient take {both.seconds / value.seconds:.1f} solves"
        )


def systems():
    def run(alpha, diffusions):
        problems = {
            str(k): jf.Problem([(0, 1)] * 2, alpha, diffusion=p, initial=sine)
            for k, p in enumerate(diffusions)
        }
        if len(problems) == 1:
            return final(problems["0"], jf.FiniteVolume(64))

        def exchange(u, *at):
            return {name: 5 * (sum(u.values()) / len(u) - u[name]) for name in u}

        system = jf.System(problems, exchange)
        solution = jf.solve(system, jf.Adaptive(1.0), jf.FiniteVolume(64), save_at=[0.1, 1.0])
        return (solution["0"].u ** 2).mean()

    cases = [0.1], [0.1, 0], [0.1, 0.02], [0.1, 0.02, 0.05]
    one, *others = time_in_turn(*((lambda a, p=p: run(a, p), 0.6) for p in cases))
    for diffusions, timing in zip(cases[1:], others, strict=True):
        print(f"Diffusions {diffusions}: {timing.seconds / one.seconds:.1f} solves of one")


def print_peak(name, seconds):
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"{name}: {seconds:.1f} s; the process peaked at {peak:.2f} GiB")


def plate():
    def run(alpha):
        problem = jf.Problem([(0, 1)] * 2, alpha, initial=1.0)
        return final(problem, jf.Haar(512), jf.Adaptive(1.0, 1e-4))

    print_peak("512 x 512 at rtol 1e-4", time_compiled(run, 0.6, repeats=1).seconds)


def box(cells=128, steps=64):
    def run(alpha):
        problem = jf.Problem([(0, 1)] * 3, alpha, initial=sine)
        return final(problem, jf.FiniteVolume(cells), jf.Graded(1.0, steps))

    def six_transforms(u, matrix):
        for axis in (0, 1, 2, 0, 1, 2):
            u = jnp.moveaxis(jnp.tensordot(u, matrix, (axis, 0)), -1, axis)
        return u

    seconds = time_compiled(run, 0.6, repeats=1).seconds
    print_peak(f"{cells}^3 cells, {steps} steps", seconds)
    floor = time_compiled(six_transforms, jnp.ones((cells,) * 3), jnp.eye(cells)).seconds
    print(f"A step takes {seconds / steps / floor:.1f} times its six transforms")


if __name__ == "__main__":
    print_machine()
    # In this order, each peak of memory exceeds all before it.
    for part in (gradients, systems, plate, box):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
