"""Starting an embedded Ray that keeps to this machine, or joining a cluster."""

import logging
import os
import shutil
import signal
import socket
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

from distgini.core import console, patching
from distgini.core.errors import InputError, RunError, one_line
from distgini.execution import raylet

_LONGEST_TEMP_DIR = 24  # Ray's sockets lie below it, and a socket's path has at most 107 bytes
_OBJECT_STORE_BYTES = 1 << 30  # shards travel as files, so the store holds only small results
_EMBEDDED_ENVIRONMENT = {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # despite its name, this is what keeps every port on loopback
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_enable_metrics_collection": "0",
}
_is_embedded = ContextVar("is_embedded", default=False)
_idle_actors = ContextVar[list[Any] | None]("idle_actors", default=None)


def _ray() -> Any:
    # Under `uv run`, Ray would upload the working directory and build an environment for each worker.
    os.environ.setdefault("RAY_ENABLE_UV_RUN_RUNTIME_ENV", "0")
    import ray

    return ray


def _init(**options: Any) -> None:
    """Call ray.init, without its messages and without the SIGTERM handler that would skip the clean-up."""
    handler = signal.getsignal(signal.SIGTERM)
    with console.uninterrupted(), warnings.catch_warnings(action="ignore"):
        _ray().init(logging_level=logging.ERROR, log_to_driver=False, **options)
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, handler)


def _shut_down() -> None:
    with console.uninterrupted():
        _ray().shutdown()


def _skipped(*_arguments: Any, **_keywords: Any) -> None:
    pass


@contextmanager
def _embedded(workers: int | None, needs_runtime_envs: bool) -> Iterator[None]:
    _ray()
    from ray._private import node, ray_constants, services, utils, worker

    short = tempfile.gettempdir() if len(tempfile.gettempdir()) <= _LONGEST_TEMP_DIR else "/tmp"
    quiet_token = console.silenced()(worker.ensure_token_if_auth_enabled)  # it logs the making of a token
    with ExitStack() as stack:
        stack.callback(shutil.rmtree, folder := tempfile.mkdtemp(prefix="dg-", dir=short), ignore_errors=True)
        stack.enter_context(patching.environment(_EMBEDDED_ENVIRONMENT))
        stack.enter_context(patching.attributes(ray_constants, ENABLE_RAY_CLUSTER=False))
        if held := None if needs_runtime_envs else stack.enter_context(socket.socket()):
            held.bind(("127.0.0.1", 0))
        stack.callback(_shut_down)
        # Ray has no option for any of these. Its API server asks cloud metadata services where it runs,
        # even with statistics and the dashboard off. The monitors add over a second.
        with (
            patching.attributes(
                node.Node, start_api_server=_skipped, start_monitor=_skipped, start_log_monitor=_skipped
            ),
            patching.attributes(
                services,
                start_ray_process=partial(raylet.start_process, services.start_ray_process, folder, held),
            ),
            patching.attributes(utils, get_dashboard_dependency_error=ImportError),  # saves those imports
            patching.attributes(worker, ensure_token_if_auth_enabled=quiet_token),
        ):
            _init(
                address="local",
                num_cpus=workers,
                include_dashboard=False,
                object_store_memory=min(_OBJECT_STORE_BYTES, utils.estimate_available_memory() // 8),
                _temp_dir=folder,
            )
        yield


def _check_listens(address: str) -> None:
    """Refuse an address at which nothing answers. Ray would retry it for many minutes."""
    if address.startswith(("http://", "https://")):
        raise InputError(
            f"{address} is a Ray dashboard, which takes jobs. Use `ray job submit`, or give --address the "
            "head's HOST:PORT (usually 6379)."
        )
    host, _, port = address.removeprefix("ray://").rpartition(":")
    if not host or not port.isdecimal() or int(port) > 65535:
        raise InputError(f"--address is {address!r}, but it takes HOST:PORT, auto or local.")
    try:
        socket.create_connection((host.strip("[]"), int(port)), timeout=10).close()
    except OSError as error:
        raise RunError(f"No Ray cluster answers at {address} ({one_line(error)}).") from error


@contextmanager
def _connect_to_cluster(address: str) -> Iterator[None]:
    if address != "auto":
        _check_listens(address)
    try:
        try:
            _init(address=address)
        except Exception as error:
            raise RunError(f"Cannot join the Ray cluster at {address}: {one_line(error)}") from error
        yield
    finally:
        _shut_down()


def will_embed(address: str | None) -> bool:
    """Return whether `connected` would start an embedded Ray, or use one that it has started."""
    if "ray" in sys.modules and _ray().is_initialized():
        return _is_embedded.get()
    return (address or os.environ.get("RAY_ADDRESS") or "local") == "local"


@contextmanager
def connected(address: str | None, workers: int | None, needs_runtime_envs: bool = True) -> Iterator[bool]:
    """Keep Ray running for a block, and yield whether it is embedded. A caller's own Ray is left running.

    An embedded Ray starts sooner without runtime environments, which Ray Tune needs.
    """
    address = address or os.environ.get("RAY_ADDRESS") or "local"
    if _ray().is_initialized():
        yield _is_embedded.get()
        return
    with _embedded(workers, needs_runtime_envs) if address == "local" else _connect_to_cluster(address):
        token = _is_embedded.set(address == "local")
        try:
            yield address == "local"
        finally:
            _is_embedded.reset(token)


@contextmanager
def shared(address: str | None, workers: int | None) -> Iterator[None]:
    """Keep Ray running for several runs.

    If it is embedded they also share its actors, and so their imports.
    """
    with connected(address, workers) as embedded:
        token = _idle_actors.set([] if embedded else None)
        try:
            yield
        finally:
            _idle_actors.reset(token)


def idle_actors() -> list[Any] | None:
    """Return the actors that earlier runs have left, or None unless Ray is `shared`."""
    return _idle_actors.get()
