"""Where converted models are kept: in the run's cache for its workers, and in the user's for later runs."""

import os
import shutil
import uuid
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from distgini.core import processor
from distgini.core.types import ACTIVATIONS, FEATURES
from distgini.models import backends, loaded_files
from distgini.models.base import ModelSpec
from distgini.storage.location import PARTIAL, Location, user_cache
from distgini.storage.shards import ArrowFile, Cache, cache_key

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


def file_for(kind: str, spec: ModelSpec, cache: Cache) -> ArrowFile:
    """Return the file in the run's cache for a model's copy of some `kind`, which may not exist yet.

    The file also holds timings, so its name covers the processor. It covers where the model's code lies too,
    since the same code in another checkout imports that checkout's modules.
    """
    identity = replace(spec.native, loaded_files=()).identity(frozenset([ACTIVATIONS, FEATURES]))
    code = spec.file.code.location.uri if spec.file.code else None
    return cache.existing(
        cache_key(kind, identity, code, backends.converter_versions(), processor.identity())
    )


def _fetch(file: ArrowFile) -> bool:
    """Put the user's copy of a file into the run's cache, and return whether there was a sound one."""
    with suppress(OSError, RuntimeError):  # there may be no home folder
        kept = ArrowFile(Location(str(_folder() / file.location.name)))
        if kept.is_intact():
            _copy(kept.location, file.location)
            os.utime(kept.location.path)  # which marks it as recently used
            return True
    return False


def valid_facts(file: ArrowFile) -> dict[str, Any] | None:
    """Return what was found when a copy was made, in this folder or another, if that is still valid."""
    facts = file.metadata()
    if not facts and _fetch(file):
        facts = file.metadata()
    return facts if facts and loaded_files.are_unchanged(facts["loaded_files"]) else None


def keep(file: ArrowFile) -> None:
    """Keep a copy for the user's later runs, if that is possible."""
    with suppress(OSError, RuntimeError):
        _copy(file.location, Location(str(_folder() / file.location.name)))
        size = 0
        for path in sorted(_folder().glob("*.arrow"), key=lambda path: -path.stat().st_mtime):
            size += path.stat().st_size
            if size > _MOST_BYTES:
                path.unlink()


def forget(file: ArrowFile) -> None:
    """Remove the user's copy of a file, so that no later run gets it."""
    with suppress(OSError, RuntimeError):
        (_folder() / file.location.name).unlink()
