"""From diffusion to a wave: d^alpha u = u_xx, from a bump at rest, as alpha goes from 1 to 2.

At alpha = 2 the bump splits in two, as d'Alembert's solution says.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)


def bump(x):
    return jnp.exp(-((x / 0.2) ** 2))


def main(cells=800, output="."):
    def profile(alpha):
        problem = jf.Problem((-3, 3), alpha, initial=bump, initial_rate=0.0)
        solution = jf.solve(problem, jf.Adaptive(1.0), jf.FiniteVolume(cells), save_at=1.0)
        return solution(x, 1.0)

    x, orders = jnp.linspace(-3, 3, 301), np.array([1.0, 1.25, 1.5, 1.75, 1.9, 2.0])
    profiles = jax.vmap(profile)(orders)
    exact = (bump(x - 1) + bump(x + 1)) / 2

    figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
    for alpha, u in zip(orders, profiles, strict=True):
        ax.plot(x, u, color=plt.cm.viridis(0.9 * (alpha - 1)), label=rf"$\alpha$ = {alpha:g}")
    ax.plot(x[::3], exact[::3], "k.", ms=3, label="d'Alembert")
    ax.set(xlabel="x", ylabel="u at t = 1")
    ax.legend()
    Path(output).mkdir(parents=True, exist_ok=True)
    figure.savefig(Path(output, "diffusion_to_wave.png"), dpi=110)
    plt.close(figure)
    error = float(abs(profiles[-1] - exact).max())
    print(f"Saved {Path(output, 'diffusion_to_wave.png')}; at alpha = 2 the error is {error:.1e}")
    return error


if __name__ == "__main__":
    main()
