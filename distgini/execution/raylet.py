"""Starting the embedded Ray's raylet: under a supervisor, and without the agents that the run does not use.

The raylet waits for its agents to import Ray and report their ports, and the driver then looks for it only
once a second. Leaving out both waits saves two seconds, and as much processor time. Ray has no option for it.
"""

import os
import socket
import sys
import time
from collections.abc import Callable
from importlib import import_module
from typing import Any

from distgini.execution import supervisor

# It ignores the flags that it is given and, like an agent, ends when its standard input closes.
_IDLE_AGENT = 'sh -c "exec cat"'
_NOT_IN_USE = -1  # as a port
_RUNTIME_ENV_VARIABLES = {"RAY_RUNTIME_ENV_HOOK", "RAY_JOB_CONFIG_JSON_ENV_VAR"}
_REGISTRATION_SECONDS = 3  # after which Ray's own, slower wait takes over


def _without_agents(flags: dict[str, str], held: socket.socket | None) -> list[str]:
    """Report the agents' ports as they would, and return the flags that replace their commands."""
    bindings = import_module("ray._raylet")

    names = ("METRICS_AGENT", "METRICS_EXPORT", "DASHBOARD_AGENT_LISTEN")
    ports = {getattr(bindings, f"{name}_PORT_NAME"): _NOT_IN_USE for name in names}
    replacements = [f"--dashboard_agent_command={_IDLE_AGENT}"]
    if held and not _RUNTIME_ENV_VARIABLES & os.environ.keys():
        ports[bindings.RUNTIME_ENV_AGENT_PORT_NAME] = held.getsockname()[1]  # which must be a real one
        replacements.append(f"--runtime_env_agent_command={_IDLE_AGENT}")
    for name, port in ports.items():
        bindings.persist_port(flags["--session_dir"], flags["--node_id"], name, port)
    return replacements


def _wait_until_registered(gcs_address: str) -> None:
    bindings = import_module("ray._raylet")

    client, deadline = bindings.GcsClient(address=gcs_address), time.monotonic() + _REGISTRATION_SECONDS
    while not client.get_all_node_info() and time.monotonic() < deadline:
        time.sleep(0.01)


def start_process(
    start: Callable[..., Any],
    folder: str,
    held: socket.socket | None,
    command: list[str],
    kind: str,
    **options: Any,
) -> Any:
    """Start one of Ray's processes with `start`, which is Ray's own function for that.

    `folder` is removed when the raylet ends. With `held`, a socket that is bound and never listens, there is
    no agent for runtime environments.
    """
    if kind != "raylet":
        return start(command, kind, **options)
    flags = dict(word.split("=", 1) for word in command if "=" in word)
    command = [*command, *_without_agents(flags, held)]
    process = start([sys.executable, "-IS", supervisor.__file__, folder, *command], kind, **options)
    _wait_until_registered(flags["--gcs-address"])
    return process
