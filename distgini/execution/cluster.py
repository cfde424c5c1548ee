"""Starting an embedded Ray that keeps to this machine, or joining a cluster.

An *embedded* Ray is one that distgini starts for itself, and stops when it is done.
"""

import logging
import os
import signal
import socket
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from distgini.core import console, threads
from distgini.core.errors import InputError, RunError, one_line
from distgini.execution import embedded, quick_start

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


def why_no_embedded_ray() -> str | None:
    """Return why distgini starts no Ray of its own with the installed version, or None if it does."""
    _ray()
    return embedded.why_not_private()


@contextmanager
def _start_embedded(cores: int | None, needs_runtime_envs: bool) -> Iterator[None]:
    if reason := why_no_embedded_ray():
        raise RunError(f"{reason}, so distgini does not start it. {embedded.remedy()}")
    with (
        embedded.own_folder_and_environment() as folder,
        quick_start.port_for_no_runtime_envs(needs_runtime_envs) as dead_port,
    ):
        try:
            with (
                embedded.private_start(folder),
                quick_start.without_unused_processes(dead_port),
                console.silenced(),  # Ray announces a new token, whatever its level of logging
            ):
                # Ray's own count would ignore `taskset` and the cores that a batch scheduler has granted.
                _init(address="local", num_cpus=cores or threads.cores(), include_dashboard=False)
            yield
        finally:
            _shut_down()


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
        raise RunError(
            f"No Ray cluster answers at {address} ({one_line(error)}). "
            "Check the address with `ray status` on the head, or pass --address local for this machine."
        ) from error


@contextmanager
def _connect_to_cluster(address: str) -> Iterator[None]:
    if address != "auto":
        _check_listens(address)
    try:
        try:
            _init(address=address)
        except Exception as error:
            raise RunError(
                f"Cannot join the Ray cluster at {address} ({one_line(error)}). "
                "Check that it is running, with the same versions of Ray and Python as here, "
                "or pass --address local for this machine."
            ) from error
        yield
    finally:
        _shut_down()


def is_running() -> bool:
    """Return whether this process is connected to a Ray already, without the time that importing it takes."""
    return "ray" in sys.modules and _ray().is_initialized()


def named_address(address: str | None) -> str | None:
    """Return --address, or else $RAY_ADDRESS, which `ray job submit` also sets."""
    return address or os.environ.get("RAY_ADDRESS") or None


def will_embed(address: str | None) -> bool:
    """Return whether `connected` would start an embedded Ray, or use one that it has started."""
    if is_running():
        return _is_embedded.get()
    return named_address(address) in (None, "local")


@contextmanager
def connected(address: str | None, cores: int | None, needs_runtime_envs: bool = True) -> Iterator[bool]:
    """Keep Ray running for a block, and yield whether it is embedded. A caller's own Ray is left running.

    An embedded Ray gets `cores` cores, or for None all that this process may use. It starts sooner without
    runtime environments, which Ray Tune needs.
    """
    if is_running():
        yield _is_embedded.get()
        return
    address = named_address(address) or "local"
    is_embedded = address == "local"
    with _start_embedded(cores, needs_runtime_envs) if is_embedded else _connect_to_cluster(address):
        token = _is_embedded.set(is_embedded)
        try:
            yield is_embedded
        finally:
            _is_embedded.reset(token)


@contextmanager
def shared(address: str | None, cores: int | None) -> Iterator[None]:
    """Keep Ray running for several runs. If it is embedded, they also share its actors and their imports."""
    with connected(address, cores) as is_embedded:
        token = _idle_actors.set([] if is_embedded else None)
        try:
            yield
        finally:
            _idle_actors.reset(token)


def idle_actors() -> list[Any] | None:
    """Return the actors that earlier runs have left, or None unless Ray is `shared`."""
    return _idle_actors.get()
