"""`RegionTable`: the boxes or spans of rows, by a hash of them, which is how such a row's label is held.

A row's regions are kept as bytes, its *content*. The *key* depends on nothing else, so it is the same in
every process and run. A million images may have a gigabyte of boxes, so the contents stay in files: a
temporary one for those that this process has added, and a Parquet file for those of a stored run.
"""

import tempfile
import threading
import weakref
from array import array
from collections.abc import Iterator, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import xxhash

from distgini.algorithms.hash_index import ABSENT, HashIndex
from distgini.tasks.base import OpenFile

FREE_BITS = 0b11  # of a key, which are always 0, so that a label can say something more in them
NO_REGIONS = 0  # the key of a row without any

_KEY_BITS = 53  # which JSON and JavaScript keep exactly
_BYTES_IN_MEMORY = 1 << 24
_ROW_GROUP_BYTES = 1 << 18  # small, since the labelling page reads one for each row that it shows
_ROW_GROUPS_KEPT = 64
_KEYS_AT_A_TIME = 1 << 12
_SCHEMA = pa.schema([("label", pa.int64()), ("content", pa.binary())])


def keys_of(contents: Sequence[bytes]) -> np.ndarray:
    hashes = np.array(
        [xxhash.xxh3_64_intdigest(content) if content else 0 for content in contents], np.uint64
    )
    return (hashes >> np.uint64(64 - _KEY_BITS)).astype(np.int64) & ~FREE_BITS


class _AddedContents:
    """The contents that this process has added, one after the other in a temporary file."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_BYTES_IN_MEMORY)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._lock = threading.Lock()
        self._positions = HashIndex()
        self._keys = array("q")
        self._offsets = array("q", [0])

    @property
    def keys(self) -> np.ndarray:
        return np.array(self._keys, np.int64)

    def add(self, keys: np.ndarray, contents: Sequence[bytes]) -> None:
        with self._lock:
            distinct, firsts = np.unique(keys, return_index=True)
            new = np.sort(firsts[(self._positions.find(distinct) == ABSENT) & (distinct != NO_REGIONS)])
            new_contents = [contents[index] for index in new.tolist()]
            self._file.seek(self._offsets[-1])
            self._file.write(b"".join(new_contents))
            self._positions.add(keys[new], len(self._keys) + np.arange(len(new)))
            self._keys.extend(keys[new].tolist())
            for content in new_contents:
                self._offsets.append(self._offsets[-1] + len(content))

    def _read(self, position: int) -> bytes:
        start, stop = self._offsets[position], self._offsets[position + 1]
        self._file.seek(start)
        return self._file.read(stop - start)

    def find(self, keys: np.ndarray) -> list[bytes | None]:
        with self._lock:
            positions = self._positions.find(keys).tolist()
            return [None if position == ABSENT else self._read(position) for position in positions]


class _StoredContents:
    """The contents in a run's file. That stays open, so it can be read after a later run has replaced it."""

    def __init__(self, open_file: OpenFile) -> None:
        self._open_file: OpenFile | None = open_file
        self._lock = threading.Lock()
        self._positions = HashIndex()
        self._group_starts = np.zeros(1, np.int64)

    def _open(self, open_file: OpenFile) -> None:
        stream = open_file()
        if stream is None:
            return
        weakref.finalize(self, stream.close)
        # Arrow's threads must not hold a Python file when the interpreter ends (apache/arrow#34314).
        file = pq.ParquetFile(stream, pre_buffer=False)
        keys = file.read(["label"], use_threads=False)["label"].to_numpy()
        self._positions.add(keys, np.arange(len(keys)))
        sizes = [file.metadata.row_group(group).num_rows for group in range(file.num_row_groups)]
        self._group_starts = np.cumsum([0, *sizes])

        @lru_cache(_ROW_GROUPS_KEPT)
        def read_group(group: int) -> pa.ChunkedArray:
            return file.read_row_group(group, ["content"], use_threads=False)["content"]

        self._read_group = read_group

    def find(self, keys: np.ndarray) -> list[bytes | None]:
        with self._lock:
            if self._open_file:
                self._open(self._open_file)
                self._open_file = None
            positions = self._positions.find(keys)
            groups = np.searchsorted(self._group_starts, positions, "right") - 1
            in_groups = (positions - self._group_starts[groups]).tolist()
            contents: list[bytes | None] = [None] * len(keys)
            found = np.flatnonzero(positions != ABSENT)
            for index in found[np.argsort(positions[found])].tolist():  # so that each group is read once
                contents[index] = self._read_group(int(groups[index]))[in_groups[index]].as_py()
            return contents


class RegionTable:
    """`open_file` opens what `write` has left in a stored run, or returns None if there is no such file."""

    def __init__(self, open_file: OpenFile | None = None) -> None:
        self._added = _AddedContents()
        self._sources: list[_AddedContents | _StoredContents] = [self._added]
        if open_file:
            self._sources.append(_StoredContents(open_file))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()  # a worker only computes keys, which needs no table

    def add(self, keys: np.ndarray, contents: Sequence[bytes]) -> None:
        self._added.add(keys, contents)

    def include(self, other: "RegionTable") -> None:
        """Look in another table too, for any key that this one lacks."""
        self._sources += [source for source in other._sources if source not in self._sources]

    def find(self, keys: np.ndarray) -> list[bytes | None]:
        """Return the content of each key, or None where it is not known."""
        contents: list[bytes | None] = [b"" if key == NO_REGIONS else None for key in keys.tolist()]
        missing = np.flatnonzero(keys > NO_REGIONS)
        for source in self._sources:
            if not len(missing):
                break
            found = source.find(keys[missing])
            for index, content in zip(missing.tolist(), found, strict=True):
                contents[index] = content
            missing = missing[[content is None for content in found]]
        return contents

    def _row_groups(self, keys: np.ndarray) -> Iterator[list[tuple[int, bytes]]]:
        group: list[tuple[int, bytes]] = []
        n_bytes = 0
        for start in range(0, len(keys), _KEYS_AT_A_TIME):
            some_keys = keys[start : start + _KEYS_AT_A_TIME]
            for key, content in zip(some_keys.tolist(), self.find(some_keys), strict=True):
                if content:
                    group.append((key, content))
                    n_bytes += len(content)
                if n_bytes >= _ROW_GROUP_BYTES:
                    yield group
                    group, n_bytes = [], 0
        if group:
            yield group

    def write(self, path: Path, earlier_keys: np.ndarray) -> None:
        """Store all that this process has added, and of the included tables only `earlier_keys`."""
        added = self._added.keys
        distinct, firsts = np.unique(earlier_keys, return_index=True)
        earlier = earlier_keys[np.sort(firsts[~np.isin(distinct, added)])]  # in the order of their rows
        options = {"use_dictionary": False, "write_statistics": False, "compression": "none"}
        with pq.ParquetWriter(path, _SCHEMA, **options) as writer:
            for group in self._row_groups(np.concatenate([added, earlier.astype(np.int64)])):
                writer.write_table(pa.table(list(zip(*group, strict=True)), _SCHEMA))
