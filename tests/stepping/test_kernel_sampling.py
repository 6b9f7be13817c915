"""L1 and L2-1sigma refuse a kernel that varies within their steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxfrac as jf

SPACE = jf.FiniteDifference(4)


def solve(kernel, time, weight=0.2, alpha=0.7, **options):
    memory = jf.Memory(kernel, weight, options.pop("singularity", 0.0))
    problem = jf.Problem((0, 1), alpha, initial=1.0, boundary=jf.Neumann(), memory=memory)
    return jf.solve(problem, time, SPACE, **options)


def peak(width, place=2.0, floor=0.0):
    def kernel(x, lag):
        return floor + jnp.exp(-(((lag - place) / width) ** 2) / 2) / (width * (2 * np.pi) ** 0.5)

    return kernel


@pytest.mark.parametrize("history", ["direct", pytest.param("auto", marks=pytest.mark.sweep)])
def test_a_peak_narrower_than_the_steps_is_refused_wherever_it_lies(history):
    for width in (1e-7, 1e-4, 1e-3, 1e-2):
        for place, floor in ((2.0, 0.0), (0.0, 0.0), (0.03, 0.0), (5.4321, 0.0), (2.0, 0.05)):
            with pytest.raises(RuntimeError, match=r"varies too fast.*delay"):
                solve(peak(width, place, floor), jf.Graded(10.0, 200), history=history)


@pytest.mark.sweep
def test_a_peak_that_the_steps_resolve_agrees_with_radau():
    graded = solve(peak(0.2), jf.Graded(10.0, 200), history="direct")
    np.testing.assert_allclose(graded.u[-1], solve(peak(0.2), jf.Adaptive(10.0)).u[-1], atol=1e-3)


def test_a_fast_decay_is_refused_only_if_it_matters():
    def run(rate, weight):
        return solve(lambda x, lag: jnp.exp(-rate * lag), jf.Graded(1.0, 16), weight, 1.0)

    batch = jax.jit(jax.vmap(run))(np.array([200.0, 200.0, 5.0]), np.array([200.0, 0.1, 5.0]))
    assert batch.status.tolist() == [37, 0, 0]
    assert np.isnan(batch.u[0]).all()
    for u, rate, weight in ((batch.u[1], 200, 0.1), (batch.u[2], 5, 5)):
        matrix = np.array([[0, -weight], [1, -rate]])
        exact = solve_ivp(lambda t, y, m=matrix: m @ y, (0, 1), [1, 0], rtol=1e-8).y[0, -1]
        assert float(u[-1, 0]) == pytest.approx(exact, abs=0.01)


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("kernel", "time", "options"),
    [
        (lambda x, lag: peak(1e-3, 2 + x)(x, lag), jf.Graded(10.0, 200), {}),
        (lambda x, lag: jnp.cos(200 * lag), jf.Graded(10.0, 200), {"scheme": "l1"}),
        (peak(1e-3), jf.Graded(10.0, 200), {"singularity": 0.5}),
        (peak(0.01, 0.1), jf.Graded(10.0, 200, breaks=(9.8,)), {}),
        (peak(1e-3), jf.Steps(np.linspace(0, 10, 101)), {}),
        (jf.Piecewise([2.0, 2.01], [0, 100, 0], along="t"), jf.Graded(10.0, 200), {}),
    ],
)
def test_any_kernel_that_varies_within_a_step_is_refused(kernel, time, options):
    with pytest.raises(RuntimeError, match="varies too fast"):
        solve(kernel, time, **options)
