"""Arrays by name, handles on them, and the runner that spreads calls over them."""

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
ACTIVATIONS = "activations"
FEATURES = "features"
VIEWS = "views"
DROPOUT = "dropout"
OPINIONS, EMBEDDINGS = "second opinions", "embeddings"  # from other models


class ShardRef(Protocol):
    """A handle on some rows' arrays that is cheap to send to another process."""

    def load(self) -> Arrays: ...


class SharedArrays(Arrays):
    """Arrays that many calls read, with the objects (such as indexes) that this process made from them."""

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
    """Where the calls of a method run."""

    @property
    def workers(self) -> int: ...

    def map(self, function: Callable[[Any], T], items: Iterable[Any], cost: Cost = "heavy") -> Iterator[T]:
        """`function` of each item, lazily and in order."""

    def start_actors(self, factories: Sequence[Callable[[], Any]]) -> AbstractContextManager[Broadcast]:
        """Keep one callable per factory alive. The result calls them all at once with its arguments."""

    def derive(self, key: str, build: Callable[[], Arrays], here: bool = False) -> SharedRef:
        """The arrays that `build` makes, on a worker or `here`: once per key, which names their inputs."""


def joined(shards: Iterable[Arrays]) -> Arrays:
    """Each column of all shards as one array."""
    parts = list(shards)
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
