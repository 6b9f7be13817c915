"""Dates and durations, as loggers and spreadsheets write them."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jaxfrac import Gridded, Observations

HOURS = [0, 1.5, 26]
DATES = pd.Timestamp("2024-03-12 23:00") + pd.to_timedelta(HOURS, "h")


def read(tmp_path, text, **options):
    (tmp_path / "log.csv").write_text(text)
    return Observations.from_csv(tmp_path / "log.csv", **{"x": 0, "time_unit": "h"} | options)


def table(times, separator=";"):
    return "".join(
        f"{t}{separator}{u}\n" for t, u in zip(["t", *times], ["u", 1.5, 2, 3], strict=False)
    )


@pytest.mark.parametrize(
    "times",
    [
        DATES,
        DATES.to_numpy().astype("M8[m]"),
        pd.Series(DATES).dt.tz_localize("Europe/Berlin"),
        list(DATES.to_pydatetime()),
        list(DATES.astype(str)),
        DATES - DATES[0],
        [dt.timedelta(hours=h) for h in HOURS],
        ["2024-03-31T01:00+01:00", "2024-03-31T03:30+02:00", "2024-04-01T02:00Z"],
        ["2024-03-31 01:00 UTC+1", "2024-03-31 03:30 UTC+2", "2024-04-01 02:00 UTC"],
    ],
)
def test_arrays_of_times_become_numbers_of_the_unit(times):
    assert_allclose(Observations(t=times, x=0, u=1, time_unit="h").t, HOURS)
    assert_allclose(Gridded([1, 2, 3], t=times, time_unit="min").t, np.multiply(HOURS, 60))


@pytest.mark.parametrize(
    "form",
    [
        *("%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S.%fZ", "%Y/%m/%d %H:%M", "%Y%m%dT%H%M%S"),
        *("%d.%m.%Y %H:%M:%S,%f", "%d/%m/%Y %H:%M", "%m/%d/%y %I:%M:%S %p", "%d-%b-%Y %H:%M:%S"),
        *("%b %d, %Y %I:%M %p", "%a %b %d %H:%M:%S %Y", "%d %B %Y %H:%M", "%Y.%m.%d %H:%M"),
    ],
)
def test_a_file_may_spell_its_dates_in_the_usual_ways(tmp_path, form):
    data = read(tmp_path, table(DATES.strftime(form)))
    assert_allclose([data.t, data.u], [HOURS, [1.5, 2, 3]])


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (table(["0:00:00", "01:30:00", "26:00:00"]), {}),
        (table(["0 s", "90 min", "1 days 02:00:00"]), {}),
        (table(["08:00:00", "09:30:00", "34:00:00"]), {"origin": "08:00:00"}),
        (table(DATES.astype(str), " "), {}),
        (table(DATES.astype(str), ",")[4:], {"columns": ("t", "u")}),
        (table(DATES.strftime("%Y%m%d%H%M")), {"date_format": "%Y%m%d%H%M"}),
        (table(["1/2/24 0:00", "1/2/24 1:30", "2/2/24 2:00"]), {"date_format": "%d/%m/%y %H:%M"}),
        ("day;" + table(DATES.strftime("%d.%m.%Y;%H:%M")).replace(".5", ",5"), {"t": ["day", "t"]}),
        ("day " + table(DATES.astype(str), " "), {"t": ["day", "t"]}),
        (table(DATES.astype(str)) + "n/a;4\n", {}),
    ],
)
def test_durations_patterns_and_split_columns(tmp_path, text, options):
    data = read(tmp_path, text, **options)
    assert_allclose([data.t, data.u], [HOURS, [1.5, 2, 3]])


def test_a_record_and_observations_share_an_origin():
    clock = {"time_unit": "h", "origin": "2024-03-12 20:00"}
    assert_allclose(Gridded([1, 2, 3], t=DATES, **clock).t, np.add(HOURS, 3))
    assert_allclose(Observations(t=DATES[1:], x=0, u=1, **clock).t, [4.5, 29])


def test_the_origin_is_the_earliest_date_even_if_its_reading_is_missing():
    assert_allclose(Observations(t=DATES[::-1], x=0, u=[1, 2, None], time_unit="h").t, [26, 1.5])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (table(DATES.astype(str)), {"time_unit": None}, "line 2 .*Pass time_unit"),
        (table(DATES.strftime("%d.%m.%Y")), {"time_unit": None}, "line 2 .*Pass time_unit"),
        (table(["01/02/2024", "01/03/2024"]), {}, "line 2 .*could be swapped. Pass date_format"),
        (table(["13/02/2024", "02/14/2024"]), {}, "line 3 .*another order"),
        (table(["24/03/01", "24/03/02"]), {}, "year could be first or last. Pass date_format"),
        (table(["10:30", "11:30"]), {}, "date_format='%H:%M' or '%M:%S'"),
        (table(["23:30:00", "00:30:00"]), {}, "line 3 .*follows midnight"),
        (table(["2024-03-01", "March"]), {}, "line 3 has 'March', which is not a date"),
        (table(["2024-02-28", "2024-02-30"]), {}, "line 3 .*not a date"),
        (table(["5 min", "7"]), {}, "line 3 .*not a duration"),
        (table(["1", "2"]), {}, "plain number. Numbers are never converted"),
        (table(["2024-03-01 10:00Z", "2024-03-01 11:00"]), {}, "line 3 .*only one has a zone"),
        (table(["2024-03-01 10:00 CET"]), {}, "Write its offset"),
        (table(["2024-03-01 10:00Z"]), {"origin": "2024-03-01"}, "only one has a time zone"),
        (table(["2024-03-01"]), {"origin": "01:00:00"}, "origin must be one"),
        (table(["2024-03-01"]), {"time_unit": "hours"}, "time_unit must be one of"),
        ("t,clock,u\n2024-03-01,10:00,1\n", {}, r"Pass t=\['t', 'clock'\]"),
    ],
)
def test_what_could_be_misread_is_refused(tmp_path, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text, **options)


def test_an_origin_needs_a_unit():
    with pytest.raises(TypeError, match="Pass time_unit"):
        Observations(t=[1, 2], x=0, u=1, origin="2024-03-01")


@pytest.mark.parametrize(
    "values",
    [
        [None, 1, np.nan, 7, None],
        np.ma.masked_equal([-999, 1, -999, 7, -999], -999),
        pd.Series([None, 1, None, 7, None], dtype="Float64"),
    ],
)
def test_the_gaps_of_a_series_are_bridged(values):
    assert_allclose(Gridded(values, t=[0, 1, 2, 4, 5]).values, [1, 1, 3, 7, 7])


def test_gaps_are_bridged_at_each_place_apart():
    field = Gridded([[0, 1], [np.nan, 5], [4, np.nan]], t=[0, 1, 2], x=[0, 1])
    assert_allclose(field.values, [[0, 1], [2, 5], [4, 5]])
    with pytest.raises(ValueError, match="missing at every time"):
        Gridded([np.nan, np.nan], t=[0, 1])
