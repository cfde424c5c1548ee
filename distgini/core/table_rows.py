"""Rows of a table or of a sparse matrix, on their way from a file to a model that takes them as such.

A NumPy array could hold neither without loss. Both classes have what the code in between needs of one: a
length, a shape, a type, and selection by a slice or by indexes.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

# Columns whose titles begin so are for the model alone. They are neither hashed nor used as metadata.
HIDDEN = "distgini:"
EXACT = f"{HIDDEN}exact:"  # before a title: that column as the model gets it, if it is hashed otherwise
INDEX = f"{HIDDEN}index:"  # before a number: that level of a data frame's index
# In a table's metadata: a JSON list of its columns of integers or booleans that have a null in any batch.
HAS_NULLS = b"distgini_has_nulls"


def as_numpy(column: pa.ChunkedArray) -> np.ndarray:
    """Convert a column, without a copy where it is in one piece."""
    piece = column.chunk(0) if column.num_chunks == 1 else column
    values: np.ndarray = piece.to_numpy(zero_copy_only=False)
    return values


def _record(cells: dict[str, Any]) -> np.void:
    records = np.empty(1, [(title or " ", object) for title in cells])
    records[0] = tuple(cells.values())
    record: np.void = records[0]
    return record


@dataclass(frozen=True)
class TableRows:
    """Some rows of a table. Iterating gives NumPy records, for showing them to people."""

    table: pa.Table  # the columns `titles`, and perhaps hidden ones
    titles: tuple[str, ...]
    dtype: np.dtype = np.dtype("V8")  # noqa: RUF009

    def __len__(self) -> int:
        return int(self.table.num_rows)

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self),)

    def __getitem__(self, rows: slice | np.ndarray) -> "TableRows":
        return TableRows(self.table[rows] if isinstance(rows, slice) else self.table.take(rows), self.titles)

    def __iter__(self) -> Iterator[np.void]:
        for cells in self.for_model().select(self.titles).to_pylist():
            yield _record({title: _shown(cell) for title, cell in cells.items()})

    def for_model(self) -> pa.Table:
        """Return the table with each exact column in place of the hashed one of its title."""
        columns = dict(zip(self.table.column_names, self.table.columns, strict=True))
        for name in self.table.column_names:
            if name.startswith(EXACT):
                columns[name.removeprefix(EXACT)] = columns.pop(name)
        return pa.table(columns, metadata=self.table.schema.metadata)

    def exact_bytes(self) -> list[Any]:
        """Return buffers that hold whatever the rows' digests leave out, such as the columns' types."""
        table = self.for_model()
        # A digest has a float's exact value, but does not tell a null from NaN.
        others = {}
        for name, column in zip(table.column_names, table.columns, strict=True):
            if not pa.types.is_floating(column.type) or name not in self.titles:
                others[name] = column
            elif column.null_count:
                others[name] = column.is_null()
        # Taking the rows copies them, and so leaves out the rest of the buffers that they were sliced from.
        compact = pa.table(others).take(np.arange(len(self))) if others else pa.table({})
        stream = pa.BufferOutputStream()
        with pa.ipc.new_stream(stream, compact.schema) as writer:
            writer.write_table(compact)
        return [str(table.schema.types).encode(), *(table.schema.metadata or {}).values(), stream.getvalue()]


def _shown(cell: Any) -> Any:
    if isinstance(cell, float):
        return np.float64(cell)
    return np.array(cell, object) if isinstance(cell, list) else cell


@dataclass(frozen=True)
class SparseRows:
    """Some rows of a sparse matrix. Iterating gives records of the stored entries, by column number."""

    matrix: Any  # a SciPy matrix in CSR format

    def __len__(self) -> int:
        return int(self.matrix.shape[0])

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.matrix.shape)

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.matrix.dtype)

    def __getitem__(self, rows: slice | np.ndarray) -> "SparseRows":
        return SparseRows(self.matrix[rows])

    def __iter__(self) -> Iterator[np.void]:
        matrix = self.matrix
        for start, stop in zip(matrix.indptr[:-1], matrix.indptr[1:], strict=True):
            entries = sorted(zip(matrix.indices[start:stop].tolist(), matrix.data[start:stop], strict=True))
            yield _record({str(column): value for column, value in entries} or {"entries": "none"})

    def exact_bytes(self) -> list[Any]:
        """Return buffers that tell a stored zero from an absent entry, which the rows' digests do not."""
        return [self.matrix.indptr.astype(np.int64), self.matrix.indices.astype(np.int64)]
