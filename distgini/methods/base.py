"""What a method is given and what it returns.

A *shard* is a slice of rows with the model's arrays for them, its columns. A method is written once, against
`Runner` and `ShardRef`, whether its shards are arrays in memory or files on a cluster. Whole-pool arrays are
in *shard order*: the shards' rows, one shard after another.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Concatenate, Protocol

import numpy as np
import xxhash

from distgini.core.types import Arrays, Runner, ShardRef, SharedRef, T
from distgini.methods.signals import MetadataFeatures
from distgini.tasks.base import Task
from distgini.tasks.single_label import SingleLabel

EXACT_POOL_ROWS = 50_000


@dataclass
class ShardedRows:
    """The pool or the training rows, as shards."""

    shards: Sequence[ShardRef]
    sizes: Sequence[int]
    keys: Sequence[str]  # each changes whenever its shard does
    shard_ties: Callable[[int], np.ndarray]  # gives the tie keys of a shard, by its number
    labels: np.ndarray | None = None  # training labels, or those collected for the pool; never the truth
    draw_probabilities: np.ndarray | None = None  # that each labelled random draw had, and 0 for other rows

    def __len__(self) -> int:
        return sum(self.sizes)

    @cached_property
    def identity(self) -> str:
        """A hash that changes whenever the shards or their rows' ids do."""
        return xxhash.xxh3_128_hexdigest(" ".join(self.keys).encode() + self.ties.tobytes())

    @cached_property
    def ties(self) -> np.ndarray:
        """Each row's tie key: the seeded hash of its id, which orders rows of equal score."""
        return np.concatenate([self.shard_ties(shard) for shard in range(len(self.shards))])

    def split(self, column: np.ndarray) -> list[np.ndarray]:
        """Split a whole-pool array into one view per shard."""
        return np.split(column, np.cumsum(self.sizes)[:-1])


@dataclass(frozen=True)
class MethodOptions:
    approximate: bool | None = None  # None: where the pool is large
    cam_bytes: int = 128 << 20  # coverage profiles that take more are spread over the workers
    budget: int = 100  # the length of the queue
    random_share: float | None = None  # of the queue, if the user has named one
    margin: float | None = None  # in percentage points of accuracy


class Sampler(Protocol):
    """Gives a method the order of a random sample. `rows` are indexes in shard order."""

    def comparison_order(self, rows: np.ndarray, votes: np.ndarray) -> np.ndarray:
        """Return the order in which to draw from the `rows` for which models give the (m, models) `votes`."""


@dataclass
class MethodInput:
    """All that a method may know. The truth, ids and attack names are deliberately absent."""

    pool: ShardedRows
    train: ShardedRows | None
    runner: Runner
    sampler: Sampler
    task: Task
    logits: bool  # whether the outputs are logits, and not probabilities
    columns: frozenset[str]  # what the pool's shards hold
    layers: Sequence[int] = ()  # neurons per layer
    head: SharedRef | None = None  # `kernel` and `bias` of the dense layer that turns features into logits
    options: MethodOptions = MethodOptions()
    opinions: Sequence[str] = ()  # the columns that hold other classifiers' probabilities
    read_metadata: Callable[[], MetadataFeatures | None] = lambda: None  # in shard order
    _shared: dict[Callable[..., Any], Any] = field(default_factory=dict)

    @property
    def classes(self) -> int:
        """The number of classes."""
        return self.task.classes.count

    @property
    def single_label(self) -> SingleLabel:
        """The task, for a method that the catalogue says needs one class a row."""
        assert isinstance(self.task, SingleLabel), "such a method is refused for other tasks before it runs"
        return self.task

    @property
    def approximate(self) -> bool:
        """Whether the pool is searched approximately. An exact search takes quadratic time."""
        if self.options.approximate is None:
            return len(self.pool) > EXACT_POOL_ROWS
        return self.options.approximate

    @property
    def search_notes(self) -> list[str]:
        """A note that the search is approximate, unless it is exact or the user asked for that."""
        if not self.approximate or self.options.approximate:
            return []
        return [
            f"Neighbours were searched approximately, since the pool has over {EXACT_POOL_ROWS:,} rows. "
            "--no-approximate searches exactly."
        ]

    @property
    def training(self) -> ShardedRows:
        assert self.train is not None, "a method whose inputs are missing is refused before it runs"
        return self.train

    def has_shared(self, compute: Callable[["MethodInput"], Any]) -> bool:
        return compute in self._shared

    def shared(self, compute: Callable[["MethodInput"], T]) -> T:
        """Return `compute(self)`, computing it only for the first method of the run that asks."""
        if compute not in self._shared:
            self._shared[compute] = compute(self)
        result: T = self._shared[compute]
        return result


@dataclass
class Scores:
    """A method's result, shard by shard.

    Each shard has a `score` column, and may have `then`, which orders equal scores (higher first) ahead of
    the rows' tie keys. Any other column is published with the ranking.
    """

    shards: Iterable[Arrays]
    coverage: float | None = None  # the share of a coverage method's items that the pool covers
    saturated_at: int | None = None  # the number of rows after which none adds coverage
    notes: list[str] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)


def per_shard(rows: ShardedRows, **columns: np.ndarray) -> Iterator[Arrays]:
    """Split whole-pool columns into the per-shard form that `Scores` takes."""
    for views in zip(*(rows.split(column) for column in columns.values()), strict=True):
        yield dict(zip(columns, views, strict=True))


Scorer = Callable[Concatenate[MethodInput, ...], Scores]  # followed by the numbers in the method's name
