"""Ragged arrays, whose rows have different lengths, such as the boxes that a detector finds in each image.

A ragged array is an (n,) NumPy array of objects, each of which is an array of one row's *items*. So it can be
indexed, sliced and concatenated like any other column. Its *flat* form is all items in one array, with the
(n,) number of items in each row.
"""

from collections.abc import Sequence

import numpy as np


def from_rows(rows: Sequence[np.ndarray]) -> np.ndarray:
    """Return the ragged array of these rows. `np.array` would stack them if they had the same length."""
    return np.fromiter(rows, object, len(rows))


def from_flat(items: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the ragged array whose rows are views of consecutive items."""
    ends = np.cumsum(counts).tolist()
    return from_rows([items[start:end] for start, end in zip([0, *ends], ends, strict=False)])


def flatten(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return all items of a ragged array, which must have a row, and the number of items in each row."""
    counts = np.fromiter(map(len, rows), np.int64, len(rows))
    return np.concatenate(rows.tolist()), counts


def row_of_each_item(counts: np.ndarray) -> np.ndarray:
    return np.repeat(np.arange(len(counts)), counts)


def sum_by_row(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the (n,) sums of a value for each item, as floats. A row without items has 0."""
    return np.bincount(row_of_each_item(counts), values, len(counts)).astype(np.float64, copy=False)
