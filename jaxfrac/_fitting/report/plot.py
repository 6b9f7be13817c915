"""The picture of a fit: data, predictions and residuals."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxfrac._core.extras import require
from jaxfrac._fitting.data.observations import Observations

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_CURVES = 10  # matplotlib's cycle of colours


def plot_fit(observations: Observations, predictions: np.ndarray, converged: bool) -> "Figure":
    pyplot = require("matplotlib.pyplot", "plot")
    figure, (above, below) = pyplot.subplots(
        2, 1, sharex=True, height_ratios=(3, 1), figsize=(7, 5), layout="constrained"
    )
    u, sigma = observations.u, observations.sigma
    residuals = (u - predictions) / (1 if sigma is None else sigma)
    axis, abscissa, curves = _arrange(observations, predictions)
    for number, (label, members) in enumerate(curves.items()):
        order = members[np.argsort(abscissa[members])]
        dots: dict[str, Any] = {"color": f"C{number}", "marker": "o", "ms": 3.5, "ls": "none"}
        bars = None if sigma is None else sigma[order]
        above.errorbar(abscissa[order], u[order], bars, elinewidth=0.6, label=label, **dots)
        above.plot(abscissa[order], predictions[order], color=f"C{number}", lw=1.2)
        below.plot(abscissa[order], residuals[order], **dots)
    below.axhline(0, color="black", lw=0.6)
    title = "Data (dots) and fit (lines)" + ("" if converged else ": not converged")
    above.set(ylabel="u", title=title)
    above.legend(fontsize="small")
    below.set(xlabel=axis, ylabel="data - fit" if sigma is None else "(data - fit) / sigma")
    return figure


def _arrange(
    observations: Observations, predictions: np.ndarray
) -> tuple[str, np.ndarray, dict[str, np.ndarray]]:
    """The horizontal axis that gives the fewest curves, and the members of each curve."""
    columns = {"t": observations.t, "x": observations.x}
    if observations.y is not None:
        columns["y"] = observations.y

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
