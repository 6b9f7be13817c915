"""A table's rows, split into cells by NumPy and pandas. Python loops only over the odd ones."""

import csv
import io
import re
from collections.abc import Iterator, Sequence

import numpy as np

from jaxfrac._core.extras import require

from .csv_header import SPACES, is_comment
from .csv_layout import Layout, remark_pattern
from .csv_numbers import MISSING_SPELLINGS, looks_numeric, tidy

# Once quotation marks are resolved, cells are delimited by ASCII's unit separator.
_DELIMITER = "\x1f"
_UNIT, _NEWLINE, _BLANK = ord(_DELIMITER), ord("\n"), ord(" ")
_WIDE_BLANKS = [blank for blank in map(chr, range(0x80, 0x3001)) if blank.isspace()]


class Rows:
    """The rows below a header that are neither empty nor comments.

    Attributes:
        lines: Each row's line in the file.
        counts: How many cells each row has.
        extents: How many it has up to the last one that is not empty.
    """

    def __init__(self, body: str, layout: Layout) -> None:
        body = _without_comments(body + "\n", layout).replace(_DELIMITER, "\ufffd")
        if "\0" in body:  # Padding at a cell's end. Elsewhere it would cut a number short.
            body = re.sub(r'\0+(?![^\s,;|"])', "", body).replace("\0", "\ufffd")
        if not body.isascii():
            body = _with_plain_blanks(body, layout.separator)
        data = _split_with_plain_quotes(body, layout) if '"' in body else _split(body, layout)
        self._data, at = (data, None) if data else _split_with_any_quotes(body, layout)
        codes = np.frombuffer(self._data, np.uint8)
        ends = np.flatnonzero((codes == _UNIT) | (codes == _NEWLINE)) + 1
        starts = np.append(0, ends[:-1])
        last = np.flatnonzero(codes[ends - 1] == _NEWLINE)
        first = np.append(0, last[:-1] + 1)
        filled = np.logical_or.reduceat(codes > _BLANK, starts)
        extents = np.maximum.accumulate(filled * np.arange(1, len(ends) + 1))[last] - first
        self._records = np.flatnonzero(extents > 0)
        self._offsets = np.append(starts[first], len(codes))
        self._width = int((last - first).max()) + 1
        self.counts, self.extents = (last - first + 1)[self._records], extents[self._records]
        self.lines = self._records + 1 + layout.header_line if at is None else at[self._records]

    def __len__(self) -> int:
        return len(self._records)

    def has(self, character: str) -> bool:
        return self._data.find(character.encode(), self._offsets[self._records[0]]) >= 0

    def row(self, index: int) -> list[str]:
        start, end = self._offsets[self._records[index] :][:2]
        return [tidy(cell) for cell in self._data[start : end - 1].decode().split(_DELIMITER)]

    def drop(self, indices: int | Sequence[int]) -> None:
        parts = self._records, self.lines, self.counts, self.extents
        self._records, self.lines, self.counts, self.extents = np.delete(parts, indices, axis=1)

    def texts(self, positions: Sequence[int]) -> dict[int, list[str]]:
        table = self._read(positions, dtype=object, na_filter=False)
        return {i: [tidy(text) for text in column] for i, column in table.items()}

    def numbers(self, positions: Sequence[int], decimal: str) -> dict[int, np.ndarray]:
        """Those of these columns that hold only plain finite numbers and missing values."""
        options: dict[str, object] = {"na_values": MISSING_SPELLINGS, "keep_default_na": False}
        major, minor = map(int, require("pandas", "data").__version__.split(".")[:2])
        if (major, minor) < (3, 1):  # Their default can be off in the last digit.
            options["float_precision"] = "round_trip"
        return {
            i: column.astype(float)
            for i, column in self._read(positions, decimal=decimal, **options).items()
            if column.dtype.kind in "if" and not np.isinf(column).any()
        }

    def _read(self, positions: Sequence[int], **options: object) -> dict[int, np.ndarray]:
        start, width = self._records[0], max(self._width, max(positions) + 1)
        header = _DELIMITER.join(map(str, range(width))).encode() + b"\n"
        table = require("pandas", "data").read_csv(
            io.BytesIO(header + self._data[self._offsets[start] :]),
            sep=_DELIMITER,
            usecols=list(positions),
            quoting=csv.QUOTE_NONE,
            index_col=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
            **options,
        )
        return {i: table[str(i)].to_numpy()[self._records - start] for i in positions}


def _without_comments(body: str, layout: Layout) -> str:
    """Comments become empty lines, so that the others keep their numbers."""
    marked = {span for mark in ("#", "%", "//", "```") for span in _lines_with(body, mark)}
    remark, pieces, done = remark_pattern(layout.separator), list[str](), 0
    for start, end in sorted(marked):
        line = body[start:end]
        if is_comment(line) and (label := _label(line, layout)):
            number = layout.header_line + 1 + body.count("\n", 0, start)
            raise ValueError(
                f"line {number} starts with {label!r}, which may be a label or a comment. Put "
                "the label in quotation marks, or start a comment with '# '."
            )
        pieces += body[done:start], "" if is_comment(line) else remark.sub("", line)
        done = end
    return "".join([*pieces, body[done:]])


def _lines_with(text: str, mark: str) -> Iterator[tuple[int, int]]:
    end = 0 if mark[0] in text else len(text)  # The search for one character is far quicker.
    # A comment's mark follows a blank, if anything. A spreadsheet's #N/A may be in every row.
    pattern = re.compile(rf"{mark}(?<!\S{mark})" + r"(?!N/A\b)" * (mark == "#"))
    while found := pattern.search(text, end):
        end = text.find("\n", found.start())
        yield text.rfind("\n", 0, found.start()) + 1, end


def _label(comment: str, layout: Layout) -> str | None:
    """A label such as #12 at the start of a row of data, which would be lost as a comment."""
    cells = comment.split(None if layout.separator == SPACES else layout.separator)
    is_label = (
        layout.wanted[0] > 0
        and re.match(r"\s*[#%/]+\w", comment)
        and len(cells) > layout.wanted[-1]
        and any(looks_numeric(cell.strip(' "')) for cell in cells[1:])
    )
    return cells[0] if is_label else None


def _with_plain_blanks(body: str, separator: str) -> str:
    """Where blanks separate the cells, any blank will do. Elsewhere, one may group thousands."""
    for blank in filter(body.__contains__, _WIDE_BLANKS):
        body = re.sub(blank if separator == SPACES else rf"{blank}(?!\d)", " ", body)
    return body


def _split(body: str, layout: Layout) -> bytes:
    """A record for each line."""
    if layout.separator != SPACES:
        return body.replace(layout.separator, _DELIMITER).encode()
    data = body.encode().translate(bytes.maketrans(b" \t\v\f", _DELIMITER.encode() * 4))
    codes = np.frombuffer(data, np.uint8)
    blank = codes == _UNIT
    spare = blank & np.append(True, (blank | (codes == _NEWLINE))[:-1])
    if spare.any():
        data = codes[~spare].tobytes()
    return data.replace(f"{_DELIMITER}\n".encode(), b"\n")


def _split_with_plain_quotes(body: str, layout: Layout) -> bytes | None:
    """The same, if each pair of quotation marks encloses a whole cell on one line."""
    codes = np.frombuffer(body.encode(), np.uint8).copy()
    quotes, parts, ends = (codes == ord(mark) for mark in ('"', layout.separator, "\n"))
    inside, marks, edges = np.logical_xor.accumulate(quotes), np.flatnonzero(quotes), parts | ends
    whole = edges[marks[::2] - 1].all() and edges[marks[1::2] + 1].all()
    if layout.separator == SPACES or not whole or (inside & ends).any():
        return None
    codes[parts & ~inside] = _UNIT
    return codes.tobytes().replace(b'"', b"")


def _split_with_any_quotes(body: str, layout: Layout) -> tuple[bytes, np.ndarray]:
    """Records, which may span several lines, and the line on which each starts."""
    separator, offset = layout.separator, layout.header_line + 1
    if separator == SPACES:
        body = "\n".join(" ".join(line.split()) for line in body.split("\n"))
    # Spaces after a closing quote would be a syntax error.
    lines = re.sub(rf'" +(?=[{separator}\n])', '"', body).split("\n")
    ended = (line + "\n" for line in lines)
    reader = csv.reader(ended, delimiter=separator, skipinitialspace=True, strict=True)
    records, starts = [], [0]
    try:
        for cells in reader:
            records.append(_DELIMITER.join(cells))
            starts.append(reader.line_num)
    except csv.Error as error:
        raise ValueError(
            f"a quotation mark in line {offset + starts[-1]} is unmatched or misplaced ({error}). "
            "Remove it."
        ) from None
    for record in np.flatnonzero(np.diff(starts) > 1):
        records[record] = records[record].replace("\n", " ")
        for swallowed in range(starts[record] + 1, starts[record + 1]):
            parts = lines[swallowed].split(separator)
            if len(parts) >= len(layout.names) and any(looks_numeric(p.strip()) for p in parts):
                raise ValueError(
                    f"a quotation mark in line {offset + starts[record]} makes line "
                    f"{offset + swallowed}, which looks like data, part of one cell. Remove it, "
                    "or put that cell on one line."
                )
    return ("\n".join(records) + "\n").encode(), offset + np.array(starts[:-1])
