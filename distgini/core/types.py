"""The types that most packages share: named arrays, references to them, and the runner of parallel work."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Literal, Protocol, TypeVar

import numpy as np

T = TypeVar("T")
Arrays = dict[str, np.ndarray]
Broadcast = Callable[..., list[Any]]
Cost = Literal["light", "heavy", "search"]  # of one call, where `search` uses FAISS
UNKNOWN = -1  # in an array of classes: this row has none

# The columns that a shard may hold beside `outputs`.
ROW_DIGESTS = "row_digests"
ACTIVATIONS = "activations"
FEATURES = "features"
VIEWS = "views"
DROPOUT = "dropout"
OPINIONS, EMBEDDINGS = "second opinions", "embeddings"  # from other models


class ShardRef(Protocol):
    """A reference to one shard's arrays, which is cheap to send to another process."""

    def load(self) -> Arrays: ...


class SharedArrays(Arrays):
    """Arrays that many calls read, with a per-process cache for objects built from them, such as indexes."""

    def cached(self, name: str, make: Callable[[], T]) -> T:
        objects: dict[str, T] = self.__dict__
        if name not in objects:
            objects[name] = make()
        return objects[name]


class SharedRef(Protocol):
    def load(self) -> SharedArrays: ...


@dataclass(frozen=True)
class InMemory:
    arrays: SharedArrays

    def load(self) -> SharedArrays:
        return self.arrays


class Runner(Protocol):
    """Runs a method's parallel work, on threads or on Ray."""

    @property
    def workers(self) -> int: ...

    def map(self, function: Callable[[Any], T], items: Iterable[Any], cost: Cost = "heavy") -> Iterator[T]:
        """Apply `function` to each item, lazily and in order."""

    def start_actors(self, factories: Sequence[Callable[[], Any]]) -> AbstractContextManager[Broadcast]:
        """Create one long-lived callable per factory. Yield a function that calls them all at once."""

    def derive(self, key: str, build: Callable[[], Arrays], here: bool = False) -> SharedRef:
        """Return the arrays that `build` makes, computing them only once per `key`.

        The key must name everything that they depend on. `build` runs on a worker, unless `here` is set.
        """


def concatenate(shards: Iterable[Arrays]) -> Arrays:
    """Concatenate each named array over all shards."""
    parts = list(shards)
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
