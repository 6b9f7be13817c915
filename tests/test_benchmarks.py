"""The benchmarks compare like with like. Nothing here is timed."""

import pytest
import scaling
import speed


@pytest.mark.further_cases_sweep
@pytest.mark.parametrize("name", ["Example 4, p = 1 + xy", "Example 3"])
def test_both_sides_of_the_speed_benchmark_solve_the_same_problem(name):
    # In 1D these sizes take the fast history and cyclic reduction.
    assert speed.main((203, 1100), (8, 10), [name])[name] < 1e-10


@pytest.mark.sweep
def test_iterations_do_not_grow_with_the_grid():
    coarse, fine = (scaling.count_iterations(points, 12) for points in (16, 128))
    assert len(coarse) == len(fine) == 12
    assert 0 < max(fine) <= max(coarse) + 1
