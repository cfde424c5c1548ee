"""What makes a Ray that distgini starts keep to this machine, and end with the process that started it.

Ray has no option for three things, so three of its private names are replaced while it starts:

- `ENABLE_RAY_CLUSTER`, or its ports would be open to the network. Ray reads the variable that sets
  it only once, when it is imported, and the caller's program may have imported it long before.
- `start_api_server`, since that server asks cloud metadata services where it runs, even with the
  dashboard and the usage statistics off.
- `start_ray_process`, to put the raylet under `supervisor.py`, which cleans up after a kill.

Joining a cluster needs none of this.
"""

import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from distgini.core import patching
from distgini.execution import supervisor

# The minor versions that have passed tests/execution/test_embedded.py. pyproject.toml admits the same.
OLDEST_VERSION, NEWEST_VERSION = (2, 52), (2, 61)

_ENVIRONMENT = {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # despite its name, this keeps Ray's own processes on loopback
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_enable_metrics_collection": "0",
}
_LONGEST_TEMP_DIR = 20  # Ray's sockets lie below it, and a socket's path has at most 107 bytes


def _private_names() -> tuple[Any, Any, Any]:
    """Return Ray's constants, its class of nodes and its services, once they have all that is replaced."""
    from ray._private import node, ray_constants, services

    for owner, name in (
        (ray_constants, "ENABLE_RAY_CLUSTER"),
        (node.Node, "start_api_server"),
        (services, "start_ray_process"),
    ):
        if not hasattr(owner, name):
            raise AttributeError(f"it has no {name}")
    return ray_constants, node.Node, services


def why_not_private() -> str | None:
    """Return why the installed Ray cannot be kept to this machine, or None if it can."""
    import ray

    major, minor = ray.__version__.split(".")[:2]
    if not OLDEST_VERSION <= (int(major), int(minor)) <= NEWEST_VERSION:
        return f"Ray {ray.__version__} is not known to keep to this machine"
    try:
        _private_names()
    except (ImportError, AttributeError) as error:
        return f"Ray {ray.__version__} cannot be kept to this machine ({error})"
    return None


def remedy() -> str:
    """Return what a user can do if `why_not_private` gives a reason."""
    oldest, newest = (f"{major}.{minor}" for major, minor in (OLDEST_VERSION, NEWEST_VERSION))
    return f"Install a Ray from {oldest} to {newest}, or join a cluster with --address."


@contextmanager
def own_folder_and_environment() -> Iterator[str]:
    """Yield a new folder for Ray's sockets and logs, and set the variables that its processes inherit."""
    parent = tempfile.gettempdir()
    if len(parent) > _LONGEST_TEMP_DIR:
        parent = "/tmp"
    folder = tempfile.mkdtemp(prefix="dg-", dir=parent)
    try:
        with patching.environment(_ENVIRONMENT | {"RAY_TMPDIR": folder}):
            yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _start_no_api_server(*_arguments: Any, **_options: Any) -> None:
    pass


def _start_supervised(
    start: Callable[..., Any], folder: str, command: list[str], process_type: str, **options: Any
) -> Any:
    """Start one of Ray's processes with `start`, which is Ray's own function for that."""
    if process_type == "raylet":
        command = [sys.executable, "-IS", supervisor.__file__, folder, *command]
    return start(command, process_type, **options)


@contextmanager
def private_start(folder: str) -> Iterator[None]:
    """Make a `ray.init` in this block start a private Ray. `folder` is removed when its raylet ends."""
    constants, node_class, services = _private_names()
    start_supervised = partial(_start_supervised, services.start_ray_process, folder)
    with (
        patching.attributes(constants, ENABLE_RAY_CLUSTER=False),
        patching.attributes(node_class, start_api_server=_start_no_api_server),
        patching.attributes(services, start_ray_process=start_supervised),
    ):
        yield
