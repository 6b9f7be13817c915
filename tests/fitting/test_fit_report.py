"""Predictions, held parameters, bands, and what a fit says of moves, valleys and far walls."""

import math
import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, signal, special, stats

import jaxfrac as jf

T = np.linspace(1, 3, 12)
U = np.random.default_rng(0).normal(1 + 2 * T, 0.1)
DATA, START = jf.Observations(t=T, x=0, u=U), {"a": 0.5, "b": 1.0}
TEXTBOOK = stats.linregress(T, U)
DECADES = np.geomspace(1e-3, 1, 50)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def line(p):
    return lambda x, t: p["a"] + p["b"] * t


def textbook_band(t):
    return TEXTBOOK.stderr * np.sqrt(T.var() + (t - T.mean()) ** 2)


def test_predict_gives_the_textbook_band_for_any_pytree():
    result, t = jf.fit(line, START, DATA), np.array([[0.0, 2.0, 9.0]])
    value, stderr = result.predict(lambda p: {"u": line(p)(0, t), "b": p["b"]})
    assert_allclose(value["u"], TEXTBOOK.intercept + TEXTBOOK.slope * t, rtol=1e-6)
    assert_allclose(stderr["u"], textbook_band(t), rtol=1e-6)
    assert isinstance(stderr["b"], float) and stderr["b"] == pytest.approx(TEXTBOOK.stderr)


def test_predict_differences_what_jax_cannot_differentiate():
    result = jf.fit(line, START, DATA)
    crossing = result.predict(lambda p: optimize.brentq(lambda t: line(p)(0, t) - 9, 0, 99))
    assert_allclose(crossing, result.predict(lambda p: (9 - p["a"]) / p["b"]), rtol=1e-6)
    logarithm = result.predict(lambda p: math.log(p["b"]))
    assert_allclose(logarithm[1], TEXTBOOK.stderr / TEXTBOOK.slope, rtol=1e-6)


def test_predict_knows_a_combination_of_unknown_parameters():
    result = jf.fit(lambda p: p["a"] + p["b"] / p["c"] * T, START | {"c": 3.0}, DATA)
    assert_allclose(
        result.predict(lambda p: p["b"] / p["c"]), [TEXTBOOK.slope, TEXTBOOK.stderr], 1e-5
    )
    assert result.predict(lambda p: p["b"] * p["c"])[1] == np.inf


@pytest.mark.parametrize("function", [3.0, line])
def test_predict_refuses_what_gives_no_numbers(function):
    with pytest.raises(TypeError, match=r"model\(p\)\(x, t\)"):
        jf.fit(line, START, DATA).predict(function)


def test_residuals_and_the_table():
    result = jf.fit(line, START, DATA)
    assert_allclose(result.residuals, U - TEXTBOOK.intercept - TEXTBOOK.slope * T, atol=1e-6)
    interval = stats.t.interval(0.95, 10, TEXTBOOK.slope, TEXTBOOK.stderr)
    row = result.to_dataframe().loc["b", ["estimate", "stderr", "low", "high", "solver_error"]]
    assert_allclose(row, [TEXTBOOK.slope, TEXTBOOK.stderr, *interval, np.nan], rtol=1e-6)


@pytest.mark.parametrize(
    ("x64", "options"),
    [(True, {}), (False, {}), (True, {"starts": 3}), (True, {"optimizer": optax.lbfgs()})],
)
def test_equal_bounds_hold_a_parameter_as_if_it_were_written_in(x64, options):
    times = T.copy()  # Newer JAX remembers the precision in which it first met a NumPy array.

    def model(p):  # It has no derivative in c at 0.
        return p["a"] + (p["b"] + jnp.sqrt(p["c"])) * times

    with jax.enable_x64(x64):
        bounds = {"a": (0.9, 0.9), "b": (0, 9), "c": (0, 0)}
        held = jf.fit(model, START | {"c": 1.0}, DATA, bounds=bounds, **options)
        written = jf.fit(lambda b: 0.9 + b * times, 1.0, DATA)
    assert held.converged and held.cautions == ()
    assert held.params == pytest.approx({"a": 0.9, "b": written.params, "c": 0}, rel=1e-4)
    assert held.stderr == pytest.approx({"a": 0, "b": written.stderr, "c": 0}, rel=1e-4)
    assert held.aic == pytest.approx(written.aic, rel=1e-4)
    assert_allclose(held.predict(model)[1], written.stderr * T, rtol=1e-4)
    assert "1 parameter," in held.summary() and held.summary().count("held") == 2


def test_every_parameter_may_be_held():
    result = jf.fit(line, START, DATA, bounds={"a": (1, 1), "b": (2, 2)})
    assert result.converged and result.sse == pytest.approx(np.sum((1 + 2 * T - U) ** 2))
    with pytest.raises(ValueError, match="held by its bounds"):
        result.profile("a")


def test_the_plot_draws_a_curve_with_the_textbook_band():
    above, _ = jf.fit(line, START, DATA).plot().axes
    t, fitted = above.lines[-1].get_data()
    assert t.size > 100
    assert_allclose(fitted, TEXTBOOK.intercept + TEXTBOOK.slope * t, rtol=1e-6)
    t, u = above.collections[-1].get_paths()[0].vertices.T
    margins = abs(u - TEXTBOOK.intercept - TEXTBOOK.slope * t)
    assert_allclose(margins, stats.t.ppf(0.975, 10) * textbook_band(t), rtol=1e-4)


@pytest.mark.parametrize(
    ("t", "fit_options", "plot_options", "scales"),
    [
        (np.linspace(0.01, 9, 99), {}, {}, ("linear", "linear")),
        (np.geomspace(1e-5, 1, 30), {}, {}, ("log", "linear")),
        (np.append(0, np.geomspace(1e-5, 1, 30)), {}, {}, ("log", "linear")),
        (np.geomspace(1, 1e5, 30), {}, {}, ("log", "log")),
        (T, {"scale": "log"}, {}, ("linear", "log")),
        (T, {"scale": "log"}, {"xscale": "log", "yscale": "linear"}, ("log", "linear")),
    ],
)
def test_the_axes_are_logarithmic_where_that_is_called_for(t, fit_options, plot_options, scales):
    data = jf.Observations(t=t, x=0, u=np.random.default_rng(0).normal(1 + 2 * t, 0.01))
    above, below = jf.fit(line, START, data, **fit_options).plot(**plot_options).axes
    assert (above.get_xscale(), above.get_yscale()) == scales
    assert ("1 reading at or below zero" in below.get_xlabel()) == (t[0] == 0)


def decay(p):
    return lambda x, t: p["A"] * jnp.exp(-p["k"] * t)


@pytest.mark.parametrize("option", [{"noise": "correlated"}, {"scale": "log"}, {"loss": "huber"}])
def test_an_option_for_the_noise_that_is_called_for_moves_nothing_notably(option):
    t, told = np.linspace(0, 4, 100), 0
    for seed in range(15):
        rng, u = np.random.default_rng(seed), 2 * np.exp(-t)
        noise = rng.normal(0, 0.003, t.size)
        if "noise" in option:
            u += signal.lfilter([1], [1, -0.9], noise)
        elif "scale" in option:
            u *= np.exp(20 * noise)
        else:
            u += noise + rng.normal(0, 0.3, t.size) * (rng.random(t.size) < 0.05)
        result = jf.fit(decay, {"A": 1, "k": 2}, jf.Observations(t=t, x=0, u=u), **option)
        told += "moved" in result.summary()
    assert told == 0


@pytest.mark.parametrize("option", [{"noise": "correlated"}, {"scale": "log"}])
def test_an_option_that_moves_an_estimate_blames_the_model(option):
    t = np.linspace(0, 4, 200)
    u = np.random.default_rng(0).normal(np.exp(-0.5 * t) + np.exp(-4 * t), 1e-3)
    data, start = jf.Observations(t=t, x=0, u=u), {"A": 1, "k": 2}
    plain, result = jf.fit(decay, start, data), jf.fit(decay, start, data, **option)
    assert "most often the model misses something" in plain.summary()
    assert f"k from {plain.params['k']:.4g} to {result.params['k']:.4g}" in result.summary()
    assert "the model may be what is wrong" in result.summary()


def test_a_skin_and_a_storage_stop_the_fit_early_and_are_named():
    calls = []

    def well(p):  # The first terms of Theis's series.
        jax.debug.callback(lambda: calls.append(0))
        u = 0.01 * p["S"] / (4 * p["T"] * DECADES)
        return (u - jnp.log(u) - np.euler_gamma + 2 * p["skin"]) / (4 * np.pi * p["T"])

    u = well({"S": 1e-2, "T": 2.0, "skin": 2.0}) + np.random.default_rng(2).normal(0, 0.002, 50)
    bounds = {"S": (1e-9, 1), "T": (0, None), "skin": (-5, 20)}
    known = r"cannot tell S, skin apart, and determine only S \* exp\(-2 \* skin\)"
    with pytest.warns(RuntimeWarning, match=known):
        result = jf.fit(
            well,
            {"S": 1e-3, "T": 1, "skin": 0},
            jf.Observations(t=DECADES, x=0, u=u),
            bounds=bounds,
        )
    assert 25 < len(calls) < 70
    value, stderr = result.predict(lambda p: p["S"] * jnp.exp(-2 * p["skin"]))
    assert abs(value - 1e-2 * np.exp(-4)) < 3 * stderr < value


@pytest.mark.parametrize(
    ("slope", "known"),
    [
        (lambda p: p["b"] / p["c"], "b / c"),
        (lambda p: p["b"] * p["c"] ** 2, "b * c**2"),
        (lambda p: p["b"] - 0.25 * p["c"], "b - 0.25 * c"),
    ],
)
def test_the_combination_that_is_known_is_named(slope, known):
    result = jf.fit(lambda p: p["a"] + slope(p) * T, START | {"c": 3.0}, DATA)
    assert f"cannot tell b, c apart, and determine only {known}." in result.summary()


@pytest.mark.filterwarnings("ignore:The fit did not converge")
@pytest.mark.parametrize(
    "shape",
    [
        lambda k: jnp.exp(-k * DECADES),
        lambda k: jax.scipy.special.erfc(0.3 / jnp.sqrt(k * DECADES)),
        lambda k: DECADES / (k / 30 + DECADES),
    ],
    ids=["decay", "arrival", "saturation"],
)
def test_a_start_that_is_four_decades_off_arrives_or_says_that_it_did_not(shape):
    data = jf.Observations(t=DECADES, x=0, u=np.random.default_rng(0).normal(2 * shape(3.0), 0.02))
    arrivals = 0
    for A in 2e-4, 2, 2e4:
        for k in 3e-4, 3, 3e4:
            result = jf.fit(lambda p: p["A"] * shape(p["k"]), {"A": A, "k": k}, data)
            has_arrived = abs(result.params["k"] - 3) < 0.3
            assert has_arrived == (result.converged and "not have arrived" not in result.summary())
            arrivals += has_arrived
    assert arrivals >= 6


def slab(length, space):
    def model(p):
        walls = {"left": jf.Dirichlet(1.0), "right": jf.Dirichlet(0.0)}
        problem = jf.Problem((0, length), 1.0, diffusion=p["D"], boundary=walls)
        return jf.solve(problem, jf.Laplace(1.0), space)

    return model


@pytest.mark.sweep
@pytest.mark.parametrize(
    "space",
    [jf.Elements(6), pytest.param(jf.Elements(edges=[0, 0.2, 0.5, 1]), marks=pytest.mark.sweep)],
)
def test_a_far_wall_is_told_of_if_it_matters_and_the_data_do_not_show_it(space):
    t = np.linspace(0.02, 1, 40)
    noise = np.random.default_rng(0).normal(0, 1e-3, t.size)
    images = 2 * np.arange(9)[:, None]
    walled = special.erfc((images + 0.3) / np.sqrt(t)) - special.erfc((images + 1.7) / np.sqrt(t))
    open_ended = jf.Observations(t=t, x=0.3, u=special.erfc(0.3 / np.sqrt(t)) + noise)
    with pytest.warns(RuntimeWarning, match=r"far wall matters.* move D by -.*domain=\(a, inf\)"):
        jf.fit(slab(1, space), {"D": 0.2}, open_ended)
    real = jf.fit(slab(1, space), {"D": 0.2}, jf.Observations(t=t, x=0.3, u=walled.sum(0) + noise))
    assert real.cautions == ()


MEASURED = Path(__file__).parents[3] / "shared" / "data"


@pytest.mark.sweep
@pytest.mark.skipif(not MEASURED.exists(), reason="the measured data are not distributed")
def test_the_nevada_fit_tells_of_its_far_wall_and_of_a_move_by_the_noise():
    data = jf.Observations.from_csv(
        MEASURED / "nevada.csv", t="time_d", x="distance_m", u="drawdown_m"
    )

    def fit(far, **options):
        def model(p):
            well = jf.Flux(3093.12 / (2 * np.pi * 0.11), p["rc"] ** 2 / 0.22)
            rock = {"domain": (0.11, far), "alpha": 1.0, "geometry": "cylindrical"}
            walls = {"left": well, "right": jf.Dirichlet(0.0)}
            members = {
                "f": jf.Problem(
                    **rock, capacity=400 * p["Sf"], diffusion=400 * p["k"], boundary=walls
                ),
                "m": jf.Problem(**rock, capacity=400 * p["Sm"], diffusion=0),
            }
            system = jf.System(
                members,
                lambda u, r, t: {"f": (u["m"] - u["f"]) / p["c"], "m": (u["f"] - u["m"]) / p["c"]},
            )
            time = jf.Laplace(data.t.max(), t_first=data.t.min())
            return jf.solve(system, time, jf.Elements(edges=np.geomspace(0.11, far, 17)))["f"]

        start = {"k": 1.0, "Sf": 3e-6, "Sm": 1e-4, "c": 10.0, "rc": 0.1}
        return jf.fit(model, start, data, bounds=(1e-8, None), **options)

    with pytest.warns(RuntimeWarning, match="The far wall matters.*Sm by [+]"):
        fit(300.0)
    assert_allclose(fit(1e4).params["Sm"], 1.425e-4, rtol=2e-3)
    assert "Sf from 3.33" in fit(1e4, noise="correlated").summary()


@pytest.mark.sweep
@pytest.mark.skipif(not MEASURED.exists(), reason="the measured data are not distributed")
@pytest.mark.parametrize(
    ("script", "file", "reference"),
    [
        ("fractured_rock", "fractured_rock", {"n": 1.631}),
        ("double_porosity", "nevada", {"k": 0.91, "Sf": 3.334e-6, "Sm": 1.425e-4, "c": 15.77}),
    ],
)
def test_a_well_example_finds_the_exact_fit(script, file, reference, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", [script, str(MEASURED / f"{file}.csv")])
    params = runpy.run_module(script)["result"].params
    assert {name: params[name] for name in reference} == pytest.approx(reference, rel=1e-3)
    assert (tmp_path / f"{script}.png").exists()
