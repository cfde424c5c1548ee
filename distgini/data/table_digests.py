"""The bytes from which the digest of a row of a table, or of a sparse matrix, is made.

Stored labels hold digests, so these bytes must never change. A table's row is its cells in the order of their
titles: a number, a date or a list of numbers as 64-bit floats, and anything else as its `repr`.
"""

from collections.abc import Iterable, Iterator
from itertools import chain, groupby, pairwise
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distgini.core.table_rows import SparseRows, TableRows, as_numpy

_BLOCK_BYTES, _FEWEST_BLOCK_ROWS = 800_000, 250  # a power of two would crowd a few lines of the cache
# A row of a sparse matrix is hashed as its dense form would be, unless that takes too long.
MOST_DENSE_COLUMNS = 1 << 17


def cell_bytes(cell: Any) -> bytes:
    """Serialise a cell so that the width and the type chosen for its chunk make no difference."""
    try:
        values = np.asarray(cell)
    except ValueError:  # lists of different lengths
        return repr(cell).encode()
    if values.dtype.kind in "USO":
        return repr(values.tolist()).encode()
    return values.astype(np.float64).tobytes()


def _is_always_a_number(kind: pa.DataType) -> bool:
    """Return whether NumPy holds a column of this type without objects, also if it has nulls."""
    is_time = pa.types.is_timestamp(kind) or pa.types.is_date(kind) or pa.types.is_duration(kind)
    return bool(is_time or pa.types.is_floating(kind) or pa.types.is_integer(kind))


def _column_bytes(column: pa.ChunkedArray) -> np.ndarray | pa.Array:
    """Return a column as a NumPy array of numbers, or else as an Arrow array of each cell's bytes."""
    if _is_always_a_number(column.type):
        values = as_numpy(column)
        return values.view(np.int64) if values.dtype.kind in "mM" else values
    cells = column.combine_chunks()
    if isinstance(cells.type, pa.BaseExtensionType):
        return _column_bytes(pa.chunked_array([cells.storage]))
    if pa.types.is_dictionary(cells.type) and _is_always_a_number(cells.type.value_type):
        return _column_bytes(pa.chunked_array([cells.dictionary_decode()]))
    if pa.types.is_nested(cells.type) or pa.types.is_null(cells.type):
        return pa.array(map(cell_bytes, cells.to_numpy(zero_copy_only=False)), pa.large_binary())
    # Each distinct value is serialised once.
    if pa.types.is_dictionary(cells.type) and len(cells.dictionary) > len(cells):
        cells = cells.dictionary_decode()
    encoded = cells if pa.types.is_dictionary(cells.type) else cells.dictionary_encode()
    distinct = encoded.dictionary.to_numpy(zero_copy_only=False)
    serialised = pa.array(map(cell_bytes, distinct), pa.large_binary())
    taken = serialised.take(encoded.indices)
    return taken.fill_null(cell_bytes(None)) if taken.null_count else taken


def _side_by_side(columns: list[np.ndarray]) -> np.ndarray:
    """Return n numbers from each column as (n, columns) floats, row after row."""
    return np.ascontiguousarray(np.array(columns, np.float64).T)


def _as_binary(rows: np.ndarray) -> pa.Array:
    offsets = np.arange(len(rows) + 1) * rows[0].nbytes
    return pa.Array.from_buffers(pa.large_binary(), len(rows), [None, *map(pa.py_buffer, (offsets, rows))])


def _joined(columns: list[Any]) -> Iterable[Any]:
    """Return a buffer for each row of some columns that `_column_bytes` has made."""
    if all(isinstance(column, np.ndarray) for column in columns):
        return _side_by_side(columns)
    pieces: list[pa.Array] = []
    for are_numbers, group in groupby(columns, lambda column: isinstance(column, np.ndarray)):
        neighbours = list(group)
        pieces += [_as_binary(_side_by_side(neighbours))] if are_numbers else neighbours
    joined = pc.binary_join_element_wise(*pieces, pa.scalar(b"", pa.large_binary()))
    return list(joined.to_numpy(zero_copy_only=False))


def table_row_bytes(rows: TableRows) -> Iterable[Any]:
    """Return a buffer for each row. They are put together in blocks that a core's cache holds."""
    columns = [_column_bytes(rows.table[title]) for title in sorted(rows.titles, key=str.lower)]
    step = max(_BLOCK_BYTES // (8 * len(columns)), _FEWEST_BLOCK_ROWS)
    blocks = ([column[start : start + step] for column in columns] for start in range(0, len(rows), step))
    return chain.from_iterable(map(_joined, blocks))


def sparse_row_bytes(rows: SparseRows) -> Iterator[Any]:
    """Yield a buffer for each row, which is valid only until the next is asked for."""
    matrix = rows.matrix.copy()
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    width = matrix.shape[1]
    one_row = np.zeros(min(width, MOST_DENSE_COLUMNS), matrix.dtype)
    all_columns = matrix.indices.astype(np.int64)
    for start, stop in pairwise(matrix.indptr.tolist()):
        columns, values = all_columns[start:stop], matrix.data[start:stop]
        if width > MOST_DENSE_COLUMNS:
            yield columns.tobytes() + values.tobytes()
        else:
            one_row[columns] = values
            yield one_row
            one_row[columns] = 0
