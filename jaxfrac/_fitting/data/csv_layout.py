"""Where a table starts, what separates its cells, and which of its columns are wanted."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jaxfrac._core.dates import looks_like_time

from .csv_header import SEPARATORS, SPACES, Header, find_headers, is_comment, matches, split
from .csv_numbers import is_missing, looks_numeric, tidy

Wanted = Mapping[str, Sequence[str]]  # the names of the columns for each of t, x, u and so on

_SAMPLED_ROWS = 40


class Layout(NamedTuple):
    header_line: int  # counted from one; zero if the user named the columns
    separator: str
    names: list[str]
    positions: dict[str, list[int]]

    @property
    def wanted(self) -> list[int]:
        return sorted({i for found in self.positions.values() for i in found})


def remark_pattern(separator: str) -> re.Pattern[str]:
    """A comment at the end of a row."""
    return re.compile(r"\s+#\s.*" if separator == SPACES else rf'\s+#\s[^"{separator}]*$')


def from_header(lines: list[str], wanted: Wanted) -> Layout | None:
    """The layout below the row that has the wanted names, or None if there is no such row."""
    names = [name for found in wanted.values() for name in found]
    headers = find_headers(lines, names)
    if not headers:
        return None

    def layout_of(header: Header) -> Layout:
        positions = {key: [header.position(name) for name in wanted[key]] for key in wanted}
        return Layout(header.row + 1, header.separator, header.names, positions)

    def suits(header: Header) -> bool:
        sample = _sample(lines[header.row + 1 :])
        return _suits_own_separator(layout_of(header), sample, is_comment(lines[header.row]))

    # A row with the very names wins over one that has them with units.
    for header in find_headers(lines, names, in_full=True)[:1] + headers:
        if suits(header):
            return layout_of(header)
    # People type a header with commas above rows that a program separated by blanks.
    for layout in map(layout_of, headers):
        if separator := _fitting_separator(layout, _sample(lines[layout.header_line :])):
            return layout._replace(separator=separator)
    return layout_of(headers[0])


def from_columns(lines: list[str], wanted: Wanted, columns: Sequence[str]) -> Layout:
    """The layout of a file whose columns the user named, in order."""
    positions = {
        key: [i for name in names for i, column in enumerate(columns) if column == name]
        for key, names in wanted.items()
    }
    layout = Layout(0, SPACES, list(columns), positions)
    _check_against_header(lines, layout)
    sample = _sample(lines)

    def numbers(separator: str) -> int:
        rows = (_cells(line, separator) for line in sample)
        return sum(sum(map(looks_numeric, row)) for row in rows if not _is_missplit(row))

    # If none fits, the likeliest gives the clearest error.
    separator = _fitting_separator(layout, sample) or max((*SEPARATORS, SPACES), key=numbers)
    return layout._replace(separator=separator)


def _check_against_header(lines: list[str], layout: Layout) -> None:
    names = [layout.names[i] for i in layout.wanted]
    for header in find_headers(lines, names)[:1] if len(set(names)) == len(names) else ():
        comparable = len(header.names) == len(layout.names) and set(names) <= set(header.names)
        if comparable and [header.names.index(name) for name in names] != layout.wanted:
            raise ValueError(
                f"line {header.row + 1} names the columns {header.names}, in another order "
                f"than columns={layout.names}. Leave columns out, and choose them by name."
            )
    for header in find_headers(lines, ["time"]) if "t" in layout.positions else ():
        times = [i for i, name in enumerate(header.names) if matches([name], "time")]
        if len(header.names) == len(layout.names) and set(times) <= set(layout.positions["u"]):
            raise ValueError(
                f"line {header.row + 1} has {header.names[times[0]]!r} above column "
                f"{times[0] + 1}, which columns={layout.names} takes for u. Correct their order, "
                "or leave columns out and choose them by name."
            )


def _sample(lines: list[str]) -> list[str]:
    rows = (line for line in lines if re.search(r"\d", line) and not is_comment(line))
    return list(rows)[:_SAMPLED_ROWS]


def _cells(line: str, separator: str) -> list[str]:
    return [tidy(cell) for cell in split(remark_pattern(separator).sub("", line), separator)]


def _is_missplit(row: list[str]) -> bool:
    """Whether a cell holds several numbers, or a number and the comma after it."""
    several = (parts for cell in row if len(parts := re.split(r"[\s;|]+", cell)) > 1)
    has_comma = any(re.fullmatch(r"[\d.+-]*,", cell) for cell in row)
    return has_comma or any(all(map(looks_numeric, parts)) for parts in several)


def _values(row: list[str], layout: Layout) -> list[str] | None:
    """The wanted cells, if they could be a measurement."""
    cells = [row[i] for i in layout.wanted if i < len(row)]
    sound = all(looks_numeric(cell) or is_missing(cell) or looks_like_time(cell) for cell in cells)
    return cells if sound and len(cells) == len(layout.wanted) and any(cells) else None


def _suits_own_separator(layout: Layout, sample: list[str], commented: bool) -> bool:
    for line in sample:
        row = _cells(line, layout.separator)
        # Only a real separator lets a row leave off its last cells.
        complete = len(row) == len(layout.names) or layout.separator != SPACES
        if complete and _values(row, layout) and not (commented and _is_missplit(row)):
            return True
    return False


def _fitting_separator(layout: Layout, sample: list[str]) -> str | None:
    """The separator that gives the most rows the right width, with numbers where they belong."""
    width = len(layout.names)
    fits = dict.fromkeys((*SEPARATORS, SPACES), 0)
    for line in sample:
        readings = {}
        for separator in fits:
            row = _cells(line, separator)
            complete = len(row) >= width and not any(row[width:]) and not _is_missplit(row)
            if complete and (values := _values(row, layout)):
                readings[tuple(values)] = row
                fits[separator] += 1
        if len(readings) > 1:
            ways = " or as ".join(map(str, readings.values()))
            raise ValueError(
                f"the row {line!r} can be read as {ways}. Add a header row that is parted like "
                "the rows."
            )
    best = max(fits, key=fits.__getitem__)
    return best if fits[best] else None
