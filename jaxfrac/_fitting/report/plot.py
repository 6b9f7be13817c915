"""The picture of a fit: data, predictions and residuals."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxfrac._core.extras import require
from jaxfrac._fitting.data.observations import Observations

from .curves import Curve, Sampler, Scale, arrange, natural_scale, sampled_curves

if TYPE_CHECKING:
    from matplotlib.figure import Figure, SubFigure

_MOST_FRAMES = 5
_FEWEST_PIXELS = 4  # along each side of an image
_MOST_COLUMNS = 3


class Panel(NamedTuple):
    """One experiment, and the fitted model for it."""

    observations: Observations
    predictions: np.ndarray
    name: str | None = None
    margins: np.ndarray | None = None  # half the width of each prediction's 95% interval
    sample: Sampler | None = None

    @property
    def levels(self) -> dict[str, np.ndarray]:
        given = self.observations._given
        return {name: np.unique(values[np.isfinite(values)]) for name, values in given.items()}

    @property
    def plane(self) -> list[str] | None:
        return _image_plane(self.levels, self.observations._kept.size)

    def title(self, text: str) -> str:
        return text if self.name is None else f"{self.name}: {text[0].lower()}{text[1:]}"

    def residuals(self, logarithmic: bool) -> tuple[np.ndarray, str]:
        """As the fit weighs them, and their label."""
        u, sigma = self.observations.u, self.observations.sigma
        if not logarithmic:
            if sigma is None:
                return u - self.predictions, "data - fit"
            return (u - self.predictions) / sigma, "(data - fit) / sigma"
        if sigma is None:
            return np.log(u / self.predictions), "log(data / fit)"
        return np.log(u / self.predictions) * u / sigma, "log(data / fit) u / sigma"


class Style(NamedTuple):
    converged: bool = True
    logarithmic: bool = False  # whether log u was fitted
    xscale: Scale | None = None
    yscale: Scale | None = None

    @property
    def caveat(self) -> str:
        return "" if self.converged else ": not converged"


def plot_fit(panels: Sequence[Panel], style: Style) -> "Figure":
    """Maps for images, and curves for all else."""
    pyplot = require("matplotlib.pyplot", "plot")
    sizes = np.array([_size(panel, alone=len(panels) == 1) for panel in panels])
    has_maps = any(panel.plane for panel in panels)
    rows = -(-len(panels) // (1 if has_maps else _MOST_COLUMNS))
    columns = -(-len(panels) // rows)
    layout = "compressed" if has_maps and len(panels) == 1 else "constrained"
    figure = pyplot.figure(figsize=sizes.max(0) * (columns, rows), layout=layout)
    parts = figure.subfigures(rows, columns).ravel() if len(panels) > 1 else [figure]
    for part, panel in zip(parts, panels, strict=False):
        if plane := panel.plane:
            _draw_maps(part, panel, plane, style)
        else:
            _draw_curves(part, panel, style)
    return figure


def _size(panel: Panel, alone: bool) -> tuple[float, float]:
    if plane := panel.plane:
        return 2.1 * len(_choose_frames(panel.observations._coordinates, plane)[0]) + 1.8, 6.6
    return (7 if alone else 5.5), 5


def _draw_curves(figure: "Figure | SubFigure", panel: Panel, style: Style) -> None:
    above, below = figure.subplots(2, 1, sharex=True, height_ratios=(3, 1))
    u, sigma = panel.observations.u, panel.observations.sigma
    residuals, residual_label = panel.residuals(style.logarithmic)
    axis, abscissa, series = arrangement = arrange(panel.observations, panel.predictions)
    yscale = style.yscale or ("log" if style.logarithmic else natural_scale(u))
    xscale = style.xscale or (yscale if axis == "fitted u" else natural_scale(abscissa))
    margins = np.full(u.size, np.nan) if panel.margins is None else panel.margins
    curves = panel.sample and sampled_curves(panel.observations, arrangement, xscale, panel.sample)
    curves = curves or [
        Curve(abscissa[i], panel.predictions[i], margins[i]) for i in series.values()
    ]

    above.set(xscale=xscale, yscale=yscale)
    for number, (label, members) in enumerate(series.items()):
        dots = {"color": f"C{number}", "marker": "o", "ms": 3.5, "ls": "none", "mfc": "none"}
        bars = None if sigma is None else sigma[members]
        above.errorbar(abscissa[members], u[members], bars, elinewidth=0.6, label=label, **dots)
        below.plot(abscissa[members], residuals[members], **dots)
    # On a logarithmic axis, a model that starts from nothing would squeeze the data into a corner.
    limits = above.get_ylim() if yscale == "log" else None
    for number, (along, values, half) in enumerate(curves):
        above.plot(along, values, color=f"C{number}", lw=1.2)
        above.fill_between(along, values - half, values + half, fc=f"C{number}", alpha=0.25)
    band = " and its 95% band" * any(np.isfinite(curve.margins).any() for curve in curves)
    title = f"Data (dots), the fit{band}" if band else "Data (dots) and fit (lines)"
    above.set(ylabel="u", ylim=limits, title=panel.title(title + style.caveat))
    above.legend(fontsize="small")
    below.axhline(0, color="black", lw=0.6)
    hidden = np.sum((xscale == "log") & (abscissa <= 0) | (yscale == "log") & (u <= 0))
    note = f" ({hidden} reading{'s' * int(hidden > 1)} at or below zero not shown)" * bool(hidden)
    below.set(xlabel=axis + note, ylabel=residual_label)


def _image_plane(levels: dict[str, np.ndarray], count: int) -> list[str] | None:
    """The two axes of space with the most pixels, if the points fill much of a grid."""
    space = [name for name in levels if name != "t" and len(levels[name]) >= _FEWEST_PIXELS]
    if len(space) < 2 or 4 * count < math.prod(map(len, levels.values())):
        return None
    return sorted(sorted(space, key=lambda name: -len(levels[name]))[:2])


def _draw_maps(figure: "Figure | SubFigure", panel: Panel, plane: list[str], style: Style) -> None:
    observations, predictions, levels = panel.observations, panel.predictions, panel.levels
    coordinates = observations._coordinates
    frames, total = _choose_frames(coordinates, plane)
    residuals, residual_label = panel.residuals(style.logarithmic)
    rows = {"data": observations.u, "fit": predictions, "residual": residuals}
    images = np.array(
        [[_image(row, coordinates, levels, plane, at) for at in frames] for row in rows.values()]
    )
    axes = figure.subplots(3, len(frames), sharex=True, sharey=True, squeeze=False)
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
    figure.suptitle(panel.title(f"Data, fit and residuals{selection}{style.caveat}"))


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
