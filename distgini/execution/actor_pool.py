"""Long-lived Ray actors, each pinned to a GPU or a core, that keep their model loaded between calls.

The *driver*, which is the main process, hands them items of work, usually the rows of one shard (a file of
results). A call is *overdue* once it has taken several times as long as is usual, which `Patience` judges.
"""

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
from distgini.execution.calls import Failure, Retries, call_safely, get_result, hide_foreign_gpus, no_answer
from distgini.execution.devices import Device, new_device
from distgini.execution.patience import Patience
from distgini.execution.resources import Deadline, Resources

T = TypeVar("T")

# The calls that an actor has at a time: one on the device, one that is being read and decoded,
# and on a GPU also one that is being saved.
_CPU_IN_FLIGHT, _GPU_IN_FLIGHT = 2, 3
_GRACE_SHARE, _LONGEST_GRACE = 0.25, 10  # of the time that an overtaken actor has had, and in seconds


@ray.remote(max_concurrency=_GPU_IN_FLIGHT)
class ModelWorker:
    """The actor. Its calls run on several threads, but only one at a time reads, and only one computes."""

    def __init__(self) -> None:
        self._reading, self._device = threading.Lock(), threading.Lock()

    def describe(self, access: Access | None) -> Any:
        """Return where this actor runs, or a `Failure` if its node cannot see the run's files."""
        hide_foreign_gpus()
        if access and (problem := access.problem()):
            return Failure(InputError(problem))
        node = ray.get_runtime_context().get_node_id()
        return {"node": node, "pid": os.getpid(), "gpu": os.environ.get("CUDA_VISIBLE_DEVICES") or None}

    def run(self, function: Callable[[Any], Any], item: Any) -> Any:
        """Call `function` on an item, and return its result or its `Failure`.

        If the function has a `prepare` and a `finish`, they run while other calls have the device.
        """
        prepare = getattr(function, "prepare", None)
        finish = getattr(function, "finish", None)
        with ExitStack() as reading:
            reading.enter_context(self._reading)
            if prepare:
                item = call_safely(prepare, item)
                if isinstance(item, Failure):
                    return item
            with self._device:
                if prepare:
                    reading.close()  # only now, so that at most one prepared item waits for the device
                result = call_safely(function, item)
        if finish and not isinstance(result, Failure):
            return call_safely(finish, result)
        return result


@dataclass(eq=False)
class _Work:
    """One item of a `map`. Two actors may hold it, if the first is overdue."""

    number: int
    item: Any
    retries: Retries
    is_done: bool = False


@dataclass(eq=False)
class _Actor:
    """What the driver knows about an actor."""

    handle: Any
    description: Any  # the call that answers once the actor has been given a place
    info: Device | None = None  # None until that call has answered
    calls: deque[tuple[Any, _Work]] = field(default_factory=deque)  # unanswered, the oldest first
    busy_since: float = 0  # when its oldest call's turn came
    has_loaded: bool = False  # it has answered a call that ran the model

    @property
    def seconds_busy(self) -> float:
        return time.monotonic() - self.busy_since if self.calls else 0

    def holds(self, work: _Work) -> bool:
        return any(held is work for _, held in self.calls)

    def answers_within(self, seconds: float) -> bool:
        """Return whether its oldest call has an answer after at most so many seconds."""
        oldest_call, _ = self.calls[0]
        answered, _ = ray.wait([oldest_call], timeout=seconds)
        return bool(answered)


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
        self._resources = resources
        self._access = access
        self._devices = devices
        self._in_flight = _GPU_IN_FLIGHT if resources.gpus else _CPU_IN_FLIGHT
        # The actors that runs on a shared Ray leave for each other, or None if there is no such sharing.
        self._idle = None if resources.gpus else cluster.idle_actors()
        self._starts = Retries("starting a worker")
        self._patience = Patience(resources.wait)
        self._actors = [self._start() for _ in range(size)]

    def _start(self) -> _Actor:
        if self._idle:
            handle = self._idle.pop()
        else:
            # An actor that stays between runs must leave its core to their scoring tasks and Tune trials.
            options = self._resources.options if self._idle is None else {"num_cpus": 0}
            handle = ModelWorker.options(scheduling_strategy="SPREAD", **options).remote()  # type: ignore[attr-defined]
        return _Actor(handle, handle.describe.remote(self._access))

    def shutdown(self) -> None:
        """Stop the actors, since idle ones would keep their cores from the tasks that score rows."""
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
        """Yield each item's index, its result and its actor's entry in `devices`, as the items finish.

        A result whose `was_inferred` is false was found in the cache, so its time does not set the pace.
        """
        waiting = deque(_Work(number, item, Retries(item)) for number, item in enumerate(items))
        n_left = len(waiting)
        shared = ray.put(function)  # once, and not with every call
        deadline = Deadline(self._resources)
        self._patience.start_other_work()
        while n_left:
            self._share_overdue_work(waiting, shared)
            self._hand_out(waiting, shared)
            watched = self._next_answers()
            ready, _ = ray.wait(list(watched), timeout=0.5)
            if any(actor.info for actor in self._actors):
                deadline = Deadline(self._resources)  # --wait counts only while no actor has a place
            if not ready:
                deadline.check()
                self._when_idle()
                continue
            actor, result = watched[ready[0]], get_result(ready[0])
            if actor.info is None:
                self._register(actor, result)
            elif isinstance(result, Failure):
                self._fail(actor, result, waiting)
            elif work := self._accept(actor, waiting, ran_model=getattr(result, "was_inferred", True)):
                n_left -= 1
                yield work.number, result, actor.info

    def _next_answers(self) -> dict[Any, _Actor]:
        """Return the call that each actor will answer next, with that actor."""
        calls = {}
        for actor in self._actors:
            if actor.calls:
                oldest_call, _ = actor.calls[0]
                calls[oldest_call] = actor
            elif actor.info is None:
                calls[actor.description] = actor
        return calls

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
        """Give every actor a first call, then every actor a second one, and so on."""
        for depth in range(self._in_flight):
            for actor in self._actors:
                # The last few items wait for a free actor rather than queue behind a busy one.
                if actor.info and len(actor.calls) == depth and len(waiting) > depth * len(self._actors):
                    self._give(actor, waiting.popleft(), function)

    def _is_overdue(self, actor: _Actor) -> bool:
        return actor.seconds_busy > self._patience.overdue_after(actor.has_loaded)

    def _share_overdue_work(self, waiting: deque[_Work], function: Any) -> None:
        """Give each overdue call's work to an actor that is getting on. Without one, give up in the end."""
        for late in list(filter(self._is_overdue, self._actors)):
            work = next((work for _, work in late.calls if not work.is_done), None)
            helpers = [actor for actor in self._actors if self._can_help(actor, late)]
            if work and helpers and self._are_all_holders_overdue(work):
                least_busy = min(helpers, key=lambda actor: len(actor.calls))
                self._give(least_busy, work, function)
            elif late.seconds_busy > self._patience.lost_after() and not late.answers_within(0):
                self._patience.note_loss()
                self._fail(late, no_answer(late.seconds_busy), waiting)

    def _can_help(self, actor: _Actor, late: _Actor) -> bool:
        """Return whether an actor has room for a call, and has got on since `late` began its own."""
        has_room = actor.info is not None and len(actor.calls) < self._in_flight
        has_got_on = not actor.calls or actor.busy_since > late.busy_since
        return has_room and has_got_on and not self._is_overdue(actor)

    def _are_all_holders_overdue(self, work: _Work) -> bool:
        return all(self._is_overdue(actor) for actor in self._actors if actor.holds(work))

    def _accept(self, actor: _Actor, waiting: deque[_Work], ran_model: bool) -> _Work | None:
        """Take an actor's answer. Return its work, unless another actor has answered that already."""
        if ran_model:
            self._patience.observe(actor.seconds_busy, is_first=not actor.has_loaded)
            actor.has_loaded = True
        _, work = actor.calls.popleft()
        start_time = actor.busy_since
        actor.busy_since = time.monotonic()
        if work.is_done:
            return None
        work.is_done = True
        for other in list(self._actors):
            is_overtaken = other.holds(work) and other.busy_since < start_time
            if is_overtaken and self._is_overdue(other):
                self._replace_if_stuck(other, waiting)
        return work

    def _replace_if_stuck(self, actor: _Actor, waiting: deque[_Work]) -> None:
        """Replace an actor that another has overtaken, unless it answers within a short grace."""
        grace = min(_GRACE_SHARE * actor.seconds_busy, _LONGEST_GRACE)
        if actor.info and not actor.answers_within(grace):
            console.warn(
                f"The worker with process id {actor.info['pid']} was stuck for {actor.seconds_busy:.0f} s. "
                "Another did its overdue work, and it was replaced."
            )
            self._patience.grow()
            self._replace(actor, waiting)

    def _fail(self, actor: _Actor, failure: Failure, waiting: deque[_Work]) -> None:
        """Count a failure against the actor's oldest work, and replace the actor."""
        _, work = actor.calls[0]
        if not work.is_done:
            work.retries.record(failure)
        self._replace(actor, waiting)

    def _register(self, actor: _Actor, info: Any) -> None:
        """Take an actor's answer to `describe`."""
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
