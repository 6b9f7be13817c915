"""jaxfrac against benchmarks/baseline.py: the same schemes, with no code in common."""

import baseline
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close

import jaxfrac as jf

STEPS, T_END = 21, 0.8
MEMORIES = {
    "smooth": {"weight": 1.5, "singularity": 0.0, "acts_on": "u"},
    "singular": {"weight": -0.7, "singularity": 0.6, "acts_on": "u"},
    # A stronger one would leave the paper's rule for the stable one; see test_stability.py.
    "laplacian": {"weight": -0.1, "singularity": 0.4, "acts_on": "laplacian"},
}
ORDERS_AND_GRADINGS = [(0.2, 10.0), (0.55, 1.0), (0.9, 2.5)]


def fields_1d(xp):
    return {
        "diffusion": lambda x: 1 + x**2,
        "velocity": lambda x: 3 * xp.cos(x),
        "reaction": lambda x: x - 0.5,
        "source": lambda x, t: xp.exp(x) * xp.sqrt(t),
        "initial": lambda x: xp.cos(2 * x),
        "boundary": lambda x, t: xp.cos(2 * x + t),
        "kernel": lambda x, lag: xp.exp(-x * lag),
    }


def fields_2d(xp):
    return {
        "diffusion": lambda x, y: 1 + x * y**2,
        "velocity": (lambda x, y: 2 - y, lambda x, y: xp.sin(3 * x)),
        "reaction": lambda x, y: x - y,
        "source": lambda x, y, t: 10 * xp.exp(x - 2 * y) * xp.sqrt(t),
        "initial": lambda x, y: xp.sin(xp.pi * x) * xp.sin(2 * xp.pi * y) * xp.exp(x),
        "kernel": lambda x, y, lag: xp.cos(x * lag) + y,
    }


def as_problem(domain, alpha, fields, memory):
    fields = dict(fields)
    kernel, boundary = fields.pop("kernel"), fields.pop("boundary", 0.0)
    return jf.Problem(
        domain, alpha, memory=jf.Memory(kernel, **memory), boundary=jf.Dirichlet(boundary), **fields
    )


@pytest.mark.further_cases_sweep
@pytest.mark.parametrize(
    ("memory", "scheme"),
    [("smooth", "l2-1sigma"), ("singular", "l1"), ("laplacian", "l2-1sigma")],
)
def test_finite_differences_are_algorithm_1(memory, scheme):
    domain, intervals = (-0.5, 1.5), 40
    for alpha, grading in ORDERS_AND_GRADINGS:
        problem = as_problem(domain, alpha, fields_1d(jnp), MEMORIES[memory])
        time = jf.Graded(T_END, STEPS, grading)
        solution = jf.solve(problem, time, jf.FiniteDifference(intervals), scheme=scheme)
        expected = baseline.solve_1d(
            alpha,
            STEPS,
            intervals,
            grading=grading,
            t_end=T_END,
            scheme=scheme,
            domain=domain,
            **fields_1d(np),
            **MEMORIES[memory],
        )
        np.testing.assert_allclose(solution.t, expected.t, rtol=1e-13)
        assert_close(solution.u, expected.u, 1e-12)


@pytest.mark.further_cases_sweep
@pytest.mark.parametrize(
    ("memory", "linear_solver"), [("smooth", "auto"), ("singular", "dense"), ("laplacian", "auto")]
)
def test_haar_collocation_is_algorithm_2(memory, linear_solver):
    points = 8
    for alpha, grading in ORDERS_AND_GRADINGS:
        problem = as_problem([(0, 1), (0, 1)], alpha, fields_2d(jnp), MEMORIES[memory])
        time = jf.Graded(T_END, STEPS, grading)
        solution = jf.solve(problem, time, jf.Haar(points), linear_solver=linear_solver)
        expected = baseline.solve_2d(
            alpha, STEPS, points, grading=grading, t_end=T_END, **fields_2d(np), **MEMORIES[memory]
        )
        assert_close(solution.u, expected.u, 1e-10)

        sigma, coefficients = 1 - alpha / 2, solution.haar_coefficients()
        at_collocation_times = sigma * coefficients[1:] + (1 - sigma) * coefficients[:-1]
        assert_close(at_collocation_times, expected.coefficients, 1e-9)
