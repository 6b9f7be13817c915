"""Is transport through a sand column anomalous? A coarse grid says yes, and a refined one no.

    python examples/sand_column.py FILE

A step enters a clean column through a flux inlet, and `d^alpha u = D u_xx - v u_x`. FILE has the
columns depth_cm, time and relative_concentration. It is written for Sho Shiozawa's measurements in
saturated sand, which come with the USDA's CXTFIT. Needs the extras `data` and `plot`.
"""

import sys
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)

START = {"alpha": 0.95, "v": 2.0, "D": 0.3}
BOUNDS = {"alpha": (0.5, 1.0), "v": (0.0, None), "D": (0.0, None)}


def column(t_end, steps, cells):
    def model(params):
        problem = jf.Problem(
            domain=(0.0, 30.0),  # long enough to stand for a half line
            alpha=params["alpha"],
            diffusion=params["D"],
            velocity=params["v"],
            boundary={"left": jf.Flux(params["v"]), "right": jf.Neumann()},
        )
        return jf.solve(problem, jf.Graded(t_end, steps), jf.FiniteDifference(cells))

    return model


def main(path, steps=128, cells=100, output="."):
    data = jf.Observations.from_csv(path, t="time", x="depth_cm", u="relative_concentration")
    model = column(data.t.max(), steps, cells)
    results = {"coarse": jf.fit(model, START, data, bounds=BOUNDS)}  # This one warns.
    results["refined"] = jf.fit(model, results["coarse"].params, data, bounds=BOUNDS, refine=True)
    for name, result in results.items():
        print(f"\n--- The {name} fit ---\n{result.summary()}")
    draw(data, results, Path(output, "sand_column.png"))
    return results


def draw(data, results, picture):
    figure, (curves, orders) = plt.subplots(
        1, 2, figsize=(10, 3.8), width_ratios=(5, 2), layout="constrained"
    )
    for i, depth in enumerate(np.unique(data.x)):
        rows = np.flatnonzero(data.x == depth)
        rows = rows[np.argsort(data.t[rows])]
        curves.plot(data.t[rows], data.u[rows], "o", color=f"C{i}", ms=3, label=f"{depth:g} cm")
        curves.plot(data.t[rows], results["refined"].predictions[rows], color=f"C{i}", lw=1.2)
    curves.set(xlabel="time", ylabel="relative concentration", title="Data and the refined fit")
    curves.legend()
    for i, result in enumerate(results.values()):
        orders.errorbar(i, result.params["alpha"], 2 * result.stderr["alpha"], fmt="ko", capsize=4)
    orders.axhline(1, color="grey", ls="--", lw=0.8)
    orders.set_xticks([0, 1], list(results))
    orders.set(xlim=(-0.5, 1.5), title="alpha ± 2 standard errors")
    figure.savefig(picture, dpi=100)
    plt.close(figure)
    print(f"\nSaved {picture}")


if __name__ == "__main__":
    main(sys.argv[1]) if len(sys.argv) == 2 else sys.exit(__doc__)
