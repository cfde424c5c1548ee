"""What a method is given and what it returns.

A method is written once, against `Runner` and `Stored`. `distgini.rank` hands it arrays in memory and a
runner that loops; a job hands it Arrow shards and a runner that spreads the same calls over Ray.
Whole-pool arrays are in *shard order*: the shards' rows, one shard after another.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol, TypeVar

import numpy as np

T = TypeVar("T")
Arrays = dict[str, np.ndarray]
UNKNOWN = -1  # in an array of classes: this row has none


class Bundle(Arrays):
    """Named arrays, and the objects (such as search indexes) that this process has made from them."""

    def made(self, name: str, make: Callable[[], T]) -> T:
        objects: dict[str, T] = self.__dict__
        if name not in objects:
            objects[name] = make()
        return objects[name]


class Stored(Protocol):
    """A handle on arrays that is cheap to send to another process.

    A shard holds `outputs` and, where a method asked for them, `activations`, `features` and `views`.
    """

    def load(self) -> Bundle: ...


@dataclass(frozen=True)
class InMemory:
    arrays: Bundle

    def load(self) -> Bundle:
        return self.arrays


Broadcast = Callable[..., list[Any]]


class Runner(Protocol):
    """Where the calls of a method run."""

    @property
    def workers(self) -> int: ...

    def map(self, function: Callable[[Any], T], items: Iterable[Any], cost: str = "heavy") -> Iterator[T]:
        """`function` of each item, lazily and in order. The cost is `light`, `heavy` or `search` (FAISS)."""

    def host(self, factories: Sequence[Callable[[], Any]]) -> AbstractContextManager[Broadcast]:
        """Keep one callable per factory alive. The result calls them all at once with its arguments."""

    def derive(self, key: str, build: Callable[[], Arrays], here: bool = False) -> Stored:
        """The arrays that `build` makes, on a worker or `here`: once per key, which names their inputs."""


class LocalRunner:
    """Runs everything in this process."""

    def __init__(self, workers: int = 1) -> None:
        self.workers = workers
        self._derived: dict[str, Stored] = {}

    def map(self, function: Callable[[Any], T], items: Iterable[Any], cost: str = "heavy") -> Iterator[T]:
        return map(function, items)

    @contextmanager
    def host(self, factories: Sequence[Callable[[], Any]]) -> Iterator[Broadcast]:
        with ThreadPoolExecutor(len(factories)) as threads:
            hosted = list(threads.map(lambda factory: factory(), factories))
            yield lambda *arguments: list(threads.map(lambda one: one(*arguments), hosted))

    def derive(self, key: str, build: Callable[[], Arrays], here: bool = False) -> Stored:
        if key not in self._derived:
            self._derived[key] = InMemory(Bundle(build()))
        return self._derived[key]


@dataclass
class Rows:
    """The pool or the training rows, as shards."""

    shards: Sequence[Stored]
    sizes: Sequence[int]
    identify: Callable[["Rows"], str]
    shard_ties: Callable[[int], np.ndarray]
    labels: np.ndarray | None = None  # training labels, or those collected for the pool; never the truth

    def __len__(self) -> int:
        return sum(self.sizes)

    @cached_property
    def identity(self) -> str:
        """Changes whenever the shards or their rows' ids do."""
        return self.identify(self)

    @cached_property
    def ties(self) -> np.ndarray:
        return np.concatenate([self.shard_ties(shard) for shard in range(len(self.shards))])

    def split(self, column: np.ndarray) -> list[np.ndarray]:
        """A whole-pool array as one view per shard."""
        return np.split(column, np.cumsum(self.sizes)[:-1])


@dataclass(frozen=True)
class Options:
    approximate: bool = False
    cam_bytes: int = 128 << 20
    budget: int = 100
    random_share: float = 0.1


@dataclass
class Evidence:
    """All that a method may know. The truth, ids and attack names are deliberately absent."""

    pool: Rows
    train: Rows | None
    runner: Runner
    classes: int
    logits: bool
    columns: frozenset[str]  # what the pool's shards hold
    layers: Sequence[int] = ()  # neurons per layer
    head: Stored | None = None  # `kernel` and `bias` of the dense layer that turns features into logits
    options: Options = Options()
    _shared: dict[Callable[..., Any], Any] = field(default_factory=dict)

    @property
    def training(self) -> Rows:
        assert self.train is not None, "the method table refuses a method whose inputs are missing"
        return self.train

    def shared(self, compute: Callable[["Evidence"], T]) -> T:
        """Work that several methods of a run need, done for the first that asks."""
        if compute not in self._shared:
            self._shared[compute] = compute(self)
        result: T = self._shared[compute]
        return result


@dataclass
class Scores:
    """A method's verdict, shard by shard.

    Each shard has a `score` column, and may have `then`, which orders equal scores (higher first) ahead of
    the tie rule. Any other column is published with the ranking.
    """

    shards: Iterable[Arrays]
    coverage: float | None = None
    saturated_at: int | None = None
    notes: list[str] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)


def per_shard(rows: Rows, **columns: np.ndarray) -> Iterator[Arrays]:
    """Whole-pool columns in the form that `Scores` takes."""
    for views in zip(*(rows.split(column) for column in columns.values()), strict=True):
        yield dict(zip(columns, views, strict=True))


def joined(shards: Iterable[Arrays]) -> Arrays:
    """The inverse of `per_shard`."""
    parts = list(shards)
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def column(shards: Iterable[Stored], name: str) -> np.ndarray:
    return np.concatenate([shard.load()[name] for shard in shards])
