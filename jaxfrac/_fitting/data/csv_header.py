"""Finding a table's header row, and the columns in it."""

import csv
import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from .csv_numbers import looks_numeric

SPACES = " "
SEPARATORS = (",", ";", "\t", "|")
# A spreadsheet's #N/A, #DIV/0! or ####, in any language, is a cell and not a comment.
_ERROR_CELL = r"#[^\W\da-z]/[^\W\da-z]\b|#NV\b|#[^\s,;|a-z]+[!?]|#{3,}[,;\t|]\s*[-+\d]"
_COMMENT = re.compile(rf"\s*(?!{_ERROR_CELL})(#+|%+|//|```)")
_LABEL = re.compile(r"\s*(columns?|fields?|header|variables)\s*[:=]\s*", re.IGNORECASE)
_UNIT = re.compile(r"\s*(\([^()]*\)|\[[^\[\]]*\])$")


class Header(NamedTuple):
    row: int  # counted from zero
    separator: str
    names: list[str]

    def position(self, name: str) -> int:
        if len(found := matches(self.names, name)) > 1:
            raise ValueError(
                f"line {self.row + 1} has {len(found)} columns that match {name!r}: "
                f"{[self.names[i] for i in found]}. Give them different names, or pass columns=."
            )
        return found[0]


def is_comment(line: str) -> bool:
    return _COMMENT.match(line) is not None


def find_headers(lines: list[str], wanted: list[str], in_full: bool = False) -> list[Header]:
    """The ways to split the row that has every wanted name, the likeliest first.

    A title or a comment may mention the names too, so a row that is not commented out and has a
    real separator is preferred. Among equals, the last one above the numbers is the header.
    Unless `in_full`, a wanted name may lack its unit.
    """
    words = {word for name in wanted for word in re.findall(r"\w+", _plain(name))}
    found = [
        header
        for row, line in enumerate(lines)
        if all(map(_plain(line).__contains__, words))
        for header in _splittings(row, line)
        if all(matches(header.names, name, in_full) for name in wanted)
    ]
    if not found:
        return []

    def doubt(header: Header) -> tuple[bool, bool]:
        return is_comment(lines[header.row]), header.separator == SPACES

    least = min(map(doubt, found))
    best, *later = (header for header in found if doubt(header) == least)
    for header in later:
        if any(map(_has_number, lines[best.row + 1 : header.row])):
            break
        if header.row > best.row:
            best = header
    return [best, *(header for header in found if header.row == best.row and header != best)]


def explain_absence(lines: list[str], wanted: Mapping[str, Sequence[str]]) -> str:
    """Why no header was found, with the columns of the row that comes closest to one."""
    if not any(line.strip() for line in lines):
        return "the file is empty."
    splittings = (header for row, line in enumerate(lines) for header in _splittings(row, line))
    headers = [header for header in splittings if any(header.names)]

    def absent(header: Header) -> list[str]:
        pairs = ((key, name) for key, names in wanted.items() for name in names)
        return [f"{key}={name!r}" for key, name in pairs if not matches(header.names, name)]

    def likeness(header: Header) -> tuple[int, ...]:
        is_text = not any(map(looks_numeric, header.names))
        is_split = len(header.names) > 1
        is_separated = header.separator != SPACES
        return -len(absent(header)), is_split, is_text, is_separated, len(header.names)

    in_order = "the columns in order, as in columns=('t', 'u')"
    if not headers:
        return f"there is no header row. Name {in_order}."
    closest = max(headers, key=likeness)
    garbled = not all(name.isascii() for name in closest.names)
    hint = " If the names look garbled, pass the file's encoding=." * garbled
    return (
        f"no column matches {' or '.join(absent(closest))}. Line {closest.row + 1} has the "
        f"columns {closest.names}. Pass one of these names, or a number for a value that all "
        f"rows share, or name {in_order}.{hint}"
    )


def split(line: str, separator: str) -> list[str]:
    if separator == SPACES:
        line = " ".join(line.split())
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def matches(names: list[str], name: str, in_full: bool = False) -> list[int]:
    """An exact match wins, so that `t` and `T` can both be columns. A unit may be left off."""
    plain = _plain(name)
    # A spreadsheet keeps a comment's mark in the first cell.
    bare = [_UNIT.sub("", _plain(found)).lstrip("# ") for found in names if plain and not in_full]
    return (
        [i for i, found in enumerate(names) if found == name.strip()]
        or [i for i, found in enumerate(names) if _plain(found) == plain]
        or [i for i, found in enumerate(bare) if found == plain]
    )


def _splittings(row: int, line: str) -> list[Header]:
    """Each way of splitting a line that is not all numbers."""
    texts = [line]
    if comment := _COMMENT.match(line):  # numpy.savetxt comments out its header
        texts = [line[comment.end() :].lstrip(" ")]
        if label := _LABEL.match(texts[0]):
            texts.append(texts[0][label.end() :])
    if all(map(looks_numeric, _words(texts[0]))):
        return []
    headers = []
    for text in texts:
        headers += [Header(row, separator, split(text, separator)) for separator in SEPARATORS]
        # Unlike `split`, this keeps a no-break space within a name.
        cells = csv.reader([text.replace("\t", " ").strip()], delimiter=" ", skipinitialspace=True)
        headers.append(Header(row, SPACES, [cell.strip() for cell in next(cells, [])]))
        # In aligned columns, a name may hold single spaces. So may a name with its unit.
        headers.append(Header(row, SPACES, re.split(r"\s{2,}", text.strip())))
        headers.append(Header(row, SPACES, re.findall(r"\S+(?:\s+[(\[][^)\]]*[)\]])?", text)))
    return headers


def _words(line: str) -> list[str]:
    return re.findall(r'[^\s,;|"]+', line)


def _has_number(line: str) -> bool:
    return not is_comment(line) and any(map(looks_numeric, _words(line)))


def _plain(name: str) -> str:
    return re.sub(r"[\s_]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip()
