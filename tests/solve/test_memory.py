"""A solve that would not fit is refused first, from an estimate that is close to the truth."""

import re
import sys
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec
from support import SQUARE

import jaxfrac as jf
from jaxfrac._core import memory
from jaxfrac._stepping import footprint

GIB = 2**30


def long_run(**options):
    """Its 4097 states take 2 GiB."""
    return jf.solve(jf.Problem(SQUARE, 0.5), jf.Graded(1.0, 4096), jf.Haar(256), **options)


def available():
    """As the refusal states it."""
    with pytest.raises(MemoryError) as refusal:
        memory.refuse_oversize({"a test": 2**60}, ())
    return float(re.search(r"there is ([\d.]+) GiB", str(refusal.value))[1])


@pytest.fixture
def container(tmp_path, monkeypatch):
    """Stands in for the kernel's files, in a process that holds a quarter of a GiB."""
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    monkeypatch.setattr(memory, "_CONTROL_GROUPS", tmp_path)

    def write(files):
        for name, text in {"status": "RssAnon:\t  262144 kB\n", **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return write


@pytest.mark.parametrize(
    "files",
    [
        {"cgroup": "0::/", "memory.max": GIB},
        {"cgroup": "0::/job/step", "job/step/memory.max": "max", "job/memory.max": GIB},
        {"cgroup": "5:cpu:/other\n4:memory:/job", "memory/job/memory.limit_in_bytes": GIB},
        {"cgroup": "4:memory:/seen/from/the/host", "memory/memory.limit_in_bytes": GIB},
        {"memory.max": GIB},
    ],
    ids=["version 2", "a parent's limit", "version 1", "no namespace", "no group named"],
)
def test_a_containers_limit_is_read_less_what_is_in_use(container, files):
    container(files)
    assert available() == 0.75


def test_in_a_container_the_refusal_precedes_compilation_and_its_cure_is_accepted(container):
    container({"cgroup": "0::/", "memory.max": GIB})
    # Only tracing happens here, so nothing can have been allocated.
    with pytest.raises(MemoryError, match=r"needs about 2\.\d+ GiB.*there is 0.75 GiB.*save_at"):
        jax.eval_shape(long_run)
    assert jax.eval_shape(lambda: long_run(save_at=[1.0])).u.shape == (1, 256, 256)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_under_ulimit_the_refusal_comes_before_any_allocation():
    import resource

    before = resource.getrlimit(resource.RLIMIT_AS)
    jax.devices()
    resource.setrlimit(resource.RLIMIT_AS, (memory._in_use("VmSize") + GIB, before[1]))
    try:
        with pytest.raises(MemoryError, match=r"This solve needs about 2\.\d+ GiB.*save_at"):
            long_run()
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)


def test_only_the_accelerators_that_share_the_solve_count(monkeypatch):
    mesh = jax.make_mesh((4,), ("devices",))
    split = jax.device_put(np.ones(4), NamedSharding(mesh, PartitionSpec("devices")))
    card = SimpleNamespace(memory_stats=lambda: {"bytes_limit": GIB})
    monkeypatch.setattr(jax, "local_devices", lambda: [card] * 4)

    def ask(inputs):
        memory.refuse_oversize({"a test": 3 * GIB}, inputs)

    ask(split)
    for alone in (lambda _: ask(np.ones(4)), jax.shard_map(ask, mesh=mesh, out_specs=None)):
        with pytest.raises(MemoryError, match=r"there is 1\.00 GiB"):
            alone(split)


@pytest.mark.further_cases_sweep
@pytest.mark.parametrize(
    ("diffusion", "time", "space", "options"),
    [
        (1.0, jf.Graded(1.0, 256), jf.Haar(64), {}),
        (lambda x, y: 1 + x * y, jf.Graded(1.0, 8), jf.Haar(128), {"save_at": 1.0}),
        (1.0, jf.Graded(1.0, 8), jf.Haar(32), {"linear_solver": "dense"}),
        (1.0, jf.Adaptive(1.0), jf.FiniteVolume(64), {}),
    ],
    ids=["saved states", "the fallback solver", "the dense solver", "Adaptive"],
)
def test_the_estimate_is_near_what_the_compiled_program_takes(
    diffusion, time, space, options, monkeypatch
):
    needs = {}
    monkeypatch.setattr(footprint, "refuse_oversize", lambda given, _: needs.update(given))

    def run(alpha):
        problem = jf.Problem(SQUARE, alpha, diffusion=diffusion, initial=lambda x, y: x * y)
        return jf.solve(problem, time, space, **options).u

    sizes = jax.jit(run).lower(0.5).compile().memory_analysis()
    taken = sizes.temp_size_in_bytes + sizes.output_size_in_bytes
    assert 0.85 < sum(needs.values()) / taken < 1.5


@pytest.mark.parametrize("space", [jf.FiniteVolume(10**11), jf.FiniteDifference(10**11)], ids=repr)
def test_a_huge_grid_is_refused_before_any_of_its_cells_is_made(space):
    with pytest.raises(MemoryError, match=r"This solve needs.*the grid itself"):
        jf.solve(jf.Problem((0, 1), 0.5), jf.Adaptive(1.0), space)
