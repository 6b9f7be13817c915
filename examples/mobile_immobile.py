"""A tracer pulse through a column whose stagnant pores trap solute and release it slowly.

    u_t + b d^gamma u = D u_xx - v u_x,    0 < x < 1

Long after the peak the outflow decays as t^-(1 + gamma), not exponentially.
"""

import math
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)

GAMMA, TRAPPING, DISPERSION, VELOCITY, PULSE = 0.6, 0.3, 0.05, 1.0, 0.5


def column(trapping):
    inlet = jf.Dirichlet(lambda x, t: jnp.where(t <= PULSE, 1.0, 0.0))
    return jf.Problem(
        domain=(0.0, 1.0),
        alpha=(1.0, GAMMA),
        capacity=(1.0, trapping),
        diffusion=DISPERSION,
        velocity=VELOCITY,
        boundary={"left": inlet, "right": jf.Neumann(0.0)},
    )


def theoretical_tail(t):
    """The inverse of the s^gamma term in the outflow's Laplace transform near s = 0."""
    peclet = VELOCITY / DISPERSION
    travel_time = (1 + math.expm1(-peclet) / peclet) / VELOCITY
    return PULSE * travel_time * TRAPPING * GAMMA / math.gamma(1 - GAMMA) * t ** -(1 + GAMMA)


def main(steps=2048, intervals=200, t_end=1000.0, output="."):
    mesh = jf.Graded(t_end, steps, grading=4.0, breaks=(PULSE,))
    t = np.geomspace(0.1, t_end, 400)
    outflow, untrapped = (
        np.asarray(jf.solve(column(trapping), mesh, jf.FiniteDifference(intervals))(1.0, t))
        for trapping in (TRAPPING, 0.0)
    )
    late = t >= t_end / 4
    slope = np.polyfit(np.log(t[late]), np.log(outflow[late]), 1)[0]
    print(f"Slope of the tail: {slope:.3f}; theory: {-(1 + GAMMA):.3f}")

    figure, (peak, tail) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    for ax in (peak, tail):
        ax.plot(t, outflow, label=rf"mobile-immobile, $\gamma$ = {GAMMA}")
        ax.plot(t, untrapped, label="no trapping")
        ax.set(xlabel="t", ylabel="outflow concentration")
    tail.plot(t[t > 2], theoretical_tail(t[t > 2]), "k--", label=r"theory, $t^{-(1 + \gamma)}$")
    peak.set(xlim=(0, 5), title="Breakthrough")
    tail.set(xscale="log", yscale="log", ylim=(outflow[-1] / 3, 1))
    tail.set_title(f"Tail: slope {slope:.2f}, theory {-(1 + GAMMA):.2f}")
    tail.legend()
    Path(output).mkdir(parents=True, exist_ok=True)
    figure.savefig(Path(output, "mobile_immobile.png"), dpi=110)
    plt.close(figure)
    print(f"Saved {Path(output, 'mobile_immobile.png')}")
    return t, outflow, slope


if __name__ == "__main__":
    main()
