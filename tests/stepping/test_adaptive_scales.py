"""Adaptive follows what is small beside u: a seed, a wave on an offset, and a derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from support import assert_close, sine

import jaxfrac as jf

pytestmark = pytest.mark.filterwarnings("ignore:.*grid does not resolve")


def slowest_rate(cells):
    """Of the Laplacian on these finite volumes, between held walls."""
    return (2 * cells * np.sin(np.pi / (2 * cells))) ** 2


def test_growth_from_far_below_the_peak_is_followed():
    for depth in (20.0, 5.0, 100.0):
        problem = jf.Problem(
            (0, 1), 1.0, diffusion=1e-3, initial=sine, reaction=lambda x, t, k=depth: k * jnp.sin(t)
        )
        u = jf.solve(problem, jf.Adaptive(6.283), jf.FiniteVolume(40), save_at=[0, 6.283]).u
        decay = 1e-3 * slowest_rate(40) * 6.283 + depth * (1 - np.cos(6.283))
        assert_close(u[1], u[0] * np.exp(-decay), 1e-5)


@pytest.mark.parametrize("diffusion", [1.0, pytest.param(0.0, marks=pytest.mark.sweep)])
def test_a_tiny_seed_in_a_growing_member_is_followed(diffusion):
    def sealed(initial):
        return jf.Problem((0, 1), 1.0, diffusion=diffusion, initial=initial, boundary=jf.Neumann())

    def coupling(u, x, t):
        return {"seed": 50 * u["host"] * u["seed"] * (1 - u["seed"])}

    for seed in (1e-20, 1e-25):
        system = jf.System({"host": sealed(1.0), "seed": sealed(seed)}, coupling)
        solution = jf.solve(system, jf.Adaptive(1.0), jf.FiniteVolume(4), save_at=1.0)
        expected = 1 / (1 + np.exp(-50) / seed)
        assert solution["seed"](0.5, 1.0) == pytest.approx(expected, rel=1e-5)


def test_a_decay_that_never_turns_is_not_followed_far_below_the_peak():
    problem = jf.Problem(
        (0, 1), 1.0, diffusion=1e-3, initial=sine, reaction=lambda x, t, k=300.0: k * jnp.sin(t)
    )
    assert jf.solve(problem, jf.Adaptive(3.0), jf.FiniteVolume(40), save_at=[0, 3.0]).steps < 50


def test_a_small_wave_on_a_large_offset_keeps_its_amplitude():
    string = jf.Problem(
        (0, 1),
        2.0,
        initial=lambda x: 300 + 0.01 * sine(x),
        initial_rate=0.0,
        boundary=jf.Dirichlet(300.0),
    )
    u = jf.solve(string, jf.Adaptive(200.0), jf.FiniteVolume(40), save_at=[0, 200.0]).u - 300
    assert_close(u[1], u[0] * np.cos(slowest_rate(40) ** 0.5 * 200), 2e-3)


@pytest.mark.sweep
def test_in_chaos_the_error_outgrows_the_tolerance_and_the_estimate_shows_it():
    def lorenz(x, y, z):
        return 10 * (y - x), x * (28 - z) - y, x * y - 8 * z / 3

    def coupling(u, x, t):
        return dict(zip("xyz", lorenz(u["x"], u["y"], u["z"]), strict=True))

    members = {name: jf.Problem((0, 1), 1.0, diffusion=0.0, initial=1.0) for name in "xyz"}
    times, space = [1.0, 30.0], jf.FiniteVolume(2)
    system, time = jf.System(members, coupling), jf.Adaptive(30.0, 1e-3)
    x = jf.solve(system, time, space, save_at=times, estimate_error=True)["x"]
    exact = solve_ivp(
        lambda t, u: lorenz(*u), (0, 30), [1, 1, 1], "DOP853", times, rtol=1e-13, atol=1e-13
    )
    errors = abs(x.u[:, 0] - exact.y[0])
    assert errors[0] < 1e-3 * abs(exact.y[0, 0]) and errors[1] > 1e-3 * abs(exact.y[0, 1])
    assert x.error[1, 0] == pytest.approx(float(errors[1]), rel=0.5)


def tide(amplitude, diffusion=0.1, unit=1.0):
    wall = jf.Dirichlet(lambda x, t: 10 + unit * amplitude * jnp.sin(2 * np.pi * t))
    problem = jf.Problem((0, 1), 0.7, diffusion=diffusion, initial=10.0, boundary=wall)
    return jf.solve(problem, jf.Adaptive(10.0), jf.FiniteVolume(32)).u[-1, 16]


def test_the_slope_in_an_amplitude_is_the_same_at_zero():
    slope = jax.jit(jax.grad(tide))
    for amplitude in (0.0, 1e-14, 1e-6, 1.0):
        assert slope(amplitude) == pytest.approx(-0.153471, rel=1e-5)


@pytest.mark.sweep
@pytest.mark.filterwarnings("ignore:.*Peclet")
def test_an_amplitude_at_zero_counts_beside_a_parameter_of_any_other_scale():
    """A bump that the flow carries round, on a level that a source raises smoothly."""

    def run(parameters, unit):
        problem = jf.Problem(
            (0, 1),
            1.0,
            diffusion=1e-3,
            velocity=10.0,
            initial=lambda x: unit * parameters[0] * sine(2 * x),
            source=lambda x, t: parameters[1] * (1 + t),
            boundary=jf.Periodic(),
        )
        return jf.solve(problem, jf.Adaptive(1.0), jf.FiniteDifference(16), save_at=1.0).u[0, 3]

    both = jax.jit(jax.value_and_grad(run))
    expected = both(np.array([1.0, 0.0]), 1.0)[0]
    for unit, source in ((1.0, 1.0), (1e-12, 1e3), (1e12, 1e-9)):
        slopes = both(np.array([0.0, source]), unit)[1]
        np.testing.assert_allclose(slopes, [unit * expected, 1.5], rtol=1e-4)


def forced(kind, amplitude, alpha, diffusion, frequency, level):
    def wave(x, t):
        return amplitude * jnp.sin(frequency * t)

    data = {
        "wall": {"boundary": jf.Dirichlet(lambda x, t: level + wave(x, t))},
        "source": {"source": lambda x, t: x * wave(x, t)},
        "initial": {"initial": lambda x: level + amplitude * sine(x) * (1 + x)},
        "point": {"source": jf.Point(0.3, lambda t: wave(0, t))},
    }
    common = {"initial": level, "boundary": jf.Dirichlet(level), "diffusion": diffusion}
    problem = jf.Problem((0, 1), alpha, **common | data[kind])
    return jf.solve(problem, jf.Adaptive(2.0), jf.FiniteVolume(12), save_at=[0.7, 2.0]).u


WAYS = {
    "reverse, under jit": lambda f: jax.jit(jax.jacrev(f)),
    "forward, under jit": lambda f: jax.jit(jax.jacfwd(f)),
    "reverse": jax.jacrev,
    "forward": jax.jacfwd,
}


@pytest.mark.sweep
@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("kind", ["wall", "source", "initial", "point"])
def test_the_slope_at_zero_amplitude_is_the_response_to_a_unit_amplitude(kind, way):
    def response(*numbers):
        return forced(kind, *numbers)[:, 4].sum()

    slope = WAYS[way](response)

    @settings(max_examples=6)
    @given(st.floats(0.3, 1), st.floats(-2, -0.7), st.floats(1, 40), st.sampled_from([0.0, 10.0]))
    def check(alpha, log_diffusion, frequency, level):
        numbers = tuple(map(jnp.asarray, (alpha, 10**log_diffusion, frequency, level)))
        at_one, at_zero = (forced(kind, jnp.asarray(a), *numbers)[:, 4] for a in (1.0, 0.0))
        error = slope(0.0, *numbers) - (at_one - at_zero).sum()
        assert abs(error) < 1e-3 * abs(at_one - at_zero).max()

    check()


@pytest.mark.sweep
@pytest.mark.parametrize("place", ["source", "wall"])
def test_a_dose_after_a_brief_tall_one_is_kept(place):
    def doses(x, t):
        return jnp.exp(-t / 1e-5) / 1e-5 + ((t > 62) & (t < 63))

    walls = {"left": jf.Flux(doses if place == "wall" else 0.0), "right": jf.Flux()}
    problem = jf.Problem((0, 1), 1.0, source=doses if place == "source" else 0.0, boundary=walls)
    solution = jf.solve(problem, jf.Adaptive(100.0, 1e-4), jf.FiniteVolume(8), save_at=100.0)
    assert solution.integral(100.0) == pytest.approx(2, rel=1e-4)


@pytest.mark.sweep
def test_a_seed_is_followed_beside_a_larger_u_elsewhere():
    x, second = (np.arange(20) + 0.5) / 20, np.diff(np.eye(20), axis=0)
    for diffusion, rate, t_end, seed in ((1e-3, 3.0, 10.0, 0.0), (1e-30, 1.0, 28.0, 1e-12)):
        start, growth = np.where(x < 0.2, 1, seed), rate * (x > 0.8)
        matrix = np.diag(growth) - 400 * diffusion * second.T @ second
        run = solve_ivp(
            lambda t, u, m=matrix: m @ u, (0, t_end), start, "DOP853", rtol=1e-12, atol=1e-60
        )
        problem = jf.Problem(
            (0, 1), 1.0, diffusion=diffusion, reaction=-growth, initial=start, boundary=jf.Flux()
        )
        solution = jf.solve(problem, jf.Adaptive(t_end), jf.FiniteVolume(20), save_at=t_end)
        assert_close(solution.u[0], run.y[:, -1], 1e-5)


@pytest.mark.sweep
def test_a_trace_keeps_its_tolerance_beside_a_member_that_is_far_larger():
    members = {
        name: jf.Problem((0, 1), 1.0, initial=level, boundary=jf.Flux())
        for name, level in (("air", 2.5e25), ("trace", 1e6))
    }
    system = jf.System(members, lambda u, x, t: {"trace": -u["trace"] * u["air"] / 2.5e25})
    solution = jf.solve(system, jf.Adaptive(10.0), jf.FiniteVolume(4), save_at=10.0)
    np.testing.assert_allclose(solution["trace"].u, 1e6 * np.exp(-10), rtol=1e-5)


@pytest.mark.sweep
def test_the_small_entries_of_a_long_array_have_their_slopes():
    centres = np.linspace(0.5, 9.5, 13)

    def mass(amplitudes):
        def pulses(x, t):
            return jnp.sum(amplitudes * jnp.exp(-(((t - centres) / 0.05) ** 2)))

        problem = jf.Problem((0, 1), 1.0, initial=1.0, source=pulses, boundary=jf.Flux())
        return jf.solve(problem, jf.Adaptive(10.0), jf.FiniteVolume(4), save_at=10.0).u[0, 0]

    slopes = jax.grad(mass)(np.r_[1, np.full(12, 1e-8)])
    np.testing.assert_allclose(slopes, 0.05 * np.pi**0.5, rtol=1e-4)
