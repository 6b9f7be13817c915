"""Immobile members are stacked into one array, which must change nothing but the cost."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from support import assert_close, sine

import jaxfrac as jf
from jaxfrac._stepping.members import stack

sweep = pytest.mark.sweep


def zone(alpha=1.0, **fields):
    return jf.Problem((0, 1), alpha, diffusion=0, **fields)


def multirate(count, scale=1.0, wall=0.0):
    rates = scale * np.geomspace(0.1, 100, count)
    zones = {f"zone {k:02}": zone(capacity=1 + k / count) for k in range(count)}

    def exchange(u, x, t):
        flows = {name: rates[k] * (u["mobile"] - u[name]) for k, name in enumerate(zones)}
        return flows | {"mobile": -sum(flows.values())}

    mobile = jf.Problem((0, 1), 1.0, diffusion=0.1, initial=sine, boundary=jf.Dirichlet(wall))
    return jf.System(zones | {"mobile": mobile}, exchange)


@pytest.mark.sweep
def test_a_multirate_exchange_and_its_gradient_match_the_matrix_exponential():
    def exact(scale):
        rates = scale * np.geomspace(0.1, 100, 5)
        matrix = np.diag(np.r_[-rates.sum() - 0.1 * (16 * np.sin(np.pi / 16)) ** 2, -rates])
        matrix[0, 1:] = matrix[1:, 0] = rates
        return expm(matrix / np.r_[1, 1 + np.arange(5) / 5][:, None])[:, 0]

    def middle(scale):
        time, space = jf.Adaptive(1.0, 1e-7), jf.FiniteDifference(8)
        solution = jf.solve(multirate(5, scale), time, space)
        values = jnp.stack([solution[name](0.5, 1.0) for name in solution])
        return values[1], values

    slope, values = jax.jit(jax.grad(middle, has_aux=True))(1.0)
    np.testing.assert_allclose(values, exact(1.0), rtol=1e-7)
    assert slope == pytest.approx((exact(1.0001) - exact(0.9999))[1] / 2e-4, rel=1e-5)


def test_a_nonlinear_chain_in_mixed_units_meets_the_tolerance_in_each_member():
    def chain(u, x, t):
        return {"a": -u["a"] * u["c"], "b": 1e-9 * u["c"] * jnp.cos(20 * t), "c": u["a"] - u["c"]}

    members = {"a": zone(initial=2.0), "b": zone(initial=1e-10), "c": zone(reaction=0.5)}
    solution = jf.solve(jf.System(members, chain), jf.Adaptive(1.0, 1e-6), jf.FiniteVolume(2))

    def rates(t, y):
        return [-y[0] * y[2], 1e-9 * y[2] * np.cos(20 * t), y[0] - 1.5 * y[2]]

    times = np.linspace(0.1, 1, 10)
    expected = solve_ivp(rates, (0, 1), [2, 1e-10, 0], t_eval=times, rtol=1e-11, atol=1e-22).y
    for name, values in zip("abc", expected, strict=True):
        assert_close(solution[name](0.5, times), values, 1e-6)


@sweep
@pytest.mark.parametrize(
    "space", [jf.FiniteVolume(8), jf.FiniteDifference(8), jf.Haar(8)], ids=repr
)
def test_a_stack_of_unlike_zones_equals_its_members_one_by_one(space, monkeypatch):
    def exchange(u, x, t):
        flows = {name: (1 + x) * (u["mobile"] - u[name]) for name in "abc"}
        return flows | {"mobile": -sum(flows.values())}

    members = {
        "a": zone(0.4, initial=lambda x: x, source=0.3),
        "b": zone((0.9, 0.2), capacity=(lambda x: 1 + x, 0.5)),
        "c": zone(0.7, reaction=2.0),
        "mobile": jf.Problem((0, 1), 0.8, initial=0.5, boundary=jf.Dirichlet(0.5)),
    }

    def readings():
        jax.clear_caches()
        time = jf.Steps([0, 0.1, 0.4, 1.0])
        solution = jf.solve(jf.System(members, exchange), time, space, scheme="radau")
        return [solution[name](np.array([0, 0.3, 1]), 0.7) for name in members]

    stacked = readings()
    monkeypatch.setattr(stack, "_like_members", lambda model: [])
    np.testing.assert_allclose(stacked, readings(), rtol=1e-9)


def test_a_bad_value_in_one_stacked_member_is_reported():
    def status(capacity):
        system = jf.System({"a": zone(), "b": zone(capacity=capacity)}, lambda u, x, t: {})
        return jf.solve(system, jf.Adaptive(1.0), jf.FiniteVolume(2), save_at=1.0).status

    assert [int(code) for code in map(jax.jit(status), (1.0, -1.0))] == [0, 10]
