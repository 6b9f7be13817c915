"""What the arguments of `from_csv` ask of a file."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Selection(NamedTuple):
    names: dict[str, list[str]]  # the columns for each of t, x, u and so on
    numbers: dict[str, object]  # the values that are not in the file
    columns: list[str] | None  # the user's names for all the file's columns
    is_wide: bool  # u has a column for each sensor


def select_columns(
    given: dict[str, object], columns: Sequence[str | None] | None, has_dates: bool
) -> Selection:
    """Check the arguments against each other, before the file is opened."""
    names = {key: found for key, value in given.items() if (found := _as_names(key, value))}
    if "u" not in names:
        raise TypeError(f"u must be the name of a column, or a list of names, not {given['u']!r}.")
    numbers = {key: value for key, value in given.items() if key not in names and value is not None}
    counts = {key: len(found) for key, found in names.items()}
    labels = None
    if columns is not None:
        labels = _as_labels(columns)
        names |= {key: [key] for key, value in given.items() if value is None and key in labels}
        _check_labels(labels, names, set(numbers))
        counts = {key: sum(map(labels.count, found)) for key, found in names.items()}
    if has_dates and "t" not in names:
        raise TypeError("time_unit is for a column of dates or durations, but t names no column.")
    if has_dates and counts["t"] == 2:  # A date, and a time of day.
        counts["t"] = 1
    is_wide = counts["u"] > 1 or not isinstance(given["u"], str)
    for key in counts | numbers:
        shape = (counts[key],) if key in counts else np.asarray(numbers[key]).shape
        allowed = [(), (counts["u"],), *[(1,)] * (key in counts)]
        if (is_wide or key in counts) and shape not in allowed:
            raise ValueError(
                f"u has {counts['u']} column{'s' * (counts['u'] != 1)}, but {key} has "
                f"{np.prod(shape)}. Give one {key} for each column of u, or one for all."
            )
    return Selection(names, numbers, labels, is_wide)


def _as_names(key: str, value: object) -> list[str] | None:
    if isinstance(value, str):
        return [value]
    items = list(value) if np.iterable(value) and not isinstance(value, bytes) else []
    named = [str(item) for item in items if isinstance(item, str)]
    if named and len(named) < len(items):
        raise TypeError(f"{key} must hold only names of columns or only numbers, not {value!r}.")
    if key == "u" and len(set(named)) < len(named):
        raise ValueError(f"u names a column twice: {named}. Name each sensor's column once.")
    if named and isinstance(value, set | frozenset | dict):
        raise TypeError(f"{key} must be a list of names, in the order of the sensors.")
    return named or None


def _as_labels(columns: Sequence[str | None]) -> list[str]:
    ordered = np.iterable(columns) and not isinstance(columns, str | set | frozenset | dict)
    labels = list(columns) if ordered else []
    if not labels or not all(label is None or isinstance(label, str) for label in labels):
        raise TypeError(
            "columns must name the file's columns in order, with None to skip one, as in "
            f"columns=('t', None, 'u'), not {columns!r}."
        )
    return [str(label or "") for label in labels]


def _check_labels(labels: list[str], names: dict[str, list[str]], numbers: set[str]) -> None:
    for key, found in names.items():
        for name in found:
            if name not in labels:
                other = "" if key == "u" else f", or pass {key} as a number"
                raise ValueError(
                    f"{key}={name!r} is not among columns={labels}. Add it there{other}."
                )
    used = {name for found in names.values() for name in found}
    for key in numbers & set(labels) - used:
        raise ValueError(
            f"{key} is given both as a number and in columns={labels}. Leave one out; None in "
            "columns skips a column."
        )
