"""The iteration for finite volumes that are not separable."""

import re

import jax
import jax.numpy as jnp
import media
import numpy as np
import pytest
from support import SQUARE, assert_close

import jaxfrac as jf
from jaxfrac._space.linear import solve as solvers


@pytest.mark.sweep
def test_iterations_do_not_grow_with_the_grid_at_a_contrast_of_ten_thousand():
    solve = jax.jit(media.one_solve)
    for medium in (media.checkerboard, media.log_normal):
        coarse, fine = (int(solve(medium(cells), 1.0)) for cells in (64, 256))
        assert 0 < fine <= coarse <= 12


@pytest.mark.sweep
def test_an_iteration_that_does_not_converge_fails_aloud(monkeypatch):
    monkeypatch.setattr(solvers, "_MOST_ITERATIONS", 1)
    problem = jf.Problem(SQUARE, 1.0, diffusion=lambda x, y: 1 + x * y, source=1.0)
    with pytest.raises(RuntimeError, match="linear solver did not converge at t ="):
        jf.solve(problem, jf.Graded(1.0, 2), jf.FiniteVolume(5))


@pytest.mark.sweep
def test_a_rough_well_runs_in_strict_float32_keeps_its_mass_and_exports_for_cuda():
    """What the casing and the ground hold together is what the source gave in 0.3 of a second."""
    measured = 100 ** np.random.default_rng(0).random((2, 4, 4))
    nodes = np.linspace(0, 1, 4)

    def held(storage):
        problem = jf.Problem(
            [(0.1, 1), (0, 1)],
            1.0,
            diffusion=jf.Gridded(measured / 100, t=[0, 1], x=nodes, y=nodes),
            source=jf.Point((0.3, 0.2), jf.Piecewise([0.3], [2.0, 0.0], along="t")),
            boundary=dict.fromkeys(("right", "bottom", "top"), jf.Flux())
            | {"left": jf.Flux(storage=storage)},
            conservative=True,
            geometry="cylindrical",
        )
        solution = jf.solve(problem, jf.Graded(1.0, 8), jf.FiniteVolume((35, 34)), scheme="l1")
        casing = 0.2 * jnp.pi * storage * solution(0.1, solution.y, 1.0).mean()
        return jnp.stack([solution.integral(1.0) + casing, casing])

    with jax.enable_x64(False), jax.numpy_dtype_promotion("strict"):
        run = jax.jit(held)
        total, casing = run(0.5)
        text = jax.export.export(run, platforms=["cuda"])(0.5).mlir_module()
    assert total.dtype == np.float32 and casing > 0.01
    assert_close(total, 0.6, 1e-4)
    assert not re.search(r"custom_call @\w*(callback|lapack)", text)
