"""The rows of a run as arrays, whether it is stored or still being made."""

from collections.abc import Callable
from functools import cached_property
from typing import Protocol

import numpy as np
import pyarrow as pa

from distgini.algorithms.ties import tie_keys
from distgini.core.types import UNKNOWN
from distgini.data.dataset import Dataset
from distgini.data.metadata.table import Metadata
from distgini.data.schema.classes import Classes
from distgini.ranking.ranker import Ranker


class RunRows(Protocol):
    """All arrays are in the pool's order, without its unreadable rows. `RankedRows` is the stored kind."""

    predicted: np.ndarray
    confidence: np.ndarray

    @property
    def classes(self) -> Classes: ...

    @property
    def ids(self) -> pa.Array: ...

    @property
    def pool_indexes(self) -> np.ndarray: ...

    @property
    def ties(self) -> np.ndarray: ...

    @property
    def digests(self) -> np.ndarray | None: ...

    @property
    def metadata(self) -> Metadata: ...


class FreshRows:
    """The `RunRows` of a run that is being made. What takes much memory is computed only if it is used."""

    def __init__(
        self,
        ranker: Ranker,
        pool: Dataset,
        metadata: Metadata,
        seed: int,
        digests_of: Callable[[np.ndarray], np.ndarray] | None,
    ) -> None:
        self._pool, self._seed, self._digests_of = pool, seed, digests_of
        self.classes = ranker.labels.classes
        predicted = np.full(len(pool), UNKNOWN, self.classes.index_type)
        confidence = np.zeros(len(pool), np.float32)
        for batch in ranker.batches():
            rows = batch["row"].to_numpy()
            predicted[rows], confidence[rows] = batch["predicted"].to_numpy(), batch["confidence"].to_numpy()
        is_whole = ranker.rows == len(pool)
        self._readable = slice(None) if is_whole else np.flatnonzero(predicted != UNKNOWN)
        self.predicted, self.confidence = predicted[self._readable], confidence[self._readable]
        self.metadata = metadata if is_whole else metadata.take(self.pool_indexes)
        self.truth, self.collected = (
            None if labels is None else labels[self._readable]
            for labels in (ranker.labels.truth, ranker.labels.collected)
        )

    @cached_property
    def pool_indexes(self) -> np.ndarray:
        return np.arange(len(self._pool))[self._readable]

    @cached_property
    def ids(self) -> pa.Array:
        return self._pool.ids(self.pool_indexes)

    @cached_property
    def ties(self) -> np.ndarray:
        return tie_keys(self.ids, self._seed)

    @cached_property
    def digests(self) -> np.ndarray | None:
        return self._digests_of(self.pool_indexes) if self._digests_of else None


def labels_or_truth(collected: np.ndarray | None, truth: np.ndarray | None) -> np.ndarray | None:
    """Return the collected labels or, while there are none, the truth."""
    return collected if collected is not None and (collected != UNKNOWN).any() else truth


def labels_and_truth(collected: np.ndarray | None, truth: np.ndarray | None, n_rows: int) -> np.ndarray:
    """Return every known class. A collected label stands where the truth differs."""
    known = np.full(n_rows, UNKNOWN, np.int32)
    for labels in (truth, collected):
        if labels is not None:
            known = np.where(labels == UNKNOWN, known, labels)
    return known
