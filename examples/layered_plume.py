"""A plume from a leak, in a vertical section through sand, silt and gravel. The site is synthetic.

    porosity * d^alpha c + div(q c - p grad c) = leak

Water flows along the layers, fastest in the gravel. The leak runs for 20 days, in the sand. With
alpha below 1, solute is held back, so the plume trails all the way to its source.
"""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import LogNorm

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)

LENGTH, DEPTH = 60.0, 6.0  # m
CONTACTS = [2.2, 3.1]  # The heights at which the layers meet.
LAYERS = ["gravel", "silt", "sand"]
POROSITY = [0.25, 0.45, 0.35]
DISCHARGE = [0.3, 0.005, 0.1]  # m / day
LEAK, RATE, DURATION = (6.0, 3.8), 1.0, 20.0


def layered(values):
    return jf.Piecewise(CONTACTS, values, along="y")


def plume(alpha):
    return jf.Problem(
        domain=[(0.0, LENGTH), (0.0, DEPTH)],
        alpha=alpha,
        conservative=True,
        capacity=layered(POROSITY),
        velocity=(layered(DISCHARGE), 0.0),
        diffusion=(layered([0.15, 0.004, 0.05]), layered([0.015, 0.003, 0.005])),
        source=jf.Point(LEAK, jf.Piecewise([DURATION], [RATE, 0.0], along="t")),
        boundary={"left": jf.Flux(), "right": jf.Neumann(), "bottom": jf.Flux(), "top": jf.Flux()},
    )


def main(cells=(160, 60), steps=96, times=(20.0, 60.0, 120.0), output="."):
    time, space = jf.Graded(times[-1], steps, grading=2.0), jf.FiniteVolume(cells)
    solutions = {alpha: jf.solve(plume(alpha), time, space, save_at=times) for alpha in (1.0, 0.85)}

    figure, axes = plt.subplots(
        len(times), 2, figsize=(10, 5.2), sharex=True, sharey=True, layout="constrained"
    )
    colours = LogNorm(1e-2, 10)
    for column, (alpha, solution) in zip(axes.T, solutions.items(), strict=True):
        for ax, t, c in zip(column, solution.t, solution.u, strict=True):
            shown = np.maximum(c.T, colours.vmin)
            image = ax.pcolormesh(solution.x, solution.y, shown, cmap="YlGnBu", norm=colours)
            ax.hlines(CONTACTS, 0, LENGTH, "grey", linewidth=0.6)
            ax.plot(*LEAK, "r+")
            ax.set_title(rf"$\alpha$ = {alpha:g}, day {t:g}", fontsize="medium")
        column[-1].set_xlabel("distance (m)")
    for name, low, high in zip(LAYERS, [0, *CONTACTS], [*CONTACTS, DEPTH], strict=True):
        axes[0, 0].text(0.98 * LENGTH, (low + high) / 2, name, ha="right", va="center")
    axes[len(times) // 2, 0].set_ylabel("height (m)")
    figure.colorbar(image, ax=axes, label="concentration")
    Path(output).mkdir(parents=True, exist_ok=True)
    figure.savefig(Path(output, "layered_plume.png"), dpi=100)
    plt.close(figure)
    print(f"Saved {Path(output, 'layered_plume.png')}")
    return solutions


if __name__ == "__main__":
    main()
