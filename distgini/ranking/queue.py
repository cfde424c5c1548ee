"""The queue: the first rows of the first ranking."""

import numpy as np
import pyarrow as pa

from distgini.algorithms.duplicates import DuplicateFilter
from distgini.core.types import FEATURES, UNKNOWN, Runner, ShardRef
from distgini.inference.columns import Columns, gather

_CANDIDATES = 2048
_COLUMNS = ("rank", "id", "row", "score", "predicted", "confidence", "truth", "random")


def _features(shard: ShardRef) -> np.ndarray:
    return shard.load()[FEATURES]


class Queue:
    """Collects a ranking's first `budget` rows, without near-duplicates if `thin_distance` is set."""

    def __init__(
        self,
        pool: Columns,
        runner: Runner,
        budget: int,
        thin_distance: float | None,
        labels: np.ndarray | None,
    ) -> None:
        self._pool = pool
        self._free_places = budget
        self._filter = DuplicateFilter(thin_distance) if thin_distance else None
        self._batches: list[pa.RecordBatch] = []
        if self._filter and labels is not None:
            for features in runner.map(_features, pool.only(labels != UNKNOWN).shards, cost="light"):
                self._filter.add(features)

    def add(self, batch: pa.RecordBatch) -> None:
        """Take the next batch of the ranking."""
        batch = batch.select([name for name in _COLUMNS if name in batch.schema.names])
        for start in range(0, len(batch), _CANDIDATES):
            if not self._free_places:
                return
            candidates = batch.slice(start, _CANDIDATES)
            if self._filter:
                kept = self._filter.keep(gather(self._pool.parts, FEATURES, candidates["row"].to_numpy()))
                if "random" in candidates.schema.names:  # thinning these would bias the sample
                    kept |= candidates["random"].to_numpy(zero_copy_only=False)
                candidates = candidates.filter(kept)
            candidates = candidates.take(np.arange(min(len(candidates), self._free_places)))
            self._batches.append(candidates)
            self._free_places -= len(candidates)

    @property
    def table(self) -> pa.Table:
        if not self._batches:
            return pa.table(
                {name: pa.array([], pa.string() if name == "id" else pa.int64()) for name in _COLUMNS[:-1]}
            )
        return pa.Table.from_batches(self._batches)
