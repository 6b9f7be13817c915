"""How hard a bare call is compiled, and JAX's persistent cache."""

import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from support import assert_close, sine

import jaxfrac as jf
from jaxfrac._core import compilation
from jaxfrac._core.compilation import FrugalJit


@pytest.fixture
def levels(monkeypatch):
    """Those chosen, under the settings that users have. The suite's own prevent any choice."""
    chosen, options = [], compilation._options
    monkeypatch.setattr(compilation, "_options", lambda n: chosen.append(n) or options(n))
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", False)
    compilation._jacobian._at_level.cache_clear()
    yield chosen
    jax.config.update("jax_disable_most_optimizations", before)


def wave(a, b=2.0):
    return {"moves": jnp.sin(a * b), "stays": jnp.arange(3.0), "count": jnp.int32(3)}


@pytest.mark.parametrize(("steps", "expected"), [(10, [0]), (10**5, [1]), (10**8, [])])
def test_the_effort_grows_with_the_work(levels, steps, expected):
    def loop(x):  # It makes no pass, which cannot be known in advance.
        def long(x):
            return jax.lax.fori_loop(0, steps, lambda _, x: x * x, x)

        return jax.lax.while_loop(lambda x: x[0] > 1, long, x)

    assert FrugalJit(loop)(np.ones(100))[0] == 1
    assert levels == expected


def test_an_effort_that_the_user_set_is_kept(levels):
    jax.config.update("jax_disable_most_optimizations", True)
    FrugalJit(wave)(1.0)
    assert levels == []


def test_an_option_that_xla_does_not_know_is_left_out(monkeypatch):
    monkeypatch.setattr(compilation, "_QUICK", {"xla_no_such_option": True})
    assert compilation._options.__wrapped__(1) == {"xla_backend_optimization_level": 1}


A, B = 0.3, 2.0
SIN, COS = np.sin(A * B), np.cos(A * B)
TRANSFORMED = {
    "jit": (lambda f: jax.jit(f)(A, B), SIN),
    "jit of constants": (lambda f: jax.jit(lambda: f(A, B))(), SIN),
    "scan": (lambda f: jax.lax.map(lambda a: a * f(A, B), np.ones(1)), SIN),
    "checkpoint": (lambda f: jax.grad(jax.checkpoint(f))(A, B), B * COS),
    "vmap": (lambda f: jax.vmap(f, (0, None))(np.full(2, A), B), SIN),
    "grad": (lambda f: jax.grad(f)(A, B), B * COS),
    "grad of two": (lambda f: jax.grad(f, (0, 1))(A, B), (B * COS, A * COS)),
    "grad of an array": (lambda f: jax.grad(lambda a: f(a, B).sum())(np.full(2, A)), B * COS),
    "grad of many": (lambda f: jax.grad(lambda a: f(a, B).sum())(np.full(9, A)), B * COS),
    "grad of constants": (lambda f: jax.grad(lambda a: a * f(A, B))(1.0), SIN),
    "grad of jit": (lambda f: jax.grad(jax.jit(f))(A, B), B * COS),
    "jvp": (lambda f: jax.jvp(f, (A, B), (1.0, 2.0))[1], (B + 2 * A) * COS),
    "jacfwd": (lambda f: jax.jacfwd(f, (0, 1))(A, B), (B * COS, A * COS)),
    "hessian": (lambda f: jax.hessian(f)(A, B), -B * B * SIN),
    "mixed": (lambda f: jax.grad(jax.grad(f), 1)(A, B), COS - A * B * SIN),
    "vmap of grad": (lambda f: jax.vmap(jax.grad(f), (None, 0))(A, np.full(2, B)), B * COS),
    "jit of a pull-back": (lambda f: jax.jit(jax.vjp(f, A, B)[1])(1.0), (B * COS, A * COS)),
}


@pytest.mark.parametrize("name", TRANSFORMED)
def test_it_composes_with_every_transformation(levels, name):
    transformed, expected = TRANSFORMED[name]
    program = FrugalJit(wave)
    np.testing.assert_allclose(transformed(lambda a, b: program(a, b)["moves"]), expected, 1e-14)


def test_a_function_with_no_forward_mode_is_left_to_reverse_mode(levels):
    doubled = jax.custom_vjp(lambda x: x)
    doubled.defvjp(lambda x: (x, None), lambda _, weight: (2 * weight,))
    assert jax.grad(FrugalJit(lambda x: doubled(x) ** 2))(3.0) == 12


@pytest.mark.parametrize(("count", "expected"), [(3, 0.0), (4, np.nan)])
def test_only_few_inputs_escape_the_nan_of_an_unused_branch_as_the_manual_says(
    levels, count, expected
):
    program = FrugalJit(lambda x: jnp.where(x > 0, jnp.sqrt(x), 0).sum())
    np.testing.assert_array_equal(jax.grad(program)(-np.ones(count)), expected)


def test_a_bare_gradient_of_a_solve_is_that_of_reverse_mode_and_still_raises(levels):
    def centre(alpha, reaction):
        problem = jf.Problem((0, 1), alpha, reaction=reaction, initial=sine)
        solution = jf.solve(problem, jf.Graded(1.0, 8), jf.FiniteDifference(8))
        grids.append(solution.x)
        return solution.u[-1, 4]

    grids, gradient = [], jax.grad(centre, (0, 1))
    bare = gradient(0.5, 1.0)
    assert levels == [0]
    assert_close(np.asarray(grids[0]), np.linspace(0, 1, 9), 1e-15)  # What is fixed stays concrete.
    with pytest.raises(RuntimeError, match="grows faster"):
        gradient(0.5, -1e4)
    jax.config.update("jax_disable_most_optimizations", True)
    assert_close(bare, jax.jit(gradient)(0.5, 1.0), 1e-12)


ROOT = Path(jf.__file__).parents[1]


def as_a_user(script, *arguments):
    """The words that a script prints in a new process, without the suite's settings."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_"))}
    command = [sys.executable, "-W", "error", "-c", script, *arguments]
    return subprocess.check_output(command, env=environment, cwd=ROOT, text=True).split()


def outflow_by_laplace_inversion(alpha):
    def step_response(s):
        a, b = mpmath.sqrt(s**alpha), mpmath.sqrt(s**alpha / 0.1)
        first = mpmath.sinh(0.4 * a) * mpmath.cosh(0.6 * b) / a
        return 1 / s / (first + mpmath.cosh(0.4 * a) * mpmath.sinh(0.6 * b) / (0.1 * b))

    return float(mpmath.invertlaplace(step_response, 2) - mpmath.invertlaplace(step_response, 1.5))


def test_the_readme_example_is_right_when_lightly_compiled():
    readme = (Path(__file__).parents[2] / "README.md").read_text(encoding="utf-8")
    example = re.search(r"```python\n(.*?)```", readme, re.DOTALL)[1]
    report = "print(value, slope, jf._core.compilation._options.cache_info().misses)"
    value, slope, light_levels = map(float, as_a_user(example + report))
    assert light_levels > 0
    below, exact, above = map(outflow_by_laplace_inversion, (0.6 - 1e-5, 0.6, 0.6 + 1e-5))
    np.testing.assert_allclose([value, slope], [exact, (above - below) / 2e-5], rtol=1e-3)


SCRIPT = """
import sys, jax, jax.numpy as jnp, jaxfrac as jf
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
number = float(sys.argv[2])
problem = jf.Problem((0, 1), number, initial=lambda x: number * jnp.sin(jnp.pi * x))
jf.solve(problem, jf.Graded(1.0, 32), jf.FiniteDifference(32))(0.5, number)
print(events.count("cache_hits"), events.count("cache_misses"))
"""


def test_a_second_process_compiles_nothing_with_the_persistent_cache(tmp_path):
    _, compiled = map(int, as_a_user(SCRIPT, tmp_path, "0.5"))
    hits, misses = map(int, as_a_user(SCRIPT, tmp_path, "0.7"))
    assert hits >= compiled >= 2
    assert misses == 0
