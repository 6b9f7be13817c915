"""How often do the 95% intervals of `fit` cover the truth?

In the first study, each synthetic data set is the exact solution of

    d^alpha u - K u_xx + 3 integral_0^t exp(-rate (t - s)) u(s) ds = 0

plus Gaussian noise, whose size the fit is not told. The exact solution comes from Laplace
inversion, so the solver's error counts against the intervals. Needs mpmath.

The second tries each kind of awkward noise, without and with the option that is meant for it. Its
model is a stretched exponential in closed form, read at 150 times. Fits start from the truth.

The third fits that model to two experiments, whose noise is correlated and differs 25-fold.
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


RELAXATION = {"height": 2.0, "rate": 1.0, "stretch": 0.7}
EVEN = np.linspace(0.04, 6.0, 150)
UNEVEN = np.sort(np.random.default_rng(1).uniform(0.04, 6.0, 150))


def relaxation(params, xp=jnp):
    return lambda x, t: params["height"] * xp.exp(-((params["rate"] * t) ** params["stretch"]))


def correlated(rng, t, u):
    """A correlation of 0.8 over the mean spacing."""
    correlation = 0.8 ** (abs(t - t[:, None]) / np.diff(t).mean())
    return u + 0.02 * np.linalg.cholesky(correlation) @ rng.standard_normal(t.size)


def proportional(rng, t, u):
    return u * (1 + 0.05 * rng.standard_normal(t.size))


def with_outliers(rng, t, u):
    """5% of the readings are off by 10 to 30 standard deviations, either way."""
    wild = rng.choice([-1, 0, 1], t.size, p=[0.025, 0.95, 0.025]) * rng.uniform(10, 30, t.size)
    return u + 0.02 * (rng.standard_normal(t.size) + wild)


def correlated_with_outliers(rng, t, u):
    return correlated(rng, t, u) + np.where(
        rng.random(t.size) < 0.05, rng.normal(0, 0.4, t.size), 0
    )


NOISES = {
    "correlated": (correlated, EVEN, {"noise": "correlated"}),
    "correlated, uneven times": (correlated, UNEVEN, {"noise": "correlated"}),
    "proportional": (proportional, EVEN, {"scale": "log"}),
    "outliers": (with_outliers, EVEN, {"loss": "huber"}),
    "correlated, with outliers": (
        correlated_with_outliers,
        EVEN,
        {"noise": "correlated", "loss": "huber"},
    ),
}


def coverage_under(add_noise, t, options, data_sets=400, seed=0):
    """For each parameter, the share of intervals that cover it and their median half-width."""
    rng, exact = np.random.default_rng(seed), relaxation(RELAXATION, np)(0, t)
    truth, quantile = np.array(list(RELAXATION.values())), stats.t.ppf(0.975, t.size - 3)
    covered, widths = [], []
    for _ in range(data_sets):
        data = jf.Observations(t=t, x=0, u=add_noise(rng, t, exact))
        result = jf.fit(relaxation, RELAXATION, data, bounds=(0, None), progress=False, **options)
        estimates = np.array([result.params[name] for name in RELAXATION])
        widths.append(quantile * np.array([result.stderr[name] for name in RELAXATION]))
        covered.append(result.converged & (abs(estimates - truth) <= widths[-1]))
    return np.mean(covered, axis=0), np.median(widths, axis=0)


def compare_noises(data_sets=400):
    print(
        f"\n{data_sets} synthetic data sets each: coverage (half-width) of {', '.join(RELAXATION)}"
    )
    for label, (add_noise, t, options) in NOISES.items():
        for chosen in {}, options:
            cells = zip(*coverage_under(add_noise, t, chosen, data_sets), strict=True)
            row = "".join(f"{share:8.1%} ({width:.3f})" for share, width in cells)
            print(f"{label:27}{', '.join(chosen.values()) or 'default':18}{row}")


def two_experiments(data_sets=400, seed=0):
    """The share of intervals that cover each parameter, and two predictions."""
    rng, designs = np.random.default_rng(seed), {"fine": (EVEN[:60], 0.2), "rough": (UNEVEN, 5.0)}

    def model(params):
        return dict.fromkeys(designs, relaxation(params))

    @jax.jit
    def reported(params):
        return params | {f"u({t})": relaxation(params)(0, t) for t in (1.0, 8.0)}

    truth, covered = reported(RELAXATION), []
    for _ in range(data_sets):
        data = {
            name: jf.Observations(
                t=t, x=0, u=relaxation(RELAXATION, np)(0, t) + size * correlated(rng, t, 0)
            )
            for name, (t, size) in designs.items()
        }
        result = jf.fit(model, RELAXATION, data, noise="correlated", progress=False)
        value, stderr = result.predict(reported)
        covered.append([abs(value[k] - truth[k]) <= 1.96 * stderr[k] for k in truth])
    return dict(zip(truth, np.mean(covered, axis=0).tolist(), strict=True))


if __name__ == "__main__":
    main()
    compare_noises()
    print("\nTwo experiments, 400 synthetic data sets:", two_experiments())
