"""The picture of a fit: data, predictions and residuals."""

import math
from typing import TYPE_CHECKING

import numpy as np

from jaxfrac._core.extras import require
from jaxfrac._fitting.data.observations import Observations

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_CURVES = 10  # matplotlib's cycle of colours
_MOST_FRAMES = 5
_FEWEST_PIXELS = 4  # along each side of an image


def plot_fit(observations: Observations, predictions: np.ndarray, converged: bool) -> "Figure":
    """Maps for images, and curves for all else."""
    levels = {
        name: np.unique(values[np.isfinite(values)]) for name, values in observations._given.items()
    }
    caveat = "" if converged else ": not converged"
    if plane := _image_plane(levels, observations._kept.size):
        return _plot_maps(observations, predictions, levels, plane, caveat)
    return _plot_curves(observations, predictions, caveat)


def _residuals(observations: Observations, predictions: np.ndarray) -> tuple[np.ndarray, str]:
    if observations.sigma is None:
        return observations.u - predictions, "data - fit"
    return (observations.u - predictions) / observations.sigma, "(data - fit) / sigma"


def _plot_curves(observations: Observations, predictions: np.ndarray, caveat: str) -> "Figure":
    pyplot = require("matplotlib.pyplot", "plot")
    figure, (above, below) = pyplot.subplots(
        2, 1, sharex=True, height_ratios=(3, 1), figsize=(7, 5), layout="constrained"
    )
    u, sigma = observations.u, observations.sigma
    residuals, residual_label = _residuals(observations, predictions)
    axis, abscissa, curves = _arrange(observations, predictions)
    for number, (label, members) in enumerate(curves.items()):
        order = members[np.argsort(abscissa[members])]
        dots = {"color": f"C{number}", "marker": "o", "ms": 3.5, "ls": "none"}
        bars = None if sigma is None else sigma[order]
        above.errorbar(abscissa[order], u[order], bars, elinewidth=0.6, label=label, **dots)
        above.plot(abscissa[order], predictions[order], color=f"C{number}", lw=1.2)
        below.plot(abscissa[order], residuals[order], **dots)
    below.axhline(0, color="black", lw=0.6)
    above.set(ylabel="u", title=f"Data (dots) and fit (lines){caveat}")
    above.legend(fontsize="small")
    below.set(xlabel=axis, ylabel=residual_label)
    return figure


def _arrange(
    observations: Observations, predictions: np.ndarray
) -> tuple[str, np.ndarray, dict[str, np.ndarray]]:
    """The horizontal axis that gives the fewest curves, and the members of each curve."""
    columns = observations._coordinates

    def group(axis: str) -> tuple[np.ndarray, np.ndarray]:
        others = np.column_stack([values for name, values in columns.items() if name != axis])
        return np.unique(others, axis=0, return_inverse=True)

    axis = min(columns, key=lambda name: len(group(name)[0]))
    places, membership = group(axis)
    if len(places) > min(_MOST_CURVES, len(observations) / 2):
        return "fitted u", predictions, {"all points": np.arange(len(observations))}
    template = ", ".join(f"{name} = {{:.6g}}" for name in columns if name != axis)
    curves: dict[str, np.ndarray] = {}
    for number, place in enumerate(places):
        label, members = template.format(*place), np.flatnonzero(membership == number)
        curves[label] = np.union1d(curves.get(label, members), members)
    return axis, columns[axis], curves


def _image_plane(levels: dict[str, np.ndarray], count: int) -> list[str] | None:
    """The two axes of space with the most pixels, if the points fill much of a grid."""
    space = [name for name in levels if name != "t" and len(levels[name]) >= _FEWEST_PIXELS]
    if len(space) < 2 or 4 * count < math.prod(map(len, levels.values())):
        return None
    return sorted(sorted(space, key=lambda name: -len(levels[name]))[:2])


def _plot_maps(
    observations: Observations,
    predictions: np.ndarray,
    levels: dict[str, np.ndarray],
    plane: list[str],
    caveat: str,
) -> "Figure":
    pyplot = require("matplotlib.pyplot", "plot")
    coordinates = observations._coordinates
    frames, total = _choose_frames(coordinates, plane)
    residuals, residual_label = _residuals(observations, predictions)
    rows = {"data": observations.u, "fit": predictions, "residual": residuals}
    images = np.array(
        [[_image(row, coordinates, levels, plane, at) for at in frames] for row in rows.values()]
    )
    figure, axes = pyplot.subplots(
        3,
        len(frames),
        sharex=True,
        sharey=True,
        squeeze=False,
        figsize=(2.1 * len(frames) + 1.8, 6.6),
        layout="compressed",
    )
    shown = images[:2][np.isfinite(images[:2])]
    extent = np.abs(images[2][np.isfinite(images[2])]).max(initial=0) or 1
    on_u = {"cmap": "viridis", "vmin": shown.min(), "vmax": shown.max()}
    colourings = on_u, on_u, {"cmap": "RdBu_r", "vmin": -extent, "vmax": extent}
    nodes = [levels[name] for name in plane]
    aspect = "equal" if 0.2 < np.ptp(nodes[0]) / np.ptp(nodes[1]) < 5 else "auto"
    for name, row, maps, colouring in zip(rows, axes, images, colourings, strict=True):
        for ax, image in zip(row, maps, strict=True):
            mesh = ax.pcolormesh(*nodes, image.T, shading="nearest", rasterized=True, **colouring)
            ax.set(aspect=aspect, facecolor="0.6")  # Grey shows through a missing pixel.
        row[0].set_ylabel(plane[1])
        figure.colorbar(mesh, ax=row, label=residual_label if name == "residual" else name)
    for above, below, at in zip(axes[0], axes[-1], frames, strict=True):
        above.set_title(", ".join(f"{name} = {value:.4g}" for name, value in at.items()))
        below.set_xlabel(plane[0])
    selection = f", {len(frames)} of {total} frames" * (len(frames) < total)
    figure.suptitle(f"Data, fit and residuals{selection}{caveat}")
    return figure


def _choose_frames(
    coordinates: dict[str, np.ndarray], plane: list[str]
) -> tuple[list[dict[str, float]], int]:
    """The other coordinates of the frames to show, and how many frames there are.

    A volume is shown by its middle slice at several times or, at one time, by several slices.
    """
    others = {name: values for name, values in coordinates.items() if name not in plane}
    frames = np.unique(np.column_stack([*others.values()]), axis=0)
    total = len(frames)
    if len(others) > 1 and np.ptp(frames[:, 0]):
        slices = np.unique(frames[:, 1])
        frames = frames[frames[:, 1] == slices[len(slices) // 2]]
    chosen = np.linspace(0, len(frames) - 1, min(len(frames), _MOST_FRAMES)).round().astype(int)
    return [dict(zip(others, frame, strict=True)) for frame in frames[chosen]], total


def _image(
    values: np.ndarray,
    coordinates: dict[str, np.ndarray],
    levels: dict[str, np.ndarray],
    plane: list[str],
    at: dict[str, float],
) -> np.ndarray:
    """One frame's mean value in each pixel, and NaN where it has none."""
    members = np.all([coordinates[name] == value for name, value in at.items()], axis=0)
    pixels = tuple(np.searchsorted(levels[name], coordinates[name][members]) for name in plane)
    sums, counts = np.zeros((2, *(len(levels[name]) for name in plane)))
    np.add.at(sums, pixels, values[members])
    np.add.at(counts, pixels, 1)
    return sums / np.where(counts, counts, np.nan)
