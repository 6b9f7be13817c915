"""The branches that a GPU takes, forced on a CPU, and the programs exported for CUDA."""

import re

import devices
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import solve_banded
from support import SQUARE, assert_close, sine

import jaxfrac as jf
from jaxfrac._space.linear.tridiagonal import Bands, solve_bands, solve_differentiably
from jaxfrac._stepping.graded.plan import make_plan


def jitted(**options):
    return jax.jit(lambda bands, rhs: solve_bands(bands, rhs, **options))


def random_bands(shape, cyclic, shift):
    """Diffusion, and a flow at cell Peclet numbers of up to 3."""
    p, flow, total = np.random.default_rng(0).random((3, *shape))
    lower, upper = -(1 + p) * (1 + 3 * flow), -(1 + p) * (1 - 3 * flow)
    if not cyclic:
        lower[0] = upper[-1] = 0
    return Bands(*np.broadcast_arrays(lower, shift + total, upper))


def dense(lower, total, upper):
    identity = np.eye(len(total))
    below, above = (np.roll(identity, k, 1) - identity for k in (-1, 1))
    return np.diag(total) + lower[:, None] * below + upper[:, None] * above


@pytest.mark.parametrize(
    ("size", "cyclic", "shift", "transposed"),
    [
        (1, False, 0.1, False),
        (2, False, 0.1, True),
        (37, False, 0.1 - 2j, False),
        (32, False, 0.1 + 2j, True),
        (33, True, 0.1, False),
        (6, True, 1j, True),
    ],
)
def test_parallel_reduction_agrees_with_dense_elimination(size, cyclic, shift, transposed):
    bands = random_bands((size, 3), cyclic, shift)
    sides = np.random.default_rng(1).random((2, size, 3)) * shift
    with devices.as_on_a_gpu():
        solved = jax.vmap(jitted(cyclic=cyclic, transposed=transposed), (None, 0))(bands, sides)
    for k in range(3):
        matrix = dense(*(band[:, k] for band in bands))
        expected = np.linalg.solve(matrix.T if transposed else matrix, sides[..., k].T).T
        assert_close(np.asarray(solved)[..., k], expected, 1e-12)


def test_the_differentiable_solve_has_the_gradient_of_a_dense_one():
    bands, (rhs, weights) = random_bands((9,), False, 4.0), np.random.default_rng(1).random((2, 9))

    def loss(total, rhs):
        return weights @ solve_differentiably(bands._replace(total=total), rhs)

    with devices.as_on_a_gpu():
        in_total, in_rhs = jax.jit(jax.grad(loss, (0, 1)))(bands.total, rhs)
    adjoint = np.linalg.solve(dense(*bands).T, weights)
    assert_close(in_rhs, adjoint, 1e-13)
    assert_close(in_total, -adjoint * np.linalg.solve(dense(*bands), rhs), 1e-13)


@pytest.mark.parametrize("transposed", [False, True])
def test_in_float32_it_is_as_accurate_as_the_cpus_solve_on_1024_points(transposed):
    """Sealed and held walls, with shifts that a diagonal of 2e6 would round away."""
    size, shifts = 1024, np.array([0.1, 10.0, 1e4] * 2)
    lower = np.full((size, 6), -1.1 * size**2, np.float32)
    upper, total = 0.999 * lower, np.tile(shifts, (size, 1)).astype(np.float32)
    total[[0, -1], 3:] -= lower[0, 0]
    lower[0] = upper[-1] = 0
    rhs = np.tile(np.sin(np.linspace(0, 4, size, dtype=np.float32))[:, None], 6)

    def errors():
        with jax.enable_x64(False):
            solved = jitted(cyclic=False, transposed=transposed)(Bands(lower, total, upper), rhs)
        for k, column in enumerate(np.asarray(solved).T):
            low, sums, up = (band[:, k].astype(float) for band in (lower, total, upper))
            outer = (low, up) if transposed else (np.roll(up, 1), np.roll(low, -1))
            exact = solve_banded((1, 1), [outer[0], sums - low - up, outer[1]], rhs[:, k])
            yield np.abs(column - exact).max() / np.abs(exact).max()

    on_cpu = max(errors())
    with devices.as_on_a_gpu():
        assert max(errors()) < 10 * on_cpu < 1e-4


def test_the_device_table_passes_on_a_gpus_branches_with_no_host_waits(capsys):
    assert devices.main(["1D, Haar, sealed"], quick=True, as_gpu=True) == []
    assert capsys.readouterr().out.endswith("| 0.0 | ok |\n")


@pytest.mark.sweep
def test_an_iteration_gives_the_cpus_answer_in_under_half_the_waits():
    case = devices.CASES["2D, Haar, varying p"]._replace(time=jf.Graded(1.0, 8))
    on_cpu, (expected, _) = devices.count_waits(lambda alpha: case.solve(8, alpha), 0.6)
    with devices.as_on_a_gpu():
        waits, (u, _) = devices.count_waits(lambda alpha: case.solve(8, alpha), 0.6)
    assert_close(u, expected, 1e-11)
    assert 0 < waits < on_cpu / 2


def test_an_accelerator_takes_longer_blocks():
    def block():
        return make_plan([], (1024,), (64, 64), "direct").partition.size

    with devices.as_on_a_gpu():
        assert block() == 64
    assert block() == 32


def exported(function, argument):
    with jax.enable_x64(False):
        return jax.export.export(jax.jit(function), platforms=["cuda"])(argument).mlir_module()


@pytest.mark.further_cases_sweep
@pytest.mark.parametrize(
    ("time", "space", "boundary"),
    [
        (jf.Graded(1.0, 4), jf.Haar(8), jf.Robin(1.0, 2.0)),
        (jf.Adaptive(1.0), jf.FiniteVolume(8), jf.Periodic()),
    ],
    ids=["Graded, Haar", "Adaptive, volumes"],
)
def test_a_batch_exports_with_no_tridiagonal_solve_that_takes_one_system_at_a_time(
    time, space, boundary
):
    def run(speed):
        problem = jf.Problem(SQUARE, 0.5, velocity=(speed, 0.0), initial=sine, boundary=boundary)
        return jf.solve(problem, time, space, save_at=[1.0])(0.3, 0.4, 1.0)

    text = exported(jax.vmap(run), np.ones(3, np.float32))
    assert "_reduce_in_parallel" in text
    assert not re.search(r"custom_call @\w*(gtsv|tridiagonal|sparse)", text)


@pytest.mark.sweep
def test_in_float32_a_decayed_plate_is_as_accurate_as_on_the_cpu():
    def final():
        return np.asarray(
            jax.jit(lambda a: devices.CASES["2D, Haar, varying p"].solve(128, a))(0.6)[0]
        )

    expected = final()
    with jax.enable_x64(False):
        on_cpu = np.abs(final() - expected).max()
        with devices.as_on_a_gpu():
            assert np.abs(final() - expected).max() < 10 * on_cpu


def test_each_loop_of_a_constant_linear_problem_has_a_fixed_length():
    def run(alpha):
        memory = jf.Memory(lambda x, y, lag: jnp.exp(-lag))
        problem = jf.Problem(SQUARE, alpha, velocity=(1.0, 0.0), reaction=2.0, memory=memory)
        return jf.solve(problem, jf.Graded(1.0, 512), jf.Haar(8), history="fast").u

    with devices.as_on_a_gpu():
        text = str(jax.make_jaxpr(run)(0.5))
    assert "scan[" in text
    assert not re.search(r"\b(while|cond)\[", text)
