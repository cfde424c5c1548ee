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
    """Lock a folder. The context yields a function that raises if another run has taken it over."""
    return _leased(folder) if folder.scheme else _flocked(folder, advice)


def _in_use_error(folder: Location, holder: str, advice: str = _ADVICE) -> InputError:
    return InputError(f"{folder} is in use by another run ({holder}). {advice}")


def _describe_process() -> str:
    return f"process {os.getpid()} on {socket.gethostname()}"


@contextmanager
def _flocked(folder: Location, advice: str) -> Iterator[Callable[[], None]]:
    """Lock a local folder with flock, which the kernel releases however the process ends."""
    os.makedirs(folder.path, exist_ok=True)
    with open((folder / LOCK).path, "a+") as lock:
        lock.seek(0)
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise _in_use_error(folder, lock.read() or "just starting", advice) from None
        with suppress(OSError):  # the lock holds even on a full disk
            os.ftruncate(lock.fileno(), 0)
            os.write(lock.fileno(), _describe_process().encode())
        yield lambda: None


def _read_lease(lock: Location) -> dict[str, Any]:
    """Return the stored lease, which is empty if there is none or it is damaged."""
    try:
        return dict(json.loads(lock.read()))
    except (FileNotFoundError, ValueError):
        return {}


def _is_live(lease: dict[str, Any]) -> bool:
    """Return whether a lease was renewed lately, by a process that is not known to have ended."""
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
    lock = folder / LOCK
    done = threading.Event()
    identity = {
        "token": uuid.uuid4().hex,
        "host": socket.gethostname(),
        "pid": os.getpid(),
        "holder": _describe_process(),
    }

    def renew() -> None:
        lock.write(json.dumps(identity | {"renewed": time.time()}).encode())

    def check() -> None:
        lease = _read_lease(lock)
        if lease.get("token") != identity["token"]:
            holder = lease.get("holder", "since ended")
            raise RunError(f"Another run ({holder}) has taken over {folder}, so this one stops.")

    def keep_renewing() -> None:
        while not done.wait(LEASE_SECONDS / 6):
            with suppress(OSError, RunError):
                check()
                renew()

    lease = _read_lease(lock)
    if _is_live(lease):
        raise _in_use_error(
            folder, f"{lease['holder']}; if it has died, its lease ends within {LEASE_SECONDS:.0f} s"
        )
    renew()
    # Two runs may both have found no lease. After a moment, the one that wrote last is the holder.
    time.sleep(_SETTLE_SECONDS)
    lease = _read_lease(lock)
    if lease.get("token") != identity["token"]:
        raise _in_use_error(folder, lease.get("holder", "just starting"))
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
