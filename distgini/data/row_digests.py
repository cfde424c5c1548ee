"""A digest (hash) of each row's content, by which a label knows whether its row is still the same."""

import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import xxhash

from distgini.core.table_rows import SparseRows, TableRows
from distgini.data.arrays import Array, StackedColumns
from distgini.data.dataset import Dataset
from distgini.data.table_digests import cell_bytes, sparse_row_bytes, table_row_bytes

NO_DIGEST = 0  # the content is not known, as for saved outputs
DIGEST_COLUMN = "distgini_digest"  # in the tables and tasks that distgini writes for people to label


def digest_rows(array: Array, rows: np.ndarray | TableRows | SparseRows) -> np.ndarray:
    """Return the (n,) uint64 XXH3 hashes of n rows that were read from `array`.

    A table's columns are hashed in the order of their titles, so moving a column changes no digest.
    """
    hash_bytes: Callable[[Any], int] = xxhash.xxh3_64_intdigest
    contents: Iterable[Any]
    if isinstance(rows, TableRows):
        contents = table_row_bytes(rows)
    elif isinstance(rows, SparseRows):
        contents = sparse_row_bytes(rows)
    elif rows.dtype == object:
        contents = (row if isinstance(row, bytes) else repr(row).encode() for row in rows)
    elif rows.dtype.names:
        names = sorted(rows.dtype.names, key=str.lower)
        contents = (b"".join(cell_bytes(record[name]) for name in names) for record in rows)
    else:
        if isinstance(array, StackedColumns) and array.names:
            rows = rows[:, np.argsort([name.lower() for name in array.names], kind="stable")]
        contents = np.ascontiguousarray(rows).reshape(len(rows), -1).view(np.uint8)
    return np.fromiter(map(hash_bytes, contents), np.uint64, len(rows))


def read_digests(pool: Dataset, pool_indexes: np.ndarray) -> np.ndarray:
    """Read some rows from their files, and return their digests. Saved outputs have none."""
    ascending, inverse = np.unique(pool_indexes, return_inverse=True)
    digests = np.full(len(ascending), NO_DIGEST, np.uint64)
    if pool.content != "outputs":
        for rows, chunk, chunk_indexes in pool.selections(ascending):
            digests[np.searchsorted(ascending, rows)] = digest_rows(chunk.data, chunk.read()[chunk_indexes])
    return digests[inverse]


def format_digest(digest: int) -> str:
    """Format a digest as text. The leading letter keeps a spreadsheet from taking it for a number."""
    return f"x{digest:016x}" if digest else ""


def parse_digest(text: object) -> int:
    """Parse what `format_digest` wrote. An empty cell has no digest, and other text raises ValueError."""
    if text in (None, ""):
        return NO_DIGEST
    if not re.fullmatch(r"x[0-9a-f]{16}", str(text), re.IGNORECASE):
        raise ValueError(f"{text!r} is not a digest")
    return int(str(text)[1:], 16)
