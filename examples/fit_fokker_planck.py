"""Recover alpha and K_alpha of the fractional Fokker-Planck model from synthetic profiles.

The potential, the friction and the initial and boundary data are those of the paper's Example 5.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)

TRUTH = {"alpha": 0.5, "K": 2.0}
NOISE = 2e-4


def simulate(params, intervals, steps):
    problem = jf.models.fokker_planck(
        params["alpha"],
        lambda x: jnp.cos(x) - 6 * x,
        domain=(1, 11),
        diffusion=params["K"],
        friction=6.0,
        initial=0.1,
        boundary=jf.Dirichlet(0.1),
    )
    return jf.solve(problem, jf.Graded(1.0, steps), jf.FiniteDifference(intervals))


def main(intervals=200, steps=32, output="."):
    x, t = np.linspace(1.25, 10.75, 39), np.array([[0.02], [0.2], [1.0]])
    finer = simulate(TRUTH, 2 * intervals, 2 * steps)
    data = jf.Observations(t=t, x=x, u=np.random.default_rng(0).normal(finer(x, t), NOISE))

    result = jf.fit(
        lambda params: simulate(params, intervals, steps),
        {"alpha": 0.85, "K": 0.5},
        data,
        bounds={"alpha": (0.1, 1.0), "K": (0.0, None)},
    )
    print(f"Synthetic data, made on a finer grid with {TRUTH}\n\n{result.summary()}")

    figure = result.plot()
    figure.suptitle("Fokker-Planck model, synthetic data")
    Path(output).mkdir(parents=True, exist_ok=True)
    figure.savefig(Path(output, "fit_fokker_planck.png"), dpi=110)
    plt.close(figure)
    print(f"\nSaved {Path(output, 'fit_fokker_planck.png')}")
    return result


if __name__ == "__main__":
    main()
