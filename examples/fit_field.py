"""Recover a whole diffusion field p(x, y) from synthetic sensors: one unknown for each cell.

    d^0.7 u - p(x, y) lap u = 1

The unknown is log p, which keeps p positive. A penalty on its gradient fills in between the
sensors. One gradient costs a few solves, however many cells there are.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)

NOISE = 5e-4
SMOOTHING = 10.0


def true_diffusion(points):
    x, y = np.meshgrid(*2 * [(np.arange(points) + 0.5) / points], indexing="ij")
    fast = np.exp(-30 * ((x - 0.33) ** 2 + (y - 0.62) ** 2))
    slow = np.exp(-30 * ((x - 0.68) ** 2 + (y - 0.35) ** 2))
    return 0.2 * np.exp(0.8 * fast - 0.7 * slow)


def simulate(diffusion, steps):
    problem = jf.Problem([(0, 1), (0, 1)], alpha=0.7, diffusion=diffusion, source=1.0)
    return jf.solve(problem, jf.Graded(1.0, steps), jf.Haar(len(diffusion)))


def roughness(log_p):
    """The integral of |grad log p|^2, which does not depend on the size of the cells."""
    return jnp.sum(jnp.diff(log_p, axis=0) ** 2) + jnp.sum(jnp.diff(log_p, axis=1) ** 2)


def main(points=32, steps=16, output="."):
    sensors = np.linspace(0.08, 0.92, 12)
    t, x, y = np.ix_([0.25, 0.5, 0.75, 1.0], sensors, sensors)
    finer = simulate(true_diffusion(2 * points), 2 * steps)
    readings = np.random.default_rng(0).normal(finer(x, y, t), NOISE)
    data = jf.Observations(t=t, x=x, y=y, u=readings, sigma=NOISE)

    start = np.full((points, points), np.log(0.3))
    result = jf.fit(
        lambda log_p: simulate(jnp.exp(log_p), steps),
        start,
        data,
        penalty=lambda log_p: SMOOTHING * roughness(log_p),
    )
    truth, estimate = true_diffusion(points), np.exp(result.params)
    before, error = (np.sqrt(np.mean((p / truth - 1) ** 2)) for p in (np.exp(start), estimate))
    print(f"Synthetic data, made on a finer grid\n\n{result.summary()}\n")
    print(f"Root-mean-square error of p: {before:.1%} at the start, {error:.1%} after the fit")

    figure, axes = plt.subplots(1, 2, figsize=(9, 4), sharey=True, layout="constrained")
    style = {"origin": "lower", "extent": (0, 1, 0, 1), "vmin": truth.min(), "vmax": truth.max()}
    titles = "True p, and the sensors", f"From synthetic data: error {error:.1%}"
    for ax, field, title in zip(axes, (truth, estimate), titles, strict=True):
        image = ax.imshow(field.T, **style)
        ax.set(xlabel="x", title=title)
    axes[0].plot(data.x, data.y, "w.", ms=2)
    axes[0].set_ylabel("y")
    figure.colorbar(image, ax=axes, label="p")
    Path(output).mkdir(parents=True, exist_ok=True)
    figure.savefig(Path(output, "fit_field.png"), dpi=110)
    plt.close(figure)
    print(f"Saved {Path(output, 'fit_field.png')}")
    return result, error


if __name__ == "__main__":
    main()
