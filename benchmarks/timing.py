"""How every benchmark measures time."""

import os
import platform
import time
from pathlib import Path
from typing import Any, NamedTuple

import jax


class Timing(NamedTuple):
    seconds: float
    compile_seconds: float
    result: Any


def time_call(function, *arguments, repeats=5):
    """The best of several calls, each timed until its result is ready."""
    best = float("inf")
    for _ in range(repeats):
        start = time.perf_counter()
        result = jax.block_until_ready(function(*arguments))
        best = min(best, time.perf_counter() - start)
    return Timing(best, 0.0, result)


def time_compiled(function, *arguments, repeats=5):
    """Compile `function`, then time it. Tracing counts as compilation.

    Pass the parameters as `arguments`, or XLA may do part of the work while it compiles.
    """
    start = time.perf_counter()
    compiled = jax.jit(function).lower(*arguments).compile()
    compile_seconds = time.perf_counter() - start
    timing = time_call(compiled, *arguments, repeats=repeats)
    return timing._replace(compile_seconds=compile_seconds)


def cpu_name():
    cpuinfo = Path("/proc/cpuinfo")
    for line in cpuinfo.read_text().splitlines() if cpuinfo.exists() else []:
        if line.startswith("model name"):
            return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def print_machine():
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    precision = "float64" if jax.config.jax_enable_x64 else "float32"
    print(
        f"jax {jax.__version__}, {precision}, device: {jax.devices()[0].device_kind}; "
        f"CPU: {cpu_name()}, {cores} cores"
    )
