"""Several experiments in one fit, against dense linear algebra and repeated draws."""

import pickle

import coverage_study
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, signal, special, stats

import jaxfrac as jf

TIMES = {"fine": np.linspace(0, 4, 40), "rough": np.linspace(0.05, 8, 60)}
START = {"a": 0.5, "b": 1.0}


def line(p):
    return lambda x, t: p["a"] + p["b"] * t


def lines(p):
    return dict.fromkeys(TIMES, line(p))


def drawn(seed, sizes=(0.01, 0.25), rhos=(0, 0), sigmas=(None, None)):
    rng, data = np.random.default_rng(seed), {}
    for (name, t), size, rho, sigma in zip(TIMES.items(), sizes, rhos, sigmas, strict=True):
        noise = signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=t.size + 99))[99:]
        data[name] = jf.Observations(t=t, x=0, u=1 + 2 * t + size * noise, sigma=sigma)
    return data


def weighted_regression(data, deviations):
    weights = np.repeat(1 / np.asarray(deviations), [len(part) for part in data.values()])
    t, u = (np.concatenate([getattr(part, key) for part in data.values()]) for key in "tu")
    design = np.column_stack([weights, weights * t])
    best = np.linalg.lstsq(design, weights * u)[0]
    return best, np.linalg.inv(design.T @ design), np.sum((design @ best - weights * u) ** 2)


@pytest.mark.parametrize("sigma", [None, 0.01])
def test_each_experiment_has_the_noise_of_restricted_maximum_likelihood(sigma):
    data = drawn(0, sigmas=(sigma, None))

    def deviations(logs):
        return [sigma or np.exp(logs[0]), np.exp(logs[1])]

    def deviance(logs):
        _, covariance, squares = weighted_regression(data, deviations(logs))
        return squares + np.log(deviations(logs)) @ [80, 120] - np.linalg.slogdet(covariance)[1]

    sizes = deviations(optimize.minimize(deviance, [-4, -1]).x)
    best, covariance, squares = weighted_regression(data, sizes)
    result = jf.fit(lines, START, data)
    assert_allclose([result.params["a"], result.params["b"]], best, rtol=1e-5)
    assert_allclose(result.covariance, covariance, rtol=5e-3)
    assert result.cautions == ()
    assert (
        f"'rough': The noise, estimated from the residuals, has standard deviation {sizes[1]:.2f}"[
            :-1
        ]
        in result.summary()
    )
    for name, part in data.items():
        assert_allclose(result.predictions[name], best[0] + best[1] * part.t, rtol=1e-5)
        assert_allclose(result.residuals[name], part.u - result.predictions[name])
    fine, rough = result.residuals.values()
    assert_allclose(result.sse, fine @ fine / (sigma or 1) ** 2 + rough @ rough)
    table = result.to_dataframe()
    assert_allclose(result.profile("b"), table.loc["b", ["low", "high"]], rtol=1e-6)
    if sigma is None:
        assert_allclose(result.aic, squares - 100 + np.log(sizes) @ [80, 120] + 4, atol=0.05)


def test_the_units_of_an_experiment_do_not_matter():
    data = drawn(1)
    scaled = data | {"rough": jf.Observations(t=TIMES["rough"], x=0, u=1e9 * data["rough"].u)}

    def in_other_units(p):
        return lines(p) | {"rough": 1e9 * line(p)(0, TIMES["rough"])}

    for options in {}, {"loss": "huber", "noise": "correlated"}, {"scale": "log"}:
        plain = jf.fit(lines, START, data, **options)
        other = jf.fit(in_other_units, START, scaled, **options)
        assert other.params == pytest.approx(plain.params, rel=1e-6)
        assert other.stderr == pytest.approx(plain.stderr, rel=1e-4)


def test_a_dict_of_one_gives_the_fit_of_that_one():
    data = drawn(2)["rough"]
    alone, named = jf.fit(line, START, data), jf.fit(lines, START, {"rough": data})
    assert (named.params, named.stderr, named.aic) == (alone.params, alone.stderr, alone.aic)


def test_each_experiment_has_its_own_correlation_and_cautions():
    data = drawn(3, rhos=(0, 0.85))
    (caution,) = jf.fit(lines, START, data).cautions
    assert caution.startswith("'rough': Neighbouring residuals correlate")
    result = jf.fit(lines, START, data, noise="correlated", starts=3, bounds=(0, 5))
    fine, rough = (float(s.split()[0]) for s in result.summary().split("a correlation of ")[1:])
    assert fine < 0.3 and 0.7 < rough < 0.97
    assert result.cautions == ()


def test_an_experiment_too_short_to_show_its_noise_does_not_take_over():
    data = drawn(4) | {"fine": jf.Observations(t=[1, 2], x=0, u=[3.3, 4.9])}
    result = jf.fit(lines, START, data)
    assert any(text.startswith("'fine': Too few observations") for text in result.cautions)
    assert abs(result.params["b"] - 2) < 3 * result.stderr["b"]


@pytest.mark.sweep
@pytest.mark.parametrize("draws", [40, pytest.param(400, marks=pytest.mark.sweep)])
def test_intervals_cover_the_truth_with_unequal_and_correlated_noise(draws):
    least = 0.9 if draws == 400 else 0.8
    assert min(coverage_study.two_experiments(draws).values()) >= least


def test_a_result_has_a_panel_for_each_experiment_even_after_pickling():
    result = jf.fit(lines, START, drawn(5))
    loaded = pickle.loads(pickle.dumps(result))
    assert loaded.summary() == result.summary()
    assert loaded.predict(lambda p: p["a"] / p["b"]) == result.predict(lambda p: p["a"] / p["b"])
    for figure in result.plot(), loaded.plot():
        assert [axes.get_title().split(":")[0] for axes in figure.axes[::2]] == list(TIMES)
        assert all(axes.collections for axes in figure.axes[::2])
        plt.close(figure)


@pytest.mark.parametrize(
    ("model", "data", "error", "message"),
    [
        (line, drawn(0), TypeError, "model must return a dict with the same keys"),
        (lambda p: {"fine": line(p)}, drawn(0), ValueError, "name 'rough', but model returned"),
        (lines, drawn(0)["fine"], TypeError, "pass a dict of Observations too"),
        (lines, {}, TypeError, "one or more experiments"),
        (lines, {"fine": [1, 2]}, TypeError, r"observations\['fine'\] must be Observations"),
        (lambda p: lines(p) | {"rough": jnp.ones(3)}, drawn(0), ValueError, "experiment 'rough'"),
        (lambda p: lines(p) | {"rough": jnp.full(60, np.nan)}, drawn(0), ValueError, "of 'rough'"),
    ],
)
def test_a_mismatch_is_refused_by_name(model, data, error, message):
    with pytest.raises(error, match=message):
        jf.fit(model, START, data)


@pytest.mark.sweep
def test_the_members_of_a_system_are_fitted_checked_and_refined_together():
    def model(p):
        parent = jf.Problem((0, 1), 1.0, diffusion=p["D"], initial=lambda x: jnp.sin(jnp.pi * x))
        members = {"parent": parent, "daughter": jf.Problem((0, 1), 1.0, diffusion=p["D"])}
        decay = jf.System(
            members,
            lambda u, x, t: {"parent": -p["k"] * u["parent"], "daughter": p["k"] * u["parent"]},
        )
        return jf.solve(decay, jf.Laplace(1.0), jf.FiniteVolume(8))

    t, rng = np.linspace(0.05, 1, 30), np.random.default_rng(0)
    total = np.exp(-0.1 * np.pi**2 * t)
    data = {
        "parent": jf.Observations(t=t, x=0.5, u=rng.normal(total * np.exp(-2 * t), 1e-2)),
        "daughter": jf.Observations(t=t, x=0.5, u=rng.normal(-total * special.expm1(-2 * t), 4e-4)),
    }
    with pytest.warns(RuntimeWarning, match="solver's error is not negligible"):
        jf.fit(model, {"D": 0.2, "k": 1.0}, data)
    result = jf.fit(model, {"D": 0.2, "k": 1.0}, data, refine=True)
    assert abs(result.params["D"] - 0.1) < 3 * result.stderr["D"] < 1e-3
    assert abs(result.params["k"] - 2) < 3 * result.stderr["k"] < 1e-2


def joined(seed, rho, sizes=(0.1, 0.1), is_sorted=False):
    """Two runs at one place, whose readings alternate in time."""
    rng, t = np.random.default_rng(seed), np.linspace(0, 4, 80)
    t = np.concatenate([t, t + t[1] / 2])
    noise = signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=(2, 180)))[:, 100:]
    u, order = 1 + 2 * t + (np.c_[[*sizes]] * noise).ravel(), np.argsort(t) if is_sorted else ...
    return jf.Observations(t=t[order], x=0, u=u[order])


@pytest.mark.parametrize("noise", ["independent", "correlated"])
@pytest.mark.parametrize(
    ("options", "least", "most"),
    [
        ({"rho": 0.9}, 10, 10),
        ({"rho": 0.9, "is_sorted": True}, 8, 10),
        ({"rho": 0, "sizes": (0.01, 0.1)}, 10, 10),
        ({"rho": 0}, 0, 0),
        ({"rho": 0, "is_sorted": True}, 0, 0),
    ],
)
def test_runs_joined_in_one_array_are_told_of_if_their_noise_differs(noise, options, least, most):
    fits = (jf.fit(line, START, joined(seed, **options), noise=noise) for seed in range(10))
    told = sum("two or more series at one place" in result.summary() for result in fits)
    assert least <= told <= most


def test_few_readings_in_the_best_experiment_widen_the_interval():
    t = np.linspace(0, 8, 5)
    u = np.random.default_rng(0).normal(1 + 2 * t, 1e-4)
    table = jf.fit(lines, START, drawn(6) | {"fine": jf.Observations(t=t, x=0, u=u)}).to_dataframe()
    assert_allclose((table.high - table.estimate) / table.stderr, stats.t.ppf(0.975, 3), rtol=1e-3)
