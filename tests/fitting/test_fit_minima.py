"""Beyond one linearisation: several starts, profile intervals, and derivatives that are zero."""

import pickle

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from jaxfrac import Observations, fit

T = np.linspace(0.5, 6, 12)
NOISE = np.random.default_rng(0).standard_normal(T.size)


def series(u, sigma=None):
    return Observations(t=T, x=0, u=u, sigma=sigma)


def wave(params):
    return jnp.sin(params["frequency"] * T)


WAVE, RANGE = series(np.sin(3 * T) + 0.05 * NOISE), (0.2, 5)


def test_more_starts_find_the_lowest_minimum_and_report_the_others():
    local = fit(wave, {"frequency": 1.0}, WAVE, bounds=RANGE)
    result = fit(wave, {"frequency": 1.0}, WAVE, bounds=RANGE, starts=8)
    assert abs(local.params["frequency"] - 3) > 1
    assert result.params["frequency"] == pytest.approx(3, abs=0.01)
    named = [text for text in result.cautions if f"= {local.params['frequency']:.4g}," in text]
    assert len(named) == 1 and "clearly worse" in named[0] and named[0] in result.summary()
    assert fit(wave, {"frequency": 1.0}, WAVE, bounds=RANGE, starts=8).summary() == result.summary()


def test_an_equally_good_minimum_is_called_that():
    result = fit(lambda p: p**2 * T, 1.0, series(4 * T + NOISE), bounds=(-5, 5), starts=6)
    (caution,) = result.cautions
    assert result.params > 0
    assert f"= {-result.params:.4g}," in caution and "about as well" in caution


@pytest.mark.parametrize("noise", [0, 0.1])
def test_one_minimum_or_one_flat_valley_has_no_rivals(noise):
    data, options = series(1 + 4 * T + noise * NOISE), {"bounds": (0.01, 10), "starts": 6}
    assert fit(lambda p: p[0] + p[1] * T, np.ones(2), data, **options).cautions == ()
    valley = fit(lambda p: p[0] + p[1] * p[2] * T, np.ones(3), data, **options)
    assert "Another minimum" not in valley.summary()


def test_starts_at_which_the_model_fails_are_skipped_and_counted():
    def fragile(slope):
        return jnp.where(slope > 5, jnp.nan, slope * T)

    result = fit(fragile, 1.0, series(4 * T), bounds=(0, 100), starts=6)
    assert_allclose(result.params, 4)
    assert "5 of the 6 starts failed" in result.summary()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"starts": 4}, "no finite bounds for frequency"),
        ({"starts": 4, "bounds": (0, None)}, "no finite bounds for frequency"),
        ({"starts": 0}, "starts must be a positive integer"),
        ({"starts": [1.0, 2.0]}, "starts must be a positive integer"),
    ],
)
def test_bad_starts_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fit(wave, {"frequency": 1.0}, WAVE, **options)


def saturation(params):
    return params["limit"] * T / (params["half"] + T)


SKEWED, GUESS = 2 * T / (4 + T) + 0.1 * NOISE, {"half": 1.0, "limit": 1.0}


@pytest.mark.parametrize("sigma", [None, 0.1])
@pytest.mark.parametrize("optimizer", [None, optax.lbfgs()], ids=["default", "lbfgs"])
def test_a_skewed_profile_matches_elimination_of_the_linear_parameter(sigma, optimizer):
    def squares(half):
        shape = T / (half + T)
        return SKEWED @ SKEWED - (shape @ SKEWED) ** 2 / (shape @ shape)

    best = optimize.minimize_scalar(squares, bounds=(0.1, 50))
    rise = stats.chi2.ppf(0.95, 1) * 0.01 if sigma else best.fun * stats.f.ppf(0.95, 1, 10) / 10
    low, high = (
        optimize.brentq(lambda half: squares(half) - best.fun - rise, best.x, far)
        for far in (0.01, 500)
    )
    result = fit(saturation, GUESS, series(SKEWED, sigma), bounds=(0, None), optimizer=optimizer)
    assert high - best.x > 1.5 * (best.x - low)
    assert_allclose(result.profile("half"), (low, high), rtol=1e-4)


def line(params):
    return params["level"] + params["slope"] * T


LINE, FLAT = series(1 + 2 * T + 0.3 * NOISE), {"level": 0.5, "slope": 1.0}
TEXTBOOK = stats.linregress(T, LINE.u)
INTERVAL = stats.t.interval(0.95, 10, TEXTBOOK.slope, TEXTBOOK.stderr)


@pytest.mark.parametrize(
    "options", [{}, {"noise": "correlated"}, {"penalty": lambda p: 3 * p["level"] ** 2}]
)
def test_the_profile_of_a_linear_model_is_its_usual_interval(options):
    result = fit(line, FLAT, series(LINE.u, 0.3), **options)
    usual = stats.norm.interval(0.95, result.params["slope"], result.stderr["slope"])
    assert_allclose(result.profile("slope"), usual, rtol=1e-4)


def test_a_profile_under_huber_ignores_an_outlier():
    result = fit(line, FLAT, series(LINE.u + 100 * (T[5] == T)), loss="huber")
    assert_allclose(result.profile("slope"), INTERVAL, atol=1.5 * TEXTBOOK.stderr)


def test_a_profile_stops_at_a_bound_and_serves_an_estimate_on_one():
    high = TEXTBOOK.slope + 0.01
    inside = fit(line, FLAT, LINE, bounds={"slope": (0, high)})
    assert_allclose(inside.profile("slope"), (INTERVAL[0], high), rtol=1e-5)

    high = TEXTBOOK.slope - 0.05
    on_bound = fit(line, FLAT, series(LINE.u, 0.3), bounds={"slope": (0, high)})
    reach = np.sqrt(0.05**2 + stats.chi2.ppf(0.95, 1) * 0.3**2 / (T.size * T.var()))
    assert_allclose(on_bound.profile("slope"), (TEXTBOOK.slope - reach, high), rtol=1e-5)


def test_a_profile_stops_where_the_model_fails():
    edge = TEXTBOOK.slope + 0.02
    result = fit(lambda p: jnp.where(p["slope"] > edge, jnp.nan, line(p)), FLAT, LINE)
    assert_allclose(result.profile("slope"), (INTERVAL[0], edge), rtol=1e-4)


def test_an_end_that_the_data_do_not_limit_is_infinite():
    result = fit(saturation, GUESS, series(SKEWED, 0.5), bounds=(0, None))
    assert result.profile("half")[1] == np.inf
    unused = fit(line, FLAT | {"unused": 1.0}, LINE)
    assert unused.profile("unused") == (-np.inf, np.inf)


def test_the_profile_of_exact_data_is_a_point():
    assert_allclose(fit(line, FLAT, series(1 + 2 * T)).profile("slope"), (2, 2))


def test_a_profile_that_finds_a_better_fit_says_so():
    result = fit(wave, {"frequency": 1.0}, series(WAVE.u, 1.5), bounds=RANGE)
    with pytest.warns(RuntimeWarning, match="found a better fit"):
        result.profile("frequency")


def test_a_profile_that_cannot_be_made_is_refused():
    result = fit(line, FLAT, LINE)
    with pytest.raises(ValueError, match=r"entry of .names \(level, slope\), not 'Slope'"):
        result.profile("Slope")
    with pytest.raises(ValueError, match="pickled"):
        pickle.loads(pickle.dumps(result)).profile("slope")
    with pytest.warns(RuntimeWarning, match="max_steps"):
        unfinished = fit(saturation, GUESS, series(SKEWED), max_steps=1)
    with pytest.raises(ValueError, match="needs a fit that converged"):
        unfinished.profile("half")


@pytest.mark.parametrize("optimizer", [None, optax.adam(0.05)], ids=["default", "adam"])
@pytest.mark.parametrize("others", [{}, {"height": 1.0}], ids=["alone", "with-another"])
def test_a_jump_that_the_derivative_misses_is_diagnosed(optimizer, others):
    def pulse(params):
        return params.get("height", 1) * (params["end"] > T)

    data = series((T < 4) + 0.01 * NOISE)
    with pytest.warns(RuntimeWarning, match="in end is exactly zero.*Piecewise.*breaks"):
        result = fit(pulse, {"end": 2.2} | others, data, optimizer=optimizer)
    assert not result.converged
    assert np.isnan(result.stderr["end"])
    assert "exactly zero" in result.cautions[0]
    assert "identifiable" not in result.summary()


def test_a_start_at_a_stationary_point_is_told_from_a_jump():
    with pytest.warns(RuntimeWarning, match="in root is exactly zero here.*another start"):
        result = fit(lambda p: p["level"] + p["root"] ** 2 * T, {"level": 1, "root": 0}, LINE)
    assert "Piecewise" not in result.summary()
    assert "identifiable" not in result.summary()
