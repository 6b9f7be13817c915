"""Adaptive meets its tolerance, or says why not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymittagleffler import mittag_leffler
from references import CASES, Rod, error_ratio, rod
from support import assert_close, assert_order, manufacture, sine

import jaxfrac as jf
from jaxfrac._solve import request

# Only the error in time is at stake here, so grids are coarse.
pytestmark = pytest.mark.filterwarnings("ignore:.*grid does not resolve")
SPACE = jf.FiniteDifference(32)


@pytest.mark.further_cases_sweep
@pytest.mark.parametrize("name", CASES)
def test_the_error_is_within_the_tolerance_between_steps_too(name):
    case = CASES[name]()
    for rtol in (1e-3, 1e-5, 1e-8):
        assert error_ratio(case, rtol, saved=False)[0] < 1


@given(
    st.floats(0.1, 1), st.floats(-2, 1), st.floats(-1, 1), st.floats(-1, 1), st.floats(-8, -3)
)  # fmt: skip
def test_the_error_at_saved_times_is_within_the_tolerance(alpha, log_p, q, initial, log_rtol):
    p = 10**log_p
    case = rod(alpha=alpha, diffusion=p, velocity=20 * p * q, initial=initial, wall=1.0, wave=q)
    assert error_ratio(case, 10**log_rtol, saved=True)[0] < 1


@pytest.mark.further_cases_sweep
@pytest.mark.parametrize("name", ["corner, alpha 0.5", "ten periods, alpha 0.6", "singular kernel"])
def test_float32_meets_its_tolerance(name):
    with jax.enable_x64(False):
        assert error_ratio(CASES[name](), 1e-4, saved=True)[0] < 1


def test_the_tightest_tolerance_is_met_near_order_one():
    times, rate = np.geomspace(1e-6, 1, 50), (64 * np.sin(np.pi / 64)) ** 2
    solution = jf.solve(jf.Problem((0, 1), 0.9, initial=sine), jf.Adaptive(1.0, 1e-11), SPACE)
    exact = mittag_leffler(-rate * times**0.9, 0.9, 1.0).real
    np.testing.assert_allclose(solution(0.5, times), exact, rtol=1e-11)


def test_a_source_that_is_singular_at_the_start_is_followed():
    problem = jf.Problem((0, 1), 1.0, source=lambda x, t: t**-0.5, boundary=jf.Neumann())
    times = np.geomspace(1e-6, 1, 50)
    solution = jf.solve(problem, jf.Adaptive(1.0, 1e-6), SPACE)
    np.testing.assert_allclose(solution(0.5, times), 2 * times**0.5, rtol=1e-6)


def test_the_flux_through_a_wall_that_is_switched_on_does_not_ring():
    problem = Rod(alpha=1.0, wall=1.0).problem()
    solution = jf.solve(problem, jf.Adaptive(0.5), jf.FiniteDifference(256))
    assert solution.flux(0.0, 0.5) == pytest.approx(1.01438, rel=1e-4)


def test_ten_periods_at_a_wall_are_followed_to_the_end():
    problem = Rod(alpha=0.6, diffusion=0.1, wave=1.0).problem()
    solution = jf.solve(problem, jf.Adaptive(10.0), jf.FiniteDifference(200), save_at=[9.25, 10])
    np.testing.assert_allclose(solution(0.1, np.array([9.25, 10])), [0.59467, -0.15096], atol=1e-4)


def test_a_pulse_of_seconds_in_a_record_of_days_takes_few_steps_and_has_the_right_tail():
    hours, case = 3600.0, Rod(alpha=0.8, diffusion=1e-3, pulse=18.0)
    solution = jf.solve(case.problem(), jf.Adaptive(82 * hours), SPACE)
    times = hours * np.array([0.1, 1, 10, 82])
    assert solution.steps < 300
    assert len(solution.t) == solution.steps + 1
    np.testing.assert_allclose(solution(0.5, times), case.values([0.5], times, 32)[:, 0], rtol=1e-3)


@pytest.mark.filterwarnings("ignore:.*breaks")
def test_a_jump_and_a_narrow_peak_that_were_not_named_are_found():
    def run(wall, width):
        def source(x, t):
            return jnp.exp(-(((t - 0.83) / width) ** 2)) / (width * jnp.pi**0.5)

        walls = {"left": jf.Neumann(lambda x, t: wall * (t < 0.31)), "right": jf.Neumann()}
        problem = jf.Problem((0, 1), 1.0, source=source, boundary=walls)
        return jf.solve(problem, jf.Adaptive(1.0, 1e-6), SPACE).integral(1.0)

    assert run(2.0, 0.002) == pytest.approx(1 + 2 * 0.31, rel=1e-6)
    assert run(0.0, 0.002) == pytest.approx(1, rel=1e-6)


def test_float32_takes_values_of_1e22():
    case = Rod(alpha=0.5, initial=1e22)
    with jax.enable_x64(False):
        solution = jf.solve(case.problem(), jf.Adaptive(1.0, 1e-4), SPACE, save_at=np.ones(23))
    assert_close(solution.u[0], case.values(np.linspace(0, 1, 33), [1.0], 32)[0], 1e-4)


def test_the_mesh_of_the_user_gives_order_seven_between_its_nodes():
    problem, exact = manufacture([(0, 1)], 0.6, lambda x: 1 + x**2, (7,))
    times, errors = np.linspace(0.5, 1, 400), []
    for steps in (4, 8):
        time = jf.Steps(np.linspace(0, 1, steps + 1))
        solution = jf.solve(problem, time, SPACE, scheme="radau")
        np.testing.assert_array_equal(solution.t, time.times)
        errors.append(abs(solution(0.5, times) - exact(0.5, times)).max())
    assert_order(errors, 7)


def test_a_steep_graded_mesh_is_right_at_its_earliest_nodes():
    case = Rod(alpha=0.1, initial=1.0)
    solution = jf.solve(case.problem(), jf.Graded(1.0, 64), SPACE, scheme="radau")
    assert solution.t[16] < 1e-12
    assert_close(solution.u[16::8], case.values(solution.x, solution.t[16::8], 32), 1e-5)


def test_a_new_tolerance_does_not_recompile(monkeypatch):
    problem = Rod(alpha=0.5, initial=1.0).problem()
    coarse = jf.solve(problem, jf.Adaptive(1.0, 1e-3), SPACE)
    monkeypatch.setattr(request, "_march", None)
    assert jf.solve(problem, jf.Adaptive(2.0, 1e-7, atol=1e-9), SPACE).steps > coarse.steps


def test_each_failure_has_its_own_message():
    problem = Rod(alpha=0.5, initial=1.0).problem()
    with pytest.raises(ValueError, match="below what the precision allows"):
        jf.solve(problem, jf.Adaptive(1.0, 1e-14), SPACE)
    assert jf.solve(problem, jf.Adaptive(1.0, 0.0, atol=1e-6), SPACE).ok
    with pytest.raises(RuntimeError, match="ran out of steps at t ="):
        jf.solve(problem, jf.Adaptive(1.0, max_steps=5), SPACE)
    explosive = jf.Problem(
        (0, 1), 1.0, initial=1.0, boundary=jf.Neumann(), nonlinear=lambda u, x, t: 2 * u**2
    )
    with pytest.raises(RuntimeError, match=r"blows up at t = 0\.5\b"):
        jf.solve(explosive, jf.Adaptive(1.0), SPACE)


def test_a_kernel_that_oscillates_shortens_the_steps_and_one_that_is_too_fast_is_refused():
    def run(frequency):
        memory = jf.Memory(lambda x, lag: frequency * jnp.sin(frequency * lag))
        problem = jf.Problem((0, 1), 1.0, initial=1.0, boundary=jf.Neumann(), memory=memory)
        return jf.solve(problem, jf.Adaptive(1.0, 1e-4), jf.FiniteDifference(2))(0.5, 1.0)

    # The transform is (s**2 + w**2) / (s**3 + w**2 s + w**2).
    poles = np.roots([1, 0, 300**2, 300**2])
    expected = sum((poles**2 + 300**2) / (3 * poles**2 + 300**2) * np.exp(poles)).real
    assert run(300.0) == pytest.approx(expected, rel=1e-4)
    with pytest.raises(RuntimeError, match="kernel varies too fast"):
        run(1e5)


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("for a number of steps, use Graded", lambda: jf.Adaptive(1.0, 64)),
        ("atol must be finite and not negative", lambda: jf.Adaptive(1.0, atol=-1)),
        ("max_steps must be an integer", lambda: jf.Adaptive(1.0, max_steps=0)),
        ("start at 0", lambda: jf.Steps([0.1, 1.0])),
        ("increase", lambda: jf.Steps([0.0, 1.0, 0.5])),
        (
            "needs a mesh",
            lambda: jf.solve(
                jf.Problem((0, 1), 1, initial=sine), jf.Adaptive(1), SPACE, scheme="l1"
            ),
        ),
    ],
)
def test_bad_input_is_refused(message, call):
    with pytest.raises(ValueError, match=message):
        call()
