"""Learn a memory kernel of unknown form from synthetic sensors, as a small neural network.

d^0.8 u - 0.05 u_xx + 4 integral_0^t K(t - s) u(s) ds = 0
"""

from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)

T_END, NOISE = 2.0, 0.002


def true_kernel(lag):
    return jnp.exp(-lag) * jnp.cos(3 * lag)


def simulate(kernel, intervals, steps):
    problem = jf.Problem(
        domain=(0, 1),
        alpha=0.8,
        diffusion=0.05,
        memory=jf.Memory(lambda x, lag: kernel(lag), weight=4.0),
        initial=lambda x: jnp.sin(jnp.pi * x),
    )
    return jf.solve(problem, jf.Graded(T_END, steps, grading=2.0), jf.FiniteDifference(intervals))


def main(intervals=32, steps=64, output="."):
    x, t = [0.15, 0.3, 0.5], np.linspace(0.05, T_END, 40)[:, None]
    finer = simulate(true_kernel, 2 * intervals, 2 * steps)
    readings = np.random.default_rng(0).normal(finer(x, t), NOISE)
    data = jf.Observations(t=t, x=x, u=readings, sigma=NOISE)

    start = eqx.nn.MLP("scalar", "scalar", 8, 2, jnp.tanh, key=jax.random.key(0))
    result = jf.fit(
        lambda network: simulate(network, intervals, steps),
        start,
        data,
        optimizer=optax.adam(optax.cosine_decay_schedule(0.05, 3000)),
        max_steps=3000,
    )
    lags = np.linspace(0, T_END, 200)
    learnt = jax.vmap(result.params)(lags)
    error = float(np.sqrt(np.mean((learnt - true_kernel(lags)) ** 2)))
    print(f"Synthetic data, made on a finer grid\n\n{result.summary()}\n")
    print(f"Root-mean-square error of the kernel, whose peak is 1: {error:.3f}")

    figure, ax = plt.subplots(figsize=(6.5, 4), layout="constrained")
    ax.plot(lags, true_kernel(lags), "k", label="truth")
    ax.plot(lags, learnt, "C1--", label="trained network")
    ax.plot(lags, jax.vmap(start)(lags), ":", color="grey", label="untrained network")
    ax.set(xlabel="lag", ylabel="K", title="A kernel learnt from synthetic data")
    ax.legend()
    Path(output).mkdir(parents=True, exist_ok=True)
    figure.savefig(Path(output, "fit_neural_kernel.png"), dpi=110)
    plt.close(figure)
    print(f"Saved {Path(output, 'fit_neural_kernel.png')}")
    return result, error


if __name__ == "__main__":
    main()
