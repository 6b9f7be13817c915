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
    return time_in_turn((function, *arguments), repeats=repeats)[0]


def time_in_turn(*calls, repeats=5):
    """`time_compiled` for each (function, *arguments), in turn, so drift spares their ratio."""
    programs, timings = [], []
    for function, *arguments in calls:
        start = time.perf_counter()
        programs.append((jax.jit(function).lower(*arguments).compile(), *arguments))
        timings.append(Timing(float("inf"), time.perf_counter() - start, None))
    for _ in range(repeats):
        for index, (program, best) in enumerate(zip(programs, timings, strict=True)):
            seconds, _, result = time_call(*program, repeats=1)
            timings[index] = Timing(min(seconds, best.seconds), best.compile_seconds, result)
    return timings


def time_baseline(function, *arguments, repeats=2):
    """The better of one BLAS thread and the default, since NumPy's and SciPy's pools can fight."""
    from threadpoolctl import threadpool_limits  # The other benchmarks need no extra.

    with threadpool_limits(1, "blas"):
        single = time_call(function, *arguments, repeats=repeats)
    return min(single, time_call(function, *arguments, repeats=repeats), key=lambda t: t.seconds)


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
