"""`plan` and `solve(problem, t_end)`: the interface, derivatives, and what cannot be reached."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import whole_error_cases as cases

import jaxfrac as jf
from jaxfrac._solve.planning import grids

SLAB = cases.slab()
sweep = pytest.mark.sweep


def slab(p=0.02, alpha=0.7):
    return jf.Problem((0, 1), alpha, diffusion=p, boundary=cases.ends(jf.Dirichlet(1.0), jf.Flux()))


def slopes(function, at):
    steps = 1e-4 * np.diag(at)
    return np.array([(function(at + h) - function(at - h)) / (2 * h.sum()) for h in steps])


def test_solve_is_the_solve_of_the_plan_and_compiles_nothing_new(compilations):
    solution = jf.solve(SLAB.problem, t_end=1.0)
    time, space = jf.plan(SLAB.problem, 1.0)
    assert (type(time), type(space)) == (jf.Laplace, jf.Elements)
    np.testing.assert_array_equal(jf.solve(SLAB.problem, time, space).u, solution.u)
    before = len(compilations)
    jf.solve(cases.slab(0.65, 0.03).problem, 1.0)
    assert len(compilations) == before


def test_a_plan_gives_exact_gradients_under_jit_and_shows_when_it_is_left_behind():
    time, space = jf.plan(slab(), 1.0)

    def reading(values):
        solution = jf.solve(slab(*values), time, space)
        return solution(0.1, 0.5), solution.resolved

    at = np.array([0.02, 0.7])
    run = jax.jit(jax.grad(reading, has_aux=True))
    gradient, resolved = run(at)
    exact = slopes(lambda v: cases.slab(v[1], v[0]).exact(np.array([0.1]), 0.5)[0], at)
    np.testing.assert_allclose(gradient, exact, rtol=1e-5)
    assert resolved
    assert not run(np.array([1e-11, 0.7]))[1]


@pytest.mark.sweep
def test_the_edges_follow_a_wall_and_a_point_that_are_differentiated():
    def reading(values):
        length, at, t_end = values
        problem = jf.Problem((0, length), 0.5, diffusion=0.01, initial=jf.Point(at, 2.0))
        return jf.solve(problem, t_end)(0.8, t_end)

    at = np.array([1.0, 0.7, 1.0])
    exact = slopes(lambda v: cases.point(0.5, 0.01, v[1], v[0]).exact(np.array([0.8]), v[2])[0], at)
    np.testing.assert_allclose(jax.grad(reading)(at), exact, rtol=1e-5)


@sweep
def test_the_derivative_in_a_distant_peak_of_no_height_is_resolved():
    def reading(peak):
        def initial(x):
            return peak[0] * jnp.exp(-(((x - peak[1]) / 0.01) ** 2))

        problem = jf.Problem((0, np.inf), 1.0, diffusion=1e-2, initial=initial)
        return jf.solve(problem, 1.0)(50.0, 1.0)

    slope = jax.jacfwd(reading)(jnp.array([0.0, 50.0]))[0]
    assert slope == pytest.approx(0.01 / np.sqrt(1e-4 + 4e-2), rel=1e-5)


@pytest.mark.parametrize("build", [cases.slab, pytest.param(cases.daily_wave, marks=sweep)])
def test_times_that_are_saved_meet_the_tolerance_however_early(build):
    case = build()
    times = case.t_end * np.array([1, 1e-7, 0.3])
    solution = jf.solve(case.problem, case.t_end, save_at=times)
    np.testing.assert_array_equal(solution.t, times)
    assert solution.u.shape == (3, len(solution.x))
    assert max(case.errors(solution, [t])[0] for t in times) < 1e-4


DOSES = {
    "at eight": lambda t: (t % 86400 > 28800) & (t % 86400 < 28860),
    "at midnight": lambda t: t % 86400 < 60,
    "by a cosine": lambda t: jnp.cos(2 * jnp.pi * (t - 3e4) / 86400) > np.cos(np.pi / 1440),
}


@sweep
@pytest.mark.parametrize("when", DOSES)
def test_a_minute_of_dosing_each_day_is_all_delivered(when):
    def source(x, t):
        return jnp.where(DOSES[when](t), 1 / 60, 0.0)

    problem = jf.Problem((0, 1), 1.0, source=source, boundary=jf.Flux())
    assert jf.solve(problem, 864000.0)(0.5, 864000.0) == pytest.approx(10, rel=1e-4)


@sweep
def test_narrow_peaks_that_a_formula_repeats_are_all_found():
    def comb(x):
        return jnp.exp(-((jnp.cos(7 * jnp.pi * x) / (7e-5 * jnp.pi)) ** 2))

    peaks = jf.solve(jf.Problem((0, 1), 1.0, diffusion=1e-6, initial=comb), 1.0)
    np.testing.assert_allclose(peaks((np.arange(7) + 0.5) / 7, 1.0), 1e-5 / 2e-3, rtol=1e-4)


def test_an_absolute_tolerance_alone_is_met():
    case = cases.slab(wall=1e3)
    solution = jf.solve(case.problem, 1.0, rtol=0, atol=1e-3)
    assert case.errors(solution).max() < 1e-6


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap])
def test_hidden_values_are_refused_with_the_call_to_put_outside(transform):
    with pytest.raises(TypeError, match=r"time, space = jaxfrac.plan\(problem, t_end\)"):
        transform(lambda p: jf.solve(slab(p.sum()), 1.0).u)(np.array([0.1]))


WAVES = jf.Problem((-np.inf, np.inf), 1.0, initial=lambda x: jnp.sin(x))
ERRORS = {
    "needs a space": lambda: jf.solve(slab(), jf.Adaptive(1.0)),
    "no time was given": lambda: jf.solve(slab()),
    "final time once": lambda: jf.solve(slab(), 1.0, t_end=1.0),
    "with a space, time must be": lambda: jf.solve(slab(), 1.0, jf.Elements(4)),
    "bound the whole error": lambda: jf.solve(slab(), jf.Laplace(1.0), jf.Elements(4), rtol=1e-3),
    "its own scheme": lambda: jf.solve(slab(), 1.0, scheme="l1"),
    "t_end must be positive": lambda: jf.plan(slab(), -1.0),
    "below what the precision allows": lambda: jf.plan(slab(), 1.0, 1e-12),
    "rtol below 1": lambda: jf.plan(slab(), 1.0, 100),
    "save_at must hold": lambda: jf.plan(slab(), 1.0, save_at=[2.0]),
    "Gridded": lambda: jf.solve(jf.Problem((0, 1), 1.0, initial=np.ones(50)), 1.0),
    "must level off": lambda: jf.plan(WAVES, 1.0),
}


@pytest.mark.parametrize("message", ERRORS)
def test_bad_calls_say_what_to_do(message):
    with pytest.raises((TypeError, ValueError), match=message):
        ERRORS[message]()


def test_misread_input_is_told_of_once():
    problem = jf.Problem((0, 1), 0.7, diffusion=0.02, initial=lambda t: 1 + 0 * t)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        jf.solve(problem, 1.0)
    assert [warning.filename for warning in caught] == [__file__]


def test_the_limit_of_size_is_told_of_with_the_place_and_a_cure_that_works(monkeypatch):
    monkeypatch.setattr(grids, "MOST_UNKNOWNS", (150,))
    case = cases.layers()
    with pytest.warns(UserWarning, match=r"not reached.*near x = 0\.\d+, t = .*rtol=") as caught:
        jf.solve(case.problem, 1.0, rtol=1e-9)
    rtol = float(str(caught[0].message).split("rtol=")[1].split(",")[0])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert case.errors(jf.solve(case.problem, 1.0, rtol=rtol)).max() < rtol


@sweep
def test_a_true_blow_up_is_reported():
    problem = jf.Problem(
        (0, 1), 1.0, initial=2.0, nonlinear=lambda u, x, t: u * u, boundary=jf.Flux()
    )
    with pytest.raises(RuntimeError, match=r"blows up at t = 0\.5"):
        jf.solve(problem, 1.0)


@sweep
def test_layers_that_single_precision_cannot_hold_are_told_of():
    membrane = jf.Piecewise([0.5, 0.5 + 2e-7], [1, 2e-7, 1])
    with jax.enable_x64(False):
        with pytest.raises(ValueError, match="too close together"):
            jf.plan(slab(membrane), 1.0)
        # With warnings as errors, this covers both ways of telling.
        with pytest.raises((UserWarning, RuntimeError), match=r"near x = 1\b.*enable float64"):
            jf.plan(jf.Problem((0, 1), 1.0, diffusion=1e-12, boundary=jf.Dirichlet(1.0)), 1.0)


@sweep
def test_a_diffusion_that_vanishes_gets_finite_volumes():
    """Legendre's second polynomial is a mode, which decays at the rate 6."""

    def mode(x):
        return 1.5 * x**2 - 0.5

    problem = jf.Problem(
        (-1, 1),
        1.0,
        diffusion=lambda x: 1 - x**2,
        initial=mode,
        conservative=True,
        boundary=jf.Flux(),
    )
    time, space = jf.plan(problem, 0.2, 1e-3)
    assert isinstance(space, jf.FiniteVolume)
    x = np.linspace(-1, 1, 501)
    assert abs(jf.solve(problem, time, space)(x, 0.2) * np.exp(1.2) - mode(x)).max() < 1e-3
