"""The values of a pool's rows as they are in its files, for rows that are neither texts nor images."""

from typing import Any

import numpy as np

from distgini.core.table_rows import SparseRows
from distgini.data.arrays import StackedColumns
from distgini.data.dataset import Dataset


def _by_title(row: Any, titles: tuple[str, ...]) -> dict[str, Any]:
    if isinstance(row, np.void):  # a record, with a field for each column
        return {name: row[name] for name in row.dtype.names or ()}
    values = np.ravel(row)
    return dict(zip(titles or (f"x{index}" for index in range(len(values))), values, strict=True))


def _sparse_entries(rows: SparseRows) -> list[dict[str, Any]]:
    """Give each row a single value, since a sparse matrix may have a million columns."""
    return [
        {"entries": dict(zip(row.indices.tolist(), row.data.tolist(), strict=True))} for row in rows.matrix
    ]


def read_values(pool: Dataset, rows: np.ndarray) -> list[dict[str, Any]]:
    """Return each row's values by their columns' titles. Those of an array are called x0, x1 and so on."""
    by_row: dict[int, dict[str, Any]] = {}
    for selection in pool.selections(np.unique(rows)):
        data = selection.chunk.data
        titles = data.names if isinstance(data, StackedColumns) and all(data.names) else ()
        selected = selection.chunk.read()[selection.chunk_indexes]
        if isinstance(selected, SparseRows):
            values = _sparse_entries(selected)
        else:
            values = [_by_title(row, titles) for row in selected]
        by_row.update(zip(selection.pool_indexes.tolist(), values, strict=True))
    return [by_row[row] for row in rows.tolist()]
