"""One run at a time in a folder, with no lock that outlives its holder."""

import fcntl
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

import psutil

from distgini.core.errors import InputError, RunError
from distgini.storage.location import Location

LOCK = ".distgini.lock"
LEASE_SECONDS = 60.0
_SETTLE_SECONDS = 0.5
_ADVICE = "Wait for it, or choose another --out."


def locked(folder: Location, advice: str = _ADVICE) -> AbstractContextManager[Callable[[], None]]:
    """Yields a function that raises if the folder has passed to another run meanwhile."""
    return _leased(folder) if folder.scheme else _flocked(folder, advice)


def _refusal(folder: Location, holder: str, advice: str = _ADVICE) -> InputError:
    return InputError(f"{folder} is in use by another run ({holder}). {advice}")


def _me() -> str:
    return f"process {os.getpid()} on {socket.gethostname()}"


@contextmanager
def _flocked(folder: Location, advice: str) -> Iterator[Callable[[], None]]:
    """The kernel releases this lock when the process ends, however it ends."""
    os.makedirs(folder.path, exist_ok=True)
    with open((folder / LOCK).path, "a+") as lock:
        lock.seek(0)
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise _refusal(folder, lock.read() or "just starting", advice) from None
        with suppress(OSError):  # the lock holds even on a full disk
            os.ftruncate(lock.fileno(), 0)
            os.write(lock.fileno(), _me().encode())
        yield lambda: None


def _read_lease(lock: Location) -> dict[str, Any]:
    try:
        return dict(json.loads(lock.read()))
    except (FileNotFoundError, ValueError):
        return {}


def _is_live(lease: dict[str, Any]) -> bool:
    if not lease or time.time() - lease["renewed"] > LEASE_SECONDS:
        return False
    if lease["host"] != socket.gethostname():
        return True
    try:
        return bool(psutil.Process(lease["pid"]).status() != psutil.STATUS_ZOMBIE)
    except psutil.NoSuchProcess:
        return False


@contextmanager
def _leased(folder: Location) -> Iterator[Callable[[], None]]:
    """Object stores have no locks, so write a lease, check that no rival overwrote it, and renew it."""
    lock, done = folder / LOCK, threading.Event()
    mine = {"token": uuid.uuid4().hex, "host": socket.gethostname(), "pid": os.getpid(), "holder": _me()}

    def renew() -> None:
        lock.write(json.dumps(mine | {"renewed": time.time()}).encode())

    def check() -> None:
        if (lease := _read_lease(lock)).get("token") != mine["token"]:
            raise RunError(
                f"Another run ({lease.get('holder', 'since ended')}) has taken over {folder}, so this one "
                "stops."
            )

    def keep_renewing() -> None:
        while not done.wait(LEASE_SECONDS / 6):
            with suppress(OSError, RunError):
                check()
                renew()

    if _is_live(lease := _read_lease(lock)):
        raise _refusal(
            folder, f"{lease['holder']}; if it has died, its lease ends within {LEASE_SECONDS:.0f} s"
        )
    renew()
    time.sleep(_SETTLE_SECONDS)
    if (lease := _read_lease(lock)).get("token") != mine["token"]:
        raise _refusal(folder, lease.get("holder", "just starting"))
    renewer = threading.Thread(target=keep_renewing, daemon=True)
    renewer.start()
    try:
        yield check
    finally:
        done.set()
        renewer.join()
        with suppress(OSError, RunError):
            check()
            lock.delete()
