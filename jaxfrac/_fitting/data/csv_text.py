"""From a file's bytes to text."""

import codecs
from collections.abc import Iterator

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"),
    *("cp874", "cp932", "cp936", "cp949", "cp950", "cp850", "mac-roman"),
)
_BINARY_FORMATS = {
    b"PK\x03\x04": "a spreadsheet or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "a gzip archive",
}


def decodings(content: bytes, encoding: str | None) -> Iterator[str]:
    """The text, with Unix line ends, in each encoding that it may have, the likeliest first.

    Numbers are the same in every code page, so the caller can tell the right one by finding its
    column names.
    """
    for signature, kind in _BINARY_FORMATS.items():
        if content.startswith(signature):
            raise ValueError(f"this is {kind}, not text. Save or unpack the table as CSV.")
    candidates = (encoding,) if encoding else _possible_encodings(content)
    attempts = [(candidate, "strict") for candidate in candidates]
    if candidates[0] == "utf-8":  # An edit in another program may have left a stray byte.
        attempts.append(("utf-8", "replace"))
    decoded = False
    for candidate, errors in attempts:
        try:
            text = content.decode(candidate, errors)
        except LookupError:
            raise ValueError(f"encoding={encoding!r} is unknown. Try 'utf-8'.") from None
        except UnicodeError:
            continue
        # A few NULs are the padding of fixed-width text; many mean another encoding.
        if "\0" in text and text.count("\0") > len(text) // 4:
            continue
        decoded = True
        if "\r" in text:
            text = text.replace("\r\n", "\n").replace("\r", "\n")
        # DOS programs end a file with Ctrl-Z.
        yield text.replace("\ufeff", "").rstrip("\x1a")
    if not decoded:
        raise ValueError(
            f"this is not {candidates[0]} text. Pass its encoding=, or save it again as UTF-8."
        )


def _possible_encodings(content: bytes) -> tuple[str, ...]:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return (encoding,)
    if 0 in content and content.count(0) > len(content) // 4:
        return ("utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be",)
    return ("utf-8",) if content.isascii() else ("utf-8", *_CODE_PAGES)
