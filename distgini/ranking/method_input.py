"""From `Columns` to what a method may know.

`Columns` are per-row arrays such as outputs, in blocks of rows called *shards*. A `Part` is a shard with its
rows' positions in the pool, and *shard order* is the shards end to end. A row's *tie* is a seeded hash of its
id, and its *digest* a hash of its content. A method is told the collected labels, but never the truth.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from distgini.core.types import UNKNOWN, Runner
from distgini.data.metadata.table import Metadata
from distgini.inference.columns import Columns
from distgini.labels.known import KnownLabels
from distgini.methods.base import MethodInput, MethodOptions, ShardedRows
from distgini.sampling.comparison_log import ComparisonLog, disputed_population
from distgini.sampling.sample import RandomSample


@dataclass
class ComparisonSampler:
    """Gives a method the random order in which to draw the rows on which models disagree.

    Rows are given as indexes in shard order.
    """

    pool: ShardedRows
    log: ComparisonLog
    read_digests: Callable[[], np.ndarray] | None = None  # of all rows, where the pool has any
    sample: RandomSample | None = None  # once it has been opened

    def comparison_order(self, rows: np.ndarray, votes: np.ndarray) -> np.ndarray:
        labels = self.pool.labels
        is_labelled = np.zeros(len(rows), bool) if labels is None else labels[rows] != UNKNOWN
        digests = self.read_digests()[rows] if self.read_digests else np.zeros(len(rows), np.uint64)
        self.sample = self.log.open(disputed_population(self.pool.ties[rows], digests, votes), is_labelled)
        return self.sample.order


def _sharded(columns: Columns, labels: np.ndarray | None, seed: int) -> ShardedRows:
    parts = columns.parts
    if labels is not None:
        labels = np.concatenate([labels[part.rows] for part in parts])
        labels = labels.astype(np.result_type(labels, np.int32))
    return ShardedRows(
        shards=columns.shards,
        sizes=[len(part.pool_indexes) for part in parts],
        keys=[part.key for part in parts],
        shard_ties=lambda index: columns.row_names.tie_keys(parts[index].rows, seed),
        labels=labels,
    )


def build_method_input(
    pool: Columns,
    train: Columns | None,
    labels: KnownLabels,
    *,
    are_logits: bool,
    runner: Runner,
    seed: int,
    options: MethodOptions,
    digests_of: Callable[[np.ndarray], np.ndarray] | None = None,
    metadata: Metadata | None = None,
) -> MethodInput:
    """`digests_of` maps pool indexes to row digests. The sampler remembers nothing until it gets a log."""
    sharded_pool = _sharded(pool, labels.collected, seed)
    read_digests = (lambda: digests_of(pool.pool_indexes)) if digests_of else None
    return MethodInput(
        pool=sharded_pool,
        train=None if train is None else _sharded(train, labels.train, 0),
        runner=runner,
        sampler=ComparisonSampler(sharded_pool, ComparisonLog(seed), read_digests),
        task=labels.task,
        logits=are_logits,
        columns=pool.names,
        layers=pool.layers,
        head=pool.head,
        opinions=pool.opinions,
        options=options,
        read_metadata=lambda: metadata.take(pool.pool_indexes).features() if metadata else None,
    )
