import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxfrac import Observations, fit


@pytest.mark.parametrize("container", [list, tuple, np.array, jnp.array, pd.Series, pd.Index])
def test_points_keep_their_order_and_repeats(container):
    data = Observations(t=container([3, 1, 1]), x=0.5, u=container([0.5, 0.25, 0.75]), sigma=2)
    assert_array_equal(data.t, [3.0, 1.0, 1.0], strict=True)
    assert_array_equal(data.x, [0.5, 0.5, 0.5], strict=True)
    assert_array_equal(data.u, [0.5, 0.25, 0.75], strict=True)
    assert_array_equal(data.sigma, [2.0, 2.0, 2.0], strict=True)
    assert (data.y, len(data), data.missing) == (None, 3, 0)


def test_a_table_of_times_by_sensors_is_flattened():
    data = Observations(t=[[1], [2]], x=[5, 6], y=[7, 8], u=pd.DataFrame([[1, 2], [3, 4]]))
    rows = np.column_stack([data.t, data.x, data.y, data.u])
    assert_array_equal(rows, [[1, 5, 7, 1], [1, 6, 8, 2], [2, 5, 7, 3], [2, 6, 8, 4]])


@pytest.mark.parametrize("name", ["t", "x", "y", "u", "sigma"])
@pytest.mark.parametrize(
    "gappy",
    [
        [1, None, 3],
        [1, np.nan, 3],
        [1, pd.NA, 3],
        pd.array([1, None, 3], dtype="Int64"),
        np.ma.masked_equal([1, -999, 3], -999),
    ],
)
def test_a_missing_entry_removes_its_measurement_and_is_counted(name, gappy):
    data = Observations(**dict.fromkeys(["t", "x", "y", "u", "sigma"], (1, 2, 3)) | {name: gappy})
    for column in data.t, data.x, data.y, data.u, data.sigma:
        assert_array_equal(column, [1, 3])
    assert data.missing == 1
    assert "1 missing" in repr(data)


def test_observations_do_not_change():
    u = np.array([1.0, 2.0])
    data = Observations(t=[1, 2], x=0, u=u)
    u[0] = 9
    assert data.u[0] == 1
    with pytest.raises(ValueError, match="read-only"):
        data.u[0] = 9
    with pytest.raises(AttributeError):
        data.u = u


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"t": [1, 2, 3]}, ValueError, r"do not broadcast together: t \(3,\)"),
        ({"u": [[1], [2]]}, ValueError, "each value of u at several points"),
        ({"u": [[1, 2], [3]]}, ValueError, "u has rows of unequal length"),
        ({"u": [1, np.inf]}, ValueError, r"u\[1\] is inf"),
        ({"sigma": [1, 0]}, ValueError, r"sigma must be positive and finite, but sigma\[1\] is 0"),
        ({"u": [None, None]}, ValueError, "every value of u is missing"),
        ({"t": [], "u": []}, ValueError, "no observations"),
        ({"t": "time"}, TypeError, "t must hold real numbers, but it holds 'time'"),
        ({"u": [1j, 2]}, TypeError, "u must hold real numbers"),
        ({"t": pd.to_timedelta([1, 2], "h")}, TypeError, "t holds dates or durations"),
        ({"t": pd.date_range("2020", periods=2, tz="UTC")}, TypeError, "Pass time_unit"),
    ],
)
def test_bad_input_is_named(change, error, message):
    with pytest.raises(error, match=message):
        Observations(**{"t": [1, 2], "x": 0, "u": [1, 2]} | change)


def test_traced_input_is_refused():
    with pytest.raises(TypeError, match="u is traced"):
        jax.jit(lambda u: Observations(t=1, x=0, u=u))(1.0)


def test_z_is_the_third_coordinate():
    data = Observations(t=1, x=2, y=3, z=[4, None, 6], u=[7, 8, 9])
    assert_array_equal(np.column_stack([data.z, data.u]), [[4, 7], [6, 9]])
    assert "z in [4, 6]" in repr(data)
    assert Observations(t=1, x=2, u=3).z is None


@pytest.mark.parametrize("shape", [(2, 3, 4), (2, 4, 4), (4, 4, 2), (2, 3, 3, 3)])
def test_a_stack_of_frames_takes_flat_coordinates(shape):
    axes = {name: np.arange(n) for name, n in zip("txyz", shape, strict=False)}
    data = Observations(**axes, u=list(np.arange(np.prod(shape)).reshape(shape)))
    assert_array_equal(
        np.ravel_multi_index([getattr(data, a).astype(int) for a in axes], shape), data.u
    )
    assert len(data) == np.prod(shape)


def test_masked_pixels_of_a_list_of_frames_are_left_out():
    frames = [np.ma.masked_equal([[1, 2, 3], [4, 5, 6]], n) for n in (1, 6)]
    data = Observations(t=[1, 2], x=[0, 1], y=[0, 1, 2], u=frames)
    assert_array_equal(data.u, [2, 3, 4, 5, 6, 1, 2, 3, 4, 5])


def test_a_stack_with_its_axes_in_another_order_is_refused():
    with pytest.raises(ValueError, match="in the order t, x, y, z"):
        Observations(t=[1, 2], x=range(3), y=range(4), u=np.ones((2, 4, 3)))


@pytest.mark.parametrize(("t", "shape"), [(1, (3, 3)), (range(3), (3, 3, 3))])
def test_flat_coordinates_that_run_along_the_diagonal_of_a_square_warn(t, shape):
    with pytest.warns(RuntimeWarning, match=r"x, y = np.ix_\(.*x, y\)"):
        Observations(t=t, x=range(3), y=range(3), u=np.ones(shape))


DECAY = np.exp(-np.linspace(0, 5, 20))


@pytest.mark.parametrize("code", [-999, -9999, -99.9, 9999, np.float32(-999.9), 9.96921e36])
def test_a_likely_missing_value_code_warns_and_is_kept(code):
    with pytest.warns(
        RuntimeWarning, match=r"u is .* in u\[20\], .* replace it with NaN"
    ) as caught:
        data = Observations(t=range(21), x=0, u=[*DECAY, code])
    assert [warning.filename for warning in caught] == [__file__]
    assert data.u[-1] == code


def test_a_code_among_the_times_warns():
    with pytest.warns(RuntimeWarning, match=r"t is -999 in t\[1\]"):
        Observations(t=[1, -999, 3], x=0, u=[1, 2, 3])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "sound",
    [
        {"u": 999 * DECAY},
        {"u": -999 * DECAY},
        {"u": -99 * DECAY},
        {"u": np.linspace(980, 999, 20)},
        {"u": [*DECAY[1:], -1234]},
        {"t": [*range(19), 9999]},
        {"x": [*DECAY[1:], 999]},
        {"x": -999},
    ],
)
def test_sound_data_that_reach_a_code_do_not_warn(sound):
    assert len(Observations(**{"t": range(20), "x": 0, "u": DECAY} | sound)) == 20


def test_a_model_is_read_at_x_y_z_and_t_in_that_order():
    t, x, y, z = np.random.default_rng(0).uniform(size=(4, 9))
    data = Observations(t=t, x=x, y=y, z=z, u=x + 2 * y + 3 * z + 4 * t)
    result = fit(lambda p: lambda *point: p @ jnp.stack(point), np.ones(4), data)
    assert_allclose(result.params, [1, 2, 3, 4], rtol=1e-6)
