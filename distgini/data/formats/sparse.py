"""Sparse matrices: as SciPy saves them in .npz, and as an Arrow column with each row's entries."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from distgini.core import limits
from distgini.core.table_rows import SparseRows
from distgini.data.streams import cached_reader
from distgini.storage.location import File

WIDTH = b"distgini_sparse_width"  # in the metadata of an Arrow field
NPZ_KEYS = {"format", "shape", "data"}


@dataclass(frozen=True)
class SparseArray:
    """A sparse matrix in a file. Unless it `stays_sparse`, its rows are read as a network takes them."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read_matrix: Callable[[int, int], Any]  # gives a range of rows in CSR format
    stored_row_bytes: int  # on average
    stays_sparse: bool = False

    @property
    def row_bytes(self) -> int:
        return max(self.stored_row_bytes, 1) if self.stays_sparse else self.shape[1] * self.dtype.itemsize

    def read(self, start: int, stop: int) -> Any:
        matrix = self.read_matrix(start, stop)
        return SparseRows(matrix) if self.stays_sparse else matrix.toarray()


def to_arrow(title: str, matrix: Any) -> pa.Table:
    """Return a CSR matrix as a table of one column, which lists each row's entries."""
    entries = pa.StructArray.from_arrays(
        [pa.array(matrix.indices[: matrix.nnz], pa.int64()), pa.array(matrix.data[: matrix.nnz])],
        ["column", "value"],
    )
    rows = pa.LargeListArray.from_arrays(pa.array(matrix.indptr, pa.int64()), entries)
    return pa.table([rows], pa.schema([pa.field(title, rows.type, metadata={WIDTH: str(matrix.shape[1])})]))


def from_arrow(read_rows: Callable[[int, int], pa.Array], width: int, start: int, stop: int) -> Any:
    """Read a range of the rows that `to_arrow` has made, as a CSR matrix."""
    from scipy import sparse

    rows = read_rows(start, stop)
    offsets = rows.offsets.to_numpy()
    columns, values = (
        field.to_numpy(zero_copy_only=False, writable=True) for field in rows.flatten().flatten()
    )
    matrix = sparse.csr_matrix((values, columns, offsets - offsets[0]), shape=(len(rows), width))
    matrix.check_format()  # SciPy would read outside its memory for a column that does not exist
    return matrix


def _load_npz(file: File) -> Any:
    from scipy import sparse

    with file.location.open() as stream:
        matrix = sparse.load_npz(stream)
    if hasattr(matrix, "check_format"):
        matrix.check_format()
    limits.check(file, matrix.shape[0], limits.ROWS, "rows")
    return sparse.csr_matrix(matrix)


@dataclass(frozen=True)
class _NpzReader:
    file: File

    def whole(self) -> Any:
        return cached_reader(self, lambda: _load_npz(self.file))

    def __call__(self, start: int, stop: int) -> Any:
        return self.whole()[start:stop]


def open_npz(file: File, unpacked_bytes: int) -> SparseArray:
    """Open what `scipy.sparse.save_npz` wrote. Each process that needs it loads it whole."""
    limits.check(file, unpacked_bytes, limits.UNPACKED_BYTES, "unpacked bytes")
    reader = _NpzReader(file)
    matrix = reader.whole()
    return SparseArray(matrix.shape, matrix.dtype, reader, unpacked_bytes // max(matrix.shape[0], 1))
