"""Ray tasks and actors for the work that comes after the model has run, and for single calls.

A *reducer* is a Ray task that applies a function to a few items, usually shards: stored slices of the model's
results. CAM is the greedy ranking by added neuron coverage. When its data are too large for one process, each
of several actors holds a share of the rows.
"""

import time
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import Any, TypeVar, cast

import ray

from distgini.core import console
from distgini.core.errors import RunError
from distgini.core.types import Broadcast
from distgini.execution import activity
from distgini.execution.calls import (
    ATTEMPTS,
    Failure,
    Retries,
    call_safely,
    get_result,
    hide_foreign_gpus,
    no_answer,
)
from distgini.execution.patience import Patience
from distgini.execution.resources import Deadline, Resources

T = TypeVar("T")


@ray.remote(max_retries=0)
def reducer(function: Callable[[Any], Any], items: list[Any]) -> Any:
    hide_foreign_gpus()
    return call_safely(lambda: [function(item) for item in items])


def wait_for_resources(resources: Resources) -> None:
    """Return once the cluster can run a task with these resources."""
    probe = reducer.options(**resources.options).remote(str, [])
    deadline = Deadline(resources)
    try:
        while not ray.wait([probe], timeout=0.5)[0]:
            deadline.check()
    except RunError:
        ray.cancel(probe)  # and only then: cancelling a task as it ends can abort the process
        raise


@ray.remote(max_retries=0, max_calls=1)
def single_call(function: Callable[[], Any]) -> Any:
    hide_foreign_gpus()
    return call_safely(function)


@ray.remote
class SingleCaller:
    """A worker for one call. Unlike a task, it can tell that it has been given its core."""

    def start(self) -> None:
        hide_foreign_gpus()

    def call(self, function: Callable[[], Any]) -> Any:
        return call_safely(function)

    def end(self) -> None:
        ray.actor.exit_actor()


def in_new_process(
    function: Callable[[], T],
    resources: Resources,
    seconds: float,
    meanwhile: Callable[[], None] = lambda: None,
) -> T:
    """Call a function in a worker that then ends. A crash or no answer is a ChildProcessError.

    `meanwhile` is called here once that worker has its core, and the `seconds` count from when it returns.
    """
    worker = SingleCaller.options(**resources.options).remote()  # type: ignore[attr-defined]
    try:
        started = worker.start.remote()
        call = worker.call.remote(function)
        worker.end.remote()  # which frees the core at once, since `meanwhile` may be waiting for it
        deadline = Deadline(resources)
        while not ray.wait([started], timeout=0.5)[0]:
            deadline.check()
        meanwhile()
        answered, _ = ray.wait([call], timeout=seconds)
        if not answered:
            raise ChildProcessError(f"no answer in {seconds:g} s")
        result = get_result(call)
    finally:
        ray.kill(worker)
    if isinstance(result, Failure):
        raise result.error if isinstance(result.error, Exception) else ChildProcessError(result.error)
    return cast(T, result)


def on_a_gpu(function: Callable[[], Any], resources: Resources) -> bool:
    """Return whether the function returns a true value in a new process that has a GPU."""
    wait_for_resources(resources)
    result = get_result(single_call.options(**resources.options).remote(function))
    return bool(result) and not isinstance(result, Failure)


def _name(item: Any) -> str:
    """Return what messages call the work on an item, which is usually a shard or a tuple that has one."""
    shard = item[0] if isinstance(item, tuple) else item
    return f"the shard {shard.file.location}" if hasattr(shard, "file") else "a reducer's task"


class _Task:
    """A reducer for some items. It starts at once, and gets a second copy if it seems stuck."""

    def __init__(self, function: Any, items: list[Any], resources: Resources) -> None:
        self.items = items
        self._function = function
        self._resources = resources
        self._name = f"reducer-{uuid.uuid4().hex[:12]}"
        self._copies = [self._submit()]

    def _submit(self) -> Any:
        return reducer.options(name=self._name, **self._resources.options).remote(self._function, self.items)

    def _cancel(self, copies: list[Any]) -> None:
        """End these copies by force, since each keeps a core and its memory until it ends."""
        unfinished = [copy for copy in copies if not ray.wait([copy], timeout=0)[0]]
        for copy in unfinished:
            ray.cancel(copy, force=True)
        if unfinished:
            activity.kill(self._name)

    def _has_answer(self, within_seconds: float) -> bool:
        answered, _ = ray.wait(self._copies, timeout=within_seconds)
        return bool(answered)

    def result(self, patience: Patience) -> Any:
        """Wait for the first copy that answers, and return its results or its `Failure`."""
        start_time = time.monotonic()
        while not self._has_answer(patience.task_overdue_after()):
            is_computing = activity.is_computing(self._name)
            if self._has_answer(0):  # it came while the task was being watched
                break
            seconds = time.monotonic() - start_time
            # A task that computes may take any time, unless others of its kind have shown what is usual.
            if seconds > patience.task_lost_after() and (patience.knows_pace or not is_computing):
                self._cancel(self._copies)
                patience.note_loss()
                return no_answer(seconds)
            if not is_computing and len(self._copies) == 1:
                self._copies.append(self._submit())
                patience.grow()

        answered, others = ray.wait(self._copies)
        self._cancel(others)
        result = get_result(answered[0])
        if isinstance(result, Failure):
            return result
        if answered[0] != self._copies[0]:
            console.warn("A reducer was stuck, so another did its overdue work.")
        patience.observe(time.monotonic() - start_time)
        return result


def in_order(
    function: Callable[[Any], T], items: Iterable[Any], resources: Resources, window: int, batch: int
) -> Iterator[T]:
    """Yield the results in the items' order, from tasks of `batch` items each.

    At most `window` tasks run ahead, so that their results do not pile up.
    """
    shared = ray.put(function)
    remaining, patience = iter(items), Patience(resources.wait)
    running = deque[_Task]()
    while True:
        while len(running) < window and (task_items := list(islice(remaining, batch))):
            running.append(_Task(shared, task_items, resources))
        if not running:
            return
        task = running.popleft()
        retries = Retries(_name(task.items[0]))
        results = task.result(patience)
        while isinstance(results, Failure):
            retries.record(results)
            wait_for_resources(resources)
            results = _Task(shared, task.items, resources).result(patience)
        yield from results


# A sliver of a core keeps it off nodes that have none, and lets it restart on whichever node is left.
@ray.remote(num_cpus=0.01, max_restarts=ATTEMPTS, max_task_retries=ATTEMPTS, scheduling_strategy="SPREAD")
class CoverageShard:
    """Builds one share of a CAM on its first call, and again after Ray has restarted it."""

    def __init__(self, factory: Callable[[], Any]) -> None:
        self._factory = factory
        self._instance: Any = None

    def call(self, *arguments: Any) -> Any:
        def answer() -> Any:
            self._instance = self._instance or self._factory()
            return self._instance(*arguments)

        return call_safely(answer)


@contextmanager
def actors_for(factories: Sequence[Callable[[], Any]]) -> Iterator[Broadcast]:
    """Start one actor per factory, and yield a function that calls them all."""
    actors = [CoverageShard.remote(factory) for factory in factories]  # type: ignore[attr-defined]

    def broadcast(*arguments: Any) -> list[Any]:
        calls = [actor.call.remote(*arguments) for actor in actors]
        answers = [get_result(call) for call in calls]
        for answer in answers:
            if isinstance(answer, Failure):
                error = answer.error
                if isinstance(error, Exception):
                    raise error
                raise RunError(
                    f"A shard of CAM failed: {error}\nIf it ran out of memory, use more --workers."
                )
        return answers

    try:
        yield broadcast
    finally:
        for actor in actors:
            ray.kill(actor)
