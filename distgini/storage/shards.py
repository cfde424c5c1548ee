"""Named arrays as uncompressed Arrow IPC files that prove their own integrity.

A file's name is a fingerprint of all that went into it, so one that exists and passes its check is never
computed again. Its record batch's metadata hold an XXH3 checksum of the name and of every other byte.
"""

import json
import math
import re
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa
import xxhash

from distgini.core import ragged
from distgini.core.errors import RunError
from distgini.core.types import Arrays, SharedArrays
from distgini.storage.location import PARTIAL, Location

# Part of every cache key. Raise it when stored arrays change their meaning, so that old ones are redone.
_RECIPE = 2
_MARK = b"distgini-xxh3:"
_find_mark = re.compile(re.escape(_MARK)).search
_METADATA_KEY = b"facts"
_DIGITS = 32
_NAME = re.compile(r"[0-9a-f]{32}\.(arrow|parquet)")


class DamagedShard(RunError):
    """A stored file is missing, cut short or altered."""


def digest(*pieces: Any) -> str:
    """Return the XXH3-128 hash of the buffers' bytes, in hexadecimal."""
    hasher = xxhash.xxh3_128()
    for piece in pieces:
        hasher.update(piece)
    return hasher.hexdigest()


def file_digest(location: Location) -> str:
    hasher = xxhash.xxh3_128()
    with location.open() as stream:
        while block := stream.read(1 << 22):
            hasher.update(block)
    return hasher.hexdigest()


def fingerprint(*metadata: Any) -> str:
    """Hash anything that JSON can hold. Stored runs hold such hashes, so the formula must not change."""
    return digest(json.dumps([1, *metadata], sort_keys=True).encode())


def cache_key(*dependencies: Any) -> str:
    """Return the name of a cached file, from everything that went into it."""
    return fingerprint(_RECIPE, dependencies)


def _without_copy(flat: np.ndarray) -> pa.Array:
    """Wrap a flat array for Arrow. Booleans become bytes, since Arrow would pack them into bits."""
    kind = pa.uint8() if flat.dtype == bool else pa.from_numpy_dtype(flat.dtype)
    return pa.Array.from_buffers(kind, len(flat), [None, pa.py_buffer(flat)])


def _ragged_column(name: str, rows: np.ndarray) -> tuple[pa.Field, pa.Array]:
    """Make a list column of a ragged array. Its field's metadata hold the shape and type of the items."""
    items, counts = ragged.flatten(rows)
    field, values = _column(name, items, by_row=True)
    lists = pa.LargeListArray.from_arrays(_without_copy(np.r_[0, np.cumsum(counts)]), values)
    return pa.field(name, lists.type, metadata=field.metadata | {b"ragged": b""}), lists


def _column(name: str, array: np.ndarray, by_row: bool) -> tuple[pa.Field, pa.Array]:
    """Wrap an array as an Arrow column, whose field's metadata hold its shape and type."""
    if array.dtype == object and by_row:
        return _ragged_column(name, array)
    values = _without_copy(np.ascontiguousarray(array).reshape(-1))
    if not by_row:  # a single list holds all the values
        offsets = _without_copy(np.array([0, len(values)], np.int64))
        values = pa.LargeListArray.from_arrays(offsets, values)
    elif array.ndim > 1:
        values = pa.FixedSizeListArray.from_arrays(values, int(np.prod(array.shape[1:])))
    metadata = {"shape": json.dumps(array.shape), "dtype": array.dtype.str}
    return pa.field(name, values.type, metadata=metadata), values


class _Pieces:
    """A stream that only collects what is written to it. Arrow hands it the arrays' own memory, uncopied."""

    closed = False

    def __init__(self) -> None:
        self.pieces: list[Any] = []

    def write(self, piece: Any) -> None:
        self.pieces.append(piece)


@dataclass(frozen=True)
class ArrowFile:
    """A file of named arrays and JSON metadata, with a checksum."""

    location: Location
    verified: bool = False  # this run has written or checked it, so its readers need not

    @property
    def name(self) -> str:
        return self.location.name.removesuffix(".arrow")

    def save(self, arrays: Arrays, metadata: Any = (), by_row: bool = False) -> None:
        """Write the arrays: with `by_row` as the columns of a table, and else all in a single row."""
        self.location.write(*self.encode(arrays, metadata, by_row))

    def encode(self, arrays: Arrays, metadata: Any = (), by_row: bool = False) -> list[Any]:
        """Return the bytes that `save` writes, in pieces, most of which are views of the arrays."""
        arrays = arrays or {"none": np.empty(0)}  # a record batch needs a column
        columns = [_column(name, array, by_row) for name, array in arrays.items()]
        schema = pa.schema([field for field, _ in columns], metadata={_METADATA_KEY: json.dumps(metadata)})
        sink = _Pieces()
        with pa.ipc.new_file(sink, schema) as writer:
            batch = pa.record_batch([values for _, values in columns], schema=schema)
            writer.write_batch(batch, custom_metadata={"checksum": _MARK + b"0" * _DIGITS})
        # The zeros only reserve the place of the checksum, which is written there now.
        index = next(index for index, piece in enumerate(sink.pieces) if _find_mark(memoryview(piece)))
        start, _, end = _around_checksum(sink.pieces[index])
        before, after = [*sink.pieces[:index], start], [end, *sink.pieces[index + 1 :]]
        return [*before, self._checksum(*before, *after), *after]

    def _checksum(self, *pieces: Any) -> bytes:
        return digest(self.name.encode(), *pieces).encode()

    def read_checked(self) -> pa.Buffer:
        """Return the file's bytes, mapped where it is local, or raise `DamagedShard`."""
        try:
            with self.location.map() as stream:
                content = stream.read_buffer()
        except FileNotFoundError:
            raise DamagedShard(f"{self.location} has disappeared.") from None
        if self.verified and content[-6:].to_pybytes() == b"ARROW1":  # it has not been cut short since
            return content
        before, checksum, after = _around_checksum(content)
        if checksum != self._checksum(before, after):
            raise DamagedShard(f"{self.location} fails its checksum.")
        return content

    def metadata(self) -> Any:
        """Return what was saved beside the arrays, or None if the file is missing or damaged."""
        try:
            return json.loads(pa.ipc.open_file(self.read_checked()).schema.metadata[_METADATA_KEY])
        except DamagedShard:
            return None

    def is_intact(self) -> bool:
        return self.metadata() is not None

    def load(self) -> Arrays:
        """Return the arrays read-only, mapped from the file where it is local."""
        return _arrays_of(pa.ipc.open_file(self.read_checked()))


def _lengths(lists: pa.LargeListArray) -> np.ndarray:
    return np.diff(np.frombuffer(lists.buffers()[1], np.int64, len(lists) + 1))


def _arrays_of(reader: pa.RecordBatchFileReader) -> Arrays:
    batch = reader.get_batch(0)
    arrays = {}
    for field, values in zip(batch.schema, batch.columns, strict=True):
        description = field.metadata
        shape = json.loads(description[b"shape"].decode())
        data = values.buffers()[-1] or b""
        array = np.frombuffer(data, description[b"dtype"].decode(), math.prod(shape)).reshape(shape)
        array.flags.writeable = False
        is_ragged = b"ragged" in description
        arrays[field.name] = ragged.from_flat(array, _lengths(values)) if is_ragged else array
    return arrays


def decode(content: pa.Buffer) -> tuple[Arrays, Any]:
    """Return the read-only arrays and the metadata in the bytes of an `ArrowFile`."""
    reader = pa.ipc.open_file(content)
    return _arrays_of(reader), json.loads(reader.schema.metadata[_METADATA_KEY])


def _around_checksum(content: pa.Buffer) -> tuple[memoryview, bytes, memoryview]:
    """Split a file's content into what precedes the checksum, the checksum, and what follows it."""
    view = memoryview(content)
    mark = _find_mark(view)
    start = mark.end() if mark else len(view)
    return view[:start], bytes(view[start : start + _DIGITS]), view[start + _DIGITS :]


@dataclass(frozen=True)
class SharedFile:
    """A file that every task of a method reads, so each process keeps the latest few open."""

    file: ArrowFile

    def load(self) -> SharedArrays:
        return _kept_open(self.file)


@lru_cache(maxsize=6)
def _kept_open(file: ArrowFile) -> SharedArrays:
    return SharedArrays(file.load())


class Cache:
    """The `shards/` folder, and which of its files the current run has asked for."""

    def __init__(self, location: Location) -> None:
        self.location = location
        self.used: set[str] = set()

    @classmethod
    def of_folder(cls, folder: Location) -> "Cache":
        """Return the cache of a run folder or a workspace."""
        return cls(folder / "shards")

    def existing(self, name: str) -> ArrowFile:
        """Return a file of the cache without marking it as used, so that it may be deleted after the run."""
        return ArrowFile(self.location / f"{name}.arrow")

    def file(self, name: str, verified: bool = False) -> ArrowFile:
        """Return a file of the cache, and mark it as used by this run."""
        self.used.add(name)
        return replace(self.existing(name), verified=verified)

    def keep_only(self, names: set[str]) -> int:
        """Delete all cached files but those in `names`, and return how many. Users' files are left alone."""
        unused = [
            child
            for child in self.location.children()
            if child.startswith(PARTIAL) or (_NAME.fullmatch(child) and child.partition(".")[0] not in names)
        ]
        for child in unused:
            (self.location / child).delete()
        return len(unused)
