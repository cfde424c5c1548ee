"""Arrays in files, described in a few bytes and read a range of rows at a time."""

import gzip
import io
import math
import threading
import zipfile
import zlib
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, BinaryIO, Protocol, TypeVar, cast

import numpy as np
import pyarrow as pa

from distgini.core import limits
from distgini.core.errors import InputError
from distgini.storage.location import File

T = TypeVar("T")
ENCODED = np.dtype("V1")  # the declared type of rows that are image files' bytes
_BLOCK = 1 << 20
_BEST_DEFLATE_RATIO = 1040
READER_LOCK = threading.RLock()  # readers keep a position, so one thread at a time may use them
_open_readers: OrderedDict[Hashable, Any] = OrderedDict()


class Array(Protocol):
    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...

    def read(self, start: int, stop: int) -> np.ndarray:
        """Read the rows from `start` up to `stop`. Text and encoded images come as object arrays."""


def read_all(array: Array, name: object) -> np.ndarray:
    """Read a whole array, unless it is past the size limit. `name` is for the error message."""
    limits.check(name, math.prod(array.shape) * array.dtype.itemsize, limits.UNPACKED_BYTES, "unpacked bytes")
    return array.read(0, array.shape[0])


def cached_reader(key: Hashable, opener: Callable[[], T]) -> T:
    """Return the reader for `key`, opening it if it is not among the six that were used last.

    A worker reads a file's chunks in order, so an open reader saves unpacking it from the start again.
    """
    with READER_LOCK:
        _open_readers[key] = reader = _open_readers.pop(key) if key in _open_readers else opener()
        while len(_open_readers) > 6:
            _open_readers.popitem(last=False)
    return reader


def close_all() -> None:
    _open_readers.clear()


class _Inflater(io.RawIOBase):
    """A zlib stream that starts somewhere inside a file."""

    def __init__(self, raw: BinaryIO, start: int) -> None:
        self._raw, self._zlib = raw, zlib.decompressobj()
        raw.seek(start)

    def read(self, size: int = -1) -> bytes:
        while not self._zlib.eof:
            packed = self._zlib.unconsumed_tail or self._raw.read(_BLOCK)
            if (content := self._zlib.decompress(packed, size)) or not packed:
                return content
        return b""


class _Cursor:
    def __init__(self, stream: "Stream") -> None:
        self.raw, self.position = stream.file.location.open(), 0
        self.content = stream.unpack(self.raw)

    def __del__(self) -> None:
        if hasattr(self, "raw"):
            self.raw.close()


@dataclass(frozen=True)
class Stream:
    """A file's bytes: as they are, gunzipped, of a zip member, or inflated from an offset."""

    file: File
    packing: str = ""  # "", "gzip", "zip" or "zlib"
    member: str = ""
    start: int = 0  # of a zlib stream, or of a zip member that is not compressed

    def unpack(self, raw: BinaryIO) -> BinaryIO:
        if self.packing == "gzip":
            return cast(BinaryIO, gzip.GzipFile(fileobj=raw))
        if self.packing == "zip":
            return cast(BinaryIO, zipfile.ZipFile(raw).open(self.member))
        return cast(BinaryIO, _Inflater(raw, self.start)) if self.packing == "zlib" else raw

    @property
    def max_bytes(self) -> int:
        return self.file.size * (_BEST_DEFLATE_RATIO if self.packing else 1)

    def read(self, offset: int, size: int, exactly: bool = True) -> np.ndarray:
        if not (self.packing or self.file.location.scheme) and offset + size <= self.file.size:
            content = np.fromfile(self.file.location.path, np.uint8, size, offset=offset)
            if len(content) == size:
                return content
        with READER_LOCK:
            return self._read(offset, size, exactly)

    def _read(self, offset: int, size: int, exactly: bool) -> np.ndarray:
        cursor = cached_reader(self, lambda: _Cursor(self))
        if (
            self.packing == "zip"
            and self.start
            and not 0 <= offset - cursor.position < _BLOCK
            and offset > _BLOCK
        ):
            # Seek in the stored member directly. That skips the zip file's CRC check.
            return Stream(self.file).read(self.start + offset, size, exactly)
        if cursor.position > offset:
            _open_readers[self] = cursor = _Cursor(self)
        position, cursor.position = cursor.position, 1 << 62  # a read that fails leaves the cursor unusable
        if not self.packing:
            position = cursor.content.seek(min(offset, self.file.size))
        while position < offset and (skipped := len(cursor.content.read(min(_BLOCK, offset - position)))):
            position += skipped
        content, filled = np.empty(size, np.uint8), 0
        while filled < size and (block := cursor.content.read(min(_BLOCK, size - filled))):
            content[filled : filled + len(block)] = np.frombuffer(block, np.uint8)
            filled += len(block)
        cursor.position = position + filled
        if exactly and filled < size:
            raise InputError(f"{self.file}: ends {size - filled:,} bytes early. Copy or download it again.")
        return content[:filled]


@dataclass(frozen=True)
class RawArray:
    """Rows that lie one after another in a stream."""

    stream: Stream
    offset: int
    stored_dtype: np.dtype
    rows: int
    stored_shape: tuple[int, ...]  # of one row
    axes: tuple[int, ...] | None = None  # the transposition from a stored row to the row that is meant
    prefix_bytes: int = 0  # bytes before each row that are not part of it
    suffix_bytes: int = 0  # and after it

    def __post_init__(self) -> None:
        if min(self.stored_shape, default=0) < 0 or self.rows < 0:
            raise InputError(f"{self.stream.file}: its header gives a negative size.")
        if (size := self.rows * self._stride) > self.stream.max_bytes - self.offset:
            raise InputError(
                f"{self.stream.file}: its header promises {size:,} bytes, more than the file can hold. "
                "Copy or download it again."
            )

    @property
    def _stride(self) -> int:
        return (
            self.prefix_bytes + math.prod(self.stored_shape) * self.stored_dtype.itemsize + self.suffix_bytes
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.rows, *(self.stored_shape[axis] for axis in self.axes or range(len(self.stored_shape))))

    @property
    def dtype(self) -> np.dtype:
        return self.stored_dtype.newbyteorder("=")

    def read(self, start: int, stop: int) -> np.ndarray:
        content = self.stream.read(self.offset + start * self._stride, (stop - start) * self._stride)
        content = content.reshape(stop - start, self._stride)[
            :, self.prefix_bytes : self._stride - self.suffix_bytes
        ]
        rows = np.ascontiguousarray(content).view(self.stored_dtype).reshape(stop - start, *self.stored_shape)
        if self.axes:
            rows = rows.transpose(0, *(axis + 1 for axis in self.axes))
        return np.ascontiguousarray(rows, self.dtype)


@dataclass(frozen=True)
class LoadedArray:
    """An array whose format cannot be read in pieces: each process that needs it loads it once."""

    shape: tuple[int, ...]
    dtype: np.dtype
    load: Callable[..., np.ndarray]
    arguments: tuple[Any, ...]  # hashable

    def read(self, start: int, stop: int) -> np.ndarray:
        return cached_reader((self.load, self.arguments), lambda: self.load(*self.arguments))[start:stop]


def _transposed(array: Array) -> np.ndarray:
    return read_all(array, "An array in column-major order").T


def column_major(stored: Array) -> Array:
    """Return the transpose of an array that was stored in column-major order."""
    return LoadedArray(stored.shape[::-1], stored.dtype, _transposed, (stored,))


@dataclass(frozen=True)
class UnreadableArray:
    """An array that may be ignored but not read."""

    shape: tuple[int, ...]
    reason: str
    dtype: np.dtype = np.dtype(object)  # noqa: RUF009

    def read(self, start: int, stop: int) -> np.ndarray:
        raise InputError(self.reason)


@dataclass(frozen=True)
class StackedColumns:
    """Several columns of numbers, side by side."""

    columns: tuple[Array, ...]
    names: tuple[str, ...] = ()
    dtype: np.dtype = np.dtype(np.float64)  # noqa: RUF009

    @property
    def shape(self) -> tuple[int, ...]:
        return self.columns[0].shape[0], len(self.columns)

    def read(self, start: int, stop: int) -> np.ndarray:
        return np.stack([column.read(start, stop) for column in self.columns], axis=1, dtype=self.dtype)


@dataclass(frozen=True)
class TextRows:
    """Rows of one text or a pair, as UTF-8 bytes with a zero byte between the two."""

    columns: tuple[Array, ...]
    dtype: np.dtype = ENCODED

    @property
    def shape(self) -> tuple[int, ...]:
        return self.columns[0].shape[:1]

    def read(self, start: int, stop: int) -> np.ndarray:
        cells = (map(cell_to_text, column.read(start, stop).reshape(-1).tolist()) for column in self.columns)
        rows = ("\0".join(cell.replace("\0", " ") for cell in row) for row in zip(*cells, strict=True))
        return np.array([row.encode(errors="replace") for row in rows], object)


def cell_to_text(value: Any) -> str:
    """Convert a label or an id to text: 3.0 becomes "3", and a missing value becomes ""."""
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def as_text(values: np.ndarray) -> pa.Array:
    if values.dtype.kind in "iu":
        return pa.array(values.reshape(-1)).cast(pa.string())
    return pa.array([cell_to_text(value) for value in values.reshape(-1).tolist()], pa.string())


def read_text(array: Array, name: object) -> pa.Array:
    """Read a whole column as text."""
    return as_text(read_all(array, name))


def is_plain(array: Array, n_rows: int) -> bool:
    """Return whether an array has a single number or text for each of `n_rows`."""
    return array.shape == (n_rows,) and array.dtype != ENCODED and not isinstance(array, UnreadableArray)


@dataclass(frozen=True)
class RecordRows:
    """Rows for a model of several inputs or of a data frame, as records with a field for each column."""

    names: tuple[str, ...]
    columns: tuple[Array, ...]
    keeps_objects: bool = False  # if not, they become text, and a missing one becomes ""
    dtype: np.dtype = np.dtype("V8")  # noqa: RUF009

    @property
    def shape(self) -> tuple[int, ...]:
        return self.columns[0].shape[:1]

    @property
    def row_bytes(self) -> int:
        return sum(math.prod(column.shape[1:]) * column.dtype.itemsize for column in self.columns)

    def read(self, start: int, stop: int) -> np.ndarray:
        values = [column.read(start, stop) for column in self.columns]
        values = [
            np.array(as_text(field).to_pylist(), str)
            if field.dtype == object and not self.keeps_objects
            else field
            for field in values
        ]
        rows = np.empty(
            stop - start,
            [(name, field.dtype, field.shape[1:]) for name, field in zip(self.names, values, strict=True)],
        )
        for name, field in zip(self.names, values, strict=True):
            rows[name] = field
        return rows
