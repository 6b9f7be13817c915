"""How often do the 95% intervals of `fit` cover the truth?

Each synthetic data set is the exact solution of

    d^alpha u - K u_xx + 3 integral_0^t exp(-rate (t - s)) u(s) ds = 0

plus Gaussian noise, whose size the fit is not told. The exact solution comes from Laplace
inversion, so the solver's error counts against the intervals. Needs mpmath.
"""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
from scipy import stats

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)

TRUTH = {"alpha": 0.7, "K": 0.05, "rate": 2.0}
START = {"alpha": 0.5, "K": 0.1, "rate": 1.0}
BOUNDS = {"alpha": (0.1, 1.0), "K": (0.0, None), "rate": (0.0, None)}
MODES = {1: 1.0, 2: 0.5}  # the initial data's sine coefficients
WEIGHT, NOISE = 3.0, 0.01
X, T = np.array([0.25, 0.5, 0.75]), np.linspace(0.1, 1.0, 10)


def exact_readings():
    alpha, K, rate = TRUTH.values()

    def amplitude(mode, t):
        def transform(s):
            return s ** (alpha - 1) / (s**alpha + K * (mode * np.pi) ** 2 + WEIGHT / (s + rate))

        return float(mpmath.invertlaplace(transform, t))

    return sum(
        size * np.outer([amplitude(mode, t) for t in T], np.sin(mode * np.pi * X))
        for mode, size in MODES.items()
    )


def main(data_sets=200, intervals=100, steps=64, seed=0):
    def model(params):
        problem = jf.Problem(
            domain=(0, 1),
            alpha=params["alpha"],
            diffusion=params["K"],
            memory=jf.Memory(lambda x, lag: jnp.exp(-params["rate"] * lag), weight=WEIGHT),
            initial=lambda x: sum(size * jnp.sin(m * jnp.pi * x) for m, size in MODES.items()),
        )
        return jf.solve(problem, jf.Graded(1.0, steps), jf.FiniteDifference(intervals))

    exact, rng = exact_readings(), np.random.default_rng(seed)
    results = []
    for _ in range(data_sets):
        data = jf.Observations(t=T[:, None], x=X, u=rng.normal(exact, NOISE))
        results.append(jf.fit(model, START, data, bounds=BOUNDS, progress=False))

    # The half-width of the intervals that summary() prints, in standard errors.
    quantile = stats.t.ppf(0.975, exact.size - len(TRUTH))
    converged = np.array([result.converged for result in results])
    print(f"{data_sets} synthetic data sets of {exact.size} points; {converged.sum()} converged")
    print("parameter   truth      mean    spread  mean std. error  coverage")
    coverage = {}
    for name, truth in TRUTH.items():
        estimates = np.array([result.params[name] for result in results])
        errors = np.array([result.stderr[name] for result in results])
        coverage[name] = np.mean(converged & (abs(estimates - truth) <= quantile * errors))
        print(
            f"{name:9}{truth:8}{estimates.mean():10.4f}{estimates.std(ddof=1):10.4f}"
            f"{errors.mean():17.4f}{coverage[name]:10.1%}"
        )
    return coverage


if __name__ == "__main__":
    main()
