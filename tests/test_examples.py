"""The examples of forward solves, at a small size."""

import re

import allen_cahn
import diffusion_to_wave
import fit_order_field
import jax.numpy as jnp
import layered_plume
import mobile_immobile
import mpmath
import numpy as np
import pytest
import turing
import two_processes
from mobile_immobile import DISPERSION, GAMMA, PULSE, TRAPPING, VELOCITY
from pymittagleffler import mittag_leffler

import jaxfrac as jf

SMALL = {"points": 32, "steps": 80, "width": 0.04, "times": (1.0, 4.0, 12.0)}
# For the examples whose grid still resolves u at the size that is tested.
stays_resolved = pytest.mark.filterwarnings("error")


@stays_resolved
def test_allen_cahn_separates_into_phases_and_memory_slows_it(tmp_path):
    solutions = allen_cahn.main(**SMALL, output=tmp_path)
    fractional, classical = (np.abs(solutions[alpha].u[-1]) for alpha in (0.6, 1.0))
    assert 0.95 < classical.max() <= 1
    assert 0.5 < fractional.max() < classical.max()
    assert (tmp_path / "allen_cahn.png").exists()


@stays_resolved
def test_a_small_allen_cahn_mode_grows_as_a_mittag_leffler_function():
    points, steps, width, _ = SMALL.values()
    alpha, times = 0.6, np.array([0.25, 0.5, 1.0])
    wave = np.cos(2 * np.pi * (np.arange(points) + 0.5) / points)
    mode = 1e-4 * np.outer(wave, wave)
    problem = allen_cahn.allen_cahn(alpha, width, mode)
    mesh = jf.Graded(1.0, steps, grading=3.0)
    solution = jf.solve(problem, mesh, jf.Haar(points), save_at=jnp.array(times))
    growth = mittag_leffler((1 - 8 * np.pi**2 * width**2) * times**alpha, alpha, 1.0).real
    np.testing.assert_allclose(solution.u, growth[:, None, None] * mode[None], rtol=1e-3)


def outflow_by_laplace_inversion(t):
    def step_response(s):
        root = mpmath.sqrt(VELOCITY**2 + 4 * DISPERSION * (s + TRAPPING * s**GAMMA))
        fast, slow = (VELOCITY + root) / (2 * DISPERSION), (VELOCITY - root) / (2 * DISPERSION)
        return (fast - slow) / (fast * mpmath.exp(-slow) - slow * mpmath.exp(-fast)) / s

    with mpmath.workdps(30):
        on, off = (mpmath.invertlaplace(step_response, time) for time in (t, t - PULSE))
        return float(on - off)


@stays_resolved
def test_mobile_immobile_matches_laplace_inversion_and_its_power_law(tmp_path):
    t, outflow, slope = mobile_immobile.main(steps=1024, intervals=100, output=tmp_path)
    sample = slice(np.searchsorted(t, 1.0), None, 40)
    expected = [outflow_by_laplace_inversion(time) for time in t[sample]]
    np.testing.assert_allclose(outflow[sample], expected, rtol=0.01)
    assert slope == pytest.approx(-(1 + GAMMA), abs=0.02)
    assert outflow[-1] == pytest.approx(mobile_immobile.theoretical_tail(t[-1]), rel=0.02)
    assert (tmp_path / "mobile_immobile.png").exists()


@pytest.mark.sweep
def test_two_processes_share_a_grid_and_agree_with_one():
    points = 8
    wave = np.sin(np.pi * (np.arange(points) + 0.5) / points)
    energies = [
        two_processes.energy(0.6 + shift, np.outer(wave, wave)) for shift in (0, 1e-5, -1e-5)
    ]
    expected = energies[0], (energies[1] - energies[2]) / 2e-5
    lines = two_processes.main(points)
    assert len(lines) == 2
    for line in lines:
        assert "4 of 8 rows" in line
        np.testing.assert_allclose(
            np.array(re.findall(r"-?0\.\d+", line), float), expected, atol=1e-8
        )


@pytest.mark.sweep
def test_turing_spots_grow_from_a_small_disturbance(tmp_path):
    activator = turing.main(12, gamma=250.0, times=(1e-4, 0.3), output=tmp_path)["u"]
    assert activator.u[0].std() < 0.02 < 0.3 < activator.u[1].std()
    assert (tmp_path / "turing.png").exists()


@stays_resolved
def test_the_wave_of_order_two_is_that_of_dalembert(tmp_path):
    assert diffusion_to_wave.main(output=tmp_path) < 1e-3


@stays_resolved
def test_an_order_field_is_recovered_from_sensors(tmp_path):
    knots, result = fit_order_field.main(cells=24, output=tmp_path)
    np.testing.assert_allclose(result.params, fit_order_field.true_order(knots), atol=0.02)


def test_a_plume_in_layers_holds_what_has_leaked(tmp_path):
    solutions = layered_plume.main((160, 6), 16, (10.0, 20.0), tmp_path)
    for alpha, solution in solutions.items():
        below = np.clip(np.subtract.outer([*layered_plume.CONTACTS, 6.0], np.arange(6)), 0, 1)
        porosity = np.array(layered_plume.POROSITY) @ np.diff(below, axis=0, prepend=0)
        held = (np.asarray(solution.u[-1]) @ porosity).sum() * 60 / 160
        assert held == pytest.approx(20**alpha / float(mpmath.gamma(1 + alpha)), rel=2e-3)
    assert (tmp_path / "layered_plume.png").exists()
