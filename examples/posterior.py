"""Sample the posterior of alpha and K_alpha from synthetic sensors with NumPyro's NUTS.

`solve` is a JAX function like any other, so the model just calls it. Needs numpyro.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import summary
from numpyro.infer import MCMC, NUTS, init_to_median

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)

TRUTH = {"alpha": 0.6, "K": 0.1}
X, T, NOISE = np.array([0.25, 0.5]), np.linspace(0.1, 1.0, 10)[:, None], 0.01


def simulate(alpha, K, intervals, steps):
    problem = jf.Problem((0, 1), alpha, diffusion=K, initial=lambda x: jnp.sin(jnp.pi * x))
    return jf.solve(problem, jf.Graded(1.0, steps), jf.FiniteDifference(intervals))(X, T)


def model(readings, intervals, steps):
    alpha = numpyro.sample("alpha", dist.Uniform(0.1, 1.0))
    K = numpyro.sample("K", dist.LogNormal(np.log(0.2), 1.0))
    numpyro.sample("u", dist.Normal(simulate(alpha, K, intervals, steps), NOISE), obs=readings)


def main(intervals=32, steps=32, draws=1000, output="."):
    finer = simulate(**TRUTH, intervals=2 * intervals, steps=2 * steps)
    readings = np.random.default_rng(0).normal(finer, NOISE)

    kernel = NUTS(model, dense_mass=True, init_strategy=init_to_median)
    sampler = MCMC(kernel, num_warmup=draws // 2, num_samples=draws, progress_bar=False)
    print(f"Sampling. The synthetic data were made on a finer grid with {TRUTH}.")
    sampler.run(jax.random.key(0), readings, intervals, steps)
    samples = sampler.get_samples()
    for name, row in summary(samples, group_by_chain=False).items():
        print(
            f"{name:6}{row['mean']:.4f} +- {row['std']:.4f}, "
            f"{row['n_eff']:.0f} effective draws, R-hat {row['r_hat']:.2f}"
        )

    figure, ax = plt.subplots(figsize=(5.5, 4), layout="constrained")
    ax.plot(samples["alpha"], samples["K"], ".", ms=3, alpha=0.5, label="posterior draws")
    ax.plot(TRUTH["alpha"], TRUTH["K"], "k+", ms=14, mew=2, label="truth")
    ax.set(xlabel=r"$\alpha$", ylabel=r"$K_\alpha$", title="Posterior from synthetic data")
    ax.legend()
    Path(output).mkdir(parents=True, exist_ok=True)
    figure.savefig(Path(output, "posterior.png"), dpi=110)
    plt.close(figure)
    print(f"Saved {Path(output, 'posterior.png')}")
    return readings, samples


if __name__ == "__main__":
    main()
