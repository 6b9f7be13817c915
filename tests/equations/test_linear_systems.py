"""Systems with a linear coupling, which are solved without iterating where that is exact."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm
from support import SQUARE, assert_close, sine

import jaxfrac as jf
from jaxfrac._core.internals.program import record
from jaxfrac._stepping.radau import newton

MESH = jf.Steps([0, 0.1, 0.4, 1.0])


def member(domain=(0, 1), alpha=0.7, **fields):
    return jf.Problem(domain, alpha, **({"diffusion": 0.1, "initial": sine} | fields))


def exchange(rate):
    def terms(u, x, *rest):
        return {name: rate(x) * (sum(u.values()) / len(u) - u[name]) for name in u}

    return terms


def decay(u, *at):
    return {"c": -2 * u["c"], "a": 2 * u["c"] - u["a"], "b": u["a"]}


OUTFLOW = {"left": jf.Dirichlet(1.0), "right": jf.Neumann()}
CASES = {
    "a chain with a flow and walls of its own": (
        {"a": member(velocity=0.3), "b": member(boundary=OUTFLOW), "c": member(alpha=0.4)},
        decay,
        jf.FiniteDifference(9),
    ),
    "sorption that varies along one axis": (
        {"a": member(SQUARE), "b": member(SQUARE, 0.3, diffusion=0)},
        exchange(lambda x: 1 + x),
        jf.FiniteVolume(6),
    ),
    "sorption beside a held wall": (
        {"a": member(boundary=OUTFLOW), "b": member(diffusion=0)},
        exchange(lambda x: 1 + x),
        jf.FiniteDifference(9),
    ),
    "similar members and an immobile one": (
        {
            "a": member(SQUARE, boundary=jf.Dirichlet(0.5)),
            "b": member(SQUARE, 0.4, diffusion=0.02, reaction=1.0),
            "c": member(SQUARE, diffusion=0),
        },
        exchange(lambda x: 5.0),
        jf.Haar(8),
    ),
}


def scaled_by(problems, coupling, space):
    def total(factor):
        def scaled(*arguments):
            return {name: factor * term for name, term in coupling(*arguments).items()}

        solution = jf.solve(jf.System(problems, scaled), MESH, space, scheme="radau")
        return sum((k + 1) * (solution[name].u[-1] ** 2).sum() for k, name in enumerate(problems))

    return total


@pytest.mark.sweep
@pytest.mark.parametrize("name", CASES)
def test_elimination_alone_gives_the_answer_and_gradient_of_newtons_method(name, monkeypatch):
    problems, coupling, space = CASES[name]

    def disguised(*arguments):
        return {name: jnp.maximum(term, -1e30) for name, term in coupling(*arguments).items()}

    below, value, above = map(jax.jit(scaled_by(problems, disguised, space)), (0.9999, 1.0, 1.0001))

    def spoiled(jacobian, inverse, rhs, *rest):
        return tuple(np.nan * part for part in rhs), jnp.bool_(True)

    monkeypatch.setattr(newton, "_krylov", spoiled)
    own, slope = jax.jit(jax.value_and_grad(scaled_by(problems, coupling, space)))(1.0)
    np.testing.assert_allclose(own, value, rtol=1e-10)
    np.testing.assert_allclose(slope, (above - below) / 2e-4, rtol=1e-6)


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("rates", "diffusions", "units"),
    [
        ([[-3, 1, 0], [2, -1, 4], [1, -5, -4]], [0.1, 0.5, 0.002], [1, 1, 1]),
        ([[-3, 1, 0], [2, -1, 4], [1, -5, -4]], [0.1, 0.5, 0.002], [1, 1e-4, 1e3]),
        ([[-1, 0, 0], [1, -1, 0], [0, 1, -1]], [0.1, 0.1, 0.1], [1, 1, 1]),
        ([[-1, 1, 0], [-1, -1, 1], [0, 1, -1]], [0.1, 0.1, 0.1], [1, 1, 1]),
        ([[-1e7, 1e7, 0], [1e7, -1e7, 1], [0, 0, -1]], [0.1, 0.5, 0.002], [1, 1, 1]),
    ],
    ids=["general", "in other units", "a Jordan block", "a hidden Jordan block", "stiff"],
)
def test_similar_members_match_the_matrix_exponential(rates, diffusions, units):
    matrix = np.array(rates, float) * np.divide.outer(units, units)
    problems = {
        name: member(alpha=1.0, diffusion=p, initial=lambda x, unit=unit: unit * sine(x))
        for name, p, unit in zip("abc", diffusions, np.array(units, float), strict=True)
    }

    def coupling(u, x, t):
        return dict(zip("abc", matrix @ jnp.stack(list(u.values())), strict=True))

    system = jf.System(problems, coupling)
    solution = jf.solve(system, jf.Adaptive(1.0, 1e-7), jf.FiniteDifference(8), save_at=1.0)
    eigenvalue = (16 * np.sin(np.pi / 16)) ** 2
    expected = expm(rates - eigenvalue * np.diag(diffusions)).sum(1)
    assert_close([solution[name].u[0, 4] for name in "abc"] / np.array(units), expected, 1e-7)


@pytest.mark.further_cases_sweep
@pytest.mark.parametrize("diffusion", [0, 0.02])
def test_a_linear_exchange_keeps_the_mass_to_rounding(diffusion):
    problems = {
        "a": member(boundary=jf.Flux(), initial=lambda x: 1 + jnp.cos(np.pi * x)),
        "b": member(boundary=jf.Flux(), initial=0.0, diffusion=diffusion),
    }
    for rate in (1.0, 1e3, 1e6):

        def opposite(u, x, t, rate=rate):
            return {"a": rate * (u["b"] - u["a"]), "b": rate * (u["a"] - u["b"])}

        system = jf.System(problems, opposite)
        solution = jf.solve(system, jf.Adaptive(1.0, 1e-4), jf.FiniteVolume(32))
        one, other = (solution[name].integral(solution.t) for name in "ab")
        assert other[-1] > 0.3
        np.testing.assert_allclose(one + other, 1, rtol=1e-12)


@pytest.mark.parametrize(
    ("term", "is_affine"),
    [
        (lambda a, b, x, t: jnp.exp(x) * (a - b / 2) + jnp.sin(t), True),
        (lambda a, b, x, t: (np.ones((2, 2)) @ jnp.stack([a, -b])).sum(), True),
        (lambda a, b, x, t: a * b, False),
        (lambda a, b, x, t: 1 / a, False),
        (lambda a, b, x, t: a * t, False),
        (lambda a, b, x, t: t * b, False),
        (lambda a, b, x, t: a / (1 + t), False),
        (lambda a, b, x, t: 1.0 * (a > 0), False),
        (lambda a, b, x, t: a.astype(int).astype(float), False),
        (lambda a, b, x, t: jax.lax.stop_gradient(a), False),
    ],
)
def test_only_a_sum_with_steady_slopes_counts_as_linear(term, is_affine):
    assert record(term, 4)[0][0].is_affine(2) == is_affine


def test_a_system_of_similar_members_exports_for_cuda():
    def final(alpha):
        system = jf.System({"a": member(alpha=alpha), "b": member()}, exchange(lambda x: 1.0))
        return jf.solve(system, jf.Adaptive(1.0), jf.FiniteVolume(4), save_at=1.0)["a"].u

    assert jax.export.export(jax.jit(final), platforms=["cuda"])(0.5).out_avals[0].shape == (1, 4)
