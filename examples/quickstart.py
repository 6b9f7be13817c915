"""Recover alpha, K_alpha and a rate of decay from noisy synthetic sensors along a half line.

d^alpha u - K u_xx + q u_x + rate u = 0, with a pulse at x = 0
"""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)

TRUTH = {"alpha": 0.7, "K": 0.05, "rate": 2.0}
START = {"alpha": 0.4, "K": 0.15, "rate": 0.7}
BOUNDS = {"alpha": (0.1, 1.0), "K": (0.0, None), "rate": (0.0, None)}
SENSORS = np.array([0.05, 0.1, 0.2, 0.3, 0.45])
TIMES = np.linspace(0.15, 1.0, 24) ** 2
NOISE = 0.005


def simulate(params):
    pulse = jf.Piecewise([0.3], [1.0, 0.0], along="t")
    problem = jf.Problem(
        domain=(0, np.inf),
        alpha=params["alpha"],
        diffusion=params["K"],
        velocity=0.4,
        reaction=params["rate"],
        boundary={"left": jf.Dirichlet(pulse)},
    )
    return jf.solve(problem, t_end=1.0)


def main(output="."):
    print("Making synthetic data...")
    truth = simulate(TRUTH)
    x, t = SENSORS, TIMES[:, None]
    readings = np.random.default_rng(0).normal(truth(x, t), NOISE)
    data = jf.Observations(t=t, x=x, u=readings)

    print("Compiling the derivatives and fitting...")
    result = jf.fit(simulate, START, data, bounds=BOUNDS)
    print(f"\n{result.summary()}\n\nparameter   start   truth   estimate")
    for name, value in TRUTH.items():
        estimate = f"{result.params[name]:.4f} +- {result.stderr[name]:.4f}"
        print(f"{name:9}{START[name]:8}{value:8}   {estimate}")
    draw(truth, readings, result, Path(output, "quickstart.png"))
    return result


def draw(truth, readings, result, picture):
    figure, (field, curves) = plt.subplots(
        1, 2, figsize=(10, 4), width_ratios=(4, 5), layout="constrained"
    )
    x, t = np.linspace(0, 0.6, 200), np.linspace(0.002, 1, 200)
    colours = field.pcolormesh(x, t, truth(x, t[:, None]))
    figure.colorbar(colours, label="u")
    field.set(xlabel="x", ylabel="t", title="The solution, and the sensors")
    fitted = result.predictions.reshape(readings.shape)
    for i, sensor in enumerate(SENSORS):
        field.plot(sensor, 0.95, "o", color=f"C{i}", mec="white", mew=1.5, ms=9)
        curves.plot(TIMES, readings[:, i], "o", color=f"C{i}", ms=3)
        curves.plot(TIMES, fitted[:, i], color=f"C{i}", lw=1.2)
    labels = {"alpha": r"$\alpha$", "K": r"$K_\alpha$", "rate": "rate"}
    lines = [
        f"{label} = {result.params[name]:.3f} ± {result.stderr[name]:.3f}  (truth {TRUTH[name]})"
        for name, label in labels.items()
    ]
    curves.text(0.97, 0.95, "\n".join(lines), ha="right", va="top", transform=curves.transAxes)
    curves.set(xlabel="t", ylabel="u", title="Synthetic readings (dots) and the fit (lines)")
    picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture, dpi=100)
    plt.close(figure)
    print(f"\nSaved {picture}")


if __name__ == "__main__":
    main()
