"""The runner for work that needs no Ray."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

from distgini.core.threads import map_ahead
from distgini.core.types import Arrays, Broadcast, Cost, InMemory, SharedArrays, SharedRef, T

_MAX_THREADS = 4


class LocalRunner:
    """A `Runner` that does all its work in this process, on threads."""

    def __init__(self, workers: int = 1) -> None:
        self.workers = workers
        self._derived: dict[str, SharedRef] = {}

    def map(self, function: Callable[[Any], T], items: Iterable[Any], cost: Cost = "heavy") -> Iterator[T]:
        """Apply `function` to each item, and yield the results in the items' order."""
        # A "search" calls FAISS, which has threads of its own. With 0 threads, this is a plain `map`.
        uses_threads = self.workers > 1 and cost != "search"
        threads = min(self.workers, _MAX_THREADS) if uses_threads else 0
        return map_ahead(function, items, threads, window=threads + 1)

    @contextmanager
    def start_actors(self, factories: Sequence[Callable[[], Any]]) -> Iterator[Broadcast]:
        """Build one callable, an actor, with each factory, and yield a function that calls them all at once.

        That function gives every actor the same arguments, and returns the list of their results.
        """
        with ThreadPoolExecutor(len(factories)) as threads:
            actors = list(threads.map(lambda factory: factory(), factories))
            yield lambda *arguments: list(threads.map(lambda actor: actor(*arguments), actors))

    def derive(self, key: str, build: Callable[[], Arrays], here: bool = False) -> SharedRef:
        """Return the arrays that `build` makes, computing them only once for each `key`.

        `here` asks a runner to build them in this process, which this runner always does.
        """
        if key not in self._derived:
            self._derived[key] = InMemory(SharedArrays(build()))
        return self._derived[key]
