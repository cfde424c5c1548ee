"""A parallel `map` on threads that keeps the order and uses bounded memory."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import islice, repeat, takewhile
from typing import Any

from distgini.core.cpu_quota import quota_in_cores
from distgini.core.types import T

_quota = cache(quota_in_cores)


def cores() -> int:
    """Return the number of cores that this process may use, by its CPU affinity and its container's quota."""
    n_cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    quota = _quota()
    if quota is None:
        return n_cores
    return max(min(n_cores, int(quota)), 1)


def run_ahead(items: Iterator[T], window: int) -> Iterator[T]:
    """Advance an iterator on another thread, starting at once and staying at most `window` items ahead."""
    end = object()  # what the thread returns once the items have run out
    ahead = map_ahead(lambda _: next(items, end), repeat(None), threads=1, window=window)
    return takewhile(lambda item: item is not end, ahead)  # type: ignore[arg-type]


def map_ahead(function: Callable[[Any], T], items: Iterable[Any], threads: int, window: int) -> Iterator[T]:
    """Like `map`, but start at once on `threads` threads, and stay at most `window` items ahead."""
    if not threads:
        return map(function, items)
    executor = ThreadPoolExecutor(threads)
    remaining = iter(items)
    running = deque(executor.submit(function, item) for item in islice(remaining, window))

    def results() -> Iterator[T]:
        with executor:
            while running:
                for item in islice(remaining, 1):  # the next one, if there is one
                    running.append(executor.submit(function, item))
                yield running.popleft().result()

    return results()
