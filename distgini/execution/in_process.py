"""Running a model in this process, for work that would be finished before Ray had started.

A `Device` is a process's entry in the run's summary, which says what it computed on and for how long. The
classes here *move* to Ray by handing their remaining items to a pool of its actors.
"""

import io
import os
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stdout
from functools import partial
from typing import TYPE_CHECKING, Any

from distgini.core import console, patching
from distgini.core.errors import InputError, RunError, one_line
from distgini.core.threads import cores, map_ahead
from distgini.core.types import T
from distgini.execution.devices import Device, new_device

if TYPE_CHECKING:
    from distgini.execution.actor_pool import ActorPool

_SECONDS_WORTH_RAY = 30  # of work that is left. Starting Ray and loading the model there take about ten
_MOST_THREADS = 8  # beyond which they mostly wait for Python's lock


def threads_here() -> int:
    """Return the number of threads among which this process shares its work."""
    return min(cores(), _MOST_THREADS)


def while_short(items: Sequence[T], can_move: Callable[[], bool], n_untimed: int = 0) -> Iterator[T]:
    """Yield the items, but stop early if the rest would take long and `can_move()` to Ray.

    The pace is that at which the caller asks for items. The first `n_untimed` do not count, for a caller
    that loads a model while it works on them.
    """
    yield from items[:n_untimed]
    timed_items = items[n_untimed:]
    start_time = time.perf_counter()
    for n_done, item in enumerate(timed_items):
        n_left = len(timed_items) - n_done
        elapsed = time.perf_counter() - start_time
        # A pace that was measured for only a moment may be that of a hiccup.
        is_measured = n_done > 0 and elapsed > _SECONDS_WORTH_RAY / 30
        is_long = is_measured and elapsed / n_done * n_left > _SECONDS_WORTH_RAY
        if is_long and n_left > 1 and can_move():
            return
        yield item


class InProcessActor:
    """Has the interface of `ActorPool`, but calls everything here, one item after another.

    This is how a Python object runs: with the caller's threads, settings and GPU.
    """

    def __init__(
        self, device: Device, can_move: Callable[[], bool], start_actors: Callable[[], "ActorPool"]
    ) -> None:
        """If the work turns out to be long and `can_move()`, the rest goes to `start_actors()`."""
        self._device = device
        self._can_move = can_move
        self._start_actors = start_actors
        self._reading = threading.Lock()

    def warm(self, function: Callable[[Any], Any], item: Any) -> None:
        """Do nothing, since there is no other process to load a model meanwhile."""

    def map(self, function: Callable[[Any], T], items: Sequence[Any]) -> Iterator[tuple[int, T, Device]]:
        """Yield each item's index, its result, and the entry in `devices` of the process that made it."""
        n_done = 0
        for result in self._results_here(function, items):
            yield n_done, result, self._device
            n_done += 1
        if n_done < len(items):
            for index, result, device in self._start_actors().map(function, items[n_done:]):
                yield n_done + index, result, device

    def _results_here(self, function: Callable[[Any], T], items: Sequence[Any]) -> Iterator[T]:
        """Yield the results of the first items, for as long as they are best computed here."""

        def gains_from_ray() -> bool:
            return self._device["device"] == "CPU" and self._can_move()

        for item in while_short(items, gains_from_ray):
            yield self._call(function, item)

    def _call(self, function: Any, item: Any) -> Any:
        """Call a function as `ModelWorker.run` does: between its `prepare` and `finish`, if it has them."""
        if hasattr(function, "prepare"):
            with self._reading:
                item = function.prepare(item)
        result = function(item)
        return function.finish(result) if hasattr(function, "finish") else result


class InProcessWorker(InProcessActor):
    """Runs a model from a file here as a Ray worker on the CPU would, so that the results are the same.

    Above all, each call to the model has one thread, since kernels round differently when they share a sum.
    """

    def __init__(
        self,
        device: Device,
        can_move: Callable[[], bool],
        start_actors: Callable[[], "ActorPool"],
        threads: int,
    ) -> None:
        """With several `threads`, that many items run at once. The model must allow that."""
        super().__init__(device, can_move, start_actors)
        self._threads = threads

    def _results_here(self, function: Callable[[Any], T], items: Sequence[Any]) -> Iterator[T]:
        run = self._side_by_side if self._threads > 1 else self._one_by_one
        try:
            with _settings_of_a_worker():
                yield from run(partial(self._call, function), items)
        except (InputError, RunError):
            raise
        except Exception as error:
            # The rest goes to Ray, which tries a failed item again in a new process.
            cause = f"{type(error).__name__}: {one_line(error)}"
            if not self._can_move():
                raise RunError(
                    f"The model failed: {cause}. Fix that, and the same command resumes."
                ) from error
            console.say(f"The model failed in this process ({cause}), so Ray's workers try again.")

    def _one_by_one(self, call: Callable[[Any], T], items: Sequence[Any]) -> Iterator[T]:
        items_here = while_short(items, self._can_move, n_untimed=1)
        for index, item in enumerate(items_here):
            with _without_chatter(is_loading=index == 0):
                result = call(item)
            yield result

    def _side_by_side(self, call: Callable[[Any], T], items: Sequence[Any]) -> Iterator[T]:
        # `map_ahead` takes one item more than it has threads before it waits for the first result.
        items_here = while_short(items, self._can_move, n_untimed=self._threads + 1)
        return map_ahead(call, items_here, self._threads, window=self._threads)


@contextmanager
def _settings_of_a_worker() -> Iterator[None]:
    """Give this process what Ray gives a worker on the CPU: one thread, no GPU, and the working directory."""
    variables = {"OMP_NUM_THREADS": os.environ.get("OMP_NUM_THREADS", "1"), "CUDA_VISIBLE_DEVICES": ""}
    with ExitStack() as stack:
        stack.enter_context(patching.environment(variables))
        if (folder := os.getcwd()) not in sys.path:  # where a model's code may find its modules
            sys.path.append(folder)
            stack.callback(sys.path.remove, folder)
        yield


@contextmanager
def _without_chatter(is_loading: bool) -> Iterator[None]:
    """Hide what a model and its framework print, as Ray does.

    Standard error also carries the progress bar, so it is closed only while the framework starts.
    """
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        stack.enter_context(redirect_stdout(io.StringIO()))
        if is_loading:
            stack.enter_context(console.silenced())
        yield


def device_here() -> Device:
    """Return the entry in `devices` for this process."""
    return new_device(node=None, pid=os.getpid(), gpu=None)
