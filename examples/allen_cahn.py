"""Phase separation by the time-fractional Allen-Cahn equation on a periodic square.

    d^alpha u = width^2 lap u + u - u^3

From the same small disturbance, the phases u = -1 and u = 1 form. Memory slows their coarsening.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)


def allen_cahn(alpha, width, initial):
    return jf.Problem(
        domain=[(0.0, 1.0), (0.0, 1.0)],
        alpha=alpha,
        diffusion=width**2,
        nonlinear=lambda u, x, y, t: u - u**3,
        initial=initial,
        boundary=jf.Periodic(),
    )


def main(points=128, steps=200, width=0.012, times=(2.0, 10.0, 40.0), output="."):
    noise = np.random.default_rng(0).uniform(-0.3, 0.3, (points, points))
    mesh = jf.Graded(times[-1], steps, grading=2.0)
    solutions = {
        alpha: jf.solve(
            allen_cahn(alpha, width, noise), mesh, jf.Haar(points), save_at=jnp.array(times)
        )
        for alpha in (0.6, 1.0)
    }

    figure, axes = plt.subplots(
        2, len(times), figsize=(9, 5.6), sharex=True, sharey=True, layout="constrained"
    )
    for row, (alpha, solution) in zip(axes, solutions.items(), strict=True):
        for ax, t, u in zip(row, solution.t, solution.u, strict=True):
            image = ax.pcolormesh(solution.x, solution.y, u.T, cmap="RdBu_r", vmin=-1, vmax=1)
            ax.set(title=rf"$\alpha$ = {alpha:g}, t = {t:g}", aspect="equal")
    figure.colorbar(image, ax=axes, label="u")
    Path(output).mkdir(parents=True, exist_ok=True)
    figure.savefig(Path(output, "allen_cahn.png"), dpi=110)
    plt.close(figure)
    print(f"Saved {Path(output, 'allen_cahn.png')}")
    return solutions


if __name__ == "__main__":
    main()
