"""From what a user passes as measurements to float arrays of one shape."""

import warnings

import numpy as np

from jaxfrac._core.dates import NEEDS_UNIT
from jaxfrac._core.internals import is_tracer

COORDINATES = ("t", "x", "y", "z")


def as_floats(name: str, value: object) -> np.ndarray:
    """A float64 copy of `value`, with NaN for every kind of missing entry."""
    if is_tracer(value):
        raise TypeError(f"{name} is traced. Build Observations outside jit, vmap and grad.")
    try:
        # NumPy would drop the masks of a list of masked frames.
        frames = value if isinstance(value, list | tuple) else ()
        masked = np.ma.MaskedArray in set(map(type, frames))
        array = np.ma.stack(frames) if masked else np.ma.asarray(np.asanyarray(value))
    except ValueError:
        raise ValueError(f"{name} has rows of unequal length. Pad them with None.") from None
    if array.dtype.kind in "mM":
        raise TypeError(f"{name} holds dates or durations, which only t may.")
    if array.dtype.kind in "OUSc":
        entries = [_as_float(name, entry) for entry in array.ravel().tolist()]
        return np.reshape(np.array(entries, dtype=float), array.shape)
    return np.ma.filled(array.astype(float), np.nan)


def _as_float(name: str, entry: object) -> float:
    # Recognised by name, so that pandas stays optional.
    if entry is None or type(entry).__name__ == "NAType":
        return np.nan
    if isinstance(entry, str | bytes | complex) or not hasattr(entry, "__float__"):
        raise TypeError(
            f"{name} must hold real numbers, but it holds {entry!r}. Use None or NaN for a "
            "missing value, and Observations.from_csv to name the columns of a file."
            + f" For dates or durations: {NEEDS_UNIT}."
            * (name == "t")
        )
    return float(entry)


def broadcast(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """By NumPy's rule or, where that fails, with each flat coordinate along its own axis of u."""
    shapes = ", ".join(f"{name} {column.shape}" for name, column in columns.items())
    cure = (
        "Give them one shape, or give u an axis for each coordinate, in the order t, x, y, z. For "
        "a table u[time, sensor], pass t as a column, t[:, None]."
    )
    arrays = _broadcast(columns) or _broadcast(_along_own_axes(columns))
    if not arrays:
        raise ValueError(f"The shapes do not broadcast together: {shapes}. {cure}")
    if columns["u"].size not in (1, arrays["u"].size):
        raise ValueError(f"The shapes {shapes} would use each value of u at several points. {cure}")
    return arrays


def _broadcast(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray] | None:
    try:
        arrays = np.broadcast_arrays(*map(np.atleast_1d, columns.values()))
    except ValueError:
        return None
    return dict(zip(columns, arrays, strict=True))


def _along_own_axes(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    axes = {name: columns[name] for name in COORDINATES if name in columns and columns[name].ndim}
    if [axis.shape for axis in axes.values()] != [(length,) for length in columns["u"].shape]:
        return columns
    return columns | dict(zip(axes, np.ix_(*axes.values()), strict=True))


def warn_of_shared_axis(columns: dict[str, np.ndarray], stacklevel: int) -> None:
    """On a square image, NumPy's rule puts flat x and y along one axis: on the diagonal."""
    shape = columns["u"].shape
    coordinates = {name: columns[name] for name in COORDINATES if name in columns}
    flat = [name for name, values in coordinates.items() if values.ndim == 1 and values.size > 1]
    if len(flat) < 2 or len(shape) < 2 or any(columns[name].size != shape[-1] for name in flat):
        return
    taken = {-k for c in coordinates.values() for k in range(1, c.ndim + 1) if c.shape[-k] > 1}
    if any(shape[axis] == shape[-1] and axis not in taken for axis in range(-len(shape), -1)):
        names = ", ".join(flat)
        warnings.warn(
            f"{' and '.join(flat)} run together along the last axis of u, of shape {shape}, and "
            "nothing along another of that length. If u is a grid, first set "
            f"{names} = np.ix_({names}). If that axis holds repeats, give them the shape (1, n).",
            RuntimeWarning,
            stacklevel + 1,
        )
