"""Decoding text however a spreadsheet or Windows saved it, and writing CSV cells that stay text."""

import codecs
import csv
import io
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from distgini.core import console
from distgini.core.errors import InputError

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UTF_8 = "utf-8-sig"  # with or without a byte-order mark
_FORMULA = re.compile(r"'*[=+\-@\t\r]")


def _marked_encoding(content: bytes) -> str:
    """Return the encoding that a byte-order mark announces, or else UTF-8."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    return _UTF_8


def _file_encoding(content: bytes) -> str:
    """Return a file's encoding. Without a mark, UTF-16 shows in that every other byte is mostly zero."""
    encoding = _marked_encoding(content)
    start = content[:4096]
    if encoding == _UTF_8 and start.count(0) > len(start) // 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return encoding


def decode(content: bytes, name: object) -> str:
    """Decode a file by its byte-order mark, else as UTF-8, else as Windows-1252 with a warning."""
    encoding = _file_encoding(content)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != _UTF_8:
            raise InputError(f"{name}: is not valid {encoding} ({error.reason}). Save it as UTF-8.") from None
        text = content.decode("cp1252", errors="replace")
        if "\0" not in text:
            console.warn(
                f"{name} is not UTF-8 and was read as Windows-1252. If names look wrong, save it as UTF-8."
            )
    text = text.rstrip("\0\x1a")  # Some tools pad a file with zeros, or end it with Ctrl-Z.
    if "\0" in text:
        raise InputError(f"{name}: is not a text file.")
    return text


def fields(row: bytes) -> list[str]:
    """Split a row into its one or two texts. A zero byte separates the two texts of a pair."""
    try:
        return row.decode(_marked_encoding(row)).split("\0")
    except UnicodeDecodeError:
        return [row.decode("cp1252", errors="replace").replace("\0", "")]


def guard(cell: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{cell}" if _FORMULA.match(cell) else cell


def unguard(cell: str) -> str:
    """Remove the apostrophe that `guard` added."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def csv_text(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Format a table as CSV, in which a spreadsheet runs no cell as a formula."""
    stream = io.StringIO()
    writer = csv.writer(stream)
    writer.writerow(map(guard, header))
    writer.writerows([guard(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)
    return stream.getvalue()


def read_own_csv(path: Path) -> list[dict[str, str]]:
    """Return the lines of a file that `write_csv` wrote, with the cells as they were given to it."""
    csv.field_size_limit(max(csv.field_size_limit(), path.stat().st_size))  # a cell may be a long text
    with path.open(encoding=_UTF_8, newline="") as file:
        return [
            {unguard(title): unguard(cell) for title, cell in line.items()} for line in csv.DictReader(file)
        ]


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    path.write_bytes(csv_text(header, rows).encode(errors="backslashreplace"))
