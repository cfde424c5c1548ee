"""Telling a Ray task that is slow from one that hangs, by whether its process uses the CPU."""

import time
from contextlib import suppress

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


@ray.remote(num_cpus=0, max_retries=0)
def watch_task(name: str) -> bool:
    """Return whether a worker on this node computes for the task. Ray shows its name as the command line."""
    for process in psutil.process_iter(["cmdline"]):
        if f"ray::{name}" not in (process.info["cmdline"] or ()):
            continue
        with suppress(psutil.Error):  # it may end meanwhile
            before = _cpu_seconds(process)
            time.sleep(_WATCHED_SECONDS)
            if _cpu_seconds(process) - before > _LEAST_SHARE * _WATCHED_SECONDS:
                return True
    return False


def is_computing(name: str) -> bool:
    """Return whether a task that was given this name is using the CPU on any node."""
    calls = []
    for node in ray.nodes():
        if node["Alive"] and node["Resources"].get("CPU"):
            on_that_node = NodeAffinitySchedulingStrategy(node["NodeID"], soft=False)
            calls.append(watch_task.options(scheduling_strategy=on_that_node).remote(name))
    if not calls:
        return False
    answered, _ = ray.wait(calls, num_returns=len(calls), timeout=_ANSWER_SECONDS)
    return any(get_result(call) is True for call in answered)
