"""Where converted models are kept: in the run's cache for its workers, and in the user's for later runs."""

import os
import shutil
import uuid
from contextlib import suppress
from pathlib import Path

from distgini.storage.location import PARTIAL, Location, user_cache
from distgini.storage.shards import ArrowFile

_MOST_BYTES = 4 << 30  # beyond which the least recently used copies go


def _folder() -> Path:
    return user_cache() / "converted"


def _copy(source: Location, target: Location) -> None:
    """Copy a file atomically. On one disk the two share their bytes, which are never rewritten in place."""
    if source.scheme or target.scheme:
        target.write(source.read())
        return
    os.makedirs(target.parent.path, exist_ok=True)
    partial = Path(target.parent.path, PARTIAL + uuid.uuid4().hex)
    try:
        try:
            os.link(source.path, partial)
        except OSError:
            shutil.copyfile(source.path, partial)
        partial.replace(target.path)
    finally:
        partial.unlink(missing_ok=True)


def fetch(file: ArrowFile) -> bool:
    """Put the user's copy of a file into the run's cache, and return whether there was a sound one."""
    with suppress(OSError, RuntimeError):  # there may be no home folder
        kept = ArrowFile(Location(str(_folder() / file.location.name)))
        if kept.is_intact():
            _copy(kept.location, file.location)
            os.utime(kept.location.path)  # which marks it as recently used
            return True
    return False


def keep(file: ArrowFile) -> None:
    """Keep a copy for the user's later runs, if that is possible."""
    with suppress(OSError, RuntimeError):
        _copy(file.location, Location(str(_folder() / file.location.name)))
        size = 0
        for path in sorted(_folder().glob("*.arrow"), key=lambda path: -path.stat().st_mtime):
            size += path.stat().st_size
            if size > _MOST_BYTES:
                path.unlink()
