"""Reading a large CSV file with Arrow, which is ten times as fast, where that gives the same cells.

In a *regular* file every line is one whole row, no line is blank or repeats the header, and quotation marks
only enclose cells.
"""

from collections.abc import Collection, Iterator
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distgini.core.column_types import MISSING_CELLS
from distgini.data.formats.table_layout import BLANKS
from distgini.data.streams import open_for_arrow
from distgini.storage.location import File

_LEAST_BYTES = 1 << 17
_PIECE_BYTES = 1 << 24  # so much is parsed at a time, so that the numbers are never held twice
_THREAD_BYTES = 1 << 21

Cells: TypeAlias = pa.ChunkedArray | np.ndarray  # text, or floats with NaN for a missing one


class _Irregular(Exception):
    pass


def trim(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.utf8_trim(cells, BLANKS)


def _pieces(file: File) -> Iterator[bytes]:
    """Yield a file's bytes in pieces of whole lines."""
    with open_for_arrow(file) as stream:
        position = 0
        while piece := stream.read_at(_PIECE_BYTES, position):
            if len(piece) == _PIECE_BYTES:
                piece = piece[: piece.rfind(b"\n") + 1]
            if not piece:
                raise _Irregular
            position += len(piece)
            yield piece


def _has_line_of(columns: list[pa.ChunkedArray], cells: list[str]) -> bool:
    """Return whether any row has these cells. A missing number counts as any of them."""
    matches = np.ones(len(columns[0]), bool)
    for column, cell in zip(columns, cells, strict=True):
        is_text = column.type == pa.string()
        matches &= (pc.equal(trim(column), cell) if is_text else column.is_null()).to_numpy()
        if not matches.any():
            return False
    return True


def _parse_piece(piece: bytes, delimiter: str, types: list[pa.DataType], has_header: bool) -> pa.Table:
    from pyarrow import csv

    has_quotes = b'"' in piece
    may_be_unquoted = delimiter == "\t"  # as such files often are
    if b"\0" in piece or b"\x1a" in piece or (has_quotes and (may_be_unquoted or piece.count(b'"') % 2)):
        raise _Irregular
    titles = [str(index) for index in range(len(types))]
    table = csv.read_csv(
        pa.BufferReader(piece),
        csv.ReadOptions(column_names=titles, skip_rows=int(has_header), block_size=_THREAD_BYTES),
        csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False, newlines_in_values=has_quotes),
        csv.ConvertOptions(column_types=dict(zip(titles, types, strict=True)), null_values=MISSING_CELLS),
    )
    texts = [column for column in table.columns if column.type == pa.string()]
    if has_quotes and any(pc.any(pc.match_substring_regex(column, r'["\r\n]')).as_py() for column in texts):
        raise _Irregular
    return table


def _with_room(numbers: np.ndarray, n_rows: int, n_expected: int) -> np.ndarray:
    """Return an array that begins with these numbers, and has room for `n_rows` at least."""
    if len(numbers) >= n_rows:
        return numbers
    larger = np.empty(max(n_rows, n_expected, 2 * len(numbers)))
    larger[: len(numbers)] = numbers
    return larger


def _read(file: File, delimiter: str, header: list[str], as_numbers: Collection[str]) -> list[Cells]:
    types = [pa.float64() if title in as_numbers else pa.string() for title in header]
    texts: dict[int, list[pa.Array]] = {index: [] for index, kind in enumerate(types) if kind == pa.string()}
    numbers = {index: np.empty(0) for index in range(len(header)) if index not in texts}
    n_rows = 0
    for piece_index, piece in enumerate(_pieces(file)):
        table = _parse_piece(piece, delimiter, types, has_header=piece_index == 0)
        columns = table.columns
        if not len(table) or _has_line_of(columns, [""] * len(header)) or _has_line_of(columns, header):
            raise _Irregular
        start, n_rows = n_rows, n_rows + len(table)
        n_expected = int(1.1 * len(table) * file.size / len(piece)) if piece_index == 0 else 0
        for index, chunks in texts.items():
            chunks += columns[index].chunks
        for index in numbers:
            numbers[index] = _with_room(numbers[index], n_rows, n_expected)
            numbers[index][start:n_rows] = columns[index].to_numpy()
    return [
        pa.chunked_array(texts[index]) if index in texts else numbers[index][:n_rows]
        for index in range(len(header))
    ]


def read_columns(
    file: File, delimiter: str, header: list[str], as_numbers: Collection[str] = (), at_any_size: bool = False
) -> list[Cells] | None:
    """Return the untrimmed cells below line 1, or None unless the file is large, in UTF-8, and regular.

    The columns `as_numbers` are floats, unless one of them has any other cell.
    """
    is_too_small = file.size < _LEAST_BYTES and not at_any_size
    if is_too_small or delimiter not in (",", ";", "\t", "|"):
        return None
    try:
        return _read(file, delimiter, header, as_numbers)
    except pa.ArrowInvalid:
        return read_columns(file, delimiter, header, (), at_any_size) if as_numbers else None
    except _Irregular:
        return None
