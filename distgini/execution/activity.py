"""Telling a Ray task that is slow from one that hangs, by whether its process uses the CPU, and ending it."""

import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import psutil
import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from distgini.execution.calls import get_result

_WATCHED_SECONDS = 2
_LEAST_SHARE = 0.05  # of a core. Ray's own threads take about 0.01 in a worker that only waits
_ANSWER_SECONDS = 30


def _cpu_seconds(process: psutil.Process) -> float:
    times = process.cpu_times()
    return float(times.user + times.system)


def _workers_of(name: str) -> Iterator[psutil.Process]:
    """Yield the workers on this node that run the task. Ray shows its name as their command line."""
    for process in psutil.process_iter(["cmdline"]):
        if f"ray::{name}" in (process.info["cmdline"] or ()):
            yield process


@ray.remote(num_cpus=0, max_retries=0)
def watch_task(name: str) -> bool:
    """Return whether a worker on this node computes for the task."""
    for process in _workers_of(name):
        with suppress(psutil.Error):  # it may end meanwhile
            before = _cpu_seconds(process)
            time.sleep(_WATCHED_SECONDS)
            if _cpu_seconds(process) - before > _LEAST_SHARE * _WATCHED_SECONDS:
                return True
    return False


@ray.remote(num_cpus=0, max_retries=0)
def kill_task(name: str) -> None:
    for process in _workers_of(name):
        with suppress(psutil.Error):
            process.kill()


def _on_each_node(function: Any, name: str) -> list[Any]:
    """Call a remote function on every node that has cores, and return the answers that come in time."""
    calls = []
    for node in ray.nodes():
        if node["Alive"] and node["Resources"].get("CPU"):
            on_that_node = NodeAffinitySchedulingStrategy(node["NodeID"], soft=False)
            calls.append(function.options(scheduling_strategy=on_that_node).remote(name))
    if not calls:
        return []
    answered, _ = ray.wait(calls, num_returns=len(calls), timeout=_ANSWER_SECONDS)
    return [get_result(call) for call in answered]


def is_computing(name: str) -> bool:
    """Return whether a task that was given this name is using the CPU on any node."""
    return any(answer is True for answer in _on_each_node(watch_task, name))


def kill(name: str) -> None:
    """Kill the workers that run the task. An older Ray only asks them to exit, which a frozen one cannot."""
    _on_each_node(kill_task, name)
