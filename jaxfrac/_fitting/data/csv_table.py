"""Columns of numbers from a text table, as people and spreadsheets save one."""

import csv
import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxfrac._core.dates import Clock

from .csv_arguments import Selection
from .csv_header import SPACES, explain_absence
from .csv_layout import Layout, Wanted, from_columns, from_header
from .csv_numbers import Cell, detect_decimal, is_missing, looks_numeric, parse, proven_marks
from .csv_rows import Rows
from .csv_text import decodings

_SEARCHED_LINES = 1000
_SAMPLED_ROWS = 100
_STARTS_LIKE_A_VALUE = re.compile(r"(?!1/\D)[-+\u2212<>~=.,\s]*(\d|#|inf)", re.IGNORECASE)
# A blank between a date and its time, or before that time's AM, PM or offset.
_WITHIN_A_DATE = re.compile(
    r"([-/.]\w{1,3}[-/.]\d{1,4}) +(?=\d\d?:\d\d)|(:\d\d) (?=[AP]M\b|[-+]\d\d:\d\d)"
)


def read_table(
    path: str | os.PathLike[str],
    selection: Selection,
    decimal: str | None,
    encoding: str | None,
    clock: Clock,
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """For each of t, u and so on, its columns side by side; and the line of each row."""
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    content, (wanted, _, columns, _) = Path(path).expanduser().read_bytes(), selection
    try:
        joins = clock.unit is not None and len(wanted["t"]) == 1 and (columns or []).count("t") < 2
        text, layout = _locate_table(content, wanted, columns, encoding, joins)
        rows = Rows("".join(text.split("\n", layout.header_line)[layout.header_line :]), layout)
        _drop_headings(rows, layout)
        if columns:
            _check_column_count(rows, layout, decimal)
        _check_widths(rows, layout)
        values = {"t": _times(rows, layout, clock)} if clock.unit else {}
        rest = {key: found for key, found in layout.positions.items() if key not in values}
        numbers = _numbers(rows, layout._replace(positions=rest), decimal)
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None
    values |= {key: np.column_stack([numbers[i] for i in found]) for key, found in rest.items()}
    return values, rows.lines


def _times(rows: Rows, layout: Layout, clock: Clock) -> np.ndarray:
    columns = rows.texts(layout.positions["t"])
    texts = np.column_stack([columns[i] for i in layout.positions["t"]]).astype(object)
    texts[np.vectorize(is_missing)(texts)] = ""
    if texts.shape[1] == 2 and all(re.match(r"\d+:|$", cell) for cell in texts[:, 1]):
        texts = np.where((texts == "").any(1), "", texts[:, 0] + " " + texts[:, 1])[:, None]
    elif texts.shape[1] not in (1, len(layout.positions["u"])):
        raise ValueError(
            "t must name one column, one for each sensor, or a date and a time of day."
        )
    elif not any(":" in cell for cell in texts[:, 0]):
        for name, cell in zip(layout.names, rows.row(0), strict=False):
            if re.fullmatch(r"\d\d?:\d\d(:[\d.,]+)?([ ~][AP]M)?", cell):
                date = layout.names[layout.positions["t"][0]]
                raise ValueError(f"{name!r} holds the time of day. Pass t={[date, name]}.")
    texts = np.char.replace(texts.astype(str), "~", " ")
    return clock.elapsed(texts, lambda index: f"line {rows.lines[index // texts.shape[1]]} has")


def _locate_table(
    content: bytes, wanted: Wanted, columns: Sequence[str] | None, encoding: str | None, joins: bool
) -> tuple[str, Layout]:
    def head(text: str) -> list[str]:
        return text.split("\n", _SEARCHED_LINES)[:_SEARCHED_LINES]

    for text in decodings(content, encoding):
        text = _WITHIN_A_DATE.sub(r"\1\2~", text) if joins else text
        if columns:
            return text, from_columns(head(text), wanted, columns)
        if layout := from_header(head(text), wanted):
            return text, layout
    raise ValueError(explain_absence(head(next(decodings(content, encoding))), wanted))


def _drop_headings(rows: Rows, layout: Layout) -> None:
    """Skip a row of units below a header, or all the text above a table that has no header."""
    if layout.header_line:
        if len(rows) and _is_text(rows.row(0)):
            rows.drop(0)
    else:
        every = map(rows.row, range(len(rows)))
        data = (i for i, row in enumerate(every) if not (_is_text(row) or _is_heading(row, layout)))
        rows.drop(range(next(data, len(rows))))
    if not len(rows):
        where = f" below the header in line {layout.header_line}" * bool(layout.header_line)
        raise ValueError(f"there are no rows of data{where}.")


def _is_text(row: list[str]) -> bool:
    # A dash is the unit of a pure number.
    is_gap = all(map(is_missing, row)) and not set(row) <= {"-", ""}
    return not is_gap and not any(map(_STARTS_LIKE_A_VALUE.match, row))


def _is_heading(row: list[str], layout: Layout) -> bool:
    """A heading may hold numbers, if it starts with a word where a number belongs.

    It is then a title of another width, or the positions of a wide table's sensors.
    """
    starts_with_word = re.match(r"[^\W\d]{2}", row[0]) and not is_missing(row[0])
    width = len(layout.names)
    differs = len(row) < width or any(row[width:])
    is_corner = len(layout.positions["u"]) > 1 and not re.search(r"\d|^inf", row[0], re.IGNORECASE)
    return bool(starts_with_word) and layout.wanted[0] == 0 and (differs or is_corner)


def _check_column_count(rows: Rows, layout: Layout, decimal: str | None) -> None:
    width, counts, extents = len(layout.names), rows.counts, rows.extents
    too_many = counts.max() < width or extents.max() <= layout.wanted[-1]
    if too_many or extents.min() > width:
        found = rows.row(0)[: extents.max()]
        raise ValueError(
            f"columns has {width} name{'s' * (width != 1)}, but line {rows.lines[0]} has the "
            f"{len(found)} cell{'s' * (len(found) != 1)} {found}. Give one name for each column, "
            "and None to skip one."
        )
    if width == 1 and not decimal and rows.has(","):
        raise ValueError(
            "columns has 1 name, but the rows hold commas. Give one name for each column, or "
            "pass decimal=','."
        )


def _check_widths(rows: Rows, layout: Layout) -> None:
    """Refuse a row whose cells may have slipped into other columns."""
    width, counts = len(layout.names), rows.counts
    needed = width if layout.separator == SPACES else layout.wanted[-1] + 1
    # Only a trailing column of text, such as a remark, may be left off.
    if doubtful := range(max(needed, counts.min()), min(width, rows.extents.max())):
        texts = rows.texts(doubtful)
        needed = max([needed, *(i + 1 for i in doubtful if any(map(looks_numeric, texts[i])))])
    for index in np.flatnonzero((counts < needed) | (rows.extents > width)).tolist():
        row = rows.row(index)
        if len(row) < needed:
            cure = "Keep every separator, and write NaN for a missing value."
        elif any(row[width:]) and layout.separator == ",":
            cure = "If its numbers have decimal commas, separate the columns with semicolons."
        elif any(row[width:]):
            cure = "Give every column a name, and quote text that holds the separator."
        else:
            continue
        source = f"the header in line {layout.header_line}" if layout.header_line else "columns="
        raise ValueError(
            f"line {rows.lines[index]} has the cells {row}, but {source} has the columns "
            f"{layout.names}. {cure} To skip the line, start it with '# '."
        )


def _numbers(rows: Rows, layout: Layout, decimal: str | None) -> dict[int, np.ndarray]:
    """pandas converts the plain columns. Any other is read cell by cell, or refused."""
    mark = decimal or _evident_decimal(rows, layout)
    numbers = rows.numbers(layout.wanted, mark) if mark else {}
    rest = [i for i in layout.wanted if i not in numbers]
    if not rest:
        return numbers
    columns = _labelled(rows, layout, rest)
    other = "," if mark == "." else "."
    if not mark or (not decimal and any(other in c.text for i in rest for c in columns[i])):
        numbers, columns = {}, _labelled(rows, layout, layout.wanted)
        everything = [cell for column in columns.values() for cell in column]
        table = (text for part in rows.texts(range(rows.counts.max())).values() for text in part)
        mark = detect_decimal(everything, table, layout.separator)
    return numbers | {i: np.array([parse(cell, mark) for cell in columns[i]]) for i in columns}


def _labelled(rows: Rows, layout: Layout, positions: list[int]) -> dict[int, list[Cell]]:
    lines = rows.lines.tolist()
    return {
        i: [Cell(line, layout.names[i], text) for line, text in zip(lines, texts, strict=True)]
        for i, texts in rows.texts(positions).items()
    }


def _evident_decimal(rows: Rows, layout: Layout) -> str | None:
    """The decimal mark, if it needs no more than a sample of the rows to tell."""
    if not rows.has(",") and (layout.separator == "," or not rows.has(".")):
        return "."
    sample = map(rows.row, range(0, len(rows), len(rows) // _SAMPLED_ROWS + 1))
    marks = proven_marks(row[i] for row in sample for i in layout.wanted)
    return marks.pop() if len(marks) == 1 else None
