"""A file of the cache that a job holds from the moment it opens its inputs, before it may write anything.

A job writes to its folder only once it has locked it. Until then, another job may prune the cache. A held
file stays readable all the same, and `keep_in` stores it once the lock is taken.
"""

import tempfile
from collections.abc import Callable
from functools import lru_cache
from typing import Any, Self

import pyarrow as pa

from distgini.core.types import Arrays
from distgini.storage.location import Location
from distgini.storage.shards import ArrowFile, Cache, DamagedShard, decode

_MOST_BYTES_IN_MEMORY = 1 << 16


def _out_of_memory(pieces: list[Any]) -> pa.Buffer:
    """Join the pieces in a mapped temporary file, so that many held files do not fill the memory."""
    if sum(map(len, pieces)) <= _MOST_BYTES_IN_MEMORY:
        return pa.py_buffer(b"".join(pieces))
    with tempfile.NamedTemporaryFile() as temporary:
        temporary.writelines(pieces)
        temporary.flush()
        with pa.memory_map(temporary.name) as mapped:
            return mapped.read_buffer()


class HeldFile:
    """The `arrays` and `metadata` of a cached file, which need not have been written yet."""

    def __init__(self, file: ArrowFile, content: pa.Buffer, is_written: bool) -> None:
        self._file = file
        self._content = content
        self._is_written = is_written
        self.arrays, self.metadata = decode(content)

    @classmethod
    def open(cls, file: ArrowFile) -> Self | None:
        """Hold a file that is in the cache. Return None if it is missing, damaged or cannot be read."""
        try:
            content = file.read_checked()
            if file.location.scheme:
                content = _out_of_memory([content])
        except (DamagedShard, OSError):
            return None
        return cls(file, content, is_written=True)

    @classmethod
    def make(cls, file: ArrowFile, arrays: Arrays, metadata: Any) -> Self:
        """Hold what is to become `file`, without writing to the cache."""
        return cls(file, _out_of_memory(file.encode(arrays, metadata)), is_written=False)

    def keep_in(self, cache: Cache) -> None:
        """Mark the file as used by this run, and write it unless it is there. The folder must be locked."""
        self._file = cache.file(self._file.name)
        if not (self._is_written and self._file.location.file()):
            self._file.location.write(self._content)
            self._is_written = True

    def __reduce__(self) -> tuple[Callable[..., "HeldFile"], tuple[Any, ...]]:
        """Send a worker only the file's place, once it has one."""
        if self._is_written:
            return _held_by_worker, (self._file.location,)
        return HeldFile, (self._file, self._content, False)


@lru_cache(maxsize=6)
def _held_by_worker(location: Location) -> HeldFile:
    file = ArrowFile(location)
    return HeldFile(file, file.read_checked(), is_written=True)
