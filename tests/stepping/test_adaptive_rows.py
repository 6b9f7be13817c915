"""The rows of an Adaptive solution: their padding, the saved times, and the room for them."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close, sine

import jaxfrac as jf
from jaxfrac._solve import request

SPACE = jf.FiniteVolume(16)


def decay(amplitude, **options):
    problem = jf.Problem((0, 1), 0.5, initial=lambda x: amplitude * sine(x))
    return jf.solve(problem, jf.Adaptive(1.0), SPACE, **options)


def test_under_a_derivative_alone_there_is_no_padding():
    def mean(amplitude):
        solution = decay(amplitude)
        assert len(solution.t) == len(solution.u) == solution.steps + 1
        return solution.u.mean()

    value, slope = jax.value_and_grad(mean)(1.0)
    assert value == pytest.approx(float(mean(1.0)), rel=1e-9)
    assert slope == pytest.approx(float(value), rel=1e-9)


def test_a_mean_over_steps_that_the_derivative_chose_warns():
    with pytest.warns(UserWarning, match="took other steps.*Pass save_at"):
        jax.grad(lambda amplitude: decay(amplitude).u.mean())(0.0)
    assert jax.grad(lambda amplitude: decay(amplitude).u[-1].mean())(0.0) > 0


TRANSFORMATIONS = {
    "jit": lambda f: jax.eval_shape(jax.jit(f), 1.0),
    "vmap": lambda f: jax.eval_shape(jax.vmap(f), jnp.ones(2)),
    "jit of grad": lambda f: jax.eval_shape(jax.grad(lambda a: jnp.sum(f(a))), 1.0),
}
UNSOUND = [
    lambda s: s.u.mean(),
    lambda s: jnp.sum(jnp.abs(s.u[1:, 3] - 0.1) ** 2),
    lambda s: jnp.linalg.norm(s.u.ravel()),
    lambda s: jnp.mean((s.u - jnp.exp(-s.t)[:, None]) ** 2, 0),
    lambda s: s.u.sum(1) @ s.u[:, 0],
    lambda s: jnp.median(s.u[:, 3]),
    lambda s: s.t.mean(),
    lambda s: s(0.5, s.t).mean(),
    lambda s: s.integral(s.t).mean(),
    lambda s: s.u[5:, 4].mean(),
    lambda s: s.u[::5, 4].mean(),
]
SOUND = [
    lambda s: s.u[-1].mean() + s.t[-1],
    lambda s: s.u.mean(1)[-1],
    lambda s: jnp.abs(s.u).max(0).sum(),
    lambda s: jnp.trapezoid(s.u[:, 3], s.t),
    lambda s: jnp.where(jnp.arange(len(s.t)) <= s.steps, s.u[:, 3], 0).sum(),
    lambda s: jnp.interp(jnp.linspace(0, 1, 900), s.t, s.u[:, 3]).mean(),
    lambda s: s(s.x, 0.5).sum() + s.integral(1.0),
    lambda s: jnp.trapezoid(s.flux(0.0, s.t), s.t) + s.u[:12].sum(),
]


@pytest.mark.parametrize("name", TRANSFORMATIONS)
def test_a_sum_over_padded_rows_warns_and_other_uses_do_not(name):
    def judge(amplitude):
        solution = decay(amplitude)
        for use in UNSOUND:
            with pytest.warns(UserWarning, match="count many times. Pass save_at"):
                use(solution)
        with warnings.catch_warnings(action="error"):
            return sum(use(solution) for use in SOUND)

    TRANSFORMATIONS[name](judge)


def test_a_sum_over_chosen_times_or_a_mesh_is_quiet():
    def sums(amplitude):
        problem = jf.Problem((0, 1), 0.5, initial=lambda x: amplitude * sine(x))
        on_mesh = jf.solve(problem, jf.Graded(1.0, 16), SPACE, scheme="radau")
        return decay(amplitude, save_at=np.linspace(0, 1, 5)).u.mean() + on_mesh.u.mean()

    with warnings.catch_warnings(action="error"):
        assert jax.eval_shape(sums, 1.0).shape == ()


def test_many_saved_times_in_any_order_hold_the_values_and_slopes_of_the_whole_solution():
    times = np.random.default_rng(0).permutation(np.r_[0, 1, 1, np.geomspace(1e-4, 1, 200)])
    weights, whole = np.cos(np.arange(len(times))), decay(1.0)

    def read(times):
        return weights @ decay(1.0, save_at=times).u[:, 7]

    value, slopes = jax.jit(jax.value_and_grad(read))(times)
    expected, rates = jax.jvp(lambda t: whole(whole.x[7], t), (times,), (np.ones_like(times),))
    assert value == pytest.approx(float(weights @ expected), abs=1e-5)
    assert_close(slopes * times, weights * rates * times, 1e-3)


@pytest.mark.sweep
def test_a_run_that_stores_no_steps_is_not_repeated_when_it_runs_out_of_them(monkeypatch):
    runs, compiled = [], request._compiled
    monkeypatch.setattr(request, "_compiled", lambda own: runs.append(own) or compiled(own))
    string = jf.Problem((0, 1), 2.0, initial=sine, initial_rate=0.0)
    with pytest.raises(RuntimeError, match="ran out of steps"):
        jf.solve(string, jf.Adaptive(1e5), jf.FiniteVolume(8), save_at=1e5)
    assert len(runs) == 1
