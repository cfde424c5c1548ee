"""The queue: the first rows of the first ranking."""

import numpy as np
import pyarrow as pa

from distgini.algorithms.duplicates import DuplicateFilter
from distgini.core.types import UNKNOWN, Runner, ShardRef
from distgini.pipeline.columns import Columns

_CANDIDATES = 2048
_COLUMNS = ("rank", "id", "row", "score", "predicted", "confidence", "truth", "random")


def _features(shard: ShardRef) -> np.ndarray:
    return shard.load()["features"]


class Queue:
    """Takes a ranking's batches until it has `budget` rows."""

    def __init__(
        self,
        pool: Columns,
        runner: Runner,
        budget: int,
        thin_distance: float | None,
        labels: np.ndarray | None,
    ) -> None:
        self._pool, self._runner, self._room = pool, runner, budget
        self._filter = DuplicateFilter(thin_distance) if thin_distance else None
        self._batches: list[pa.RecordBatch] = []
        if self._filter and labels is not None:
            for features in runner.map(_features, pool.only(labels != UNKNOWN).shards, cost="light"):
                self._filter.add(features)

    def _features_of(self, rows: np.ndarray) -> np.ndarray:
        masks = ((part, np.isin(part.rows, rows)) for part in self._pool.parts)
        parts = [part.only(mask) for part, mask in masks if mask.any()]
        found = self._runner.map(_features, [part.shard for part in parts], cost="light")
        numbers = np.concatenate([part.rows for part in parts])
        by_number = np.argsort(numbers)
        return np.concatenate(list(found))[by_number[np.searchsorted(numbers, rows, sorter=by_number)]]

    def take(self, batch: pa.RecordBatch) -> None:
        batch = batch.select([name for name in _COLUMNS if name in batch.schema.names])
        for start in range(0, len(batch), _CANDIDATES):
            if not self._room:
                return
            some = batch.slice(start, _CANDIDATES)
            if self._filter:
                kept = self._filter.keep(self._features_of(some["row"].to_numpy()))
                if "random" in some.schema.names:  # thinning these would bias the sample
                    kept |= some["random"].to_numpy(zero_copy_only=False)
                some = some.filter(kept)
            some = some.take(np.arange(min(len(some), self._room)))
            self._batches.append(some)
            self._room -= len(some)

    @property
    def table(self) -> pa.Table:
        if not self._batches:
            return pa.table(
                {name: pa.array([], pa.string() if name == "id" else pa.int64()) for name in _COLUMNS[:-1]}
            )
        return pa.Table.from_batches(self._batches)
