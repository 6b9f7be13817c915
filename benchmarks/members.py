"""The whole wait for a system with many immobile zones, which should hardly grow with them.

python benchmarks/members.py
"""

import time

import jax
import numpy as np
from timing import print_machine

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)


def multirate(count):
    """A mobile field that exchanges with zones at rates over three decades."""
    rates = {f"zone {k}": rate for k, rate in enumerate(np.geomspace(0.1, 100, count))}

    def exchange(u, x, t):
        flows = {name: rate * (u["mobile"] - u[name]) for name, rate in rates.items()}
        return flows | {"mobile": -sum(flows.values()) / count}

    members = {name: jf.Problem((0, 1), 1.0, diffusion=0) for name in rates}
    members["mobile"] = jf.Problem((0, 1), 1.0, diffusion=0.1, boundary=jf.Dirichlet(1.0))
    return jf.System(members, exchange)


def wait(count, stepper):
    jax.clear_caches()
    start = time.perf_counter()
    solution = jf.solve(multirate(count), stepper(1.0), jf.FiniteVolume(100), save_at=1.0)
    jax.block_until_ready(solution)
    return time.perf_counter() - start


def main(counts=(3, 30)):
    print_machine()
    wait(1, jf.Laplace)  # JAX's own start-up.
    for stepper in (jf.Adaptive, jf.Laplace):
        waits = ", ".join(f"{count} zones {wait(count, stepper):.1f} s" for count in counts)
        print(f"{stepper.__name__:10}{waits}", flush=True)


if __name__ == "__main__":
    main()
