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
_FORMULA = re.compile(r"'*[=+\-@\t\r]")


def decode(content: bytes, name: object) -> str:
    """Decode a file by its byte-order mark, else as UTF-8, else as Windows-1252 with a warning."""
    encoding = next(
        (encoding for mark, encoding in _BYTE_ORDER_MARKS if content.startswith(mark)), "utf-8-sig"
    )
    if encoding == "utf-8-sig" and (start := content[:4096]).count(0) > len(start) // 4:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8-sig":
            raise InputError(f"{name}: is not valid {encoding} ({error.reason}). Save it as UTF-8.") from None
        text = content.decode("cp1252", errors="replace")
        if "\0" not in text:
            console.warn(
                f"{name} is not UTF-8 and was read as Windows-1252. If names look wrong, save it as UTF-8."
            )
    if "\0" in (text := text.rstrip("\0\x1a")):
        raise InputError(f"{name}: is not a text file.")
    return text


def fields(row: bytes) -> list[str]:
    """Split a row into its one or two texts. A zero byte separates the two texts of a pair."""
    encoding = next((encoding for mark, encoding in _BYTE_ORDER_MARKS if row.startswith(mark)), "utf-8-sig")
    try:
        return row.decode(encoding).split("\0")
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


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    path.write_bytes(csv_text(header, rows).encode(errors="backslashreplace"))
