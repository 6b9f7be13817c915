"""Finding a table's header row, and with it the separator."""

import csv
import re
import unicodedata
from typing import NamedTuple

from .csv_numbers import looks_numeric

SPACES = " "
_SEPARATORS = (",", ";", "\t", "|")
_SEARCHED_LINES = 1000
# A spreadsheet's #N/A, #DIV/0! or ####, in any language, is a cell and not a comment.
_ERROR_CELL = r"#[^\W\da-z]/[^\W\da-z]\b|#NV\b|#[^\s,;|a-z]+[!?]|#{3,}[,;\t|]\s*[-+\d]"
_COMMENT = re.compile(rf"\s*(?!{_ERROR_CELL})(#+|%+|//|```)")


class Header(NamedTuple):
    row: int  # counted from zero
    separator: str
    names: list[str]


def is_comment(line: str) -> bool:
    return _COMMENT.match(line) is not None


def find_header(lines: list[str], wanted: list[str]) -> Header | None:
    """The row that has every wanted name, or None.

    A title or a comment may mention the names too, so a row that is not commented out and has a
    real separator is preferred. Among equals, the last one above the numbers is the header.
    """
    matches = [
        header
        for header in _possible_headers(lines)
        if {_plain(name) for name in wanted} <= {_plain(name) for name in header.names}
    ]
    if not matches:
        return None

    def doubt(header: Header) -> tuple[bool, bool]:
        return is_comment(lines[header.row]), header.separator == SPACES

    least = min(map(doubt, matches))
    best, *later = (header for header in matches if doubt(header) == least)
    for header in later:
        if any(map(_has_number, lines[best.row + 1 : header.row])):
            break
        if header.row > best.row:
            best = header
    return best


def position(header: Header, name: str) -> int:
    """Where the column `name` is. An exact match wins, so that `t` and `T` can both be columns."""
    exact = [i for i, found in enumerate(header.names) if found == name.strip()]
    matches = exact or [i for i, found in enumerate(header.names) if _plain(found) == _plain(name)]
    if len(matches) > 1:
        raise ValueError(
            f"line {header.row + 1} has {len(matches)} columns that match {name!r}: "
            f"{[header.names[i] for i in matches]}. Give them different names."
        )
    return matches[0]


def explain_absence(lines: list[str], wanted: dict[str, str]) -> str:
    """Why no header was found, with the columns of the row that comes closest to one."""
    if not any(line.strip() for line in lines):
        return "the file is empty."
    headers = [header for header in _possible_headers(lines) if any(header.names)]

    def absent(header: Header) -> list[str]:
        present = {_plain(name) for name in header.names}
        return [f"{key}={name!r}" for key, name in wanted.items() if _plain(name) not in present]

    def likeness(header: Header) -> tuple[int, ...]:
        is_text = not any(map(looks_numeric, header.names))
        is_split = len(header.names) > 1
        is_separated = header.separator != SPACES
        return -len(absent(header)), is_split, is_text, is_separated, len(header.names)

    if not headers:
        return f"there is no header row. Add a first line that names {list(wanted.values())}."
    closest = max(headers, key=likeness)
    garbled = not all(name.isascii() for name in closest.names)
    return (
        f"no column matches {' or '.join(absent(closest))}. Line {closest.row + 1} has the "
        f"columns {closest.names}. Pass one of these names, or a number for a value that all "
        "rows share." + " If the names look garbled, pass the file's encoding=." * garbled
    )


def _possible_headers(lines: list[str]) -> list[Header]:
    """Each way of splitting each line that is not all numbers."""
    headers = []
    for row, line in enumerate(lines[:_SEARCHED_LINES]):
        if comment := _COMMENT.match(line):  # numpy.savetxt comments out its header
            line = line[comment.end() :].lstrip(" ")
        if all(map(looks_numeric, _words(line))):
            continue
        headers += [Header(row, separator, _split(line, separator)) for separator in _SEPARATORS]
        headers.append(Header(row, SPACES, _split(line.replace("\t", " ").strip(), SPACES)))
        # In aligned columns, a name may hold single spaces.
        headers.append(Header(row, SPACES, re.split(r"\s{2,}", line.strip())))
    return headers


def _split(line: str, separator: str) -> list[str]:
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _words(line: str) -> list[str]:
    return re.findall(r'[^\s,;|"]+', line)


def _has_number(line: str) -> bool:
    return not is_comment(line) and any(map(looks_numeric, _words(line)))


def _plain(name: str) -> str:
    return re.sub(r"[\s_]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip()
