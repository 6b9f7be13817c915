import gc
import os
from importlib.metadata import version

os.environ.setdefault("MPLBACKEND", "Agg")
# The references' matrices are small, and idle BLAS threads spin on the other worker's core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# The suite's time is nearly all compilation, which these settings cut fivefold.
# JAXFRAC_TEST_OPTIMISED=1 tests the code that users get.
if not os.environ.get("JAXFRAC_TEST_OPTIMISED"):
    os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    if version("jaxlib").startswith("0.10."):
        flags = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
        os.environ.setdefault("XLA_FLAGS", flags)

import jax
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_traceback_in_locations_limit", 0)  # They slow lowering.

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    seen = set()
    for item in items:
        if item.get_closest_marker("further_cases_sweep") and not item.get_closest_marker("sweep"):
            if item.function in seen:
                item.add_marker("sweep")
            seen.add(item.function)


@pytest.fixture(autouse=True, scope="module")
def forget_programs():
    """Hundreds of cached programs slow every later test, and few serve more than one file."""
    yield
    jax.clear_caches()
    gc.collect()


@pytest.fixture
def compilations():
    events = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)
