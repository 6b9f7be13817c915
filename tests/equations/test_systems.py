"""Several fields, coupled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import invert
from scipy.integrate import solve_ivp
from support import assert_close, assert_order, sine

import jaxfrac as jf

TIMES = np.array([0.01, 0.1, 1.0])


def pair(parameters, space):
    forward, backward, order, diffusion = parameters
    problems = {
        "a": jf.Problem((0, 1), 0.9, diffusion=0.3, initial=sine),
        "b": jf.Problem((0, 1), order, diffusion=diffusion),
    }

    def exchange(u, x, t):
        rate = forward * u["a"] - backward * u["b"]
        return {"a": -rate, "b": rate}

    return jf.solve(jf.System(problems, exchange), jf.Adaptive(1.0, 1e-7), space, save_at=TIMES)


def amplitudes(parameters, eigenvalue):
    """Of the first mode, for each time and member."""
    forward, backward, order, diffusion = parameters

    def transform(s):
        a, b = s**0.9 + 0.3 * eigenvalue + forward, s**order + diffusion * eigenvalue + backward
        return (s**-0.1 / (a * b - forward * backward))[:, None] * np.stack([b, forward + 0 * b], 1)

    return np.array([invert(transform, t) for t in TIMES])


@pytest.mark.parametrize("rates", [(2.0, 5.0), (3e4, 1e4), (-4.0, 3.0)])
def test_a_linear_system_matches_laplace_inversion_to_the_tolerance(rates):
    parameters = (*rates, 0.4, 0.01)
    solution = pair(parameters, jf.FiniteDifference(16))
    expected = amplitudes(parameters, (32 * np.sin(np.pi / 32)) ** 2)
    for name, own in zip("ab", expected.T, strict=True):
        assert_close(solution[name].u[:, 8], own, 1e-7)


@pytest.mark.sweep
def test_a_system_is_of_second_order_in_space():
    parameters = 2.0, 5.0, 0.4, 0.01
    exact = amplitudes(parameters, np.pi**2)[:, 1]
    runs = [pair(parameters, jf.FiniteVolume(n))["b"].integral(TIMES) for n in (16, 32)]
    assert_order([abs(run - 2 / np.pi * exact).max() for run in runs], 2)


@pytest.mark.sweep
def test_the_gradient_of_a_system_is_the_exact_one():
    start, eigenvalue = np.array([2.0, 5.0, 0.4, 0.01]), (32 * np.sin(np.pi / 32)) ** 2
    gradient = jax.grad(lambda p: pair(p, jf.FiniteDifference(16))["b"].u[-1, 8])(start)
    exact = [
        (amplitudes(start + h, eigenvalue) - amplitudes(start - h, eigenvalue))[-1, 1] / 2e-4
        for h in 1e-4 * np.eye(4)
    ]
    np.testing.assert_allclose(gradient, exact, rtol=1e-5)


@pytest.mark.parametrize("rate", [1.0, 1e6])
def test_an_exchange_with_an_immobile_member_keeps_the_mass_to_rounding(rate):
    shared = {"conservative": True, "geometry": "spherical"}
    layers = jf.Piecewise([0.33], [1.0, 0.1])
    problems = {
        "free": jf.Problem(
            (0, 1), 0.7, diffusion=layers, initial=jnp.cos, boundary=jf.Flux(), **shared
        ),
        "bound": jf.Problem((0, 1), 0.7, diffusion=0, boundary=jf.Dirichlet(7.0), **shared),
    }

    def langmuir(u, x, t):
        uptake = rate * (u["free"] * (1 - u["bound"]) - 0.5 * u["bound"])
        return {"free": -uptake, "bound": uptake}

    solution = jf.solve(jf.System(problems, langmuir), jf.Adaptive(1.0, 1e-4), jf.FiniteVolume(20))
    free, bound = (solution[name].integral(solution.t) for name in ("free", "bound"))
    assert bound[-1] > 0.3 * free[0]
    np.testing.assert_allclose(free + bound, free[0], rtol=1e-12)


@pytest.mark.sweep
def test_members_with_walls_of_their_own_match_scipy():
    problems = {
        "u": jf.Problem((0, 1), 1.0, diffusion=0.02, initial=1.0, boundary=jf.Dirichlet(1.0)),
        "v": jf.Problem((0, 1), 1.0, diffusion=0.1, initial=sine, boundary=jf.Neumann()),
    }

    def brusselator(w, x, t):
        growth = w["u"] ** 2 * w["v"] - 3 * w["u"]
        return {"u": 1 + growth - w["u"], "v": -growth}

    def change(t, state):
        u, v = np.r_[1, state[:7], 1], state[7:]
        terms = brusselator({"u": u, "v": v}, None, t)
        bend_u, bend_v = np.diff(u, 2), np.diff(np.r_[v[1], v, v[-2]], 2)
        return np.r_[64 * 0.02 * bend_u + terms["u"][1:-1], 64 * 0.1 * bend_v + terms["v"]]

    start = np.r_[np.ones(7), np.sin(np.linspace(0, np.pi, 9))]
    expected = solve_ivp(change, (0, 10), start, "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]
    system = jf.System(problems, brusselator)
    solution = jf.solve(system, jf.Adaptive(10.0, 1e-7), jf.FiniteDifference(8))
    assert_close(np.r_[solution["u"].u[-1, 1:-1], solution["v"].u[-1]], expected, 1e-7)


def solved(coupling, time=None, domain=(0, 1)):
    problems = {"a": jf.Problem((0, 1), 0.5), "b": jf.Problem(domain, 0.5)}
    return jf.solve(jf.System(problems, coupling), time or jf.Adaptive(1.0), jf.FiniteVolume(4))


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("share one domain", lambda: solved(lambda u, x, t: {}, domain=(0, 2))),
        (r"returns a term for \['c'\]", lambda: solved(lambda u, x, t: {"c": 1.0})),
        (r"reads u\['c'\]", lambda: solved(lambda u, x, t: {"a": u["c"]})),
        ("one real number", lambda: solved(lambda u, x, t: {"a": jnp.ones(3)})),
        ("must return a dict", lambda: solved(lambda u, x, t: u["a"])),
        (r"coupling\(u, x, t\)", lambda: solved(lambda u: {})),
        ("Use Adaptive", lambda: solved(lambda u, x, t: {}, jf.Graded(1.0, 4))),
    ],
)
def test_a_bad_system_is_refused(message, call):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
