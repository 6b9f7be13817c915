"""Named columns of numbers from a text table, as people and spreadsheets save one."""

import csv
import io
import os
import re
from pathlib import Path

import numpy as np

from jaxfrac._core.extras import require

from .csv_header import (
    SPACES,
    Header,
    explain_absence,
    find_header,
    is_comment,
    position,
)
from .csv_numbers import Cell, detect_decimal, is_missing, looks_numeric, parse, tidy
from .csv_text import readings

Rows = dict[int, list[str]]  # cells by line number

_STARTS_LIKE_A_VALUE = re.compile(r"(?!1/\D)[-+<>~=.,\s]*(\d|#|inf)", re.IGNORECASE)


def read_columns(
    path: str | os.PathLike[str], names: dict[str, str], decimal: str | None, encoding: str | None
) -> dict[str, np.ndarray]:
    """For each key of `names`, the column of that name, with NaN where a value is missing."""
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    content = Path(path).expanduser().read_bytes()
    try:
        lines, header = _locate_table(content, names, encoding)
        positions = {key: position(header, name) for key, name in names.items()}
        _check_comments(lines, header, list(positions.values()))
        rows = _read_rows(lines, header)
        _check_widths(rows, header, max(positions.values()))
        cells = {
            key: [Cell(line, header.names[i], row[i]) for line, row in rows.items()]
            for key, i in positions.items()
        }
        decimal = decimal or detect_decimal(
            [cell for column in cells.values() for cell in column],
            (text for row in rows.values() for text in row),
            header.separator,
        )
        return {key: np.array([parse(cell, decimal) for cell in cells[key]]) for key in cells}
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None


def _locate_table(
    content: bytes, names: dict[str, str], encoding: str | None
) -> tuple[list[str], Header]:
    for lines in readings(content, encoding):
        if header := find_header(lines, list(names.values())):
            return lines, header
    raise ValueError(explain_absence(next(readings(content, encoding)), names))


def _read_rows(lines: list[str], header: Header) -> Rows:
    """The rows below the header, without comments, empty rows and a row of units."""
    separator = header.separator
    remark = re.compile(r"\s+#\s.*" if separator == SPACES else rf'\s+#\s[^"{separator}]*$')
    body = {
        number: remark.sub("", " ".join(line.split()) if separator == SPACES else line)
        for number, line in enumerate(lines[header.row + 1 :], start=header.row + 2)
        if line.strip() and not is_comment(line)
    }
    rows = {line: row for line, row in _split_cells(body, header).items() if any(row)}
    if rows and _is_units(rows[min(rows)]):
        del rows[min(rows)]
    if not rows:
        raise ValueError(f"there are no rows of data below the header in line {header.row + 1}.")
    return rows


def _split_cells(body: dict[int, str], header: Header) -> Rows:
    pandas = require("pandas", "data")
    if not body:
        return {}
    # Spaces after a closing quote would be a syntax error.
    padding = re.compile(rf'(?<=") +(?=[{header.separator}]|$)')
    try:
        table = pandas.read_csv(
            io.StringIO("\n".join(padding.sub("", line) for line in body.values())),
            sep=header.separator,
            names=range(
                len(header.names) + max(line.count(header.separator) for line in body.values())
            ),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            engine="python",  # the only one that tells an absent cell from an empty one
        )
    except (pandas.errors.ParserError, csv.Error) as error:
        odd = [f" in line {number}" for number, line in body.items() if line.count('"') % 2]
        raise ValueError(
            f"a quotation mark{odd[0] if odd else ''} is unmatched or misplaced ({error}). "
            "Remove it."
        ) from None

    rows = {}
    numbers = iter(body)
    for record in table.to_numpy().tolist():
        line = next(numbers)
        cells = [cell for cell in record if isinstance(cell, str)]
        rows[line] = [tidy(cell) for cell in cells]
        for _ in range(sum(cell.count("\n") for cell in cells)):
            swallowed = next(numbers)
            parts = body[swallowed].split(header.separator)
            if len(parts) >= len(header.names) and any(looks_numeric(p.strip()) for p in parts):
                raise ValueError(
                    f"a quotation mark in line {line} makes line {swallowed}, which looks like "
                    "data, part of one cell. Remove it, or put that cell on one line."
                )
    return rows


def _is_units(row: list[str]) -> bool:
    # A dash is the unit of a pure number.
    is_gap = all(map(is_missing, row)) and not set(row) <= {"-", ""}
    return not is_gap and not any(map(_STARTS_LIKE_A_VALUE.match, row))


def _check_comments(lines: list[str], header: Header, wanted: list[int]) -> None:
    """Refuse a row that starts with a label such as #12, which would be lost as a comment."""
    if min(wanted) == 0:
        return
    for number, line in enumerate(lines[header.row + 1 :], start=header.row + 2):
        cells = line.split(None if header.separator == SPACES else header.separator)
        if (
            is_comment(line)
            and re.match(r"\s*[#%/]+\w", line)
            and len(cells) > max(wanted)
            and any(looks_numeric(cell.strip(' "')) for cell in cells[1:])
        ):
            raise ValueError(
                f"line {number} starts with {cells[0]!r}, which may be a label or a comment. Put "
                "the label in quotation marks, or start a comment with '# '."
            )


def _check_widths(rows: Rows, header: Header, last_wanted: int) -> None:
    """Refuse a row whose cells may have slipped into other columns."""
    width = len(header.names)
    numeric = {i for row in rows.values() for i, text in enumerate(row) if looks_numeric(text)}
    # Only a trailing column of text, such as a remark, may be left off.
    needed = max({last_wanted} | {i for i in numeric if i < width}) + 1
    if header.separator == SPACES:
        needed = width
    for line, row in rows.items():
        if len(row) < needed:
            cure = "Keep every separator, and write NaN for a missing value."
        elif any(row[width:]) and header.separator == ",":
            cure = "If its numbers have decimal commas, separate the columns with semicolons."
        elif any(row[width:]):
            cure = "Give every column a name, and quote text that holds the separator."
        else:
            continue
        raise ValueError(
            f"line {line} has the cells {row}, but the header in line {header.row + 1} has the "
            f"columns {header.names}. {cure}"
        )
