"""A three-parameter 2D fit: `jaxfrac.fit` against SciPy's least_squares around the NumPy baseline.

Both fit the same synthetic data with the same scheme, start and bounds. The sensors sit on grid
points and mesh nodes, so the baseline needs no interpolation and the estimates must agree. Run it
without JAX's persistent compilation cache, or the first fit is not charged for compiling.
SciPy does not check the solver's error, so the table leaves that check out, and gives it apart.
"""

import baseline
import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares
from timing import print_machine, time_baseline, time_call

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)

NAMES = "alpha", "K", "rate"
TRUTH, START = np.array([0.7, 0.05, 2.0]), np.array([0.4, 0.15, 0.7])
BOUNDS = np.array([0.1, 0.0, 0.0]), np.array([0.99, np.inf, np.inf])
GRADING, WEIGHT, NOISE = 3.0, 3.0, 0.005


def initial(xp):
    return lambda x, y: xp.sin(np.pi * x) * xp.sin(np.pi * y) * xp.exp(-10 * (x - 0.4) ** 2)


def main(points=32, steps=40, with_check=True):
    print_machine()
    cells = np.array([1, 2, 3]) * points // 4
    sensors = np.ix_(np.arange(steps // 4, steps + 1), cells, cells)

    def run_baseline(params):
        alpha, K, rate = params
        return baseline.solve_2d(
            alpha,
            steps,
            points,
            grading=GRADING,
            diffusion=K,
            kernel=lambda x, y, lag: np.exp(-rate * lag),
            weight=WEIGHT,
            initial=initial(np),
        )

    def model(params):
        alpha, K, rate = params
        problem = jf.Problem(
            domain=[(0, 1), (0, 1)],
            alpha=alpha,
            diffusion=K,
            memory=jf.Memory(lambda x, y, lag: jnp.exp(-rate * lag), weight=WEIGHT),
            initial=initial(jnp),
        )
        return jf.solve(problem, jf.Graded(1.0, steps, GRADING), jf.Haar(points))

    truth = run_baseline(TRUTH)
    readings = np.random.default_rng(0).normal(truth.u[sensors], NOISE)
    t, x, y = truth.t[sensors[0]], truth.x[sensors[1]], truth.x[sensors[2]]
    data = jf.Observations(t=t, x=x, y=y, u=readings)

    def fit_with_jaxfrac(check):
        return jf.fit(model, START, data, bounds=BOUNDS, progress=False, check=check)

    def fit_with_scipy():
        return least_squares(
            lambda params: (run_baseline(params).u[sensors] - readings).ravel(),
            START,
            bounds=BOUNDS,
        )

    first = time_call(fit_with_jaxfrac, False, repeats=1)
    compiled = time_call(fit_with_jaxfrac, False)
    if with_check:
        jax.clear_caches()  # The solver is then traced anew, so the fit reuses no program either.
        cold = time_call(fit_with_jaxfrac, True, repeats=1).seconds / first.seconds - 1
        warm = time_call(fit_with_jaxfrac, True).seconds / compiled.seconds - 1
        print(f"The check adds {cold:.0%} from a cold start, and {warm:.0%} once compiled.")
    reference = time_baseline(fit_with_scipy, repeats=1)

    print(f"{points} x {points} points, {steps} steps, {len(data)} synthetic observations")
    print(f"{'':28}{'seconds':>9}{'speed-up':>10}" + "".join(f"{name:>11}" for name in NAMES))
    for label, timing, estimates in [
        ("SciPy and the baseline", reference, reference.result.x),
        ("jaxfrac, with compilation", first, first.result.params),
        ("jaxfrac, compiled", compiled, compiled.result.params),
    ]:
        row = f"{label:28}{timing.seconds:9.3f}{reference.seconds / timing.seconds:10.1f}"
        print(row + "".join(f"{value:11.6f}" for value in estimates))
    solves = reference.result.nfev + len(NAMES) * reference.result.njev
    print(f"SciPy took {solves} solves. {compiled.result.message}")
    return compiled.result, reference.result


if __name__ == "__main__":
    main()
