"""Long-lived actors, each pinned to a GPU or a core, that keep their model loaded between shards."""

import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any, TypeVar

import ray

from distgini.core import console
from distgini.core.errors import InputError
from distgini.execution import cluster
from distgini.execution.access import Access
from distgini.execution.calls import Failure, Retries, call_safely, get_result, hide_foreign_gpus
from distgini.execution.devices import Device, new_device
from distgini.execution.patience import Patience
from distgini.execution.resources import Deadline, Resources

T = TypeVar("T")

# Calls per actor: one on the device, one that is being read and decoded, and on a GPU one that is being
# saved.
_CPU_IN_FLIGHT, _GPU_IN_FLIGHT = 2, 3
_GRACE_SHARE, _LONGEST_GRACE = 0.25, 10  # of the time that an overtaken actor has had, and in seconds


@ray.remote(max_concurrency=_GPU_IN_FLIGHT)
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
        """Call `function` on an item.

        Its `prepare` and `finish`, if any, run while other calls have the device.
        """
        with ExitStack() as preparing:
            preparing.enter_context(self._reading)
            prepare = getattr(function, "prepare", None)
            if prepare and isinstance(item := call_safely(prepare, item), Failure):
                return item
            with self._device:
                if prepare:
                    preparing.close()
                result = call_safely(function, item)
        finish = getattr(function, "finish", None)
        return call_safely(finish, result) if finish and not isinstance(result, Failure) else result


@dataclass(eq=False)
class _Work:
    number: int
    item: Any
    retries: Retries
    is_done: bool = False


@dataclass(eq=False)
class _Actor:
    handle: Any
    description: Any  # the call that answers once the actor has been given a place
    info: Device | None = None
    calls: deque[tuple[Any, _Work]] = field(default_factory=deque)
    busy_since: float = 0  # when its oldest call's turn came
    has_answered: bool = False  # so it has loaded its model

    @property
    def seconds_busy(self) -> float:
        return time.monotonic() - self.busy_since if self.calls else 0

    def holds(self, work: _Work) -> bool:
        return any(held is work for _, held in self.calls)


class ActorPool:
    """Work goes to whichever actor is free, and overdue work to a second one.

    An actor that dies, or that the second one overtakes, is replaced, and its work is given out again.
    """

    def __init__(
        self,
        size: int,
        resources: Resources,
        access: Access | None,
        devices: list[Device],
        when_idle: Callable[[], None] = lambda: None,
    ) -> None:
        """`when_idle` is called whenever the driver has waited a while, and may do work of its own."""
        self._when_idle = when_idle
        self._resources, self._access, self._devices = resources, access, devices
        self._in_flight = _GPU_IN_FLIGHT if resources.gpus else _CPU_IN_FLIGHT
        self._idle = None if resources.gpus else cluster.idle_actors()
        self._starts = Retries("starting a worker")
        self._patience = Patience(resources.wait)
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

    def map(self, function: Callable[[Any], T], items: Sequence[Any]) -> Iterator[tuple[int, T, Device]]:
        """Yield each item's index, its result and its actor's entry in `devices`, as the items finish."""
        waiting = deque(_Work(number, item, Retries(item)) for number, item in enumerate(items))
        shared, deadline, n_left = ray.put(function), Deadline(self._resources), len(waiting)
        self._patience.start_other_work()
        while n_left:
            self._share_overdue_work(waiting, shared)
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
                self._when_idle()
                continue
            actor, result = watched[ready[0]], get_result(ready[0])
            if actor.info is None:
                self._register(actor, result)
            elif isinstance(result, Failure):
                self._fail(actor, result, waiting)
            elif work := self._accept(actor, waiting):
                n_left -= 1
                yield work.number, result, actor.info

    def in_order(self, function: Callable[[Any], T], items: Sequence[Any]) -> Iterator[T]:
        """Like `map`, but yield only the results, in the order of the items."""
        finished, next_index = dict[int, T](), 0
        for number, result, _ in self.map(function, items):
            finished[number] = result
            while next_index in finished:
                yield finished.pop(next_index)
                next_index += 1

    def _give(self, actor: _Actor, work: _Work, function: Any) -> None:
        if not actor.calls:
            actor.busy_since = time.monotonic()
        actor.calls.append((actor.handle.run.remote(function, work.item), work))

    def _hand_out(self, waiting: deque[_Work], function: Any) -> None:
        for depth in range(self._in_flight):
            for actor in self._actors:
                # The last few items wait for a free actor rather than queue behind a busy one.
                if actor.info and len(actor.calls) == depth and len(waiting) > depth * len(self._actors):
                    self._give(actor, waiting.popleft(), function)

    def _is_overdue(self, actor: _Actor) -> bool:
        return actor.seconds_busy > self._patience.overdue_after(actor.has_answered)

    def _share_overdue_work(self, waiting: deque[_Work], function: Any) -> None:
        """Give each overdue call's work to an actor that is getting on. Without one, give up in the end."""
        for late in list(filter(self._is_overdue, self._actors)):
            work = next((work for _, work in late.calls if not work.is_done), None)
            holders = [actor for actor in self._actors if work and actor.holds(work)]
            helpers = [
                actor
                for actor in self._actors
                if actor.info
                and len(actor.calls) < self._in_flight
                and (not actor.calls or actor.busy_since > late.busy_since)
                and not self._is_overdue(actor)
            ]
            if work and helpers and all(map(self._is_overdue, holders)):
                self._give(min(helpers, key=lambda actor: len(actor.calls)), work, function)
            elif late.seconds_busy > self._patience.lost_after():
                self._fail(
                    late, Failure(f"its worker has not answered for {late.seconds_busy:.0f} s"), waiting
                )

    def _accept(self, actor: _Actor, waiting: deque[_Work]) -> _Work | None:
        """Take an actor's answer. Return its work, unless another actor has answered that already."""
        self._patience.observe(actor.seconds_busy, is_first=not actor.has_answered)
        _, work = actor.calls.popleft()
        start_time = actor.busy_since
        actor.busy_since, actor.has_answered = time.monotonic(), True
        if work.is_done:
            return None
        work.is_done = True
        for other in list(self._actors):
            is_overtaken = other.holds(work) and other.busy_since < start_time
            if is_overtaken and self._is_overdue(other):
                self._replace_if_stuck(other, waiting)
        return work

    def _replace_if_stuck(self, actor: _Actor, waiting: deque[_Work]) -> None:
        grace = min(_GRACE_SHARE * actor.seconds_busy, _LONGEST_GRACE)
        if actor.info and not ray.wait([actor.calls[0][0]], timeout=grace)[0]:
            console.warn(
                f"The worker with process id {actor.info['pid']} was stuck for {actor.seconds_busy:.0f} s. "
                "Another did its overdue work, and it was replaced."
            )
            self._patience.grow()
            self._replace(actor, waiting)

    def _fail(self, actor: _Actor, failure: Failure, waiting: deque[_Work]) -> None:
        if not (work := actor.calls[0][1]).is_done:
            work.retries.record(failure)
        self._replace(actor, waiting)

    def _register(self, actor: _Actor, info: Any) -> None:
        if isinstance(info, Failure):
            self._starts.record(info)
            self._replace(actor, deque())
        else:
            actor.info = new_device(**info)
            self._devices.append(actor.info)
            self._starts = Retries("starting a worker")

    def _replace(self, actor: _Actor, waiting: deque[_Work]) -> None:
        """Replace an actor, even one that only raised, since a GPU error leaves a process unreliable."""
        ray.kill(actor.handle)
        self._actors = [self._start() if other is actor else other for other in self._actors]
        for _, work in reversed(actor.calls):
            if not (work.is_done or any(other.holds(work) for other in self._actors)):
                waiting.appendleft(work)
