"""From a table's cells to numbers, whichever decimal mark they use."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from jaxfrac._core.dates import NEEDS_UNIT, looks_like_time

_MISSING = {"", "-", "--", "\u2013", "\u2014", ".", "?", "na", "n/a", "n.a.", "#n/a", "#nv"}
_MISSING |= {"<na>", "nan", "-nan", "null", "none", "missing"}
MISSING_SPELLINGS = sorted({"NaN", *_MISSING, *map(str.upper, _MISSING), *map(str.title, _MISSING)})
_NUMBER = re.compile(r"[-+\u2212]?(\d[\d.,]*|[.,]\d+)([eE][-+\u2212]?\d+)?")
# 1,234 is a little over one in Berlin, and over a thousand in London.
_AMBIGUOUS = re.compile(r"[-+\u2212]?[1-9]\d{0,2}[.,]\d{3}")
_SPACED = re.compile(r"[-+\u2212]?\d{1,3}([\u00a0\u2009\u202f]\d{3})+([.,]\d*)?")
_PLAIN = {mark: re.compile(rf"-?\d+([{mark}]\d*)?") for mark in ".,"}


class Cell(NamedTuple):
    line: int
    column: str
    text: str

    def __str__(self) -> str:
        return f"line {self.line} has {self.text!r} in column {self.column!r}"


def tidy(text: str) -> str:
    """A cell without padding, or the no-break spaces that group a number's thousands."""
    text = text.strip().rstrip("\0")
    return "".join(text.split()) if not text.isascii() and _SPACED.fullmatch(text) else text


def looks_numeric(text: str) -> bool:
    return _NUMBER.fullmatch(text) is not None


def is_missing(text: str) -> bool:
    return text.casefold() in _MISSING


def detect_decimal(cells: list[Cell], whole_table: Iterable[str], separator: str) -> str:
    """The decimal mark of `cells`. The table's other columns only settle a doubt."""
    marked = {
        mark: [cell for cell in cells if mark in cell.text and looks_numeric(cell.text)]
        for mark in ".,"
    }
    cure = "Pass decimal='.' or decimal=','; the other mark may then group thousands."
    if marked["."] and marked[","]:
        examples = " and ".join(dict.fromkeys(str(found[0]) for found in marked.values()))
        raise ValueError(f"the numbers have both points and commas: {examples}. {cure}")
    mark = "," if marked[","] else "."
    if not marked[mark] or proven_marks(cell.text for cell in marked[mark]):
        return mark
    elsewhere = proven_marks(whole_table)
    # Where a point groups thousands, the comma marks decimals and does not separate columns.
    usual = mark == "." and separator == "," and "," not in elsewhere
    if usual or elsewhere == {mark}:
        return mark
    raise ValueError(f"{marked[mark][0]}, where {mark!r} may mark decimals or thousands. {cure}")


def proven_marks(texts: Iterable[str]) -> set[str]:
    """The marks that occur where they cannot be grouping thousands."""
    certain = [text for text in texts if looks_numeric(text) and not _AMBIGUOUS.fullmatch(text)]
    return {mark for text in certain for mark in ".," if re.findall("[.,]", text) == [mark]}


def parse(cell: Cell, decimal: str) -> float:
    """The cell's value, or NaN if it is marked as missing."""
    if _PLAIN[decimal].fullmatch(cell.text):
        return float(cell.text.replace(decimal, "."))
    if is_missing(cell.text):
        return float("nan")
    if looks_like_time(cell.text):
        raise ValueError(f"{cell}, which is not a finite number. For times as t: {NEEDS_UNIT}.")
    if not looks_numeric(cell.text):
        raise ValueError(
            f"{cell}, which is not a finite number. Correct it, empty the cell to leave that "
            "measurement out, or start the line with '# ' to skip it."
        )
    grouping, text = "," if decimal == "." else ".", cell.text.replace("\u2212", "-")
    whole = rf"(\d*|[1-9]\d{{0,2}}([{grouping}]\d{{3}})+)"
    if not re.fullmatch(rf"[-+]?{whole}([{decimal}]\d*)?([eE].*)?", text):
        raise ValueError(
            f"{cell}, which is not a number with the decimal mark {decimal!r}. Correct it, or "
            "pass the file's mark as decimal=."
        )
    return float(text.replace(grouping, "").replace(decimal, "."))
