"""Several devices, float32, and the programs that a GPU would get."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from support import SQUARE, assert_close, sine

import jaxfrac as jf

MESHES = pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto], ids=str)


def split(array, kind):
    mesh = jax.make_mesh((4,), ("devices",), axis_types=(kind,))
    return jax.device_put(array, NamedSharding(mesh, PartitionSpec("devices")))


def member(alpha):
    problem = jf.Problem((0, 1), alpha, initial=sine)
    return jf.solve(problem, jf.Graded(1.0, 8), jf.FiniteDifference(8))(0.3, 0.5)


members = jax.jit(jax.vmap(jax.value_and_grad(member)))


@pytest.mark.sweep
@MESHES
def test_a_batch_splits_across_devices(kind):
    alphas = np.linspace(0.2, 0.9, 8)
    for shared, alone in zip(members(split(alphas, kind)), members(alphas), strict=True):
        assert shared.addressable_shards[0].data.shape == (2,)
        assert_close(shared, alone, 1e-13)


def test_a_batch_and_its_gradient_split_under_set_mesh():
    alphas = np.linspace(0.2, 0.9, 8)
    expected, shared = members(alphas), split(alphas, AxisType.Explicit)
    with jax.set_mesh(shared.sharding.mesh):
        results = members(shared)
    for computed, alone in zip(results, expected, strict=True):
        assert computed.addressable_shards[0].data.shape == (2,)
        assert_close(computed, alone, 1e-13)


def test_shard_map_splits_a_batch_or_says_how():
    alphas = np.linspace(0.2, 0.9, 8)
    shared = split(alphas, AxisType.Explicit)
    options = {"mesh": shared.sharding.mesh, "out_specs": PartitionSpec("devices")}
    with pytest.raises(ValueError, match="Pass check_vma=False"):
        jax.jit(jax.shard_map(members, **options))(shared)
    results = jax.jit(jax.shard_map(members, check_vma=False, **options))(shared)
    for computed, alone in zip(results, members(alphas), strict=True):
        assert computed.addressable_shards[0].data.shape == (2,)
        assert_close(computed, alone, 1e-13)


def plate(alpha, initial):
    problem = jf.Problem(SQUARE, alpha, diffusion=0.1, initial=initial)
    time = jf.Graded(1.0, 256)
    solution = jf.solve(problem, time, jf.Haar(32), history="fast", save_at=[0.5, 1.0])
    return solution(0.3, 0.6, 0.5) + (solution.u**2).mean(), solution.u


def compile_plate(initial):
    gradient = jax.jit(jax.value_and_grad(plate, (0, 1), has_aux=True))
    program = gradient.lower(0.6, initial).compile()
    return program(0.6, initial), program.memory_analysis().temp_size_in_bytes


@pytest.fixture(scope="module")
def on_one_device():
    initial = np.random.default_rng(0).random((32, 32))
    return initial, *compile_plate(initial)


@pytest.mark.sweep
@MESHES
def test_a_grid_and_its_history_split_across_devices(kind, on_one_device):
    initial, alone, bytes_alone = on_one_device
    shared, bytes_each = compile_plate(split(initial, kind))
    assert shared[0][1].addressable_shards[0].data.shape == (2, 8, 32)
    assert bytes_each < 0.4 * bytes_alone
    for computed, expected in zip(*map(jax.tree.leaves, (shared, alone)), strict=True):
        assert_close(computed, expected, 1e-11)


def mixed(alpha, steps=256, points=64):
    problem = jf.Problem(
        SQUARE,
        alpha,
        diffusion=lambda x, y: 0.2 + 0.1 * x * y,
        velocity=(1.0, 0.0),
        memory=jf.Memory(lambda x, y, lag: jnp.exp(-lag), singularity=0.3),
        initial=sine,
        boundary=jf.Dirichlet(lambda x, y, t: t * x),
    )
    u = jf.solve(problem, jf.Graded(1.0, steps), jf.Haar(points)).u
    return (u**2).mean(), u


@pytest.mark.sweep
def test_float32_agrees_with_float64():
    run = jax.jit(jax.value_and_grad(mixed, has_aux=True))
    for alpha in (0.15, 1.0):
        with jax.enable_x64(False):
            (_, single), slope = run(alpha)
        (_, double), expected = run(alpha)
        assert single.dtype == np.float32
        assert_close(single, double, 1e-4)
        assert_close(slope, expected, 1e-3)


def test_float32_refuses_a_mesh_that_it_cannot_hold():
    problem = jf.Problem((0, 1), 0.05, initial=sine)
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        jf.solve(problem, jf.Graded(1.0, 64), jf.FiniteDifference(8))


def rod(alpha):
    problem = jf.Problem(
        (0, 1),
        (alpha, 0.2),
        memory=jf.Memory(lambda x, lag: jnp.exp(-x * lag)),
        nonlinear=lambda u, x, t: -(u**3),
        initial=sine,
        boundary=jf.Periodic(),
    )
    return jf.solve(problem, jf.Graded(1.0, 200), jf.Haar(16, order=4), history="fast")(0.3, 0.9)


@pytest.mark.further_cases_sweep
@pytest.mark.parametrize("function", [rod, lambda alpha: mixed(alpha, 100, 8)[0]], ids=["1D", "2D"])
@pytest.mark.parametrize("transform", [lambda f: f, jax.grad], ids=["forward", "gradient"])
def test_programs_export_for_cuda_with_exact_float32_products(function, transform):
    with jax.enable_x64(False):
        text = jax.export.export(jax.jit(transform(function)), platforms=["cuda"])(
            0.5
        ).mlir_module()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert len(products) > 10
    assert all("precision = [HIGHEST, HIGHEST]" in product for product in products)
    assert not re.search(r"custom_call @\w*(callback|lapack)", text)


def test_one_mesh_serves_both_precisions():
    mesh = jf.Graded(1.0, 4, 2.0)

    @jax.jit
    def middle(alpha):
        return jf.solve(jf.Problem((0, 1), alpha, initial=1.0), mesh, jf.FiniteDifference(4)).u[
            -1, 2
        ]

    double = float(middle(0.5))
    with jax.enable_x64(False):
        assert float(middle(0.5)) == pytest.approx(double, rel=1e-5)
