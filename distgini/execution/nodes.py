"""Running one function on every node of a cluster."""

from collections.abc import Callable
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from distgini.execution import reducers
from distgini.execution.calls import Failure, call_safely, get_result, hide_foreign_gpus
from distgini.execution.resources import Resources, check_embedded_can_give


@ray.remote(max_retries=0, max_calls=1)
def node_check(function: Callable[[bool], Any]) -> Any:
    hide_foreign_gpus()
    return call_safely(function, bool(ray.get_gpu_ids()))


def wait_for_gpu_worker(resources: Resources, is_embedded: bool) -> None:
    """Ask for such a worker, which makes a cluster without any add one, and raise if none comes."""
    if is_embedded:
        check_embedded_can_give(resources, ray.cluster_resources())
    reducers.wait_for_resources(resources)


def on_each(functions: dict[str, Callable[[bool], Any]], seconds: float) -> dict[str, dict[str, Any]]:
    """Call each function on every node, and return the results by node and name.

    Each call has a process of its own and, if the node has one, a GPU. Its argument says whether it has.
    """
    calls_by_node = {}
    for node in filter(lambda node: node["Alive"], ray.nodes()):
        title = f"{node['NodeManagerHostname']} ({node['NodeID'][:12]})"
        task = node_check.options(
            num_cpus=0,
            # A share of one card that lets all the functions run at once.
            num_gpus=1 / (len(functions) + 1) if node["Resources"].get("GPU") else 0,
            scheduling_strategy=NodeAffinitySchedulingStrategy(node["NodeID"], soft=False),
        )
        calls_by_node[title] = {name: task.remote(function) for name, function in functions.items()}
    calls = [call for node_calls in calls_by_node.values() for call in node_calls.values()]
    ready = ray.wait(calls, num_returns=len(calls), timeout=seconds)[0]
    late = Failure(f"no answer within {seconds:g} s")
    return {
        node: {name: get_result(call) if call in ready else late for name, call in node_calls.items()}
        for node, node_calls in calls_by_node.items()
    }
