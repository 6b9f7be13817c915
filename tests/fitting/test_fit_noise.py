"""Log scales, Huber's loss and correlated noise, against SciPy and dense linear algebra."""

import coverage_study
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

from jaxfrac import Observations, fit

T = np.sort(np.random.default_rng(0).uniform(0, 6, 120))
DESIGN = np.column_stack([np.ones_like(T), T])
LINE = 1 + 2 * T
START = np.array([2.0, 1.0])


def line(params):
    return lambda x, t: params[0] + params[1] * t


def decay(params):
    return lambda x, t: params[0] * jnp.exp(-params[1] * t)


def normal(seed):
    return np.random.default_rng(seed).standard_normal(T.size)


def correlation(tau):
    return np.exp(-abs(T - T[:, None]) / tau)


def drift(seed, tau=0.2):
    return np.linalg.cholesky(correlation(tau)) @ normal(seed)


def spiked(u, size):
    return u + size * (np.arange(T.size) % 20 == 7) * (-1) ** (np.arange(T.size) // 20)


def series(u, sigma=None):
    return Observations(t=T, x=0, u=u, sigma=sigma)


def test_a_log_scale_is_regression_of_the_logarithm():
    u = 3 * np.exp(-2 * T + 0.1 * normal(1))
    result, textbook = fit(decay, START, series(u), scale="log"), stats.linregress(T, np.log(u))
    height = np.exp(textbook.intercept)
    assert_allclose(result.params, [height, -textbook.slope], rtol=1e-7)
    assert_allclose(result.stderr, [height * textbook.intercept_stderr, textbook.stderr], rtol=1e-6)
    assert_allclose(result.predictions, height * np.exp(textbook.slope * T), rtol=1e-6)
    assert result.cautions == ()
    density = stats.lognorm.logpdf(u, np.sqrt(result.sse / T.size), scale=result.predictions)
    assert_allclose(result.aic, -2 * density.sum() - T.size * np.log(2 * np.pi * np.e) + 4)
    assert result.aic < fit(decay, START, series(u)).aic


def test_on_a_log_scale_sigma_is_still_that_of_u():
    u, share = 3 * np.exp(-2 * T + 0.1 * normal(1)), np.linspace(0.08, 0.12, T.size)
    result = fit(decay, START, series(u, share * u), scale="log")
    best, covariance = np.polyfit(T, np.log(u), 1, w=1 / share, cov="unscaled")
    assert_allclose([result.params[1], result.stderr[1]], [-best[0], covariance[0, 0] ** 0.5])


def test_a_log_fit_survives_a_start_with_negative_predictions():
    result = fit(line, np.array([1.0, -1.0]), series(LINE), scale="log")
    assert_allclose(result.params, [1, 2])
    with pytest.raises(ValueError, match=r"positive predictions.*not positive .* first at x = 0"):
        fit(lambda p: p * (T - 1), 1.0, series(LINE), scale="log")


def test_huber_solves_the_textbook_equations():
    u, c = spiked(LINE + 0.1 * normal(2), 5), 1.345
    clipped_variance = integrate.quad(lambda z: min(z * z, c * c) * stats.norm.pdf(z), -9, 9)[0]

    def equations(unknowns):
        psi = np.clip((u - DESIGN @ unknowns[:2]) / unknowns[2], -c, c)
        return [*DESIGN.T @ psi, psi @ psi - (T.size - 2) * clipped_variance]

    *best, deviation = optimize.fsolve(equations, [1, 2, 0.1])
    z = (u - DESIGN @ best) / deviation
    inside = abs(z) <= c
    correction = 1 + 2 / T.size * inside.var() / inside.mean() ** 2
    variance = (correction * deviation / inside.mean()) ** 2 * clipped_variance
    errors = np.sqrt(np.diag(variance * np.linalg.inv(DESIGN.T @ DESIGN)))

    result = fit(line, START, series(u), loss="huber")
    assert_allclose((result.params - np.array(best)) / errors, 0, atol=0.01)
    assert_allclose(result.stderr, errors, rtol=0.01)
    assert "6 readings lie beyond 3 standard deviations" in result.summary()
    assert result.cautions == ()


def test_huber_takes_its_threshold_from_sigma():
    u = spiked(LINE + 0.1 * normal(2), 5)
    best = optimize.least_squares(
        lambda p: (DESIGN @ p - u) / 0.1, START, loss="huber", f_scale=1.345, ftol=1e-14, xtol=1e-14
    )
    result = fit(line, START, series(u, 0.1), loss="huber")
    assert_allclose(result.params, best.x, rtol=1e-5)
    assert result.cautions == ()
    assert "sigma or the model" in fit(line, START, series(u, 0.02), loss="huber").summary()


@pytest.mark.parametrize("size", [0, 1, 1e6])
def test_huber_recovers_exact_data_from_among_outliers(size):
    result = fit(decay, START, series(spiked(3 * np.exp(-0.7 * T), size)), loss="huber")
    assert result.converged
    assert_allclose(result.params, [3, 0.7], rtol=1e-6)


def dense_reml(u, sigma):
    """Generalised least squares, at the correlation time of greatest restricted likelihood."""

    def regress(log_tau):
        matrix = correlation(np.exp(log_tau))
        inverse = np.linalg.inv(matrix)
        information = DESIGN.T @ inverse @ DESIGN
        best = np.linalg.solve(information, DESIGN.T @ inverse @ u)
        squares = (u - DESIGN @ best) @ inverse @ (u - DESIGN @ best)
        variance = squares / (T.size - 2) if sigma is None else sigma**2
        deviance = squares / variance + (T.size - 2) * np.log(variance)
        deviance += np.linalg.slogdet(matrix)[1] + np.linalg.slogdet(information)[1]
        return deviance, best, variance * np.linalg.inv(information)

    return regress(optimize.minimize_scalar(lambda s: regress(s)[0], bounds=(-5, 2)).x)[1:]


@pytest.mark.parametrize("sigma", [None, 0.1])
def test_correlated_noise_at_uneven_shuffled_times_matches_dense_reml(sigma):
    u, order = LINE + 0.1 * drift(3), np.random.default_rng(0).permutation(T.size)
    data = Observations(t=T[order], x=0, u=u[order], sigma=sigma)
    result = fit(line, START, data, noise="correlated")
    best, covariance = dense_reml(u, sigma)
    assert_allclose(result.params, best, rtol=1e-5)
    assert_allclose(result.covariance, covariance, rtol=1e-3)
    assert result.cautions == ()
    assert result.aic < fit(line, START, data).aic - 100


def test_each_sensor_has_its_own_correlation():
    def two_levels(params):
        return lambda x, t: jnp.where(x == 0, params[0], params[1])

    data = Observations(t=T, x=[[0], [1]], u=[drift(4, tau=0.3), normal(5)])
    result = fit(two_levels, START, data, noise="correlated")
    exact = np.linalg.inv(correlation(0.3)).sum() ** -0.5, T.size**-0.5
    assert_allclose(result.stderr, exact, rtol=0.25)


def test_repeats_at_one_time_are_separate_series():
    u = LINE + 0.1 * np.array([drift(3), drift(4)])
    repeated = fit(line, START, Observations(t=T, x=0, u=u), noise="correlated")
    sensors = fit(line, START, Observations(t=T, x=[[0], [1]], u=u), noise="correlated")
    assert_allclose(repeated.covariance, sensors.covariance, rtol=1e-2)


def test_allowing_for_correlation_changes_little_on_independent_noise():
    data = series(LINE + 0.1 * normal(6))
    result = fit(line, START, data, noise="correlated")
    assert_allclose(result.stderr, fit(line, START, data).stderr, rtol=0.05)
    assert_allclose(fit(line, START, series(LINE), noise="correlated").params, [1, 2])


EVERYTHING = {"scale": "log", "loss": "huber", "noise": "correlated"}
AWKWARD = 3 * np.exp(-2 * T + spiked(0.1 * drift(7), 3))


@pytest.mark.further_cases_sweep
@pytest.mark.parametrize(
    "more",
    [
        {"optimizer": optax.adam(0.02)},
        {"optimizer": optax.lbfgs()},
        {"penalty": lambda p: 1e-9 * p @ p},
        {"starts": 3, "bounds": (0.1, 10)},
    ],
    ids=["adam", "lbfgs", "penalty", "starts"],
)
@pytest.mark.parametrize("share", [None, 0.1], ids=["estimated", "sigma"])
def test_the_options_compose(more, share):
    data = series(AWKWARD, share and share * AWKWARD)
    result = fit(decay, START, data, **EVERYTHING, **more)
    # The same noise without its outliers, by generalised least squares on the logarithm.
    best, covariance = dense_reml(np.log(3) - 2 * T + 0.1 * drift(7), share)
    error = covariance[1, 1] ** 0.5
    assert result.converged
    assert result.params[1] == pytest.approx(-best[1], abs=0.5 * error)
    assert result.stderr[1] == pytest.approx(error, rel=0.35)


def test_the_options_work_in_float32_and_at_any_magnitude():
    reference = fit(decay, START, series(AWKWARD), **EVERYTHING)
    units = np.array([1e-12, 1])
    with jax.enable_x64(False):
        result = fit(decay, START * units, series(1e-12 * AWKWARD), **EVERYTHING)
    assert result.converged
    assert_allclose(result.params / units, reference.params, rtol=1e-3)
    assert_allclose(result.stderr / units, reference.stderr, rtol=1e-2)


def test_the_options_work_with_many_parameters():
    levels = np.linspace(1, 2, 60)
    u = levels[:, None] * np.exp(0.01 * np.random.default_rng(8).standard_normal((60, 12)))
    u[::7, 3] *= 50
    data = Observations(t=np.arange(12), x=np.arange(60)[:, None], u=u)
    result = fit(lambda p: jnp.repeat(p, 12), np.ones(60), data, **EVERYTHING)
    assert result.converged
    assert_allclose(result.params, levels, rtol=0.012)
    assert_allclose(result.stderr / levels, 0.01 / np.sqrt(12), rtol=0.2)


def test_correlated_residuals_are_pointed_out():
    result = fit(line, START, series(LINE + 0.1 * drift(3)))
    residuals = result.predictions - LINE - 0.1 * drift(3)
    (caution,) = result.cautions
    assert f"correlate at {np.corrcoef(residuals[1:], residuals[:-1])[0, 1]:.2f}" in caution
    assert 'noise="correlated"' in caution
    assert caution in result.summary()


def test_a_few_wild_readings_neither_hide_a_correlation_nor_feign_one():
    spikes = np.where(np.arange(T.size) % 40 == 7, 5.0, 0) * (-1) ** (np.arange(T.size) // 40)
    (caution,) = fit(line, START, series(LINE + 0.1 * drift(3) + spikes)).cautions
    assert 'noise="correlated"' in caution
    white = np.random.default_rng(3).standard_normal(T.size)
    assert fit(line, START, series(LINE + 0.1 * white + spikes)).cautions == ()


def test_residuals_that_correlate_along_a_profile_are_pointed_out():
    data = Observations(t=1, x=T, u=LINE + 0.1 * drift(3))
    (caution,) = fit(lambda p: DESIGN @ p, START, data).cautions
    assert "along x" in caution


@pytest.mark.parametrize("spread", [1, np.exp(-T)], ids=["even", "proportional"])
def test_independent_noise_gets_no_caution(spread):
    fits = [fit(line, START, series(LINE + 0.1 * spread * normal(seed))) for seed in range(100)]
    assert [result.cautions for result in fits if result.cautions] == []


@pytest.mark.parametrize(
    ("errors", "message"),
    [(0.05 * (T - 3) ** 2, "fault in the model"), (np.sin(3 * T) + 0.6 * normal(9), "outlasts")],
)
def test_correlation_that_the_option_cannot_describe_is_pointed_out(errors, message):
    result = fit(line, START, series(LINE + 0.1 * errors), noise="correlated")
    assert message in " ".join(result.cautions)


@pytest.mark.parametrize("kind", ["correlated", "proportional", "outliers"])
@pytest.mark.sweep
def test_intervals_cover_the_truth_under_awkward_noise(kind):
    coverage, _ = coverage_study.coverage_under(*coverage_study.NOISES[kind], data_sets=400)
    assert np.all((coverage >= 0.90) & (coverage <= 0.98)), coverage


@pytest.mark.parametrize(
    ("options", "data", "message"),
    [
        ({"scale": "log10"}, {}, "scale must be one of 'linear', 'log'"),
        ({"loss": "soft_l1"}, {}, "loss must be one of 'squares', 'huber'"),
        ({"noise": 0.1}, {}, "noise must be one of 'independent', 'correlated'"),
        (
            {"scale": "log"},
            {"u": [np.nan, 1, 0, 2, -1]},
            r"positive data.* 2 of the 4 .* t = 3 .*u\[2\], u\[4\]\).*NaN",
        ),
        ({"noise": "correlated"}, {"x": [1, 2, 3, 4, 5]}, "read at several times"),
    ],
)
def test_bad_options_are_refused_before_the_model_runs(options, data, message):
    observations = Observations(**{"t": [1, 2, 3, 4, 5], "x": 0, "u": 1} | data)
    with pytest.raises(ValueError, match=message):
        fit(lambda p: pytest.fail("the model ran"), 1.0, observations, **options)
