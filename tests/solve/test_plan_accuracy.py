"""The whole error of `solve(problem, t_end)`, against exact and independent solutions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import whole_error_cases as cases
from whole_error import error_ratio

import jaxfrac as jf

sweep = pytest.mark.sweep
pytestmark = pytest.mark.filterwarnings("error")
USUAL = [
    ("chloride in concrete", 1e-7),
    ("layers in a formula, 1e-6 to 1", 1e-4),
    ("narrow peak", 1e-4),
    ("fractured rock", 1e-6),
    ("bistable front", 1e-4),
    ("square", 1e-2),
]
FURTHER = ["heated steel", "bead", "line source", "cooling", "exchange", "drifting cloud", "pulse"]


@pytest.mark.further_cases_sweep
@pytest.mark.parametrize(
    ("name", "rtol"), [*USUAL, *(pytest.param(name, 1e-4, marks=sweep) for name in FURTHER)]
)
def test_the_whole_error_is_within_the_tolerance(name, rtol):
    assert error_ratio(cases.CASES[name](), rtol) < 1


@sweep
@pytest.mark.parametrize("seed", range(24))
def test_problems_drawn_over_ten_decades_of_scale(seed):
    random = np.random.default_rng(seed)
    length, t_end, size = 10 ** random.uniform(-5, 5, 3)
    alpha, rtol, depth = (
        random.uniform(0.2, 1),
        10 ** random.uniform(-7, -2),
        10 ** random.uniform(-4, 0),
    )
    p, place = (depth * length) ** 2 / t_end**alpha, length * random.uniform(0.05, 0.95)
    case = [
        cases.slab(alpha, p, length, t_end, wall=size),
        cases.layers(alpha, (p, p * 10 ** random.uniform(-6, 6)), depth * place, length, t_end),
        cases.point(alpha, p, place, length, t_end, amount=size),
    ][seed % 3]
    assert error_ratio(case, rtol) < 1


def test_a_small_variation_on_a_large_level_has_the_right_flux():
    case = cases.slab(1.0, 1e-6, wall=0.01, level=300.0)
    times = np.array([1e-3, 1.0])
    flux = jf.solve(case.problem, 1.0).flux(0.0, times)
    np.testing.assert_allclose(flux, 0.01 * np.sqrt(1e-6 / (np.pi * times)), rtol=1e-4)


@sweep
def test_the_flux_into_a_fast_reaction():
    assert jf.solve(cases.CASES["fast reaction"]().problem, 1.0).flux(0.0, 1.0) == pytest.approx(
        300
    )


@sweep
def test_the_flux_of_a_daily_wave():
    case, rate = cases.daily_wave(), 2 * np.pi / 86400
    exact = cases.invert(lambda s: rate / (s**2 + rate**2) * np.sqrt(5e-7 * s), case.t_end, 200)
    flux = jf.solve(case.problem, case.t_end).flux(0.0, case.t_end)
    assert flux == pytest.approx(exact, rel=1e-4, abs=0)


@sweep
def test_the_peak_of_a_voltammogram():
    """The reference solves Abel's equation for the flux J: u(0) = 1e-3 - I^(1/2) J / sqrt(p)."""

    def rates(t, xp=jnp):
        return 1e-5 * xp.exp(-19.455 * (0.5 - t)), 1e-5 * xp.exp(19.455 * (0.5 - t))

    count = 8000
    weights = np.diff(np.sqrt(np.r_[0, np.arange(count) + 0.5] / count)) * 2 / np.sqrt(np.pi * 1e-5)
    times, flux = (np.arange(count) + 0.5) / count, np.zeros(count)
    for k, (forward, back) in enumerate(zip(*rates(times, np), strict=True)):
        depleted = flux[:k] @ weights[k:0:-1]
        flux[k] = (forward * 1e-3 - (forward + back) * depleted) / (
            1 + (forward + back) * weights[0]
        )
    wall = jf.Robin(lambda x, t: sum(rates(t)), 1e-5, lambda x, t: 1e-3 * rates(t)[1])
    walls = cases.ends(wall, jf.Dirichlet(1e-3))
    solution = jf.solve(jf.Problem((0, 10), 1.0, diffusion=1e-5, initial=1e-3, boundary=walls), 1.0)
    assert -solution.flux(0.0, times[flux.argmax()]) == pytest.approx(flux.max(), rel=1e-4, abs=0)


@sweep
def test_a_front_into_an_unstable_state_keeps_its_speed():
    assert error_ratio(cases.fisher(200.0, 50.0), 1e-4) < 1


@sweep
def test_single_precision_meets_the_default_tolerance_and_refuses_a_finer_one():
    case = cases.heated_steel()
    with jax.enable_x64(False):
        assert error_ratio(case, 1e-4) < 1
        with pytest.raises(ValueError, match="enable float64"):
            jf.solve(case.problem, 1.0, rtol=1e-6)
