"""Recover alpha, K_alpha and a kernel's decay rate from noisy synthetic sensors in 2D.

d^alpha u - K lap u + q . grad u + 3 integral_0^t exp(-rate (t - s)) u(s) ds = 0
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)

TRUTH = {"alpha": 0.7, "K": 0.05, "rate": 2.0}
START = {"alpha": 0.4, "K": 0.15, "rate": 0.7}
BOUNDS = {"alpha": (0.1, 1.0), "K": (0.0, None), "rate": (0.0, None)}
SENSORS = np.array([[0.35, 0.5], [0.55, 0.5], [0.75, 0.5], [0.35, 0.75], [0.6, 0.3]])
TIMES = np.linspace(0.15, 1.0, 24) ** 2
NOISE = 0.005


def simulate(params, points, steps):
    problem = jf.Problem(
        domain=[(0, 1), (0, 1)],
        alpha=params["alpha"],
        diffusion=params["K"],
        velocity=(0.4, 0.0),
        memory=jf.Memory(lambda x, y, lag: jnp.exp(-params["rate"] * lag), weight=3.0),
        initial=lambda x, y: jnp.exp(-40 * ((x - 0.4) ** 2 + (y - 0.5) ** 2)),
    )
    return jf.solve(problem, jf.Graded(t_end=1.0, steps=steps), jf.Haar(points))


def main(points=32, steps=32, output="."):
    print("Making synthetic data on a grid twice as fine as the fit's...")
    truth = simulate(TRUTH, 2 * points, 2 * steps)
    (x, y), t = SENSORS.T, TIMES[:, None]
    readings = np.random.default_rng(0).normal(truth(x, y, t), NOISE)
    data = jf.Observations(t=t, x=x, y=y, u=readings)

    print("Compiling the derivatives and fitting...")
    result = jf.fit(lambda params: simulate(params, points, steps), START, data, bounds=BOUNDS)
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
    truth.plot(t=0.1, ax=field)
    field.set_title("u at t = 0.1, and the sensors")
    fitted = result.predictions.reshape(readings.shape)
    for i, sensor in enumerate(SENSORS):
        field.plot(*sensor, "o", color=f"C{i}", mec="white", mew=1.5, ms=9)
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
