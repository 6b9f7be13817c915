"""Transformations of the Radau stepper."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from support import SQUARE, assert_close, sine

import jaxfrac as jf

START, unravel = ravel_pytree(
    {
        "alpha": 0.7, "gamma": 0.3, "capacity": 0.5, "diffusion": 0.8, "velocity": 0.6,
        "reaction": 0.4, "rate": 1.5, "theta": 0.35, "weight": -0.2, "source": 1.1, "initial": 0.9,
        "dirichlet": 0.3, "a": 1.2, "cubic": 0.5, "t_end": 0.9, "pulse": 0.4, "length": 1.3,
    }
)  # fmt: skip


def plate(vector):
    p = unravel(vector)
    walls = dict.fromkeys(("right", "bottom", "top"), jf.Robin(p["a"], 0.7))
    walls["left"] = jf.Dirichlet(lambda x, y, t: jnp.where(t < p["pulse"], p["dirichlet"], 0) * y)
    problem = jf.Problem(
        [(0, p["length"]), (0, 1)],
        (p["alpha"], p["gamma"]),
        capacity=(1.0, p["capacity"]),
        diffusion=lambda x, y: p["diffusion"] * (1 + x * y),
        velocity=(p["velocity"], 0.0),
        reaction=p["reaction"],
        source=lambda x, y, t: p["source"] * x * jnp.cos(t),
        initial=lambda x, y: p["initial"] * sine(x / p["length"], y),
        boundary=walls,
        memory=jf.Memory(lambda x, y, lag: jnp.exp(-p["rate"] * lag), p["weight"], p["theta"]),
        nonlinear=lambda u, x, y, t: -p["cubic"] * u**3,
    )
    time = jf.Adaptive(p["t_end"], 1e-5, breaks=p["pulse"], max_steps=100)
    solution = jf.solve(problem, time, jf.Haar(4), save_at=[0.3, p["t_end"]])
    return (solution.u**2).sum()


@pytest.mark.sweep
def test_the_gradient_in_every_kind_of_input_matches_differences():
    both, steps = jax.jit(jax.value_and_grad(plate)), 1e-6 * np.eye(len(START))
    differences = [(both(START + step)[0] - both(START - step)[0]) / 2e-6 for step in steps]
    np.testing.assert_allclose(both(START)[1], differences, rtol=1e-5)


def column(parameters, rtol=1e-7):
    alpha, pulse = parameters
    inlet = jf.Dirichlet(jf.Piecewise([pulse], [1.0, 0.0], "t"))
    walls = {"left": inlet, "right": jf.Neumann()}
    problem = jf.Problem((0, 1), alpha, diffusion=0.2, boundary=walls)
    solution = jf.solve(problem, jf.Adaptive(1.5, rtol), jf.FiniteDifference(100))
    return solution(1.0, 1.5), solution.steps


batch = jax.jit(jax.vmap(jax.value_and_grad(column, has_aux=True)))
MEMBERS = np.array([[0.7, 0.5], [1.0, 0.2], [0.3, 1.2]])


def test_the_derivative_in_the_time_of_a_break_is_the_exact_one():
    assert batch(MEMBERS)[1][0, 1] == pytest.approx(0.21943, rel=1e-4)


def test_members_of_a_batch_take_their_own_steps_and_match_a_loop_in_forward_mode():
    (values, steps), gradients = batch(MEMBERS)
    assert len(set(steps.tolist())) == 3

    def twice(parameters):
        result = column(parameters)
        return result[0], result

    alone, plain = jax.jit(jax.jacfwd(twice, has_aux=True)), jax.jit(column)
    for member, value, count, gradient in zip(MEMBERS, values, steps, gradients, strict=True):
        slope, (expected, taken) = alone(member)
        assert_close(value, plain(member)[0], 1e-7)  # Its steps need not suit a derivative.
        assert taken == count
        assert_close(value, expected, 1e-12)
        assert_close(gradient, slope, 1e-9)


def test_a_failed_member_spoils_only_itself():
    (values, _), gradients = batch(MEMBERS * np.array([[1, 1], [2, 1], [1, 1]]))
    assert np.isnan(values[1])
    assert np.isnan(gradients[1]).any()
    np.testing.assert_array_equal(gradients[::2], batch(MEMBERS)[1][::2])


@pytest.mark.sweep
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev], ids=["forward", "reverse"])
def test_second_derivatives_match_differences(outer):
    def shifted(k, sign):
        return batch(MEMBERS + sign * 1e-5 * np.eye(2)[k][None])[1][0]

    expected = np.array([(shifted(k, 1) - shifted(k, -1)) / 2e-5 for k in range(2)])
    hessian = jax.jit(outer(jax.grad(lambda parameters: column(parameters)[0])))(MEMBERS[0])
    assert_close(hessian, expected, 1e-6)


@pytest.mark.sweep
def test_a_long_run_on_a_mesh_is_differentiated_through_its_checkpoints():
    def run(parameters):
        alpha, rate = parameters
        problem = jf.Problem((0, 1), alpha, initial=sine, nonlinear=lambda u, x, t: -rate * u**2)
        solution = jf.solve(problem, jf.Graded(1.0, 300), jf.FiniteVolume(4), scheme="radau")
        return solution.u.sum() + solution(0.4, 0.77)

    both, start = jax.jit(jax.value_and_grad(run)), np.array([0.6, 2.0])
    differences = [(both(start + h)[0] - both(start - h)[0]) / 2e-5 for h in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(both(start)[1], differences, rtol=1e-6)


@pytest.mark.sweep
def test_programs_export_for_cuda_under_strict_dtype_promotion():
    def run(alpha):
        problem = jf.Problem(
            SQUARE, alpha, initial=sine, memory=jf.Memory(), nonlinear=lambda u, *at: -(u**3)
        )
        return jf.solve(problem, jf.Adaptive(1.0, 1e-4), jf.FiniteVolume(4))(0.3, 0.4, 0.5)

    with jax.enable_x64(False), jax.numpy_dtype_promotion("strict"):
        text = jax.export.export(jax.jit(jax.grad(run)), platforms=["cuda"])(0.5).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert len(products) > 10
    assert all("precision = [HIGHEST, HIGHEST]" in product for product in products)
    assert "callback" not in text
    assert "lapack" not in text
