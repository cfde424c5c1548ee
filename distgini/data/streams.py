"""A file's bytes at any offset, also where it is compressed, and the readers that are kept open for that."""

import gzip
import io
import threading
import zipfile
import zlib
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, BinaryIO, TypeVar, cast

import numpy as np
import pyarrow as pa

from distgini.core.errors import InputError
from distgini.storage.location import File

T = TypeVar("T")
_BLOCK = 1 << 20
_BEST_DEFLATE_RATIO = 1040  # deflate cannot pack more bytes than this into one
_MOST_OPEN_READERS = 6
_PAST_ANY_END = 1 << 62
_open_readers: OrderedDict[Hashable, Any] = OrderedDict()  # the one used last is at the end
READER_LOCK = threading.RLock()  # readers keep a position, so one thread at a time may use them


def cached_reader(key: Hashable, opener: Callable[[], T]) -> T:
    """Return the reader for `key`, opening it if it is not among the few that were used last.

    A worker reads a file's chunks in order, so an open reader saves unpacking it from the start again.
    """
    with READER_LOCK:
        reader: T = _open_readers.pop(key) if key in _open_readers else opener()
        _open_readers[key] = reader
        while len(_open_readers) > _MOST_OPEN_READERS:
            _open_readers.popitem(last=False)
    return reader


def open_for_arrow(file: File) -> pa.NativeFile:
    """Open a file for Arrow's threads. A local one is not mapped, since it may be cut short meanwhile."""
    return file.location.map() if file.location.scheme else pa.OSFile(file.location.path)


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
            content = self._zlib.decompress(packed, size)
            if content or not packed:
                return content
        return b""


class _Cursor:
    """An open stream, and how far into its unpacked bytes it has been read."""

    def __init__(self, stream: "Stream") -> None:
        self.raw = stream.file.location.open()
        self.content = stream.unpack(self.raw)
        self.position = 0

    def __del__(self) -> None:
        if hasattr(self, "raw"):  # the file may have failed to open
            self.raw.close()

    def skip(self, size: int) -> int:
        """Read and drop `size` bytes, or as many as there are. Return how many that were."""
        skipped = 0
        while skipped < size:
            block = self.content.read(min(_BLOCK, size - skipped))
            if not block:
                break
            skipped += len(block)
        return skipped

    def read(self, size: int) -> np.ndarray:
        """Read `size` bytes, or as many as there are. It goes by blocks, so that none is held twice."""
        content = np.empty(size, np.uint8)
        filled = 0
        while filled < size:
            block = self.content.read(min(_BLOCK, size - filled))
            if not block:
                break
            content[filled : filled + len(block)] = np.frombuffer(block, np.uint8)
            filled += len(block)
        return content[:filled]


@dataclass(frozen=True)
class Stream:
    """A file's bytes: as they are, gunzipped, of a zip member, or inflated from an offset."""

    file: File
    packing: str = ""  # "", "gzip", "zip" or "zlib"
    member: str = ""
    start: int = 0  # of a zlib stream, or of a zip member that is not compressed

    def unpack(self, raw: BinaryIO) -> BinaryIO:
        """Wrap the open file in a reader of the unpacked bytes."""
        if self.packing == "gzip":
            return cast(BinaryIO, gzip.GzipFile(fileobj=raw))
        if self.packing == "zip":
            return cast(BinaryIO, zipfile.ZipFile(raw).open(self.member))
        if self.packing == "zlib":
            return cast(BinaryIO, _Inflater(raw, self.start))
        return raw

    @property
    def max_bytes(self) -> int:
        """The most bytes that the file could unpack to."""
        return self.file.size * (_BEST_DEFLATE_RATIO if self.packing else 1)

    def read(self, offset: int, size: int, exactly: bool = True) -> np.ndarray:
        """Return `size` bytes from `offset` on, as uint8. If fewer are left, `exactly` makes it an error."""
        is_plain_local_file = not self.packing and not self.file.location.scheme
        if is_plain_local_file and offset + size <= self.file.size:
            content = np.fromfile(self.file.location.path, np.uint8, size, offset=offset)
            if len(content) == size:
                return content
        with READER_LOCK:
            return self._read_with_cursor(offset, size, exactly)

    def _read_with_cursor(self, offset: int, size: int, exactly: bool) -> np.ndarray:
        """Read through the stream's open cursor, which saves unpacking again what was read before."""
        cursor = cached_reader(self, lambda: _Cursor(self))
        is_uncompressed_member = self.packing == "zip" and self.start != 0
        is_near = offset <= _BLOCK or 0 <= offset - cursor.position < _BLOCK
        if is_uncompressed_member and not is_near:
            # Seek in the zip file itself. That skips its CRC check, so reads in order do not go this way.
            return Stream(self.file).read(self.start + offset, size, exactly)
        if cursor.position > offset:  # packed bytes can only be read forward, so start again
            cursor = _Cursor(self)
            _open_readers[self] = cursor

        # If this read fails, the cursor stays marked as past the end, and the next read replaces it.
        position = cursor.position
        cursor.position = _PAST_ANY_END
        if not self.packing:
            position = cursor.content.seek(min(offset, self.file.size))
        position += cursor.skip(offset - position)
        content = cursor.read(size)
        cursor.position = position + len(content)

        n_missing = size - len(content)
        if exactly and n_missing:
            raise InputError(f"{self.file}: ends {n_missing:,} bytes early. Copy or download it again.")
        return content
