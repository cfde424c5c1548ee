"""The digests of labels that releases gave to the rows of a very wide sparse matrix.

A *digest* is a hash of a row's content. Releases hashed a sparse row in its dense form. That takes too long
for a whole pool of very wide rows, which are now hashed by their entries, but not for the labelled ones.
"""

from dataclasses import replace

import numpy as np

from distgini.data.dataset import Dataset
from distgini.data.formats.sparse import SparseArray
from distgini.data.row_digests import digest_rows
from distgini.data.table_digests import MOST_DENSE_COLUMNS


def has_wide_sparse_rows(pool: Dataset) -> bool:
    data = pool.sources[0].data
    return isinstance(data, SparseArray) and data.stays_sparse and data.shape[1] > MOST_DENSE_COLUMNS


def renewed(pool: Dataset, rows: np.ndarray, digests: np.ndarray) -> np.ndarray:
    """Return labels' (n,) digests, with today's in place of each that is of its row's dense form.

    `rows` are their positions in the pool, with −1 for a row that is not there.
    """
    digests = digests.copy()
    for selected, chunk, chunk_indexes in pool.selections(np.unique(rows[rows >= 0])):
        assert isinstance(chunk.data, SparseArray)
        current = digest_rows(chunk.data, chunk.read()[chunk_indexes])
        dense = replace(chunk.data, stays_sparse=False)
        for row, index, digest in zip(selected, chunk.start + chunk_indexes, current, strict=True):
            others = np.flatnonzero((rows == row) & (digests != digest))
            if len(others):
                [dense_digest] = digest_rows(dense, dense.read(index, index + 1))
                digests[others[digests[others] == dense_digest]] = digest
    return digests
