"""Long-lived actors, each pinned to a GPU or a core, that keep their model loaded between shards."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any, TypeVar

import ray

from distgini.core.errors import InputError
from distgini.execution import cluster
from distgini.execution.access import Access
from distgini.execution.calls import Failure, Retries, call_safely, get_result, hide_foreign_gpus
from distgini.execution.resources import Deadline, Resources

T = TypeVar("T")
_IN_FLIGHT = 2  # calls per actor: one on the device, and one that is being read and decoded


@ray.remote(max_concurrency=_IN_FLIGHT)
class ModelWorker:
    def __init__(self) -> None:
        self._reading, self._device = threading.Lock(), threading.Lock()

    def describe(self, access: Access | None) -> Any:
        hide_foreign_gpus()
        if access and (problem := access.problem()):
            return Failure(InputError(problem))
        node = ray.get_runtime_context().get_node_id()
        return {"node": node, "pid": os.getpid(), "gpu": os.environ.get("CUDA_VISIBLE_DEVICES") or None}

    def run(self, function: Callable[[Any], Any], item: Any) -> Any:
        """Call `function` on an item. Its `prepare`, if any, runs while the previous call has the device."""
        with ExitStack() as preparing:
            preparing.enter_context(self._reading)
            prepare = getattr(function, "prepare", None)
            if prepare and isinstance(item := call_safely(prepare, item), Failure):
                return item
            with self._device:
                if prepare:
                    preparing.close()
                return call_safely(function, item)


@dataclass
class _Work:
    number: int
    item: Any
    retries: Retries


@dataclass
class _Actor:
    handle: Any
    description: Any  # the call that answers once the actor has been given a place
    info: dict[str, Any] | None = None
    calls: deque[tuple[Any, _Work]] = field(default_factory=deque)


class ActorPool:
    """Work goes to whichever actor is free. One that dies is replaced, and its work is given out again."""

    def __init__(
        self, size: int, resources: Resources, access: Access | None, devices: list[dict[str, Any]]
    ) -> None:
        self._resources, self._access, self._devices = resources, access, devices
        self._idle = None if resources.gpus else cluster.idle_actors()
        self._starts = Retries("starting a worker")
        self._actors = [self._start() for _ in range(size)]

    def _start(self) -> _Actor:
        if self._idle:
            handle = self._idle.pop()
        else:
            # An actor that stays between runs must leave its core to their reducers and trials.
            options = self._resources.options if self._idle is None else {"num_cpus": 0}
            handle = ModelWorker.options(scheduling_strategy="SPREAD", **options).remote()  # type: ignore[attr-defined]
        return _Actor(handle, handle.describe.remote(self._access))

    def shutdown(self) -> None:
        """Stop the actors, since idle ones would keep their cores from the reducers."""
        for actor in self._actors:
            if self._idle is None or actor.calls:
                ray.kill(actor.handle)
            else:
                self._idle.append(actor.handle)

    def warm(self, function: Callable[[Any], Any], item: Any) -> None:
        """Have every actor start on a call whose only use is its side effect, such as loading the model."""
        for actor in self._actors:
            actor.handle.run.remote(function, item)

    def map(
        self, function: Callable[[Any], T], items: Sequence[Any]
    ) -> Iterator[tuple[int, T, dict[str, Any]]]:
        """Yield each item's index, its result and its actor's entry in `devices`, as the items finish."""
        waiting = deque(_Work(number, item, Retries(item)) for number, item in enumerate(items))
        shared, deadline = ray.put(function), Deadline(self._resources)
        while waiting or any(actor.calls for actor in self._actors):
            self._hand_out(waiting, shared)
            watched = {
                actor.calls[0][0] if actor.calls else actor.description: actor
                for actor in self._actors
                if actor.calls or not actor.info
            }
            ready, _ = ray.wait(list(watched), timeout=0.5)
            if any(actor.info for actor in self._actors):
                deadline = Deadline(self._resources)
            if not ready:
                deadline.check()
                continue
            actor, result = watched[ready[0]], get_result(ready[0])
            if actor.info is None:
                self._register(actor, result)
            elif isinstance(result, Failure):
                actor.calls[0][1].retries.record(result)
                waiting.extendleft(work for _, work in reversed(actor.calls))
                self._replace(actor)
            else:
                yield actor.calls.popleft()[1].number, result, actor.info

    def in_order(self, function: Callable[[Any], T], items: Sequence[Any]) -> Iterator[T]:
        """Like `map`, but yield only the results, in the order of the items."""
        finished, next_index = dict[int, T](), 0
        for number, result, _ in self.map(function, items):
            finished[number] = result
            while next_index in finished:
                yield finished.pop(next_index)
                next_index += 1

    def _hand_out(self, waiting: deque[_Work], function: Any) -> None:
        for depth in range(_IN_FLIGHT):
            for actor in self._actors:
                # The last few items wait for a free actor rather than queue behind a busy one.
                if actor.info and len(actor.calls) == depth and len(waiting) > depth * len(self._actors):
                    work = waiting.popleft()
                    actor.calls.append((actor.handle.run.remote(function, work.item), work))

    def _register(self, actor: _Actor, info: Any) -> None:
        if isinstance(info, Failure):
            self._starts.record(info)
            self._replace(actor)
        else:
            actor.info = info | {"device": None, "rows": 0, "busy_seconds": 0, "input_wait_seconds": 0}
            self._devices.append(actor.info)
            self._starts = Retries("starting a worker")

    def _replace(self, actor: _Actor) -> None:
        """Replace an actor, even one that only raised, since a GPU error leaves a process unreliable."""
        ray.kill(actor.handle)
        self._actors = [self._start() if other is actor else other for other in self._actors]
