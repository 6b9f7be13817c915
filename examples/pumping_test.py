"""Fit the classical and the fractional model of radial flow to a pumping test.

    python examples/pumping_test.py FILE

The drawdown obeys `S d^alpha u = k lap u` outside the well, in metres and days. FILE has the
columns distance_m, time_min and drawdown_m. The constants below are those of the test at Oude
Korendijk (Kruseman and de Ridder 1970). Needs the extras `data` and `plot`.
"""

import sys
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)

RADIUS, THICKNESS, DISCHARGE = 0.2, 7.0, 788.0  # m, m, m^3 a day
FAR = 2e4  # m, beyond the reach of the pumping
MINUTES = 24 * 60
START = {"k": 30.0, "S": 1e-4}
BOUNDS = {"k": (0.0, None), "S": (0.0, None)}


def aquifer(t_end, steps, cells):
    def model(params):
        problem = jf.Problem(
            domain=(RADIUS, FAR),
            geometry="cylindrical",
            alpha=params.get("alpha", 1.0),
            capacity=params["S"],
            diffusion=params["k"],
            boundary={
                "left": jf.Flux(DISCHARGE / (2 * np.pi * RADIUS * THICKNESS)),
                "right": jf.Dirichlet(0.0),
            },
        )
        rings = jf.FiniteVolume(edges=np.geomspace(RADIUS, FAR, cells + 1))
        return jf.solve(problem, jf.Graded(t_end, steps, grading=4.0), rings)

    return model


def main(path, steps=128, cells=128, output="."):
    raw = jf.Observations.from_csv(path, t="time_min", x="distance_m", u="drawdown_m")
    data = jf.Observations(t=raw.t / MINUTES, x=raw.x, u=raw.u)
    model = aquifer(data.t.max(), steps, cells)
    results = {
        "classical": jf.fit(model, START, data, bounds=BOUNDS),
        "fractional": jf.fit(
            model, START | {"alpha": 0.9}, data, bounds=BOUNDS | {"alpha": (0.1, 1.0)}
        ),
    }
    for name, result in results.items():
        print(f"\n--- The {name} model ---\n{result.summary()}")
    draw(raw, results, Path(output, "pumping_test.png"))
    return results


def draw(raw, results, picture):
    figure, (above, below) = plt.subplots(
        2, 1, sharex=True, height_ratios=(5, 2), figsize=(7.5, 5.5), layout="constrained"
    )
    for i, distance in enumerate(np.unique(raw.x)):
        rows = np.flatnonzero(raw.x == distance)
        rows = rows[np.argsort(raw.t[rows])]
        t, u = raw.t[rows], raw.u[rows]
        above.semilogx(t, u, "o", color=f"C{i}", ms=3, label=f"{distance:g} m")
        for (name, result), style in zip(results.items(), ("--", "-"), strict=True):
            fitted = result.predictions[rows]
            above.plot(t, fitted, style, color="black", lw=0.9, label=None if i else name)
            below.plot(t, u - fitted, style, color=f"C{i}", lw=0.9)
    above.set(ylabel="drawdown (m)")
    above.legend()
    below.axhline(0, color="black", lw=0.6)
    below.set(xlabel="minutes", ylabel="data - fit")
    figure.savefig(picture, dpi=100)
    plt.close(figure)
    print(f"\nSaved {picture}")


if __name__ == "__main__":
    main(sys.argv[1]) if len(sys.argv) == 2 else sys.exit(__doc__)
