"""Recover an order that varies in space from synthetic sensors.

    d^alpha(x) u = 0.1 u_xx + 1

The unknowns are alpha at a few points, with straight lines between them.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)

TIMES, SENSORS, NOISE = np.geomspace(1e-3, 1, 16), np.linspace(0.05, 0.95, 10), 2e-3


def true_order(x):
    return 0.6 + 0.25 * jnp.cos(jnp.pi * x)


def simulate(alpha, cells):
    problem = jf.Problem((0, 1), alpha, diffusion=0.1, source=1.0, boundary=jf.Flux())
    return jf.solve(problem, jf.Adaptive(1.0, 1e-4), jf.FiniteVolume(cells), save_at=TIMES)


def main(cells=60, points=7, output="."):
    t, x = np.ix_(TIMES, SENSORS)
    readings = np.random.default_rng(0).normal(simulate(true_order, 3 * cells)(x, t), NOISE)
    data = jf.Observations(t=t, x=x, u=readings, sigma=NOISE)

    knots = np.linspace(0, 1, points)
    result = jf.fit(
        lambda orders: simulate(jf.Gridded(orders, x=knots), cells),
        np.full(points, 0.6),
        data,
        bounds=(0.05, 1.0),
    )
    print(f"Synthetic data, made on a finer grid\n\n{result.summary()}")

    figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
    fine = np.linspace(0, 1, 101)
    ax.plot(fine, true_order(fine), "k", label="truth")
    ax.errorbar(knots, result.params, 2 * result.stderr, fmt="o", label="fit to synthetic data")
    ax.set(xlabel="x", ylabel=r"$\alpha$")
    ax.legend()
    Path(output).mkdir(parents=True, exist_ok=True)
    figure.savefig(Path(output, "fit_order_field.png"), dpi=110)
    plt.close(figure)
    print(f"Saved {Path(output, 'fit_order_field.png')}")
    return knots, result


if __name__ == "__main__":
    main()
