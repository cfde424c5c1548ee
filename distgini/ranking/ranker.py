"""From a method's scores to its ranking, which is streamed so that memory does not grow with the pool.

The pool is read in *shards*, which are blocks of rows. A *pool index* is a row's position among all inputs.
Rows of equal score are ordered by their *tie keys*, which are seeded hashes of their ids.
"""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distgini.algorithms.ties import tie_keys
from distgini.core.types import UNKNOWN, Arrays
from distgini.inference.columns import Columns
from distgini.inference.predictions import reduce_shard
from distgini.labels.known import KnownLabels
from distgini.methods.base import MethodInput, Scores
from distgini.methods.catalogue import Method
from distgini.ranking.draws import score_without_record
from distgini.ranking.pool_counts import PoolCounts
from distgini.ranking.stats import RankingStats
from distgini.storage import external_sort
from distgini.storage.external_sort import BatchFile

Scorer = Callable[[MethodInput], Scores]


class Ranker:
    """Ranks a pool by any method, and must be closed afterwards.

    The columns that all rankings share are kept on disk: each row's pool index as `row`, its `truth`, the
    code of its `attack`, whether it is `ranked` or has a label already, and the task's own columns.
    """

    def __init__(
        self,
        pool: Columns,
        labels: KnownLabels,
        inputs: MethodInput,
        seed: int,
        is_exact: np.ndarray | None = None,
    ) -> None:
        """With --screen, `is_exact` marks by pool index the rows whose outputs are not a cheap copy's."""
        self.pool = pool
        self.labels = labels
        self.inputs = inputs
        self.task = labels.task
        self.counts = PoolCounts(self.task)
        self._seed = seed
        self._is_exact = is_exact
        self._shared_columns = BatchFile()
        self._labelled = BatchFile()  # the same columns, of only the rows that have a label
        # Reduce each row's outputs to the task's columns, such as its predicted class and its confidence.
        reduce = partial(reduce_shard, self.task, inputs.logits)
        reduced_shards = inputs.runner.map(reduce, pool.shards, cost="light")
        for part, reduced in zip(pool.parts, reduced_shards, strict=True):
            self._add_shard(part.rows, reduced)

    def close(self) -> None:
        self._shared_columns.close()
        self._labelled.close()

    def _labels_of(self, labels: np.ndarray | None, rows: np.ndarray) -> np.ndarray:
        if labels is None:
            return np.full(len(rows), UNKNOWN, self.task.label_type)
        return labels[rows].astype(self.task.label_type, copy=False)

    def _add_shard(self, rows: np.ndarray, reduced: Arrays) -> None:
        """Count one shard's rows, and store their shared columns."""
        names = self.pool.row_names
        predictions = self.task.predictions(reduced)
        truth = self._labels_of(self.labels.truth, rows)
        collected = self.task.compare(predictions, self._labels_of(self.labels.collected, rows))
        attack_codes = self.counts.attack_codes(names.attacks(rows), len(rows))
        self.counts.add(predictions, truth, collected, attack_codes)

        shared = {"row": rows, "truth": truth, "attack": attack_codes, "ranked": ~collected.is_labelled}
        shared |= {name: reduced[name] for name in (*self.task.ranking_columns, *self.task.queue_columns)}
        if self._is_exact is not None:
            shared["exact"] = self._is_exact[rows]
        if names.has_id_column:  # reading them later, in the order of a ranking, would be slow
            shared["id"] = names.ids(rows)
        batch = pa.record_batch(shared)
        self._shared_columns.append(batch)
        if collected.n_labelled:
            self._labelled.append(batch.take(np.flatnonzero(collected.is_labelled)))

    def _ids(self, batch: pa.RecordBatch) -> pa.Array:
        if "id" in batch.schema.names:
            return batch["id"]
        return self.pool.row_names.ids(batch["row"].to_numpy())

    def _for_readers(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        """Add the ids if the batch lacks them, and widen the integers that were narrowed to save space."""
        if "id" not in batch.schema.names:
            batch = batch.append_column("id", self._ids(batch))
        columns = {name: self._widened(name, batch[name]) for name in batch.schema.names}
        return pa.record_batch(columns)

    def _widened(self, name: str, column: pa.Array) -> pa.Array:
        was_narrowed = name in ("truth", *self.task.ranking_columns, *self.task.queue_columns)
        return column.cast(pa.int64()) if was_narrowed and pa.types.is_integer(column.type) else column

    def _tie_keys(self, batch: pa.RecordBatch) -> np.ndarray:
        return tie_keys(self._ids(batch), self._seed)

    def published(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        """Select the columns of a ranking that users get. Only some methods mark rows as `random`."""
        names = ("rank", "id", "row", "score", *self.task.ranking_columns, "random", "exact")
        return batch.select([name for name in names if name in batch.schema.names])

    def empty_batch(self) -> pa.RecordBatch:
        """Return a batch of a ranking without any row, for a pool whose rows all have a label."""
        shared = self._shared_columns[0].slice(0, 1)
        batch = self._for_readers(shared).slice(0, 0)
        batch = batch.append_column("rank", pa.array([], pa.int64()))
        return batch.append_column("score", pa.array([], pa.float64()))

    def batches(self) -> Iterator[pa.RecordBatch]:
        """Yield the columns that all rankings share, shard by shard."""
        return iter(self._shared_columns)

    def spaced_rows(self, limit: int) -> np.ndarray:
        """Return the pool indexes of about `limit` rows at equal steps, or of all if they are no more."""
        step = math.ceil(self.counts.rows / limit)
        return np.concatenate([part.rows[::step].copy() for part in self.pool.parts])

    def rows_where(self, keep: Callable[[pa.RecordBatch], Any], limit: int) -> pa.Table:
        """Return the shared columns of the rows that `keep` selects, among about `limit` rows."""
        step = math.ceil(self.counts.rows / limit)
        kept = []
        for batch in self._shared_columns:
            if step > 1:
                batch = batch.take(np.arange(0, len(batch), step))
            kept.append(self._for_readers(batch.filter(keep(batch))))
        return pa.Table.from_batches(kept)

    def labelled_rows(self) -> pa.Table:
        """Return the shared columns of the rows that have a collected label, of which there must be one."""
        batches = [self._for_readers(batch) for batch in external_sort.joined(self._labelled)]
        return pa.Table.from_batches(batches)

    def _rows_at(self, pool_indexes: np.ndarray) -> pa.Table:
        """Return the shared columns of some rows, in shard order, and read only the shards that have one."""
        ascending = np.sort(pool_indexes)
        found = [self._shared_columns[0].slice(0, 0)]
        for index, part in enumerate(self.pool.parts):
            start, stop = np.searchsorted(ascending, [part.pool_indexes[0], part.pool_indexes[-1] + 1])
            if stop > start:
                is_wanted = np.isin(part.rows, ascending[start:stop])
                found.append(self._shared_columns[index].take(np.flatnonzero(is_wanted)))
        return pa.Table.from_batches(found)

    def with_queue_columns(self, queue: pa.Table) -> pa.Table:
        """Add the task's columns that only the queue shows, such as the runner-up, after its others."""
        queued_rows = queue["row"].combine_chunks()
        shared = self._rows_at(queued_rows.to_numpy())
        in_queue_order = shared.take(pc.index_in(queued_rows, shared["row"]))
        first_position = queue.schema.get_field_index(self.task.ranking_columns[-1]) + 1
        for position, name in enumerate(self.task.queue_columns, first_position):
            queue = queue.add_column(position, name, self._widened(name, in_queue_order[name]))
        return queue

    def _scored_batches(self, stats: RankingStats) -> Iterator[pa.RecordBatch]:
        """Yield the unlabelled rows with the method's scores, shard by shard."""
        for batch, scores in zip(self._shared_columns, stats.scores.shards, strict=True):
            for name, values in scores.items():
                column = values if values.dtype == bool else values.astype(np.float64)
                batch = batch.append_column(name, pa.array(column))
            if self.counts.labelled:
                stats.labelled_scores.append(batch["score"].filter(pc.invert(batch["ranked"])).to_numpy())
                batch = batch.filter(batch["ranked"])
            stats.histogram.observe(batch["score"].to_numpy())
            yield batch.drop_columns(["ranked", *self.task.queue_columns])  # which would only slow the sort

    def rank(self, score: Scorer, consume: Callable[[pa.RecordBatch], None]) -> RankingStats:
        """Hand the ranking by `score` to `consume`, batch by batch. Labelled rows are left out."""
        start_time = time.perf_counter()
        stats = RankingStats(score(self.inputs), self.counts)
        best_first = external_sort.ranked(self._scored_batches(stats), get_tie_keys=self._tie_keys)
        n_ranked = 0
        with closing(best_first):
            for batch in filter(len, best_first):
                ranks = np.arange(n_ranked + 1, n_ranked + len(batch) + 1)
                batch = batch.append_column("rank", pa.array(ranks))
                n_ranked += len(batch)
                by_truth = self.task.compare(self.task.predictions_in(batch), batch["truth"].to_numpy())
                stats.add(batch, by_truth)
                consume(self._for_readers(batch))
        stats.seconds = time.perf_counter() - start_time
        return stats

    def table(self, method: Method) -> tuple[pa.Table, RankingStats]:
        """Return a whole ranking in memory, with its figures."""
        batches: list[pa.RecordBatch] = []
        score = partial(score_without_record, method)
        stats = self.rank(score, lambda batch: batches.append(self.published(batch)))
        return pa.Table.from_batches(batches or [self.published(self.empty_batch())]), stats
