"""Reading, saving and showing a solution."""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray
from support import assert_close, assert_order, manufacture, sine

import jaxfrac as jf

TIME, SPACE = jf.Graded(2.0, 150), jf.FiniteDifference(12)


def exact(x, y, t):
    return (x * x + x * y + 2 * y * y) * (1 + t)


@pytest.fixture(scope="module")
def plate():
    problem, _ = manufacture([(0, 1), (1, 3)], 0.5, lambda x, y: exact(x, y, 0), (0, 1))
    return jf.solve(problem, jf.Graded(1.0, 5), jf.Haar((4, 8)))


def rod(**options):
    problem = jf.Problem((0, 1), 0.6, initial=sine, boundary=jf.Dirichlet(lambda x, t: x * t))
    return jf.solve(problem, TIME, SPACE, **options)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_calls_broadcast_and_reach_the_walls_and_corners(plate):
    x, y, t = np.ix_([0, 0.01, 0.4, 1], [1, 2.99, 3], [0, 1e-9, 0.3, 1])
    assert_close(plate(x, y, t), exact(x, y, t), 1e-12)
    slopes = jax.grad(plate, (0, 1, 2))(0.3, 1.7, 0.6)
    np.testing.assert_allclose(slopes, jax.grad(exact, (0, 1, 2))(0.3, 1.7, 0.6), rtol=1e-10)


def test_points_out_of_range_raise_or_give_nan(plate):
    with pytest.raises(ValueError, match=r"y = 0.5 lies outside the domain \[1, 3\]"):
        plate(0.5, 0.5, 0.5)
    with pytest.raises(ValueError, match=r"t = 1\.1 lies outside the solved times"):
        plate(0.5, 2.0, 1.1)
    with pytest.raises(TypeError, match=r"solution\(x, y, t\)"):
        plate(0.5, 1.0)
    assert np.isnan(jax.jit(lambda x: plate(x, 2.0, 0.5))(1.5))


def test_save_at_keeps_the_times_asked_for_in_their_order():
    times = np.array([2.0, 0.0, 0.3, 0.3, 1e-7])
    whole, part = rod(), rod(save_at=times)
    np.testing.assert_array_equal(part.t, times)
    assert_close(part.u, whole(whole.x[None, :], times[:, None]), 1e-13)
    assert_close(part(0.41, 0.3), whole(0.41, 0.3), 1e-13)
    with pytest.raises(ValueError, match="add it to save_at"):
        part(0.41, 0.5)


@pytest.mark.sweep
def test_memory_hardly_grows_with_the_steps_under_save_at():
    def bytes_needed(steps):
        def run(alpha):
            time, space = jf.Graded(1.0, steps), jf.FiniteDifference(2000)
            return jf.solve(jf.Problem((0, 1), alpha, initial=sine), time, space, save_at=1.0).u

        return jax.jit(run).lower(0.5).compile().memory_analysis().temp_size_in_bytes

    assert bytes_needed(16384) < 2 * bytes_needed(1024)


def test_progress_shows_a_bar_and_changes_nothing(capsys):
    shown = rod(progress=True)
    jax.effects_barrier()
    assert "150/150" in capsys.readouterr().err
    assert_close(shown.u, rod().u, 1e-14)


def test_plots_show_the_values_on_the_given_axes(plate):
    left, right = plt.subplots(1, 2)[1]
    solution = rod()
    assert solution.plot(t=[0.0, 2.0], ax=left) is left
    assert_close([curve.get_ydata() for curve in left.lines], solution.u[::150], 1e-13)
    assert plate.plot(ax=right) is right
    assert_close(right.collections[0].get_array()[1:-1, 1:-1], plate.u[-1].T, 1e-13)
    assert len(solution.plot().lines) == 6


def test_xarray_round_trips_through_netcdf(plate, tmp_path):
    plate.to_xarray().to_netcdf(tmp_path / "u.nc")
    loaded = xarray.load_dataarray(tmp_path / "u.nc")
    assert loaded.dims == ("t", "x", "y")
    expected = exact(loaded.x, loaded.y, loaded.t).transpose(*loaded.dims)
    assert_close(loaded.values, expected.values, 1e-12)


@pytest.mark.parametrize(
    ("module", "method", "extra"),
    [("matplotlib.pyplot", "plot", "plot"), ("xarray", "to_xarray", "data")],
)
def test_a_missing_extra_is_named(module, method, extra, plate, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"jaxfrac\[{extra}\]"):
        getattr(plate, method)()


def test_reprs_are_short(plate):
    assert repr(plate) == "Solution(u: (6, 4, 8), ok)"
    problem = jf.Problem((0, 1), 0.5, initial=np.ones(99), boundary=jf.Neumann(sine))
    assert repr(problem) == (
        "Problem(domain=((0, 1),), alpha=0.5, initial=<array (99,)>, boundary=Neumann(value=sine))"
    )


@pytest.mark.further_cases_sweep
@pytest.mark.parametrize("known", [True, False])
def test_convergence_reports_the_order_in_space(known):
    problem, truth = manufacture([(0, 1)], 0.5, jnp.exp, (0, 1))
    table = jf.convergence(
        problem, jf.Graded(1.0, 3), SPACE, truth if known else None, levels=2, refine="space"
    )
    assert_order(table.errors, 2)
    assert str(table).split() == [
        *("cells", "max", "error", "rate"),
        *("12", f"{table.errors[0]:.4e}", "24", f"{table.errors[1]:.4e}", f"{table.rates[0]:.2f}"),
    ]
