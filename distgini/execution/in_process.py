"""Running a model in the driver, for a pool that would be finished before Ray had started."""

import os
import time
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

from distgini.core.types import T

if TYPE_CHECKING:
    from distgini.execution.actor_pool import ActorPool


_SECONDS_WORTH_RAY = 30  # of work that is left. Starting Ray and loading the model there take about ten


class InProcessActor:
    """Has the interface of `ActorPool`, but calls everything here, one item after another."""

    def __init__(self, devices: list[dict[str, Any]], start_actors: "Callable[[], ActorPool] | None") -> None:
        """If the work turns out to be long, the rest goes to the actors of `start_actors`."""
        self._devices = devices
        self._start_actors = start_actors
        self._info: dict[str, Any] = {
            "node": None,
            "pid": os.getpid(),
            "gpu": None,
            "device": None,
            "rows": 0,
        }
        self._info |= {"busy_seconds": 0, "input_wait_seconds": 0}

    def warm(self, function: Callable[[Any], Any], item: Any) -> None:
        """Do nothing, since there is no other process to load a model meanwhile."""

    def map(
        self, function: Callable[[Any], T], items: Sequence[Any]
    ) -> Iterator[tuple[int, T, dict[str, Any]]]:
        prepare = getattr(function, "prepare", None)
        if prepare:
            self._devices.append(self._info)
        start_time = time.perf_counter()
        for index, item in enumerate(items):
            seconds_left = (time.perf_counter() - start_time) / max(index, 1) * (len(items) - index)
            is_on_cpu = self._info["device"] == "CPU"  # a model that is on a GPU here gains nothing
            if (
                self._start_actors
                and is_on_cpu
                and seconds_left > _SECONDS_WORTH_RAY
                and len(items) - index > 1
            ):
                for offset, result, worker in self._start_actors().map(function, items[index:]):
                    yield index + offset, result, worker
                return
            result = function(prepare(item) if prepare else item)
            yield index, function.finish(result) if hasattr(function, "finish") else result, self._info
