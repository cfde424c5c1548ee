"""Reading a large CSV file with Arrow, which is ten times as fast, where that gives the same cells."""

from collections.abc import Collection

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distgini.core.column_types import MISSING_CELLS
from distgini.data.formats.table_layout import BLANKS
from distgini.data.streams import open_for_arrow
from distgini.storage.location import File

_LEAST_BYTES = 1 << 17
_PARSED_BYTES = 1 << 22  # by one thread at a time


def _special_bytes_in(file: File) -> set[bytes]:
    """Return which of a quotation mark, a zero byte and Ctrl-Z a file has."""
    found: set[bytes] = set()
    with open_for_arrow(file) as stream:
        while block := stream.read(_PARSED_BYTES):
            found.update(byte for byte in (b'"', b"\0", b"\x1a") if byte in block)
    return found


def _parse(file: File, delimiter: str, types: list[pa.DataType], has_quotes: bool) -> pa.Table | None:
    from pyarrow import csv

    titles = [str(index) for index in range(len(types))]
    try:
        return csv.read_csv(
            open_for_arrow(file),
            csv.ReadOptions(column_names=titles, skip_rows=1, block_size=_PARSED_BYTES),
            csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False, newlines_in_values=has_quotes),
            csv.ConvertOptions(column_types=dict(zip(titles, types, strict=True)), null_values=MISSING_CELLS),
        )
    except pa.ArrowInvalid:
        return None


def trim(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.utf8_trim(cells, BLANKS)


def _has_line_of(columns: list[pa.ChunkedArray], cells: list[str]) -> bool:
    """Return whether any row has these cells. A missing number counts as any of them."""
    matches = np.ones(len(columns[0]), bool)
    for column, cell in zip(columns, cells, strict=True):
        matches &= (
            pc.equal(trim(column), cell) if column.type == pa.string() else column.is_null()
        ).to_numpy()
        if not matches.any():
            return False
    return True


def read_columns(
    file: File, delimiter: str, header: list[str], as_numbers: Collection[str] = (), at_any_size: bool = False
) -> list[pa.ChunkedArray] | None:
    """Return the untrimmed cells below line 1, or None unless the file is large, in UTF-8, and regular.

    In a regular file every line is one whole row, no line is blank or repeats the header, and quotation
    marks only enclose cells. The columns `as_numbers` are floats, unless one of them has any other cell.
    """
    is_too_small = file.size < _LEAST_BYTES and not at_any_size
    if is_too_small or delimiter not in (",", ";", "\t", "|"):
        return None
    special_bytes = _special_bytes_in(file)
    has_quotes = b'"' in special_bytes
    if special_bytes - {b'"'} or (has_quotes and delimiter == "\t"):  # which is often written without quoting
        return None

    types = [pa.float64() if title in as_numbers else pa.string() for title in header]
    table = _parse(file, delimiter, types, has_quotes)
    if table is None and as_numbers:
        table = _parse(file, delimiter, [pa.string()] * len(header), has_quotes)
    if table is None or not len(table):
        return None
    texts = [column for column in table.columns if column.type == pa.string()]
    if has_quotes and any(pc.any(pc.match_substring_regex(column, r'["\r\n]')).as_py() for column in texts):
        return None
    columns: list[pa.ChunkedArray] = table.columns
    has_blank_or_header = _has_line_of(columns, [""] * len(header)) or _has_line_of(columns, header)
    return None if has_blank_or_header else columns
