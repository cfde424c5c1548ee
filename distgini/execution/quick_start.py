"""Leaving out the processes of the embedded Ray that a run does not use, where this version of Ray allows it.

Ray has no option for that. On two cores its two monitors cost a run 2.2 s and its two agents 3 s, which is
6% and 8% of the job on JPEG files in benchmarks/whole_job.py. Nothing but time depends on this file: on a
version that lacks a name which it uses, those processes start as usual.
"""

import os
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from importlib import import_module
from typing import Any

from distgini.core import patching

_MONITORS = ("start_monitor", "start_log_monitor")  # methods of Ray's `Node`

# The names under which the agents report their ports to the raylet, as constants of `ray._raylet`.
_DASHBOARD_AGENT_PORTS = (
    "METRICS_AGENT_PORT_NAME",
    "METRICS_EXPORT_PORT_NAME",
    "DASHBOARD_AGENT_LISTEN_PORT_NAME",
)
_RUNTIME_ENV_AGENT_PORT = "RUNTIME_ENV_AGENT_PORT_NAME"
_NAMES_FOR_AGENTS = (*_DASHBOARD_AGENT_PORTS, _RUNTIME_ENV_AGENT_PORT, "persist_port", "GcsClient")

# It ignores the flags that it is given and, like an agent, ends when its standard input closes.
_IDLE_AGENT = 'sh -c "exec cat"'
_NOT_IN_USE = -1  # as a port
_RUNTIME_ENV_VARIABLES = {"RAY_RUNTIME_ENV_HOOK", "RAY_JOB_CONFIG_JSON_ENV_VAR"}
_REGISTRATION_SECONDS = 3  # after which Ray's own, slower wait takes over


def _bindings() -> Any:
    return import_module("ray._raylet")


def _flags_without_agents(flags: dict[str, str], dead_port: int | None) -> list[str]:
    """Report the agents' ports as they would, and return the raylet's flags that replace their commands."""
    ports = dict.fromkeys(_DASHBOARD_AGENT_PORTS, _NOT_IN_USE)
    replacements = [f"--dashboard_agent_command={_IDLE_AGENT}"]
    if dead_port is not None:
        ports[_RUNTIME_ENV_AGENT_PORT] = dead_port
        replacements.append(f"--runtime_env_agent_command={_IDLE_AGENT}")
    bindings = _bindings()
    for name, port in ports.items():
        bindings.persist_port(flags["--session_dir"], flags["--node_id"], getattr(bindings, name), port)
    return replacements


def _wait_until_registered(gcs_address: str) -> None:
    """Wait for the raylet. Ray would look for it only once a second, and lose what the agents took."""
    client = _bindings().GcsClient(address=gcs_address)
    deadline = time.monotonic() + _REGISTRATION_SECONDS
    while not client.get_all_node_info() and time.monotonic() < deadline:
        time.sleep(0.01)


def _start_without_agents(
    start: Callable[..., Any], dead_port: int | None, command: list[str], process_type: str, **options: Any
) -> Any:
    """Start one of Ray's processes with `start`, and the raylet without its agents."""
    flags = dict(word.split("=", 1) for word in command if "=" in word)
    if process_type != "raylet" or not {"--session_dir", "--node_id", "--gcs-address"} <= flags.keys():
        return start(command, process_type, **options)
    process = start([*command, *_flags_without_agents(flags, dead_port)], process_type, **options)
    _wait_until_registered(flags["--gcs-address"])
    return process


def _start_nothing(_node: Any) -> None:
    pass


@contextmanager
def port_for_no_runtime_envs(needs_runtime_envs: bool) -> Iterator[int | None]:
    """Yield a port to report for the agent of runtime environments, or None if that agent has to run.

    The raylet insists on a real port. Holding it without listening keeps any other program from getting it.
    """
    if needs_runtime_envs or _RUNTIME_ENV_VARIABLES & os.environ.keys():
        yield None
        return
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield held.getsockname()[1]


@contextmanager
def without_unused_processes(dead_port: int | None) -> Iterator[None]:
    """Make a `ray.init` in this block start sooner. `dead_port` comes from `port_for_no_runtime_envs`."""
    from ray._private import node, services

    monitors = {name: _start_nothing for name in _MONITORS if hasattr(node.Node, name)}
    with ExitStack() as stack:
        stack.enter_context(patching.attributes(node.Node, **monitors))
        if all(hasattr(_bindings(), name) for name in _NAMES_FOR_AGENTS):
            start = partial(_start_without_agents, services.start_ray_process, dead_port)
            stack.enter_context(patching.attributes(services, start_ray_process=start))
        yield
