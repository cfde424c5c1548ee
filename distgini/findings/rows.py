"""The rows of a run that is still being made, as arrays in memory.

A *pool index* is a row's position among all inputs. The arrays here leave out the rows that could not be
read, so an index into them may be smaller. A *digest* is a hash of a row's content.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pyarrow as pa

from distgini.core.types import Arrays
from distgini.data.dataset import Dataset
from distgini.data.metadata.table import Metadata
from distgini.ranking.ranker import Ranker
from distgini.runs.rows import RunRows


def _ranking_columns(ranker: Ranker, n_rows: int) -> Arrays:
    """Return the task's columns by pool index. Floats are halved in size, and an unreadable row gets 0."""
    columns: Arrays = {}
    for batch in ranker.batches():
        rows = batch["row"].to_numpy()
        for name in ranker.task.ranking_columns:
            values = batch[name].to_numpy()
            if name not in columns:
                columns[name] = np.zeros(n_rows, np.float32 if values.dtype.kind == "f" else values.dtype)
            columns[name][rows] = values
    return columns


class FreshRows(RunRows):
    """The rows that a ranker has seen. What takes much memory is computed only if it is used."""

    def __init__(
        self,
        ranker: Ranker,
        pool: Dataset,
        metadata: Metadata,
        seed: int,
        digests_of: Callable[[np.ndarray], np.ndarray] | None,
    ) -> None:
        """`metadata` covers the whole pool. `digests_of` takes pool indexes; saved outputs have none."""
        self._pool = pool
        self._digests_of = digests_of
        are_all_readable = ranker.counts.rows == len(pool)
        # Indexing by a slice copies nothing.
        self._readable = slice(None) if are_all_readable else np.sort(ranker.pool.pool_indexes)

        predictions = ranker.task.predictions(_ranking_columns(ranker, len(pool)))
        super().__init__(ranker.task, predictions[self._readable], seed)
        self._metadata = metadata if are_all_readable else metadata.take(self.pool_indexes)
        self._truth = self._without_unreadable(ranker.labels.truth)
        self.collected = self._without_unreadable(ranker.labels.collected)

    def _without_unreadable(self, labels: np.ndarray | None) -> np.ndarray | None:
        return None if labels is None else labels[self._readable]

    @property
    def truth(self) -> np.ndarray | None:
        return self._truth

    @property
    def metadata(self) -> Metadata:
        return self._metadata

    @cached_property
    def pool_indexes(self) -> np.ndarray:
        return np.arange(len(self._pool))[self._readable]

    @cached_property
    def ids(self) -> pa.Array:
        return self._pool.ids(self.pool_indexes)

    def ids_of(self, run_indexes: np.ndarray) -> pa.Array:
        """Read the ids of a few rows, in ascending order, without reading those of all."""
        return self._pool.ids(self.pool_indexes[run_indexes])

    def _hash_ids(self, seed: int) -> np.ndarray:
        return self._pool.tie_keys(self.pool_indexes, seed)

    @cached_property
    def digests(self) -> np.ndarray | None:
        return self._digests_of(self.pool_indexes) if self._digests_of else None
