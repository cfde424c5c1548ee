"""Long-lived actors, each pinned to a GPU or a core, that keep their model loaded between shards."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import ray

from distgini.engine.access import Access
from distgini.engine.calls import Failure, Patience, Retries, Share, guarded, hide_foreign_gpus, outcome
from distgini.errors import InputError

T = TypeVar("T")
_IN_FLIGHT = 2  # calls per actor: one that runs, and one that hides the round trip


@ray.remote
class ModelWorker:
    def hello(self, access: Access | None) -> Any:
        hide_foreign_gpus()
        if access and (problem := access.problem()):
            return Failure(InputError(problem))
        node = ray.get_runtime_context().get_node_id()
        return {"node": node, "pid": os.getpid(), "gpu": os.environ.get("CUDA_VISIBLE_DEVICES") or None}

    def run(self, function: Callable[[Any], Any], item: Any) -> Any:
        return guarded(function, item)


@dataclass
class _Work:
    number: int
    item: Any
    retries: Retries


@dataclass
class _Member:
    actor: Any
    hello: Any
    facts: dict[str, Any] | None = None  # None until the actor has been given a place
    calls: deque[tuple[Any, _Work]] = field(default_factory=deque)


class Crew:
    """Work goes to whichever actor is free. One that dies is replaced, and its work is given out again."""

    def __init__(self, size: int, share: Share, access: Access | None, devices: list[dict[str, Any]]) -> None:
        self._share, self._access, self._devices = share, access, devices
        self._starts = Retries("starting a worker")
        self._members = [self._hire() for _ in range(size)]

    def _hire(self) -> _Member:
        actor = ModelWorker.options(scheduling_strategy="SPREAD", **self._share.options).remote()  # type: ignore[attr-defined]
        return _Member(actor, actor.hello.remote(self._access))

    def dismiss(self) -> None:
        """Idle actors would keep their cores from the reducers."""
        for member in self._members:
            ray.kill(member.actor)

    def warm(self, function: Callable[[Any], Any], item: Any) -> None:
        """Have every actor start on a call whose only use is its side effect, such as loading the model."""
        for member in self._members:
            member.actor.run.remote(function, item)

    def map(
        self, function: Callable[[Any], T], items: Sequence[Any]
    ) -> Iterator[tuple[int, T, dict[str, Any]]]:
        """As they finish: an item's number, its result, and its actor's entry in `devices`."""
        waiting = deque(_Work(number, item, Retries(item)) for number, item in enumerate(items))
        shared, patience = ray.put(function), Patience(self._share)
        while waiting or any(member.calls for member in self._members):
            self._hand_out(waiting, shared)
            watched = {
                m.calls[0][0] if m.calls else m.hello: m for m in self._members if m.calls or not m.facts
            }
            ready, _ = ray.wait(list(watched), timeout=0.5)
            if any(member.facts for member in self._members):
                patience = Patience(self._share)
            if not ready:
                patience.check()
                continue
            member, result = watched[ready[0]], outcome(ready[0])
            if member.facts is None:
                self._greet(member, result)
            elif isinstance(result, Failure):
                member.calls[0][1].retries.allow(result)
                waiting.extendleft(work for _, work in reversed(member.calls))
                self._replace(member)
            else:
                yield member.calls.popleft()[1].number, result, member.facts

    def _hand_out(self, waiting: deque[_Work], function: Any) -> None:
        for depth in range(_IN_FLIGHT):
            for member in self._members:
                # The last few items wait for a free actor rather than queue behind a busy one.
                if member.facts and len(member.calls) == depth and len(waiting) > depth * len(self._members):
                    work = waiting.popleft()
                    member.calls.append((member.actor.run.remote(function, work.item), work))

    def _greet(self, member: _Member, facts: Any) -> None:
        if isinstance(facts, Failure):
            self._starts.allow(facts)
            self._replace(member)
        else:
            member.facts = facts | {"device": None, "rows": 0}
            self._devices.append(member.facts)
            self._starts = Retries("starting a worker")

    def _replace(self, member: _Member) -> None:
        """Even one that only raised: after an error on a GPU, a process cannot be trusted."""
        ray.kill(member.actor)
        self._members = [self._hire() if other is member else other for other in self._members]
