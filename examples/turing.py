"""A Turing pattern of Schnakenberg's reaction, with subdiffusion, between sealed walls.

    d^alpha u = lap u + gamma (a - u + u^2 v)
    d^alpha v = d lap v + gamma (b - u^2 v)

The uniform state is stable without diffusion. With it, spots grow from a small disturbance.
"""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)

A, B, RATIO = 0.1, 0.9, 20.0


def schnakenberg(alpha, gamma, disturbance):
    def reaction(w, x, y, t):
        growth = w["u"] ** 2 * w["v"]
        return {"u": gamma * (A - w["u"] + growth), "v": gamma * (B - growth)}

    shared = {"domain": [(0, 1), (0, 1)], "alpha": alpha, "boundary": jf.Flux()}
    activator = jf.Problem(initial=A + B + disturbance, **shared)
    substrate = jf.Problem(initial=B / (A + B) ** 2, diffusion=RATIO, **shared)
    return jf.System({"u": activator, "v": substrate}, reaction)


def main(cells=64, gamma=2500.0, times=(0.001, 0.003, 0.03), output="."):
    noise = np.random.default_rng(0).normal(0, 0.01, (cells, cells))
    time = jf.Adaptive(times[-1], rtol=1e-3)
    solution = jf.solve(
        schnakenberg(0.8, gamma, noise), time, jf.FiniteVolume(cells), save_at=times
    )

    figure, axes = plt.subplots(1, len(times), figsize=(9, 3), sharey=True, layout="constrained")
    activator = solution["u"]
    for ax, t, u in zip(axes, activator.t, activator.u, strict=True):
        image = ax.pcolormesh(activator.x, activator.y, u.T, vmin=0, vmax=activator.u.max())
        ax.set(title=f"t = {t:g}", aspect="equal")
    figure.colorbar(image, ax=axes, label=r"u, at $\alpha$ = 0.8")
    Path(output).mkdir(parents=True, exist_ok=True)
    figure.savefig(Path(output, "turing.png"), dpi=110)
    plt.close(figure)
    print(f"Saved {Path(output, 'turing.png')}, after {solution.steps} steps")
    return solution


if __name__ == "__main__":
    main()
