"""Fits through the solver: the examples and benchmarks at a small size, and the measured curves."""

from pathlib import Path

import coverage_study
import fit_breakthrough
import fit_field
import fit_fokker_planck
import fit_neural_kernel
import fit_speed
import fit_viscoelastic
import jax.numpy as jnp
import mpmath
import numpy as np
import posterior
import pytest
import quickstart
from numpy.testing import assert_allclose
from pymittagleffler import mittag_leffler
from scipy import stats

import jaxfrac as jf

MEASURED = Path(__file__).parents[3] / "shared" / "data"
# For runs on a grid far smaller than the script's own, or on data without noise.
TOO_COARSE = pytest.mark.filterwarnings("ignore:The solver's error is not negligible")


def assert_recovered(result, truth, precision):
    """Within three standard errors, which are themselves small against the truth."""
    assert result.converged
    for name, value in truth.items():
        assert abs(result.params[name] - value) < 3 * result.stderr[name] < precision * value, name


def sine_decay(alpha, diffusion, x, t):
    argument = -diffusion * np.pi**2 * np.ravel(t) ** alpha
    return np.outer(mittag_leffler(argument, alpha, 1.0).real, np.sin(np.pi * x))


@pytest.mark.parametrize(
    ("example", "size"),
    [
        (quickstart, {}),
        pytest.param(fit_fokker_planck, {"intervals": 100, "steps": 16}, marks=pytest.mark.sweep),
        pytest.param(fit_viscoelastic, {"points": 16, "steps": 16}, marks=pytest.mark.sweep),
    ],
    ids=["quickstart", "fokker-planck", "viscoelastic"],
)
def test_an_example_recovers_its_parameters(example, size, tmp_path):
    assert_recovered(example.main(**size, output=tmp_path), example.TRUTH, precision=0.15)
    assert (tmp_path / f"{example.__name__}.png").exists()


@TOO_COARSE
@pytest.mark.sweep
def test_a_field_is_recovered(tmp_path):
    result, error = fit_field.main(output=tmp_path)
    truth = fit_field.true_diffusion(32)
    best_constant = np.sum(1 / truth) / np.sum(1 / truth**2)
    assert result.converged
    assert error < np.sqrt(np.mean((best_constant / truth - 1) ** 2)) / 3
    assert (tmp_path / "fit_field.png").exists()


@pytest.mark.sweep
def test_a_network_learns_the_kernel(tmp_path):
    result, error = fit_neural_kernel.main(intervals=16, steps=32, output=tmp_path)
    assert result.converged
    assert error < 0.05
    assert (tmp_path / "fit_neural_kernel.png").exists()


@pytest.mark.sweep
def test_the_posterior_matches_quadrature_of_the_exact_solution(tmp_path):
    readings, samples = posterior.main(intervals=24, steps=16, draws=300, output=tmp_path)
    grid = np.stack(np.meshgrid(np.linspace(0.5, 0.7, 40), np.linspace(0.09, 0.11, 40)), -1)
    grid = grid.reshape(-1, 2)
    misfits = [sine_decay(*point, posterior.X, posterior.T) - readings for point in grid]
    likelihood = np.exp(-np.sum(np.square(misfits), (1, 2)) / (2 * posterior.NOISE**2))
    density = likelihood * stats.lognorm.pdf(grid[:, 1], 1.0, scale=0.2)
    mean = np.average(grid, 0, density)
    spread = np.sqrt(np.average((grid - mean) ** 2, 0, density))

    draws = np.column_stack([samples["alpha"], samples["K"]])
    assert_allclose((draws.mean(0) - mean) / spread, 0, atol=0.4)
    assert_allclose(draws.std(0), spread, rtol=0.25)
    assert (tmp_path / "posterior.png").exists()


@pytest.mark.sweep
def test_the_intervals_cover_the_truth():
    coverage = coverage_study.main(data_sets=100, intervals=48, steps=32)
    # An honest 95% interval leaves this range in about 1% of such studies.
    assert all(0.89 <= share <= 0.99 for share in coverage.values()), coverage


@pytest.mark.sweep
def test_the_speed_benchmark_compares_equal_fits():
    ours, scipys = fit_speed.main(points=8, steps=12, with_check=False)
    assert ours.converged
    assert_allclose(ours.params, scipys.x, rtol=1e-4)
    assert_allclose(ours.sse, 2 * scipys.cost, rtol=1e-7)


def outflow_by_laplace_inversion(times, experiment, D, R=1.0, alpha=1.0, beta=1.0, omega=1.0):
    peclet = experiment.length * experiment.velocity / D

    def step_response(s):
        held = (1 - beta) * R * s
        uptake = beta * R * s**alpha + omega * held / (omega + held)
        return mpmath.exp(peclet / 2 * (1 - mpmath.sqrt(1 + 4 * uptake / peclet))) / s

    def step(t):
        return float(mpmath.invertlaplace(step_response, t)) if t > 0 else 0.0

    return np.array([step(t) - step(t - experiment.pulse) for t in times])


COLUMN, OUTFLOW_TIMES = fit_breakthrough.Experiment(), np.linspace(0.4, 6.0, 15)
COLUMN_SIZE = {"steps": 256, "points": 64}


@TOO_COARSE
@pytest.mark.filterwarnings("ignore:The cell Peclet number")
@pytest.mark.sweep
def test_the_comparison_picks_the_fractional_model_for_its_exact_curve(tmp_path):
    truth, path = {"D": 90.0, "R": 1.0, "alpha": 0.7}, tmp_path / "synthetic.txt"
    outflow = outflow_by_laplace_inversion(OUTFLOW_TIMES, COLUMN, **truth)
    np.savetxt(path, np.column_stack([OUTFLOW_TIMES, outflow]), header="t c")
    results = fit_breakthrough.main(path, columns=("t", "c"), output=tmp_path, **COLUMN_SIZE)
    assert results["fractional"].params == pytest.approx(truth, rel=0.01)
    assert min(results, key=lambda name: results[name].aic) == "fractional"
    assert (tmp_path / "breakthrough.png").exists()


@pytest.mark.parametrize(
    ("name", "truth"),
    [("classical", {"D": 90.0, "R": 1.2}), ("two-region", {"D": 90.0, "beta": 0.6, "omega": 0.5})],
)
@pytest.mark.sweep
def test_a_column_model_recovers_its_exact_curve(name, truth):
    outflow = outflow_by_laplace_inversion(OUTFLOW_TIMES, COLUMN, **truth)
    data = jf.Observations(t=OUTFLOW_TIMES, x=1.0, u=outflow)
    model, start = fit_breakthrough.column_models(COLUMN, data.t.max(), **COLUMN_SIZE)[name]
    result = fit_breakthrough.fit_column(model, start, data, check=False)
    assert result.params == pytest.approx(truth, rel=0.01)


# Fits of the exact solutions, by Laplace inversion: (estimate, standard error) and sum of squares.
TRITIUM = {
    "classical": ({"D": (48.35, 3.30), "R": (0.9908, 0.0067)}, 0.028241),
    "two-region": (
        {"D": (15.55, 3.81), "beta": (0.8224, 0.0292), "omega": (0.872, 0.253)},
        0.007364,
    ),
    "fractional": (
        {"D": (18.82, 1.96), "R": (1.0016, 0.0034), "alpha": (0.9530, 0.0034)},
        0.006282,
    ),
}
BORON = {
    "classical": ({"D": (247.8, 32.6), "R": (3.580, 0.139)}, 0.131938),
    "two-region": ({"beta": (0.5776, 0.0139), "omega": (0.702, 0.083)}, 0.084587),
    "fractional": ({"R": (2.712, 0.039), "alpha": (0.8449, 0.0096)}, 0.062326),
}


@pytest.mark.skipif(not MEASURED.exists(), reason="the measured curves are not in ../shared/data")
@pytest.mark.parametrize(
    ("tracer", "experiment", "steps", "references"),
    [
        ("tritium", fit_breakthrough.Experiment(), 1024, TRITIUM),
        ("boron", fit_breakthrough.Experiment(6.494, 38.5, 30.0, 3.9, 15.5), 256, BORON),
    ],
    ids=["tritium", "boron"],
)
@pytest.mark.sweep
def test_measured_curves_from_far_starts(tracer, experiment, steps, references):
    data = jf.Observations.from_csv(
        MEASURED / f"glendale_{tracer}.csv", t="pore_volumes", x=1.0, u="relative_concentration"
    )
    models = fit_breakthrough.column_models(experiment, data.t.max(), steps, points=128)
    for name, (expected, sse) in references.items():
        far = {"alpha": lambda v: v - 0.35, "D": lambda v: 4 * v, "omega": lambda v: 4 * v}
        start = {key: far.get(key, lambda v: v / 4)(v) for key, (v, _) in expected.items()}
        result = fit_breakthrough.fit_column(models[name][0], start, data, check=False)
        assert result.converged
        assert result.sse == pytest.approx(sse, rel=0.02)
        for key, (value, error) in expected.items():
            tolerance = 0.002 if key == "alpha" else 0.02 * value
            assert result.params[key] == pytest.approx(value, abs=tolerance), (name, key)
            assert result.stderr[key] == pytest.approx(error, rel=0.1), (name, key)


X, T = np.array([0.25, 0.5]), np.linspace(0.1, 1.0, 10)[:, None]
START = {"alpha": 0.5, "capacity": 2.0, "diffusion": 0.5}


def rod(params):
    problem = jf.Problem((0, 1), initial=lambda x: jnp.sin(jnp.pi * x), **params)
    return jf.solve(problem, jf.Graded(1.0, 16), jf.FiniteDifference(32))


def test_capacity_and_diffusion_are_not_identified_together():
    data = jf.Observations(t=T, x=X, u=sine_decay(0.7, 0.1, X, T))
    result = jf.fit(rod, START, data, check=False)
    assert result.converged
    assert result.params["alpha"] == pytest.approx(0.7, abs=0.005)
    assert result.params["diffusion"] / result.params["capacity"] == pytest.approx(0.1, rel=0.005)
    assert "Not identifiable: capacity, diffusion." in result.summary()
    assert np.isfinite(result.stderr["alpha"])


def test_alpha_stops_at_one_and_failed_solves_are_survived():
    data = jf.Observations(t=T, x=X, u=sine_decay(1.2, 0.1, X, T))
    result = jf.fit(rod, START, data, bounds={"alpha": (0.1, 1.0)}, check=False)
    assert result.converged
    assert result.params["alpha"] == 1
    assert "On a bound: alpha." in result.summary()

    with pytest.warns(RuntimeWarning, match="the model failed at trial steps from alpha = 1"):
        unbounded = jf.fit(rod, START, data)
    assert not unbounded.converged
    assert unbounded.sse == pytest.approx(result.sse, rel=1e-3)


@pytest.mark.further_cases_sweep
@pytest.mark.parametrize(
    ("place", "start", "message"),
    [
        ({"x": [0.5, 1.5]}, {}, r"x is outside the solution's domain \[0, 1\] at 10 of the 20"),
        ({"t": 2 * T}, {}, "t is outside .* larger t_end"),
        ({"y": 0.5}, {}, "The model is 1D"),
        ({}, {"alpha": 1.5}, "alpha"),
    ],
)
def test_what_cannot_be_solved_or_read_at_the_start_is_named(place, start, message):
    data = jf.Observations(**{"t": T, "x": X, "u": np.ones((10, 2))} | place)
    with pytest.raises(ValueError, match=message):
        jf.fit(rod, START | start, data)
