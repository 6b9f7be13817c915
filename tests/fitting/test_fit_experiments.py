"""Columns, wells, images and layers, against fits of their exact solutions.

The synthetic data come from Laplace inversion or from series. The measured data are read from
../shared/data, if that folder is there.
"""

from pathlib import Path

import jax.numpy as jnp
import mpmath
import numpy as np
import photobleaching
import pumping_test
import pytest
import sand_column
from numpy.testing import assert_allclose
from pymittagleffler import mittag_leffler
from scipy import optimize, special

import jaxfrac as jf

MEASURED = Path(__file__).parents[3] / "shared" / "data"
needs_measurements = pytest.mark.skipif(
    not MEASURED.exists(), reason="the measured data are not in ../shared/data"
)


def invert(transform, t, nodes=24):
    """Talbot's contour, as in Trefethen, Weideman and Schmelzer (2006). s leads t's axes."""
    theta = ((np.arange(nodes // 2) + 0.5) * 2 * np.pi / nodes).reshape(-1, *[1] * np.ndim(t))
    cotangent = 1 / np.tan(0.6407 * theta)
    z = nodes * (0.5017 * theta * cotangent - 0.6122 + 0.2645j * theta)
    slope = 0.5017 * (cotangent - 0.6407 * theta * (1 + cotangent**2)) + 0.2645j
    return 2 * np.sum(np.exp(z) * transform(z / t) * slope, 0).imag / t


def test_the_inversion_agrees_with_mpmath():
    expected = mpmath.invertlaplace(lambda s: mpmath.exp(-(s**0.35)) / s, 2.0)
    assert invert(lambda s: np.exp(-(s**0.35)) / s, 2.0) == pytest.approx(float(expected), 1e-10)


def exact_fit(predict, truth, u):
    """Each parameter's estimate and standard error, and the sum of squares."""
    start = np.array(list(truth.values()))
    best = optimize.least_squares(lambda p: np.ravel(predict(*p * start) - u), np.ones(len(truth)))
    variance = 2 * best.cost / (u.size - len(truth))
    errors = np.sqrt(variance * np.diag(np.linalg.inv(best.jac.T @ best.jac)))
    pairs = zip(best.x * start, errors * start, strict=True)
    return dict(zip(truth, pairs, strict=True)), 2 * best.cost


def assert_matches(result, expected, sse):
    assert result.converged
    assert result.sse == pytest.approx(sse, rel=0.01)
    for name, (value, error) in expected.items():
        assert result.params[name] == pytest.approx(value, abs=error / 4), name
        assert result.stderr[name] == pytest.approx(error, rel=0.1), name


def write_table(path, **columns):
    rows = np.column_stack([np.ravel(column) for column in np.broadcast_arrays(*columns.values())])
    np.savetxt(path, rows, delimiter=",", header=",".join(columns), comments="")
    return path


def run_sand_column(path, output):
    with pytest.warns((UserWarning, RuntimeWarning)) as caught:
        coarse, refined = sand_column.main(path, output=output).values()
    assert [str(warning.message) for warning in caught] == list(coarse.cautions[: len(caught)])
    assert "Peclet" in coarse.cautions[0] and "alpha by +" in coarse.cautions[len(caught) - 1]
    tops = [result.params["alpha"] + 1.98 * result.stderr["alpha"] for result in (coarse, refined)]
    assert tops[0] < 1 < tops[1]
    assert (output / "sand_column.png").exists()
    return refined


@pytest.mark.sweep
def test_anomalous_transport_that_is_only_the_grid_warns_and_is_refined_away(tmp_path):
    x = np.array([11.0, 17.0, 23.0])
    # As many readings as were measured, and as late, so that the two tests share their programs.
    t = np.round(x / 2.5 + np.linspace(-1.9, 2.4, 35)[:, None], 2)

    def column(alpha, v, D):
        # A Fourier series along the Bromwich line, since a steep front defeats Talbot's contour.
        s = 0.4 + 1j * np.pi / 24 * (np.arange(1000)[:, None, None] + 0.5)
        root = np.sqrt(v**2 + 4 * D * s**alpha)
        transform = 2 * v / (v + root) * np.exp((v - root) * x / (2 * D)) / s
        return np.sum(transform * np.exp(s * t), 0).real / 24

    truth = {"alpha": 0.9992, "v": 2.5, "D": 0.126}
    u = np.random.default_rng(0).normal(column(**truth), 0.025)
    path = write_table(tmp_path / "sand.csv", depth_cm=x, time=t, relative_concentration=u)
    assert_matches(run_sand_column(path, tmp_path), *exact_fit(column, truth, u))


@needs_measurements
@pytest.mark.sweep
def test_the_measured_sand_column(tmp_path):
    expected = {"alpha": (0.9992, 0.0013), "v": (2.5001, 0.0026), "D": (0.1260, 0.0087)}
    assert_matches(run_sand_column(MEASURED / "sand_column.csv", tmp_path), expected, 0.088433)


@pytest.mark.sweep
def test_a_pumping_test_with_the_wrong_model_has_correlated_residuals(tmp_path):
    x, minutes = np.array([30.0, 60.0, 90.0]), np.geomspace(0.5, 845, 23)[:, None]

    def drawdown(k, S, alpha=1.0):
        def transform(s):
            q = np.sqrt(S * s**alpha / k)
            flux = 788 / (2 * np.pi * 0.2 * 7)
            return flux / (k * s * q) * special.kv(0, q * x) / special.kv(1, q * 0.2)

        return invert(transform, minutes / 1440)

    truth = {"k": 51.3, "S": 1.06e-4, "alpha": 0.773}
    u = np.random.default_rng(0).normal(drawdown(**truth), 0.01)
    path = write_table(tmp_path / "well.csv", distance_m=x, time_min=minutes, drawdown_m=u)
    classical, fractional = pumping_test.main(path, output=tmp_path).values()
    assert_matches(classical, *exact_fit(drawdown, {"k": 66.0, "S": 2.5e-5}, u))
    assert_matches(fractional, *exact_fit(drawdown, truth, u))
    (caution,) = classical.cautions
    assert "residuals correlate at 0.9" in caution and fractional.cautions == ()
    assert (tmp_path / "pumping_test.png").exists()


@needs_measurements
@pytest.mark.sweep
def test_the_measured_pumping_test(tmp_path):
    results = pumping_test.main(MEASURED / "oude_korendijk.csv", output=tmp_path)
    table = {
        "classical": ({"k": (66.09, 1.64), "S": (2.541e-5, 0.239e-5)}, 0.17291),
        "fractional": (
            {"alpha": (0.773, 0.020), "k": (51.29, 1.52), "S": (1.061e-4, 0.139e-4)},
            0.076366,
        ),
    }
    for name, (expected, sse) in table.items():
        assert_matches(results[name], expected, sse)
        assert results[name].params == pytest.approx({k: v for k, (v, _) in expected.items()}, 0.01)
        assert "residuals correlate at 0.9" in results[name].summary()


@pytest.mark.sweep
def test_images_give_the_fit_of_their_cosine_series(tmp_path):
    t, pixel = np.array([0, 35, 90, 173]), 4.448
    x, y = ((np.arange(count) + 0.5) / count for count in (24, 16))

    def images(D, alpha):
        def decay(length):
            rate = D * (np.pi / (length * pixel)) ** 2
            return mittag_leffler(-rate * t**alpha, alpha, 1.0).real[:, None, None]

        return 1 + decay(24) * np.cos(np.pi * x)[:, None] / 2 + decay(16) * np.cos(np.pi * y) / 4

    truth = {"D": 2.8, "alpha": 0.9}
    frames = images(**truth)
    frames[1:] = np.random.default_rng(0).normal(frames[1:], 0.04)
    for second, frame in zip(t, frames, strict=True):
        np.savetxt(tmp_path / f"frame_{second:03}s.csv", frame.T, delimiter=",")
    results = photobleaching.main(tmp_path, steps=24, output=tmp_path)
    expected = exact_fit(lambda *params: images(*params)[1:], truth, frames[1:])
    assert_matches(results["fractional"], *expected)
    assert (tmp_path / "photobleaching.png").exists()


@pytest.mark.sweep
def test_the_diffusivity_of_a_second_layer_is_recovered():
    x, t = np.array([0.25, 0.5, 0.75]), np.array([0.3, 1.0, 3.0, 10.0])[:, None]

    def transform(s):
        left, right = np.sqrt(s**0.7), np.sqrt(s**0.7 / 0.1)

        def shape(x):
            beyond = right * np.maximum(x - 0.5, 0)
            slope = left * np.cosh(left / 2) / (0.1 * right)
            return np.sinh(left * np.minimum(x, 0.5)) * np.cosh(beyond) + slope * np.sinh(beyond)

        return shape(x) / shape(1.0) / s

    def slab(p):
        walls = {"left": jf.Dirichlet(0.0), "right": jf.Dirichlet(1.0)}
        layers = jf.Piecewise([0.5], [1.0, p])
        problem = jf.Problem((0, 1), 0.7, diffusion=layers, conservative=True, boundary=walls)
        return jf.solve(problem, jf.Graded(10.0, 64), jf.FiniteVolume(100))

    data = jf.Observations(t=t, x=x, u=invert(transform, t), sigma=1e-3)
    assert jf.fit(slab, 0.5, data, bounds=(0, None)).params == pytest.approx(0.1, rel=1e-3)


def released_box(initial, space):
    problem = jf.Problem((0, 1), 0.7, diffusion=0.1, initial=initial, boundary=jf.Neumann())
    return jf.solve(problem, jf.Graded(1.0, 32), space)


@pytest.mark.sweep
def test_a_jump_in_space_is_diagnosed_and_its_cure_works():
    x, modes = np.linspace(0.1, 0.9, 5), np.pi * np.arange(1, 2000)[:, None]
    decay = mittag_leffler(-0.1 * modes**2, 0.7, 1.0).real
    u = 0.3 + np.sum(2 * np.sin(0.3 * modes) / modes * decay * np.cos(modes * x), 0)
    data = jf.Observations(t=1.0, x=x, u=u, sigma=1e-3)
    with pytest.warns((RuntimeWarning, UserWarning)) as caught:
        blind = jf.fit(lambda w: released_box(lambda x: x < w, jf.FiniteDifference(64)), 0.5, data)
    assert any("exactly zero" in str(warning.message) for warning in caught)
    assert "Piecewise" in blind.message
    of_solves = [str(warning.message) for warning in caught if warning.category is UserWarning]
    assert len(set(of_solves)) == len(of_solves) > 0 and set(of_solves) <= set(blind.cautions)
    assert "identifiable" not in blind.summary()

    def cured(w):
        return released_box(jf.Piecewise([w], [1.0, 0.0]), jf.FiniteVolume(64))

    assert_allclose(jf.fit(cured, 0.5, data, bounds=(0, 1)).params, 0.3, atol=3e-4)


@pytest.mark.sweep
def test_the_end_of_a_pulse_is_fitted_through_breaks():
    t = np.array([0.9, 1.2, 1.5])

    def step(t):
        return invert(lambda s: 1 / (s * np.cosh(np.sqrt(s**0.7 / 0.2))), t)

    def pulse(end):
        inlet = jf.Dirichlet(lambda x, t: jnp.where(t < end, 1.0, 0.0))
        walls = {"left": inlet, "right": jf.Neumann()}
        problem = jf.Problem((0, 1), 0.7, diffusion=0.2, boundary=walls)
        return jf.solve(problem, jf.Graded(1.5, 64, breaks=(end,)), jf.FiniteDifference(32))

    data = jf.Observations(t=t, x=1.0, u=step(t) - step(t - 0.5), sigma=1e-3)
    assert_allclose(jf.fit(pulse, 0.3, data, bounds=(0.1, 0.8)).params, 0.5, atol=1e-3)


@pytest.mark.sweep
def test_a_power_law_tail_over_four_decades_is_fitted_on_a_log_scale():
    t, truth = np.geomspace(1.0, 1e4, 40), {"gamma": 0.6, "trapping": 0.3, "D": 0.2}

    def transform(s):
        """The outflow of a column with stagnant pores, after an inflow of exp(-4 t)."""
        gamma, trapping, D = truth.values()
        root = np.sqrt(1 + 4 * D * (s + trapping * s**gamma))
        fast, slow = (1 + root) / (2 * D), (1 - root) / (2 * D)
        return (fast - slow) / (fast * np.exp(-slow) - slow * np.exp(-fast)) / (s + 4)

    def column(params):
        problem = jf.Problem(
            (0, 1),
            alpha=(1.0, params["gamma"]),
            capacity=(1.0, params["trapping"]),
            diffusion=params["D"],
            velocity=1.0,
            boundary={"left": jf.Dirichlet(lambda x, t: jnp.exp(-4 * t)), "right": jf.Neumann()},
        )
        return jf.solve(problem, jf.Adaptive(t[-1]), jf.FiniteDifference(48))

    u = invert(transform, t) * np.random.default_rng(0).lognormal(0, 0.01, t.size)
    assert u[0] / u[-1] > 1e6
    start, bounds = {"gamma": 0.4, "trapping": 1.0, "D": 0.1}, dict.fromkeys(truth, (0.01, 0.99))
    data = jf.Observations(t=t, x=1.0, u=u)
    result = jf.fit(column, start, data, bounds=bounds | {"trapping": (0, None)}, scale="log")
    assert result.params == pytest.approx(truth, rel=0.05)
    assert result.cautions == ()
