"""Pictures of a solution."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxfrac._core.extras import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_field(
    times: np.ndarray,
    axes: Mapping[str, np.ndarray],
    held: Mapping[str, float],
    values: np.ndarray,
    ax: "Axes | None",
) -> "Axes":
    """`values` has the shape (times, *axes). `held` gives the other coordinates of a slice."""
    names, nodes = list(axes), list(axes.values())
    place = [f"{name} = {at:.3g}" for name, at in held.items()]
    pyplot = require("matplotlib.pyplot", "plot")
    if len(nodes) == 2 and len(times) != 1:
        raise ValueError("t must be one time in 2D or 3D; draw several on axes of their own")
    if ax is None:
        ax = pyplot.subplots(layout="constrained")[1]
    ax.set_xlabel(names[0])
    if len(nodes) == 1:
        colours = pyplot.get_cmap("viridis")(np.linspace(0, 0.9, len(times)))
        for time, profile, colour in zip(times, values, colours, strict=True):
            ax.plot(nodes[0], profile, color=colour, label=f"t = {time:.3g}")
        ax.set_ylabel("u" + f" at {', '.join(place)}" * bool(place))
        ax.legend()
        return ax
    low, high = values.min(), values.max()
    signed = min(-low, high) > 0.05 * (high - low)
    extent = max(-low, high)
    colouring: dict[str, Any] = (
        {"cmap": "RdBu_r", "vmin": -extent, "vmax": extent} if signed else {}
    )
    image = ax.pcolormesh(*nodes, values[0].T, shading="gouraud", **colouring)
    ax.figure.colorbar(image, ax=ax, label="u")
    width, height = map(np.ptp, nodes)
    ax.set(
        ylabel=names[1],
        title=", ".join([*place, f"t = {times[0]:.3g}"]),
        aspect="equal" if 0.2 < width / height < 5 else "auto",
    )
    return ax
