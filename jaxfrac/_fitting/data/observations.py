"""Measurements at scattered points in space and time."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from jaxfrac._core.dates import Clock, Origin, TimeUnit

from .arrays import COORDINATES, as_floats, broadcast, warn_of_shared_axis
from .csv_arguments import select_columns
from .csv_table import read_table
from .missing_codes import likely_codes

Column = str | float | Sequence[str] | Sequence[float] | np.ndarray
# Numbers in any nesting, with None for one that is missing.
Measured: TypeAlias = ArrayLike | Sequence["Measured | None"]

_PLACES_NAMED = 5


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Observations:
    """Measured values of u at scattered points, in any order and with repeats.

    The arguments are numbers, lists, or NumPy, JAX or pandas arrays. They are broadcast together
    by position and flattened. For a grid of values, such as a stack of images, the coordinates may
    be flat instead, with an axis of `u` for each, in the order t, x, y, z. A measurement with a
    missing entry (NaN, None, masked) is left out. A likely code for one, such as -999, warns.

    Args:
        t: Times: numbers or, with `time_unit`, dates or durations.
        x: Positions.
        y: Second coordinates, for a 2D or 3D problem.
        u: Measured values, one for each point.
        sigma: Standard deviations of `u`. Without them, `fit` estimates one noise level for all
            points from the residuals.
        z: Third coordinates, for a 3D problem.
        time_unit: `"s"`, `"min"`, `"h"` or `"d"`. Dates and durations become numbers of it.
        origin: The date at which t is zero, such as `"2024-03-01 08:00"`. By default it is the
            earliest date, and durations count from zero.

    Attributes:
        t, x, y, z, u, sigma: Read-only NumPy arrays of shape `(len(observations),)`, or None.
        missing: How many measurements were left out.

    Example:
        >>> Observations(t=[[0.5], [1.0]], x=[0.2, 0.8], u=[[0.9, 0.4], [0.7, None]])
        Observations(3 points, 1 missing left out, t in [0.5, 1], x in [0.2, 0.8])
        >>> Observations(t=[35, 90], x=range(8), y=range(8), u=jnp.ones((2, 8, 8)))
        Observations(128 points, t in [35, 90], x in [0, 7], y in [0, 7])
    """

    t: np.ndarray
    x: np.ndarray
    y: np.ndarray | None
    u: np.ndarray
    sigma: np.ndarray | None
    z: np.ndarray | None
    missing: int
    _kept: np.ndarray  # which measurements are complete, in the shape that was given
    _given: dict[str, np.ndarray]  # the coordinates as given, those of missing measurements too

    def __init__(
        self,
        *,
        t: Measured | Origin | Sequence[Origin | None],
        x: Measured,
        y: Measured | None = None,
        u: Measured,
        sigma: Measured | None = None,
        z: Measured | None = None,
        time_unit: TimeUnit | None = None,
        origin: Origin | None = None,
    ) -> None:
        times = Clock(time_unit, origin).convert("t", t)
        self._store({"t": times, "x": x, "y": y, "z": z, "u": u, "sigma": sigma})

    @classmethod
    def from_csv(
        cls,
        path: str | os.PathLike[str],
        *,
        t: Column = "t",
        x: Column = "x",
        y: Column | None = None,
        u: str | Sequence[str] = "u",
        sigma: Column | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        z: Column | None = None,
        columns: Sequence[str | None] | None = None,
        time_unit: TimeUnit | None = None,
        origin: Origin | None = None,
        date_format: str | None = None,
    ) -> Self:
        """Read a text table. Needs the `data` extra.

        The encoding, the separator, the decimal mark and the header's position are detected.
        Whatever could be read in two ways raises a `ValueError` that names the line.

        Args:
            path: The file.
            t, x, y, z, u, sigma: A column's name, whatever its case and spacing, with or without
                its unit in brackets. For all but `u`, a number is a value that every row shares,
                not a column's position. For a table with a column for each sensor, `u` is a list
                of names, and any other may be a list of as many numbers or names.
            decimal: `"."` or `","`, for a file whose numbers, such as 1,234, leave it open.
            encoding: A codec's name, for a file whose encoding is not detected.
            columns: A name for each column in order, for a file without a usable header. None
                skips a column, and `"u"` may repeat, once for each sensor.
            time_unit, origin: As for `Observations`, if t's column holds dates or durations. For
                a date and a time of day in two columns, `t` is a list of both names.
            date_format: A pattern such as `"%d/%m/%Y %H:%M"`, where the dates leave theirs open.

        Example:
            `Observations.from_csv("outlet.csv", t="hours", x=0.3, u="concentration")`

            `Observations.from_csv("wells.txt", columns=("t", "u", "u"), x=[30, 90])`
        """
        given: dict[str, object] = {"t": t, "x": x, "y": y, "z": z, "u": u, "sigma": sigma}
        clock = Clock(time_unit, origin, date_format)
        clock.check()
        selection = select_columns(given, columns, has_dates=time_unit is not None)
        values, lines = read_table(path, selection, decimal, encoding, clock)
        if not selection.is_wide:
            values = {key: column[:, 0] for key, column in values.items()}
        observations = cls.__new__(cls)
        try:
            observations._store(selection.numbers | values, lines, f"{os.fspath(path)}: ")
        except ValueError as error:
            raise ValueError(f"{os.fspath(path)}: {error}") from None
        return observations

    def _store(
        self, given: Mapping[str, object], lines: np.ndarray | None = None, file: str = ""
    ) -> None:
        """`lines` gives the file's line for each index along the first axis."""
        if given.get("z") is not None and given.get("y") is None:
            raise ValueError("z needs y. In 2D, the second coordinate is y, whatever it measures.")
        arrays = {
            name: as_floats(name, given.get(name))
            for name in (*COORDINATES, "u", "sigma")
            if name in ("t", "x", "u") or given.get(name) is not None
        }
        columns = broadcast(arrays)
        kept = ~np.any([np.isnan(column) for column in columns.values()], axis=0)
        _check_values(columns, kept, lines)
        if lines is None:
            warn_of_shared_axis(arrays, stacklevel=3)

        fields: dict[str, np.ndarray | None] = {"y": None, "z": None, "sigma": None}
        for name, column in columns.items():
            fields[name] = values = column[kept]
            values.flags.writeable = False
            if name != "sigma" and (codes := likely_codes(values, name != "u")):
                places = _places(name, kept & np.isin(column, codes), lines)
                warnings.warn(file + _describe_codes(name, codes, places), RuntimeWarning, 3)
        coordinates = {name: arrays[name] for name in COORDINATES if name in arrays}
        vars(self).update(fields, missing=int(np.sum(~kept)), _kept=kept, _given=coordinates)

    @property
    def _coordinates(self) -> dict[str, np.ndarray]:
        """t and x, then y and z if they were given."""
        return {name: getattr(self, name) for name in self._given}

    def __len__(self) -> int:
        return self.u.size

    def __repr__(self) -> str:
        parts = [f"{len(self)} point{'s' * (len(self) != 1)}"]
        if self.missing:
            parts.append(f"{self.missing} missing left out")
        for name, values in self._coordinates.items():
            low, high = values.min(), values.max()
            parts.append(f"{name} = {low:g}" if low == high else f"{name} in [{low:g}, {high:g}]")
        if self.sigma is not None:
            parts.append("with sigma")
        return f"Observations({', '.join(parts)})"


def _check_values(
    columns: dict[str, np.ndarray], kept: np.ndarray, lines: np.ndarray | None
) -> None:
    if kept.size == 0:
        raise ValueError("There are no observations: u is empty.")
    if not kept.any():
        empty = [name for name, column in columns.items() if np.isnan(column).all()]
        cause = f"every value of {empty[0]}" if empty else "some entry of every measurement"
        raise ValueError(f"There are no observations: {cause} is missing.")
    for name, column in columns.items():
        bad = kept & (np.isinf(column) | ((column <= 0) & (name == "sigma")))
        if bad.any():
            index = np.argwhere(bad)[0]
            entry = _entry(name, index) if lines is None else f"{name} in line {lines[index[0]]}"
            raise ValueError(
                f"{name} must be {'positive and ' * (name == 'sigma')}finite, but {entry} "
                f"is {column[bad][0]:g}. Correct it, or use NaN to leave that measurement out."
            )


def _entry(name: str, index: np.ndarray) -> str:
    return f"{name}[{', '.join(map(str, index))}]"


def _places(name: str, marked: np.ndarray, lines: np.ndarray | None) -> str:
    """The first few marked entries, by their lines in the file or else by their indices."""
    indices = np.argwhere(marked)
    if lines is None:
        count, places = len(indices), ", ".join(_entry(name, i) for i in indices[:_PLACES_NAMED])
    else:
        rows = np.unique(lines[indices[:, 0]])
        count = len(rows)
        places = f"line{'s' * (count > 1)} {', '.join(map(str, rows[:_PLACES_NAMED]))}"
    return places + f" and {count - _PLACES_NAMED} more" * (count > _PLACES_NAMED)


def _describe_codes(name: str, codes: list[float], places: str) -> str:
    return (
        f"{name} is {' or '.join(f'{code:.7g}' for code in codes)} in {places}, far from its other "
        "values. That looks like a code for a missing value, but it is kept as a measurement. To "
        "leave it out, replace it with NaN."
    )
