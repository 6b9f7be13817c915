"""A fit to images is drawn as maps of the data, the fit and the residuals."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxfrac import Observations, fit
from jaxfrac._fitting.report.plot import Panel, Style, plot_fit

T, X, Y = np.array([1.0, 2.0]), np.linspace(0, 1, 5), np.linspace(0, 2, 4)
PATTERN = T[:, None, None] + X[None, :, None] * Y[None, None, :] ** 2
FRAMES = np.random.default_rng(0).normal(3 * PATTERN, 0.1)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def panels(figure):
    return [axes for axes in figure.axes if axes.get_label() != "<colorbar>"]


def maps(figure):
    """Indexed by row, frame, horizontal pixel and vertical pixel."""
    images = np.array([ax.collections[0].get_array().filled(np.nan).T for ax in panels(figure)])
    return images.reshape(3, -1, *images.shape[1:])


def test_a_fit_to_frames_shows_data_fit_and_residuals():
    data = Observations(t=T, x=X, y=Y, u=FRAMES)
    figure = fit(lambda a: lambda x, y, t: a * (t + x * y**2), 1.0, data).plot()
    fitted = PATTERN * np.sum(PATTERN * FRAMES) / np.sum(PATTERN**2)
    assert_allclose(maps(figure), [FRAMES, fitted, FRAMES - fitted], atol=1e-6)
    assert [axes.get_title() for axes in panels(figure)[:2]] == ["t = 1", "t = 2"]
    assert (panels(figure)[4].get_xlabel(), panels(figure)[4].get_ylabel()) == ("x", "y")


def test_pixels_may_come_in_any_order_or_be_missing():
    frames = FRAMES.copy()
    frames[0, 1, 2] = frames[:, 3] = np.nan
    order = np.random.default_rng(1).permutation(frames.size)
    t, x, y, u = (a.ravel()[order] for a in (*np.meshgrid(T, X, Y, indexing="ij"), frames))
    data = Observations(t=t, x=x, y=y, u=u, sigma=0.5)
    figure = plot_fit([Panel(data, data.u - 1)], Style(converged=False))
    assert_allclose(maps(figure), [frames, frames - 1, 0 * frames + 2])
    assert "not converged" in figure.get_suptitle()


def test_a_long_film_of_a_volume_shows_its_middle_slice_at_five_times():
    u = np.random.default_rng(0).normal(size=(9, 5, 4, 3))
    data = Observations(t=range(9), x=X, y=Y, z=range(3), u=u)
    figure = plot_fit([Panel(data, 0 * data.u)], Style())
    assert_allclose(maps(figure)[0], u[::2, :, :, 1])
    assert "5 of 27 frames" in figure.get_suptitle()


def test_scattered_sensors_are_drawn_as_curves():
    x, y = np.random.default_rng(0).uniform(size=(2, 1, 6))
    data = Observations(t=np.arange(8)[:, None], x=x, y=y, u=np.ones((8, 6)))
    above, below = plot_fit([Panel(data, data.u)], Style()).axes
    assert (len(above.get_legend().texts), below.get_xlabel()) == (6, "t")
