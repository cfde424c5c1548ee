"""The runner for work that needs no Ray."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

from distgini.core.threads import map_ahead
from distgini.core.types import Arrays, Broadcast, Cost, InMemory, SharedArrays, SharedRef, T

_MAX_THREADS = 4


class LocalRunner:
    """Runs everything in this process."""

    def __init__(self, workers: int = 1) -> None:
        self.workers = workers
        self._derived: dict[str, SharedRef] = {}

    def map(self, function: Callable[[Any], T], items: Iterable[Any], cost: Cost = "heavy") -> Iterator[T]:
        # FAISS has threads of its own.
        threads = min(self.workers, _MAX_THREADS) if self.workers > 1 and cost != "search" else 0
        return map_ahead(function, items, threads, threads + 1)

    @contextmanager
    def start_actors(self, factories: Sequence[Callable[[], Any]]) -> Iterator[Broadcast]:
        with ThreadPoolExecutor(len(factories)) as threads:
            actors = list(threads.map(lambda factory: factory(), factories))
            yield lambda *arguments: list(threads.map(lambda actor: actor(*arguments), actors))

    def derive(self, key: str, build: Callable[[], Arrays], here: bool = False) -> SharedRef:
        if key not in self._derived:
            self._derived[key] = InMemory(SharedArrays(build()))
        return self._derived[key]
