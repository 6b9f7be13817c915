"""Measurements at scattered points in space and time."""

import os
from dataclasses import dataclass
from typing import Any, Self

import jax
import numpy as np

from .csv_table import read_columns


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Observations:
    """Measured values of u at scattered points, in any order and with repeats.

    The arguments are numbers, lists, or NumPy, JAX or pandas arrays. They are broadcast together
    by position and flattened. A measurement with a missing entry (NaN, None, masked) in any of
    them is left out.

    Args:
        t: Times.
        x: Positions.
        y: Second coordinates, for a 2D problem.
        u: Measured values, one for each point.
        sigma: Standard deviations of `u`. Without them, `fit` estimates one noise level for all
            points from the residuals.

    Attributes:
        t, x, y, u, sigma: Read-only NumPy arrays of shape `(len(observations),)`, or None.
        missing: How many measurements were left out.

    Example:
        >>> Observations(t=[[0.5], [1.0]], x=[0.2, 0.8], u=[[0.9, 0.4], [0.7, None]])
        Observations(3 points, 1 missing left out, t in [0.5, 1], x in [0.2, 0.8])
    """

    t: np.ndarray
    x: np.ndarray
    y: np.ndarray | None
    u: np.ndarray
    sigma: np.ndarray | None
    missing: int
    _kept: np.ndarray  # which measurements are complete, in the shape that was given

    def __init__(self, *, t: Any, x: Any, y: Any = None, u: Any, sigma: Any = None) -> None:
        optional = {"y": y, "sigma": sigma}
        given = {"t": t, "x": x, "u": u} | {k: v for k, v in optional.items() if v is not None}
        columns = _broadcast({name: _as_floats(name, value) for name, value in given.items()})
        kept = ~np.any([np.isnan(column) for column in columns.values()], axis=0)
        _check_values(columns, kept)

        fields: dict[str, Any] = {"y": None, "sigma": None}
        for name, column in columns.items():
            fields[name] = column[kept]
            fields[name].flags.writeable = False
        vars(self).update(fields, missing=int(np.sum(~kept)), _kept=kept)

    @classmethod
    def from_csv(
        cls,
        path: str | os.PathLike[str],
        *,
        t: str | float = "t",
        x: str | float = "x",
        y: str | float | None = None,
        u: str = "u",
        sigma: str | float | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
    ) -> Self:
        """Read a text table with a header row. Needs the `data` extra.

        The encoding, the separator, the decimal mark and the header's position are detected.
        Whatever could be read in two ways raises a `ValueError` that names the line.

        Args:
            path: The file.
            t, x, y, u, sigma: A column's name, whatever its case and spacing. For all but `u`,
                a number is a value that every row shares, not a column's position.
            decimal: `"."` or `","`, for a file whose numbers, such as 1,234, leave it open.
            encoding: A codec's name, for a file whose encoding is not detected.

        Example:
            `Observations.from_csv("outlet.csv", t="hours", x=0.3, u="concentration")`
        """
        if not isinstance(u, str):
            raise TypeError(f"u must be the name of a column in the header row, not {u!r}.")
        given: dict[str, Any] = {"t": t, "x": x, "y": y, "u": u, "sigma": sigma}
        names = {key: value for key, value in given.items() if isinstance(value, str)}
        columns = read_columns(path, names, decimal, encoding)
        try:
            return cls(**(given | columns))
        except ValueError as error:
            raise ValueError(f"{os.fspath(path)}: {error}") from None

    def __len__(self) -> int:
        return self.u.size

    def __repr__(self) -> str:
        parts = [f"{len(self)} point{'s' * (len(self) != 1)}"]
        if self.missing:
            parts.append(f"{self.missing} missing left out")
        for name, values in (("t", self.t), ("x", self.x), ("y", self.y)):
            if values is not None:
                low, high = values.min(), values.max()
                parts.append(
                    f"{name} = {low:g}" if low == high else f"{name} in [{low:g}, {high:g}]"
                )
        if self.sigma is not None:
            parts.append("with sigma")
        return f"Observations({', '.join(parts)})"


def _as_floats(name: str, value: Any) -> np.ndarray:
    """A float64 copy of `value`, with NaN for every kind of missing entry."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(f"{name} is traced. Build Observations outside jit, vmap and grad.")
    try:
        array = np.ma.asarray(np.asanyarray(value))
    except ValueError:
        raise ValueError(f"{name} has rows of unequal length. Pad them with None.") from None
    if array.dtype.kind in "mM":
        raise TypeError(
            f"{name} holds dates or durations. Convert them to numbers in the model's unit, "
            "such as (t - t0) / np.timedelta64(1, 'h')."
        )
    if array.dtype.kind in "OUSc":
        entries = [_as_float(name, entry) for entry in array.ravel().tolist()]
        return np.reshape(np.array(entries, dtype=float), array.shape)
    return np.ma.filled(array.astype(float), np.nan)


def _as_float(name: str, entry: Any) -> float:
    # Recognised by name, so that pandas stays optional.
    if entry is None or type(entry).__name__ == "NAType":
        return np.nan
    if isinstance(entry, str | bytes | complex) or not hasattr(entry, "__float__"):
        raise TypeError(
            f"{name} must hold real numbers, but it holds {entry!r}. Use None or NaN for a "
            "missing value, and Observations.from_csv to name the columns of a file."
        )
    return float(entry)


def _broadcast(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    shapes = ", ".join(f"{name} {column.shape}" for name, column in columns.items())
    cure = "Give them one shape, or for a table u[time, sensor] pass t as a column, t[:, None]."
    try:
        arrays = np.broadcast_arrays(*map(np.atleast_1d, columns.values()))
    except ValueError:
        raise ValueError(f"The shapes do not broadcast together: {shapes}. {cure}") from None
    if columns["u"].size not in (1, arrays[0].size):
        raise ValueError(f"The shapes {shapes} would use each value of u at several points. {cure}")
    return dict(zip(columns, arrays, strict=True))


def _check_values(columns: dict[str, np.ndarray], kept: np.ndarray) -> None:
    if kept.size == 0:
        raise ValueError("There are no observations: u is empty.")
    if not kept.any():
        empty = [name for name, column in columns.items() if np.isnan(column).all()]
        cause = f"every value of {empty[0]}" if empty else "some entry of every measurement"
        raise ValueError(f"There are no observations: {cause} is missing.")
    for name, column in columns.items():
        bad = kept & (np.isinf(column) | ((column <= 0) & (name == "sigma")))
        if bad.any():
            index = ", ".join(map(str, np.argwhere(bad)[0]))
            raise ValueError(
                f"{name} must be {'positive and ' * (name == 'sigma')}finite, but {name}[{index}] "
                f"is {column[bad][0]:g}. Correct it, or use NaN to leave that measurement out."
            )
