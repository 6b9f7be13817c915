"""Files as field workers keep them: no header, a commented one, a column for each sensor, long."""

import csv_speed
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxfrac import Observations

ROWS = "0.1 -0.040\n0.25 -0.080\n18 -0.680\n"
TABLE = [[0.1, -0.04], [0.25, -0.08], [18, -0.68]]
WIDE = "1,0.5,0.25\n2,0.75,\n"
LONG = [[1, 30, 0.5], [1, 90, 0.25], [2, 30, 0.75]]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "data.txt"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return Observations.from_csv(path, **{"x": 30} | options)

    return read


def rows(data, names="tu"):
    return np.column_stack([getattr(data, name) for name in names])


WITHOUT_HEADER = {
    "blanks": ROWS,
    "tabs": ROWS.replace(" ", "\t"),
    "tabs and blanks": ROWS.replace(" ", "\t", 1),
    "aligned": "   " + ROWS.replace(" ", "    ").replace("\n", " \n "),
    "commas": ROWS.replace(" ", ","),
    "commas and blanks": ROWS.replace(" ", ", "),
    "trailing commas": ROWS.replace(" ", ",").replace("\n", ",\n"),
    "decimal commas and semicolons": ROWS.replace(" ", ";").replace(".", ","),
    "decimal commas and blanks": ROWS.replace(".", ","),
    "byte-order mark": ROWS.encode("utf-8-sig"),
    "utf-16": ROWS.encode("utf-16"),
    "a comment": f"# Well 3, 30 m\n{ROWS}",
    "a title that mentions time": f"# Head versus time\n{ROWS}",
    "a header in the same order": f"# time, head\n{ROWS}",
    "a title": f"Pumping test of 12 May\n\n{ROWS}",
    "an unusable header": f"elapsed time/min water level/m\n{ROWS}",
}


@pytest.mark.parametrize("content", WITHOUT_HEADER.values(), ids=WITHOUT_HEADER)
def test_columns_names_those_of_a_file_without_a_header(read, content):
    assert_array_equal(rows(read(content, columns=("t", "u"))), TABLE)


@pytest.mark.parametrize("separator", [" ", "\t", ",", ";"])
@pytest.mark.parametrize(
    "header",
    [
        "# time (min), head (m)",
        "#time(min) head(m)",
        "# time (min) head (m)",
        "% time [min]\thead [m]",
        "# Well 3\n# columns: time, head\n# by hand",
        "time (min),head (m)",
        '"# time (min)","head (m)"',
        "time\uff08min\uff09,head\uff08m\uff09",
    ],
)
def test_a_header_may_be_commented_and_parted_unlike_its_rows(read, header, separator):
    data = read(f"{header}\n{ROWS.replace(' ', separator)}", t="time", u="head")
    assert_array_equal(rows(data), TABLE)


def test_a_name_may_be_given_with_its_unit(read):
    data = read(f"# head (ft), head (m)\n{ROWS}", t=1, u="head (m)")
    assert_array_equal(data.u, [-0.04, -0.08, -0.68])


def test_a_row_with_the_very_names_wins_over_one_with_units(read):
    assert_array_equal(rows(read("t (s),u (m)\n# u,t\n1,2\n")), [[2, 1]])


@pytest.mark.parametrize("quoted", ["b", '"b"'])
def test_a_row_of_no_break_spaces_is_empty(read, quoted):
    assert_array_equal(rows(read(f"t,u,by\n1,2,a\n\u00a0\n3,4,{quoted}")), [[1, 2], [3, 4]])


def test_columns_may_skip_some_and_name_all_six(read):
    data = read("P1 6 5 4 3 2 1\n", x="x", columns=(None, "sigma", "u", "z", "y", "x", "t"))
    assert_array_equal(rows(data, ["t", "x", "y", "z", "u", "sigma"]), [[1, 2, 3, 4, 5, 6]])


def test_z_is_a_column_or_a_number(read):
    assert_array_equal(read("t,depth,u\n1,7,2\n", y=0, z="depth").z, [7])
    assert_array_equal(read("t,u\n1,2\n", y=0, z=4).z, [4])


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (f"t,near,far\n{WIDE}", {"u": ["near", "far"], "x": [30, 90]}),
        (f"t,30,90\n{WIDE}", {"u": ["30", "90"], "x": np.array([30, 90])}),
        (WIDE, {"columns": ("t", "u", "u"), "x": [30, 90]}),
        (f"t,near,far\n{WIDE}", {"columns": ("t", "u", "u"), "x": [30, 90]}),
        (f"time (d),30,90\n{WIDE}", {"columns": ("t", "u", "u"), "x": [30, 90]}),
        (f"depth,30 m,90 m\n{WIDE}", {"columns": ("t", "u", "u"), "x": [30, 90]}),
        (WIDE, {"columns": ("t", "a", "b"), "u": ("a", "b"), "x": (30, 90)}),
        ("far t near\n0.25 1 0.5\nNaN 2 0.75", {"u": ["near", "far"], "x": [30, 90]}),
        ("1,.5,1,.25\n2,.75,,", {"columns": ("t", "u", "t", "u"), "x": [30, 90]}),
    ],
)
def test_a_wide_table_has_a_sensor_in_each_column(read, content, options):
    data = read(content, **options)
    assert_array_equal(rows(data, "txu"), LONG)
    assert data.missing == 1


def test_each_sensor_may_have_its_own_sigma(read):
    options = {"u": ["a", "b"], "x": [30, 90]}
    content = "t,a,da,b,db\n1,5,0.1,6,0.2\n"
    assert_array_equal(read(content, sigma=["da", "db"], **options).sigma, [0.1, 0.2])
    assert_array_equal(read(content, sigma=[3, 4], **options).sigma, [3, 4])


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (ROWS, {}, r"no header row. Name the columns in order, as in columns="),
        (ROWS, {"columns": ("t", None, "u")}, "columns has 3 names, but line 1 has the 2 cells"),
        (ROWS, {"columns": ("t", "u", None)}, "columns has 3 names, but line 1 has the 2 cells"),
        ("1 2 3\n4 5 6", {"columns": ("t", "u")}, "columns has 2 names, but line 1 has the 3"),
        (WIDE, {"columns": ("t", "u")}, r"line 1 has the cells \['1', '0.5', '0.25'\]"),
        ("1,5\n2,5", {"columns": ("u",), "t": 1}, "columns has 1 name"),
        (ROWS + "19\n", {"columns": ("t", "u")}, r"line 4 has the cells \['19'\]"),
        (ROWS + "end of test\n", {"columns": ("t", "u")}, "line 4 .* start it with '# '"),
        (ROWS, {"columns": ("time", "u")}, "t='t' is not among columns"),
        (ROWS, {"columns": ("t", "x", "u")}, "x is given both as a number and in columns"),
        (f"u t\n{ROWS}", {"columns": ("t", "u")}, "line 1 names the columns .* another order"),
        (f"a,b,Time (d)\n{WIDE}", {"columns": ("t", "u", "u")}, "line 1 has 'Time .* column 3"),
        (f"# head, time\n{ROWS}", {"columns": ("t", "u")}, "line 1 has 'time' above column 2"),
        (f"about 1,2,3\n{WIDE}", {"columns": ("t", "u", "u")}, "line 1 has 'about 1'"),
        (f"inf,2,3\n{WIDE}", {"columns": ("t", "u", "u")}, "line 1 has 'inf'"),
        (f"# t (s), u (m), u (ft)\n{WIDE}", {}, "2 columns that match 'u'"),
        (WIDE, {"columns": ("t", "u", "u"), "x": [1, 2, 3]}, "u has 2 columns, but x has 3"),
        (WIDE, {"u": ["a", "a"]}, "u names a column twice"),
        (f"t,a,b\n{WIDE}", {"u": ["a", "c"]}, "no column matches u='c'"),
        ("t,u\n1,2", {"z": 1}, "z needs y"),
        ("t,u,s\n\n1,2,1\n2,2,0", {"sigma": "s"}, "sigma in line 4 is 0"),
    ],
)
def test_a_request_that_does_not_suit_the_file_is_refused(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


@pytest.mark.parametrize(
    "options", [{"columns": "tu"}, {"columns": {"t", "u"}}, {"columns": (0, 1)}, {"x": ["a", 1]}]
)
def test_an_argument_of_the_wrong_type_is_named(read, options):
    with pytest.raises(TypeError, match=f"^{next(iter(options))} must"):
        read(ROWS, **options)


def test_a_missing_value_code_is_reported_by_its_lines(read):
    with pytest.warns(RuntimeWarning, match=r"data\.txt: u is -999 in lines 4, 6,") as caught:
        data = read(f"{ROWS}19 -999\n\n20 -999.0\n", columns=("t", "u"))
    assert [warning.filename for warning in caught] == [__file__]
    assert len(data) == 5


@pytest.fixture(scope="module")
def long_table():
    table = np.random.default_rng(0).normal(size=(200_000, 3))
    return table, "t,x,u\n" + "".join(f"{t!r},{x!r},{u!r}\n" for t, x, u in table.tolist())


def test_a_long_file_is_read_to_the_last_digit(read, long_table):
    table, text = long_table
    data = read(f"{text}# restarted\n1,2,n/a\n1,2,3\n", x="x")
    assert_array_equal(rows(data, "txu"), np.vstack([table, [1, 2, 3]]))
    assert data.missing == 1


@pytest.mark.parametrize("row", ["1,2", "1,2,3,4", "1,2,<0.01"])
def test_a_fault_at_the_end_of_a_long_file_is_found(read, long_table, row):
    with pytest.raises(ValueError, match="line 200002 has"):
        read(long_table[1] + row, x="x")


def test_every_form_in_the_benchmark_is_read_as_pandas_reads_it():
    assert [name for name, *_ in csv_speed.compare(1500, repeats=1)] == list(csv_speed.forms(1))


@pytest.mark.parametrize(
    ("cell", "level"), [('"a, b"', "2"), ('""', '"2,5"'), ('"a ""b"""', "2"), ('5" pipe', "2")]
)
def test_quotation_marks_keep_a_cell_whole(read, cell, level):
    data = read(f'by,t,u\n{cell},"1",{level}\n"c",3,4\n')
    assert_array_equal(rows(data), [[1, 2.5 if "," in level else 2], [3, 4]])
