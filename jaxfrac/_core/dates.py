"""Dates and durations as numbers of a unit since an origin. pandas parses those that are text.

pandas would guess where a text is ambiguous or incomplete, so such texts are refused here first.
"""

import datetime
import re
from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING, Literal, NamedTuple, NoReturn, TypeAlias

import numpy as np

from .arguments import check_choice, holds_dates, is_traced
from .extras import require

if TYPE_CHECKING:
    from pandas import Series

TimeUnit: TypeAlias = Literal["s", "min", "h", "d"]
Origin: TypeAlias = str | datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64

_SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86400}
NEEDS_UNIT = "Pass time_unit='s', 'min', 'h' or 'd', whichever the model uses"

_YEAR_FIRST = r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d{8}T\d{4}"
_YEAR_LAST = r"^(?:[^\W\d]+[.,]* )?(\d\d?)[-/.] ?(\d\d?)[-/.] ?(\d{4}|\d\d)\b,?(.*)"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_NAMED_MONTH = (
    rf"(?:[a-z]+,? )?(?:\d\d?(?:\.|st|nd|rd|th)?[- /]?{_MONTH},?[- /]?\d\d(?:\d\d)?(?![\d:])"
    rf"|{_MONTH} +\d\d?(?:st|nd|rd|th)?,? (?:[\d:]+ )?\d{{4}}|\d{{4}}[- /]{_MONTH}[- /]\d)"
)
_CLOCK = r"\d+:\d\d(?::\d\d(?:\.\d+)?)?"
_DURATION = (
    r"-?(?:\d+ days?,? \+?)?\d+:\d\d:\d\d(?:\.\d+)?|P(?=[\dT])(?:\d+[DW])?(?:T[\d.HMS]+)?"
    r"|-?(?:[\d.]+ ?(?:d|days?|h|hrs?|hours?|m|mins?|minutes?|s|secs?|seconds?|ms) ?)+"
)
_OFFSET = r":\d\d(?:\.\d+)? ?(?:[ap]m ?)?(?:Z|UTC|GMT|[-+]\d\d?:?(?:\d\d)?)$|T\d+(?:Z|[-+]\d+)$"
_TIME = re.compile(
    rf"{_YEAR_FIRST}|{_YEAR_LAST}|{_NAMED_MONTH}|{_CLOCK}|(?:{_DURATION})$", re.IGNORECASE
)


def looks_like_time(text: str) -> bool:
    return _TIME.match(text) is not None


class Clock(NamedTuple):
    """How dates and durations become numbers."""

    unit: TimeUnit | None
    origin: Origin | None = None
    date_format: str | None = None

    def check(self) -> None:
        if self.unit is not None:
            check_choice("time_unit", self.unit, tuple(_SECONDS))
        elif self.origin is not None or self.date_format is not None:
            raise TypeError(f"origin and date_format are for dates and durations. {NEEDS_UNIT}.")

    def convert(self, name: str, value: object) -> object:
        """`value` as numbers if there is a unit, and else as it is, unless it holds dates."""
        self.check()
        if self.unit is not None:
            return self.elapsed(np.asarray(value), lambda index: f"{name}[{index}] is")
        try:
            has_dates = not is_traced(value) and holds_dates(np.asarray(value))
        except ValueError:  # Rows of unequal length, which the caller reports.
            return value
        if has_dates:
            raise TypeError(
                f"{name} holds dates or durations. {NEEDS_UNIT}, or convert them to numbers "
                "yourself, as with (t - t[0]) / np.timedelta64(1, 's')."
            )
        return value

    def elapsed(self, values: np.ndarray, where: Callable[[int], str]) -> np.ndarray:
        """With NaN for a missing entry. `where` starts a message about the entry at an index."""
        assert self.unit is not None
        times = _Parser(values.ravel(), where, self.date_format).times()
        if times.isna().all():
            return np.full(values.shape, np.nan)
        if self.origin is not None:
            times = times - self._origin_for(times)
        elif times.dtype.kind == "M":
            times = times - times.min()
        seconds = times.to_numpy() / np.timedelta64(1, "s")
        return seconds.reshape(values.shape) / _SECONDS[self.unit]

    def _origin_for(self, times: "Series") -> object:
        entries = np.array([self.origin])
        try:
            origin = _Parser(entries, lambda _: "origin is", None).times()
        except ValueError:
            if self.date_format is None:
                raise
            origin = _Parser(entries, lambda _: "origin is", self.date_format).times()
        if origin.isna().any() or origin.dtype.kind != times.dtype.kind:
            kind = "date" if times.dtype.kind == "M" else "duration"
            raise ValueError(f"the times are {kind}s, so origin must be one; got {self.origin!r}.")
        if times.dtype.kind == "M" and (origin.dt.tz is None) != (times.dt.tz is None):
            raise ValueError(
                "of origin and the times, only one has a time zone. Give both an offset, as in "
                "'2024-03-01 08:00+01:00', or neither."
            )
        return origin.iloc[0]


class _Parser:
    def __init__(
        self, entries: np.ndarray, where: Callable[[int], str], date_format: str | None
    ) -> None:
        self.pandas: ModuleType = require("pandas", "data")
        self.entries, self.where, self.date_format = entries, where, date_format

    def times(self) -> "Series":
        """Dates, in UTC if they have a zone, or durations; NaT for a missing entry."""
        series = self.pandas.Series(self.entries)
        if series.dtype.kind in "mM":
            return series
        texts = series.dropna().astype(object).map(_as_text).astype(object)
        texts = texts[~texts.isin(["", "NaT"])]
        if texts.empty:
            return series.where(np.zeros(len(series), bool))
        return self._parse(texts).reindex(series.index)

    def _parse(self, texts: "Series") -> "Series":
        if self.date_format is not None:
            times = self._dates(texts, self.date_format, f"which is not {self.date_format!r}")
            has_day = re.search("%[djxcDF]", self.date_format) or "%" not in self.date_format
            if not has_day and not re.search("%[Yy]", self.date_format):
                return self._within_a_day(times - times.dt.normalize())
            return times
        # A decimal comma in the seconds; and UTC+2, whose sign pandas would reverse.
        texts = texts.str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True)
        texts = texts.str.replace(r" ?(?:UTC|GMT)(?=[-+]\d)", "", regex=True)
        first = texts.iloc[0]
        if re.fullmatch(rf"{_CLOCK} ?[ap]m", first, re.IGNORECASE):
            self._require(texts.str.fullmatch(rf"{_CLOCK} ?[ap]m", case=False), "unlike the first")
            times = self._dates("2000-01-01 " + texts, "mixed")
            return self._within_a_day(times - times.dt.normalize())
        if re.fullmatch(_DURATION, first, re.IGNORECASE):
            self._require(texts.str.fullmatch(_DURATION, case=False), "which is not a duration")
            durations = self.pandas.to_timedelta(texts, errors="coerce")
            self._require(durations.notna(), "which is not a duration")
            return self._within_a_day(durations) if texts.str.match(_CLOCK).all() else durations
        if re.fullmatch(_CLOCK, first):
            cure = "Pass date_format='%H:%M' or '%M:%S'"
            self._refuse(texts.index[0], "which may be hours and minutes, or minutes", cure)
        if re.fullmatch(r"[-+\d.,eE]+", first) and not looks_like_time(first):
            cure = "Numbers are never converted: leave time_unit out, or for a date in digits"
            self._refuse(texts.index[0], "a plain number", f"{cure} pass date_format, as '%Y%m%d'")
        if re.match(_YEAR_LAST, first):
            texts = self._year_first(texts)
        is_date = texts.str.match(f"{_YEAR_FIRST}|{_NAMED_MONTH}", case=False)
        self._require(is_date, "which is not a date with a year, a month and a day")
        return self._dates(texts, "ISO8601")

    def _year_first(self, texts: "Series") -> "Series":
        """From day, month and year, or month, day and year, if the dates show which."""
        parts = texts.str.extract(_YEAR_LAST)
        self._require(parts[0].notna(), "which is not a date like the first")
        a, b, c = (parts[k].astype(int) for k in range(3))
        cure = "Pass date_format, such as '%d/%m/%Y %H:%M:%S' or '%m/%d/%Y %H:%M:%S'"
        if a.max() > 12 and b.max() > 12:
            later = max((a > 12).idxmax(), (b > 12).idxmax())
            self._refuse(later, "with day and month in another order than before", "Correct it")
        if a.max() <= 12 and b.max() <= 12 and (a != b).any():
            self._refuse((a != b).idxmax(), "in which day and month could be swapped", cure)
        # 24/03/01 and 24/03/02 are more likely a day apart than a year.
        if c.max() <= 31 and b.max() <= 12 and np.ptp(c) > np.ptp(a):
            self._refuse(texts.index[0], "in which the year could be first or last", cure)
        day, month = (parts[0], parts[1]) if a.max() > 12 else (parts[1], parts[0])
        year = c.where(c > 99, c + np.where(c < 69, 2000, 1900)).astype(str)
        return year + "-" + month.str.zfill(2) + "-" + day.str.zfill(2) + parts[3]

    def _dates(self, texts: "Series", form: str, fault: str = "which is not a date") -> "Series":
        has_zone = texts.str.contains(_OFFSET, case=False)
        if "%" in form:
            has_zone[:] = "%z" in form.lower()
        self._require(has_zone == has_zone.iloc[0], "and of it and the first only one has a zone")
        if form != self.date_format:
            is_named = texts.str.contains(r":\d\d ?(?:[AP]M )?(?!UTC|GMT)[A-Z]{3,5}$")
            self._require(~is_named, "with a zone's name", "Write its offset, such as +01:00")
        times = self.pandas.to_datetime(texts, format=form, errors="coerce", utc=True)
        if form == "ISO8601" and form != self.date_format and times.isna().any():
            times = self.pandas.to_datetime(texts, format="mixed", errors="coerce", utc=True)
        self._require(times.notna(), fault)
        return times if has_zone.iloc[0] else times.dt.tz_localize(None)

    def _within_a_day(self, times: "Series") -> "Series":
        """Times of day carry no date, so they must not pass midnight."""
        hours = times / np.timedelta64(1, "h")
        cure = "Give the dates too. In a file, name both columns, as in t=['date', 'time']"
        self._require(~(hours.diff() < -12) | (hours.max() >= 24), "which follows midnight", cure)
        return times

    def _require(
        self, holds: "Series", fault: str, cure: str = "Correct it, or pass date_format"
    ) -> None:
        if not holds.all():
            self._refuse(holds.astype(bool).idxmin(), fault, cure)

    def _refuse(self, index: int, fault: str, cure: str) -> NoReturn:
        raise ValueError(f"{self.where(index)} {str(self.entries[index])!r}, {fault}. {cure}.")


def _as_text(entry: object) -> str:
    """Objects go through text too, since a list may mix their kinds and their zones."""
    if isinstance(entry, np.timedelta64 | datetime.timedelta):
        return str(require("pandas", "data").Timedelta(entry))
    return " ".join(str(entry).split())
