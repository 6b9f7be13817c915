"""jit, vmap, grad, jacfwd and hessian over every real input."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from support import assert_close, sine

import jaxfrac as jf
from jaxfrac._solve import request

START, unravel = ravel_pytree(
    {
        "alpha": 0.7, "gamma": 0.3, "capacity": 0.5, "diffusion": 0.8, "velocity": 0.6,
        "reaction": 0.4, "rate": 1.5, "theta": 0.35, "weight": -0.2, "source": 1.1, "initial": 0.9,
        "dirichlet": 0.3, "neumann": 0.2, "a": 1.2, "b": 0.7, "cubic": 0.5, "t_end": 0.9,
        "pulse": 0.4, "length": 1.3,
    }
)  # fmt: skip


def model(vector, dimensions):
    p = unravel(vector)
    boundary = {
        "left": jf.Dirichlet(
            lambda *at: jnp.where(at[-1] < p["pulse"], p["dirichlet"] * at[-1], 0)
        ),
        "right": jf.Robin(p["a"], p["b"], lambda *at: p["neumann"] * at[-1]),
    }
    if dimensions == 2:
        boundary |= {"bottom": jf.Neumann(p["neumann"]), "top": jf.Dirichlet()}
    problem = jf.Problem(
        [(0, p["length"]), (0, 1)][:dimensions],
        (p["alpha"], p["gamma"]),
        capacity=(1.0, p["capacity"]),
        diffusion=lambda *x: p["diffusion"] + x[0] * x[-1],
        velocity=[p["velocity"]] * dimensions,
        reaction=p["reaction"],
        source=lambda *at: jnp.sin(p["source"] * at[0] + at[-1]),
        initial=lambda *x: sine(*x) * jnp.exp(p["initial"] * x[0]),
        boundary=boundary,
        memory=jf.Memory(
            lambda *at: jnp.exp(-p["rate"] * at[-1]), p["weight"], p["theta"], "laplacian"
        ),
        nonlinear=lambda u, *at: -p["cubic"] * u**3,
    )
    time = jf.Graded(p["t_end"], 16, breaks=(p["pulse"],))
    solution = jf.solve(problem, time, jf.Haar(8) if dimensions == 2 else jf.FiniteDifference(12))
    return solution(*[0.4] * dimensions, 0.7) + jnp.mean(solution.u**2)


@pytest.mark.sweep
@pytest.mark.parametrize("dimensions", [1, 2])
@jax.numpy_dtype_promotion("strict")
def test_derivatives_match_central_differences_and_vmap_matches_a_loop(dimensions):
    """Two programs serve all the checks, and both trace under strict dtype promotion."""

    def function(vector):
        return model(vector, dimensions)

    directions = np.tile(np.eye(len(START)), (3, 1))
    shifts = np.repeat([1e-5, -1e-5, 0], len(START))[:, None]
    points = np.asarray(START)[None] + shifts * directions
    forward = jax.jit(jax.vmap(lambda point, along: jax.jvp(function, (point,), (along,))))
    values, slopes = map(np.asarray, forward(points, directions))
    above, below, _ = np.split(values, 3)
    differences = (above - below) / 2e-5
    assert np.abs(differences).min() > 1e-5

    reverse = jax.jit(jax.value_and_grad(function))
    np.testing.assert_allclose(reverse(points[-1])[1], differences, rtol=1e-6)
    np.testing.assert_allclose(np.split(slopes, 3)[2], differences, rtol=1e-6)
    np.testing.assert_allclose(values, [reverse(point)[0] for point in points], rtol=1e-11)


def test_a_healthy_solve_passes_debug_nans():
    with jax.debug_nans(True):
        assert decay(0.5, 0.3)(0.5, 1.0) > 0


def test_a_member_whose_nonlinear_term_overflows_leaves_a_shared_gradient_intact():
    def final(rate, initial):
        problem = jf.Problem(
            (0, 1), 0.8, initial=initial, nonlinear=lambda u, x, t: rate * jnp.exp(u)
        )
        solution = jf.solve(problem, jf.Graded(1.0, 8), jf.FiniteDifference(8))
        return jnp.where(solution.ok, solution.u[-1, 4], 0)

    slope = jax.jit(jax.grad(lambda rate, pair: jax.vmap(final, (None, 0))(rate, pair).sum()))
    assert_close(2 * slope(0.1, np.array([0.0, 800.0])), slope(0.1, np.zeros(2)), 1e-13)


@pytest.mark.sweep
@pytest.mark.parametrize("steps", [8, 80], ids=["one block", "with a history"])
def test_a_member_whose_functions_give_nan_leaves_a_shared_gradient_intact(steps):
    def total(shared, own):
        alpha, scale = shared
        root = jnp.sqrt(own)
        problem = jf.Problem(
            (0, 1),
            alpha,
            initial=lambda x: root[0] * scale * sine(x),
            reaction=lambda x: root[1] * scale * x,
            source=lambda x, t: root[2] * t,
            boundary=jf.Dirichlet(lambda x, t: root[3] * t),
            memory=jf.Memory(lambda x, lag: jnp.exp(-root[4] * lag), weight=scale),
            nonlinear=lambda u, x, t: -root[5] * t * u**3,
        )
        solution = jf.solve(problem, jf.Graded(1.0, steps), jf.FiniteDifference(8))
        return jnp.where(solution.ok, solution.u, 0).sum()

    slope = jax.jit(jax.grad(lambda shared, own: jax.vmap(total, (None, 0))(shared, own).sum()))
    shared, all_but_one_bad = np.array([0.6, 0.5]), 1 - 2 * np.eye(7, 6)
    assert_close(7 * slope(shared, all_but_one_bad), slope(shared, np.ones((7, 6))), 1e-12)


def decay(alpha, diffusion, reaction=1.0):
    problem = jf.Problem((0, 1), alpha, diffusion=diffusion, reaction=reaction, initial=sine)
    return jf.solve(problem, jf.Graded(1.0, 40), jf.FiniteDifference(10))


def test_hessian_matches_differences_even_on_a_steep_mesh():
    def function(p):
        return decay(*p).u[-1, 5]

    point, h = np.array([0.05, 0.3]), 1e-4
    expected = [
        [
            sum(a * b * function(point + h * (a * i + b * j)) for a in (1, -1) for b in (1, -1))
            for i in np.eye(2)
        ]
        for j in np.eye(2)
    ]
    assert_close(jax.jit(jax.hessian(function))(point), np.array(expected) / (4 * h * h), 1e-5)


@pytest.mark.filterwarnings("ignore:The initial data are rough")  # Five steps ring on a tent.
def test_new_values_and_new_closures_do_not_recompile(monkeypatch):
    traces, march = [], request._march
    monkeypatch.setattr(request, "_march", lambda *a, **k: traces.append(1) or march(*a, **k))

    def run(alpha, rate, t_end):
        def initial(x):
            return jax.nn.relu(jax.lax.cond(x < 0.5, lambda: x, lambda: 1 - x) - rate / 10)

        memory = jf.Memory(lambda x, lag: jnp.exp(-rate * lag))
        problem = jf.Problem((0, 1), alpha, diffusion=rate, memory=memory, initial=initial)
        return jf.solve(problem, jf.Graded(t_end, 5), jf.FiniteDifference(7)).u[-1, 3]

    assert (
        len({float(run(*values)) for values in [(0.5, 1.0, 1.0), (0.7, 2.0, 3), (1, 0.1, 2.0)]})
        == 3
    )
    assert len(traces) == 1


def test_failing_members_of_a_batch_spoil_neither_the_rest_nor_a_shared_gradient():
    alphas, reactions = np.array([0.5, 1.5, np.nan, 0.5]), np.array([1.0, 1.0, 1.0, -1e4])

    def loss(diffusion, alphas):
        batch = jax.vmap(decay, (0, None, 0))(alphas, diffusion, reactions)
        return jnp.where(batch.ok, batch.u[:, -1, 5], 0).sum(), batch

    (shared, own), batch = jax.jit(jax.grad(loss, (0, 1), has_aux=True))(0.3, alphas)
    assert batch.ok.tolist() == [True, False, False, False]
    assert np.isnan(batch.u[1:]).all()
    assert "3 failed: alpha must lie" in repr(batch)
    assert_close(batch.u[0], decay(0.5, 0.3).u, 1e-13)

    def difference(shift):
        up, down = (decay(*np.array([0.5, 0.3]) + sign * shift).u[-1, 5] for sign in (1, -1))
        return (up - down) / 2e-6

    np.testing.assert_allclose([own[0], shared], list(map(difference, 1e-6 * np.eye(2))), rtol=1e-6)
