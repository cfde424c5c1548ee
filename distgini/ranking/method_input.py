"""From `Columns` to what a method may know.

`Columns` are per-row arrays such as outputs, in blocks of rows called *shards*. A `Part` is a shard with its
rows' positions in the pool, and *shard order* is the shards end to end. A row's *tie* is a seeded hash of its
id, and its *digest* a hash of its content. A method is told the collected labels, but never the truth.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from distgini.core.types import UNKNOWN, Runner
from distgini.data.metadata.table import Metadata
from distgini.inference.columns import Columns
from distgini.labels import estimates
from distgini.labels.known import KnownLabels
from distgini.labels.sample import Population, RandomSample
from distgini.labels.sample_log import Purpose, SampleLog
from distgini.methods.base import MethodInput, MethodOptions, ShardedRows
from distgini.methods.signals import Signals
from distgini.tasks.base import Outcomes


@dataclass
class PoolSampler:
    """Gives methods the random order in which to draw rows, to estimate an accuracy or compare models.

    Rows are given as indexes in shard order.
    """

    pool: ShardedRows
    log: SampleLog
    seed: int
    read_digests: Callable[[], np.ndarray] | None = None  # of all rows, where the pool has any
    samples: dict[Purpose, RandomSample] = field(default_factory=dict)  # those that have been opened

    @cached_property
    def _digests(self) -> np.ndarray:
        return self.read_digests() if self.read_digests else np.zeros(len(self.pool), np.uint64)

    def _open(
        self, purpose: Purpose, rows: np.ndarray, predictions: np.ndarray, guesses: np.ndarray
    ) -> np.ndarray:
        """Find or start the sample of `rows` for a purpose, and return the order of its draws."""
        if purpose not in self.samples:
            labels = self.pool.labels
            labelled = np.zeros(len(rows), bool) if labels is None else labels[rows] != UNKNOWN
            population = Population(self.pool.ties[rows], self._digests[rows], predictions, guesses)
            self.samples[purpose] = self.log.open(purpose, self.seed, population, labelled)
        return self.samples[purpose].order

    def accuracy_order(self, rows: np.ndarray, signals: Signals) -> np.ndarray:
        return self._open("accuracy", rows, signals.predictions.key, signals.error_probability)

    def estimate_accuracy(
        self, outcomes: Outcomes, error_probability: np.ndarray, margin: float | None
    ) -> dict[str, Any]:
        return estimates.with_advice(self.samples["accuracy"], outcomes, error_probability, margin)

    def comparison_order(self, rows: np.ndarray, votes: np.ndarray) -> np.ndarray:
        # The sample is valid while no model's vote changes, so each combination counts as one prediction.
        _, combinations = np.unique(votes, axis=0, return_inverse=True)
        even_odds = np.full(len(rows), 0.5)  # that the model is the one that is right
        return self._open("comparison", rows, combinations.reshape(-1), even_odds)


def _sharded(columns: Columns, labels: np.ndarray | None, seed: int) -> ShardedRows:
    parts = columns.parts
    if labels is not None:
        labels = np.concatenate([labels[part.rows] for part in parts], dtype=np.int32)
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
    samples: SampleLog | None = None,
    digests_of: Callable[[np.ndarray], np.ndarray] | None = None,
    metadata: Metadata | None = None,
) -> MethodInput:
    """Without `samples`, no random sample is remembered. `digests_of` maps pool indexes to row digests."""
    sharded_pool = _sharded(pool, labels.collected, seed)
    read_digests = (lambda: digests_of(pool.pool_indexes)) if digests_of else None
    return MethodInput(
        pool=sharded_pool,
        train=None if train is None else _sharded(train, labels.train, 0),
        runner=runner,
        sampler=PoolSampler(sharded_pool, samples or SampleLog(), seed, read_digests),
        task=labels.task,
        logits=are_logits,
        columns=pool.names,
        layers=pool.layers,
        head=pool.head,
        opinions=pool.opinions,
        options=options,
        read_metadata=lambda: metadata.take(pool.pool_indexes).features() if metadata else None,
    )
