"""The queue, which is the rows to label next: the first rows of the first method's ranking.

Rows that a labeller has answered with "cannot tell" stay in the rankings, but are left out of the queue.
"""

import numpy as np
import pyarrow as pa

from distgini.algorithms.duplicates import DuplicateFilter
from distgini.core.types import FEATURES, UNKNOWN, ShardRef
from distgini.inference.columns import gather
from distgini.ranking.ranker import Ranker

_CANDIDATES = 2048  # rows whose features are read at once


def _features(shard: ShardRef) -> np.ndarray:
    return shard.load()[FEATURES]


class Queue:
    """Collects a ranking's first rows up to the budget, without near-duplicates if `thin_distance` is set."""

    def __init__(self, ranker: Ranker, thin_distance: float | None) -> None:
        self._ranker = ranker
        self._free_places = ranker.inputs.options.budget
        self._filter = DuplicateFilter(thin_distance) if thin_distance else None
        self._batches: list[pa.RecordBatch] = []
        labels = ranker.labels.collected
        if self._filter and labels is not None:  # a duplicate of a labelled row is not worth a label either
            labelled_shards = ranker.pool.only(labels != UNKNOWN).shards
            for features in ranker.inputs.runner.map(_features, labelled_shards, cost="light"):
                self._filter.add(features)

    def _thinned(self, candidates: pa.RecordBatch) -> pa.RecordBatch:
        """Drop the near-duplicates of earlier rows, except those drawn at random to estimate the accuracy."""
        if self._filter is None or not len(candidates):
            return candidates
        is_kept = self._filter.keep(gather(self._ranker.pool.parts, FEATURES, candidates["row"].to_numpy()))
        if "random" in candidates.schema.names:  # thinning these would bias the sample
            is_kept |= candidates["random"].to_numpy(zero_copy_only=False)
        return candidates.filter(is_kept)

    def _without_unsure(self, candidates: pa.RecordBatch) -> pa.RecordBatch:
        unsure_rows = self._ranker.labels.unsure_rows
        if unsure_rows is None:
            return candidates
        return candidates.filter(~np.isin(candidates["row"].to_numpy(), unsure_rows))

    def _selected(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        return self._ranker.published(batch).append_column("truth", batch["truth"])

    def add(self, batch: pa.RecordBatch) -> None:
        """Take the next batch of the ranking."""
        batch = self._selected(batch)
        for start in range(0, len(batch), _CANDIDATES):
            if not self._free_places:
                return
            candidates = self._thinned(self._without_unsure(batch.slice(start, _CANDIDATES)))
            # `take` copies the rows, where a slice would keep the whole batch in memory.
            queued = candidates.take(np.arange(min(len(candidates), self._free_places)))
            self._batches.append(queued)
            self._free_places -= len(queued)

    def table(self) -> pa.Table:
        """Return the queue. For the report it also has each row's `truth`, and `is_mistake` by that."""
        ranker, task = self._ranker, self._ranker.task
        table = pa.Table.from_batches(self._batches or [self._selected(ranker.empty_batch())])
        by_truth = task.compare(task.predictions_in(table), table["truth"].to_numpy())
        return ranker.with_queue_columns(table).append_column("is_mistake", pa.array(by_truth.is_mistake))
