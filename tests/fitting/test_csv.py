import codecs

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxfrac import Observations

CLEAN = "time,tracer level\n0.5,0.015\n1.125,-0.25\n12,1.5e-3\n"
TIMES, LEVELS = [0.5, 1.125, 12], [0.015, -0.25, 0.0015]
HEADER, ROWS = CLEAN.split("\n", 1)
SEMICOLONS = CLEAN.replace(",", ";")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return Observations.from_csv(path, **{"t": "time", "x": 2, "u": "tracer level"} | options)

    return read


SAME_TABLE = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page": f"Säule 3, 20 °C\n{CLEAN}".encode("cp1252"),
    "windows line ends": CLEAN.replace("\n", "\r\n") + "\x1a",
    "mac line ends": CLEAN.replace("\n", "\r").strip(),
    "semicolons": SEMICOLONS,
    "decimal commas": "sep=;\n" + SEMICOLONS.replace(".", ","),
    "tabs and decimal commas": CLEAN.replace(",", "\t").replace(".", ","),
    "spaces and decimal commas": "time tracer_level\n" + ROWS.replace(",", " ").replace(".", ","),
    "quoted decimal commas": HEADER + '\n"0,5","0,015"\n"1,125","-0,25"\n12,"1,5e-3"\n',
    "aligned columns": "  " + CLEAN.replace(",", "    "),
    "quoted names and spaces": '"time" "tracer level"\n' + ROWS.replace(",", " "),
    "padded quotes": HEADER + '\n"0.5" , "0.015" \n1.125 , -0.25\n12,1.5e-3\n',
    "header case and spaces": " TIME , Tracer\u00a0 Level \n" + ROWS,
    "title": f'Column 3, 5" wide\n"open quote\nRun,7\n\n{CLEAN}',
    "title with the names": "time versus tracer_level\ntime tracer_level other\n"
    + ROWS.replace(",", " ").replace("\n", " 9\n"),
    "comments": f"# time, tracer level, in SI\n{HEADER}\n% note\n#9,9\n{ROWS}// end\n",
    "trailing comments": CLEAN.replace("0.015", "0.015  # first sample"),
    "commented header": "# time tracer_level\n" + ROWS.replace(",", " "),
    "empty rows": CLEAN.replace("\n", "\n\n  \n,\n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "units": f"{HEADER}\n[h],1/m3\n{ROWS}",
    "dashes for units": f"{HEADER}\n-,-\n{ROWS}",
    "padded with NUL": CLEAN.replace("0.015", "0.015\0"),
    "quoted labels": f'id,{HEADER}\n"#1",0.5,0.015\n# 2,9,9\n"#3",1.125,-0.25\n4,12,.0015\n',
    "typeset minus": CLEAN.replace("-", "\u2212"),
    "index column": ",tracer level,time\n0,0.015,0.5\n1,-0.25,1.125\n2,0.0015,12\n",
    "remarks": f'{HEADER},note\n0.5,0.015,"a, b\nc"\n1.125,-0.25\n12,.0015,5" pipe\n',
}


@pytest.mark.parametrize("content", SAME_TABLE.values(), ids=SAME_TABLE)
def test_every_way_of_saving_gives_the_same_table(read, content):
    data = read(content)
    assert_array_equal(np.column_stack([data.t, data.u]), np.column_stack([TIMES, LEVELS]))
    assert_array_equal(data.x, [2, 2, 2])
    assert data.missing == 0


@pytest.mark.parametrize(
    ("name", "encoding"), [("µg/l", "cp1252"), ("доля", "cp1251"), ("濃度", "cp932")]
)
def test_the_code_page_is_the_one_in_which_the_name_is_found(read, name, encoding):
    assert_array_equal(read(f"time,{name}\n{ROWS}".encode(encoding), u=name).u, LEVELS)


def test_a_stray_byte_does_not_hide_a_name(read):
    content = f"time,µg/l\n{ROWS}".encode() + "# Säule".encode("cp1252")
    assert_array_equal(read(content, u="µg/l").u, LEVELS)


def test_an_encoding_can_be_given(read):
    assert_array_equal(read(CLEAN.encode("cp500"), encoding="cp500").u, LEVELS)


def test_default_names_and_all_five_columns(tmp_path):
    table = np.random.default_rng(0).uniform(size=(4, 5))
    np.savetxt(tmp_path / "data.txt", table, header="t x y u sd")
    data = Observations.from_csv(str(tmp_path / "data.txt"), y="y", sigma="sd")
    assert_array_equal(np.column_stack([data.t, data.x, data.y, data.u, data.sigma]), table)


def test_an_exact_name_wins_over_another_case(read):
    assert_array_equal(read("T,t,u\n293,1,5\n", t="t", u="u").t, [1])


@pytest.mark.parametrize("gap", ["", "NaN", "n/a", "#N/A", "-"])
def test_missing_cells_are_counted(read, gap):
    data = read(f"{CLEAN}13,{gap}\n{gap},0.5\n")
    assert_array_equal(data.u, LEVELS)
    assert data.missing == 2


@pytest.mark.parametrize(
    ("rows", "decimal", "times"),
    [
        ("1,250;1\n2,500;2", ",", [1.25, 2.5]),
        ("1,250;1\n2,500;2", ".", [1250, 2500]),
        ("1.250,5;1\n2.500;2", ",", [1250.5, 2500]),
        ("1\u00a0250,5;1\n2\u202f500;2", None, [1250.5, 2500]),
        ("1,250;0,5\n2,500;2", None, [1.25, 2.5]),
    ],
)
def test_the_decimal_mark_is_given_or_proven(read, rows, decimal, times):
    assert_array_equal(read(f"time;tracer level\n{rows}", decimal=decimal).t, times)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("\n", "the file is empty"),
        (ROWS, "no header row"),
        (HEADER, "no rows of data below the header in line 1"),
        (b"PK\x03\x04\x14\x00", "spreadsheet"),
        ("A title here\ntime,level\n1,2", r"u='tracer level'. Line 2 .* \['time', 'level'\]"),
        ("Time,TIME,tracer level\n1,2,3", "2 columns that match 'time'"),
        (HEADER + "\n0,5,0,015", "line 2 .* decimal commas"),
        (HEADER + ",depth\n1,2,3\n4,5", r"line 3 has the cells \['4', '5'\]"),
        ("time note tracer_level\n1 a 2\n3 4", "line 3 .* write NaN"),
        (CLEAN + "\n13,<0.01", "line 6 has '<0.01' in column 'tracer level'"),
        (HEADER + "\n12:30,<0.01\n1,2", "line 2 has '12:30'"),
        (CLEAN + "#DIV/0!,1", "line 5 has '#DIV/0!'"),
        (CLEAN + "13,inf", "line 5 has 'inf'"),
        (CLEAN + "13,10²", "line 5 has '10²'"),
        (CLEAN + "1.2.2020,1", "line 5 has '1.2.2020'"),
        (CLEAN + "Total,1", "line 5 has 'Total'"),
        (CLEAN + CLEAN, "line 5 has 'time'"),
        (SEMICOLONS + "13,5;1", "both points and commas"),
        ("time\ttracer level\n1,250\t3", "line 2 .* decimals or thousands. Pass decimal="),
        ("time;tracer level\n1.250;3", "line 2 .* decimals or thousands. Pass decimal="),
        ("time\ttracer level\n1.250\t3", "line 2 .* decimals or thousands. Pass decimal="),
        (f"id,{HEADER}\n#1,1,2\n2,3,4", "line 2 starts with '#1', which may be a label"),
        (CLEAN + "#¡VALOR!,1", "line 5 has '#¡VALOR!'"),
        (CLEAN + "#N/D,1", "line 5 has '#N/D'"),
        (CLEAN.encode() + b"1\xff3,1", "line 5 has '1.3'"),
        (HEADER + ',note\n1,2,"\n3,4,"\n', "quotation mark in line 2"),
        (HEADER + ',note\n1,2,"open\n3,4,b\n', "quotation mark in line 2"),
        (HEADER + "\n1,\n2,", "every value of u is missing"),
    ],
)
def test_a_doubtful_file_is_refused_with_its_cause(read, content, message):
    with pytest.raises(ValueError, match=rf"data\.csv: .*{message}"):
        read(content)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"u": 1}, TypeError, "u must be the name of a column"),
        ({"decimal": ";"}, ValueError, "decimal must be"),
        ({"decimal": ","}, ValueError, "'0.5' .* not a number with the decimal mark ','"),
        ({"encoding": "runic"}, ValueError, "encoding='runic' is unknown"),
    ],
)
def test_bad_options_are_named(read, options, error, message):
    with pytest.raises(error, match=message):
        read(CLEAN, **options)
