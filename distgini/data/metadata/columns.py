"""Reading a file's column as metadata, and joining the columns of several files."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from importlib import import_module

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distgini.core import console
from distgini.core.cells import as_text
from distgini.core.errors import InputError, parsing
from distgini.data.arrays import Array, read_all
from distgini.data.formats import arrow
from distgini.data.formats.table import MISSING_CELLS, TextColumn
from distgini.data.metadata.versions import are_versions

# Codes such as 007 or +4930123 and very long integers would not survive as numbers.
_NOT_A_QUANTITY = r"^(\+|-?0[\dxX]|-?\d{16,}$)"
_DIGITS = r"^[-+]?\d+([.,]\d+)?$"
_MOSTLY = 0.8  # of a column's cells


def _numbers_in(cells: pa.Array, name: str, file: object) -> pa.Array | None:
    """Return text as integers or floats, or None unless every cell is a plain number or missing."""
    cells = pc.if_else(pc.is_in(cells, pa.array(sorted(MISSING_CELLS))), None, cells)
    for kind in (pa.int64(), pa.float64()):
        with suppress(pa.ArrowInvalid):
            cells[:100].cast(kind)  # a whole column takes long to fail
            numbers = cells.cast(kind)
            is_code = pc.any(pc.match_substring_regex(cells, _NOT_A_QUANTITY)).as_py()
            if is_code or numbers.null_count == len(numbers):
                return None
            return None if kind == pa.float64() and are_versions(cells, name, file) else numbers
    return None


def _warn_of_stray_text(column: TextColumn, cells: pa.DictionaryArray, file: object) -> None:
    """Warn if a few cells keep a column of numbers from being binned as numbers."""
    values = cells.dictionary
    is_number = pc.match_substring_regex(values, _DIGITS)
    stray = values.filter(pc.invert(pc.or_(is_number, pc.is_in(values, pa.array(sorted(MISSING_CELLS))))))
    if len(stray) and pc.sum(is_number.take(cells.indices)).as_py() >= _MOSTLY * len(cells):
        console.warn(
            f"{file}: the column {column.name!r} is read as text, since {stray[0].as_py()!r} is not a "
            "number. Empty such cells to have its numbers binned."
        )


def _from_tables(columns: Sequence[TextColumn], file: object) -> pa.Array:
    """Read a column of CSV files or spreadsheets as numbers if all its cells are, and else as text."""
    column = columns[0]
    chunks = [chunk for piece in columns for chunk in piece.table.columns[piece.name].chunks]
    cells = pa.chunked_array(chunks, pa.string()).combine_chunks()
    numbers = _numbers_in(cells, column.name, file)
    if numbers is not None:
        return numbers
    # Numbers such as 1,5 or 20% need the table's own, slower parser.
    numeric = [replace(piece, allows_missing=True) for piece in columns]
    has_marks = any(mark in cell for cell in cells[:200].to_pylist() for mark in ",%'−")
    if has_marks and all(piece.is_numeric() for piece in numeric):
        with suppress(InputError):  # a stray word makes it a column of text
            values = [piece.numbers().read(0, piece.shape[0]) for piece in numeric]
            if not are_versions(pc.replace_substring(cells, ",", "."), column.name, file):
                return pa.array(np.concatenate(values), from_pandas=True)
    encoded = cells.dictionary_encode()
    _warn_of_stray_text(column, encoded, file)
    # This does what `text.unguard` does, but once for each distinct value.
    unguarded = pc.replace_substring_regex(encoded.dictionary, r"^'('*[=+\-@\t\r])", r"\1")
    return unguarded.take(encoded.indices)


def _as_pandas_shows(column: pa.Array) -> pa.Array:
    """Convert values for which Arrow has no text, such as periods and intervals, to what pandas prints."""
    values = column.to_pandas()
    return pa.array(values.astype(str).to_numpy(object), pa.string(), mask=values.isna().to_numpy())


def normalized(column: pa.Array) -> pa.Array:
    """Convert a column to numbers, times, durations or dictionary-encoded text, with nulls for gaps."""
    if pa.types.is_floating(column.type):
        column = column.cast(pa.float32()) if column.type == pa.float16() else column
        return pc.if_else(pc.is_finite(column), column, None)
    if pa.types.is_decimal(column.type):
        return column.cast(pa.float64())
    if (
        pa.types.is_integer(column.type)
        or pa.types.is_timestamp(column.type)
        or pa.types.is_duration(column.type)
    ):
        return column
    if isinstance(column.type, pa.BaseExtensionType) or pa.types.is_interval(column.type):
        column = _as_pandas_shows(column)
    text = column.cast(pa.string())
    return pc.if_else(pc.equal(text, ""), None, text).dictionary_encode()


def _from_numpy_times(values: np.ndarray) -> pa.Array:
    """Convert NumPy's times and durations, of whose units Arrow has only seconds and less."""
    unit, _ = np.datetime_data(values.dtype)
    if unit in ("s", "ms", "us", "ns"):
        return pa.array(values, from_pandas=True)
    if unit in ("Y", "M"):  # which differ in length
        return pa.array(values.astype(str), mask=np.isnat(values))
    return pa.array(values.astype(f"{values.dtype.kind}8[s]"), from_pandas=True)


def read_column(array: Array, name: str, file: object) -> pa.Array:
    """Read a whole column, in the form that `normalized` gives."""
    with parsing(file, "metadata"):
        if isinstance(array, TextColumn):
            return normalized(_from_tables([array], file))
        if isinstance(array, arrow.Column):
            import_module("pandas.core.arrays.arrow.extension_types")  # else a period is read as a number
            return normalized(array.read_whole())
        values = read_all(array, file)
        if values.dtype.kind in "biufU":
            return normalized(pa.array(values))
        if values.dtype.kind in "mM":
            return normalized(_from_numpy_times(values))
        text = as_text(values)
        numbers = _numbers_in(text, name, file)
        return normalized(text if numbers is None else numbers)


def read_across_files(pieces: Sequence[tuple[Array, object] | int], name: str) -> pa.Array:
    """Read one column from several files, each given as its array and itself, or as its number of rows.

    The cells of text files are judged together, since 2.1 in one file and 2.10 in the next are versions.
    """
    present = [piece for piece in pieces if not isinstance(piece, int)]
    texts = [array for array, _ in present if isinstance(array, TextColumn)]
    if len(texts) < max(len(present), 2):
        return concatenate_column(
            [piece if isinstance(piece, int) else read_column(piece[0], name, piece[1]) for piece in pieces]
        )
    _, first_file = present[0]
    with parsing(first_file, "metadata"):
        joined = normalized(_from_tables(texts, first_file))
    sizes = [piece if isinstance(piece, int) else piece[0].shape[0] for piece in pieces]
    is_absent = np.repeat([isinstance(piece, int) for piece in pieces], sizes)
    return joined.take(pa.array(np.cumsum(~is_absent) - 1, mask=is_absent))


def _common_type(pieces: Sequence[pa.Array]) -> pa.DataType:
    """Return the type that the pieces share, else float if all are numbers, and else text."""
    kinds = {piece.type for piece in pieces}
    if len(kinds) == 1:
        kind = kinds.pop()
        return pa.string() if pa.types.is_dictionary(kind) else kind
    if kinds and all(map(pa.types.is_duration, kinds)):
        return pa.duration("us")
    are_numbers = all(pa.types.is_integer(kind) or pa.types.is_floating(kind) for kind in kinds)
    return pa.float64() if are_numbers else pa.string()


def concatenate_column(pieces: Sequence[pa.Array | int]) -> pa.Array:
    """Join pieces of a column, where a number stands for so many missing values."""
    if len(pieces) == 1 and not isinstance(pieces[0], int):
        return pieces[0]
    arrays = [pa.nulls(piece) if isinstance(piece, int) else piece for piece in pieces]
    kind = _common_type([array for array in arrays if array.null_count < len(array)])
    converted = []
    for array in arrays:
        is_empty = array.null_count == len(array)  # its own type may not convert
        converted.append(pa.nulls(len(array), kind) if is_empty else array.cast(kind, safe=False))
    return normalized(pa.concat_arrays(converted))


def from_codes(codes: np.ndarray, titles: Sequence[str]) -> pa.Array:
    """Return a column of text from each row's index into `titles`, which may repeat or be empty."""
    encoded = normalized(pa.array(titles, pa.string()))
    return pa.DictionaryArray.from_arrays(encoded.indices.take(codes), encoded.dictionary)
