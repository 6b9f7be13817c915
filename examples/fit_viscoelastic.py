"""Recover the exponent and the weight of a weakly singular kernel from synthetic 2D sensors.

d^0.8 u - lap u + weight * integral_0^t (t - s)^-theta lap u(s) ds = f
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)

TRUTH = {"theta": 0.4, "weight": 0.3}
NOISE = 0.005


def simulate(params, points, steps):
    problem = jf.models.viscoelastic(
        0.8,
        params["theta"],
        domain=[(0, 1), (0, 1)],
        weight=params["weight"],
        source=lambda x, y, t: 30 * jnp.exp(-10 * ((x - 0.4) ** 2 + (y - 0.6) ** 2)),
    )
    return jf.solve(problem, jf.Graded(1.0, steps), jf.Haar(points, order=4))


def main(points=16, steps=32, output="."):
    x, y, t = [0.4, 0.7, 0.25], [0.6, 0.5, 0.25], np.linspace(0.04, 1.0, 25)[:, None]
    finer = simulate(TRUTH, 2 * points, 2 * steps)
    readings = np.random.default_rng(0).normal(finer(x, y, t), NOISE)
    data = jf.Observations(t=t, x=x, y=y, u=readings, sigma=NOISE)

    result = jf.fit(
        lambda params: simulate(params, points, steps),
        {"theta": 0.1, "weight": 0.1},
        data,
        bounds={"theta": (0.0, 0.95)},
    )
    print(f"Synthetic data, made on a finer grid with {TRUTH}\n\n{result.summary()}")

    figure = result.plot()
    figure.suptitle("Viscoelastic model, synthetic data")
    Path(output).mkdir(parents=True, exist_ok=True)
    figure.savefig(Path(output, "fit_viscoelastic.png"), dpi=110)
    plt.close(figure)
    print(f"\nSaved {Path(output, 'fit_viscoelastic.png')}")
    return result


if __name__ == "__main__":
    main()
