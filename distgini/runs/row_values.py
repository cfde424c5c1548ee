"""The values of a pool's rows as they are in its files, for rows that are neither texts nor images."""

from typing import Any

import numpy as np

from distgini.data.arrays import StackedColumns
from distgini.data.dataset import Dataset


def _by_title(row: Any, titles: tuple[str, ...]) -> dict[str, Any]:
    if isinstance(row, np.void):  # a record, with a field for each column
        return {name: row[name] for name in row.dtype.names or ()}
    values = np.ravel(row)
    return dict(zip(titles or (f"x{index}" for index in range(len(values))), values, strict=True))


def read_values(pool: Dataset, rows: np.ndarray) -> list[dict[str, Any]]:
    """Return each row's values by their columns' titles. Those of an array are called x0, x1 and so on."""
    by_row = {}
    for selection in pool.selections(np.unique(rows)):
        data = selection.chunk.data
        titles = data.names if isinstance(data, StackedColumns) and all(data.names) else ()
        selected = selection.chunk.read()[selection.chunk_indexes]
        for pool_index, row in zip(selection.pool_indexes.tolist(), selected, strict=True):
            by_row[pool_index] = _by_title(row, titles)
    return [by_row[row] for row in rows.tolist()]
