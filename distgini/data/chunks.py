"""The pieces of a data set that workers read for themselves."""

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from distgini.core import limits
from distgini.core.errors import one_line, parsing
from distgini.data.arrays import ENCODED, Array
from distgini.storage.location import File

CANNOT_OPEN = "cannot be opened"
READERS = 32  # requests to an object store at a time
CHUNK_BYTES = 1 << 26
_GROUP_FILES = 512
FEWEST_FILES = 8
_TAPER = 6  # where groups get shorter toward the end, each has at most one in so many of the files left


@dataclass(frozen=True)
class RowFiles:
    """Files that are one row each (images or documents), as an array of their bytes.

    A file that cannot be opened reads as a string that gives the reason.
    """

    files: tuple[File, ...]
    dtype: np.dtype = ENCODED

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.files),)

    def read(self, start: int, stop: int) -> np.ndarray:
        def content(file: File) -> bytes | str:
            try:
                return file.read(limits.ROW_BYTES)
            except (PermissionError, FileNotFoundError) as error:
                return f"{CANNOT_OPEN}: {one_line(error)}"

        files = self.files[start:stop]
        if not files or not files[0].location.scheme:
            return np.array([content(file) for file in files], object)
        with ThreadPoolExecutor(READERS) as threads:
            return np.array(list(threads.map(content, files)), object)


@dataclass(frozen=True)
class Chunk:
    """A range of one array's rows: all that a worker needs in order to read them."""

    file: File
    data: Array
    start: int
    stop: int

    def __len__(self) -> int:
        return self.stop - self.start

    def __str__(self) -> str:
        if isinstance(self.data, RowFiles):
            return f"{len(self):,} files from {self.file}"
        return f"{self.file}, rows {self.start:,} to {self.stop - 1:,}"

    def read(self) -> np.ndarray:
        with parsing(self.file, "data"):
            return self.data.read(self.start, self.stop)


def files_chunk(files: Sequence[File]) -> Chunk:
    return Chunk(files[0], RowFiles(tuple(files)), 0, len(files))


def whole_batches(n_rows: int, batch_rows: int) -> int:
    """Round a number of rows down to a multiple of the batch size, but not below one batch."""
    return max(n_rows // batch_rows, 1) * batch_rows


def file_groups(
    files: Sequence[File] | Mapping[int, File],
    rows: Sequence[int],
    max_rows: int,
    multiple: int = 1,
    tapers: bool = False,
    fewest: int = FEWEST_FILES,
) -> Iterator[list[int]]:
    """Split `rows`, which are indexes into `files`, into groups that one worker reads at a time.

    A group's size is a `multiple` where `max_rows` allows. Decoding is slow, so groups are shorter than
    chunks. With `tapers` the last ones shrink to `fewest` files, so that the workers end together.
    """
    start = 0
    while start < len(rows):
        limit = _GROUP_FILES
        if tapers:
            n_left = len(rows) - start
            limit = min(limit, max(n_left // _TAPER, fewest))
        candidates = rows[start : start + min(limit, max_rows)]
        total_bytes = np.cumsum([files[row].size for row in candidates])
        n_fitting = int(np.searchsorted(total_bytes, CHUNK_BYTES, "right"))
        if n_fitting < len(candidates):
            limit = n_fitting
        count = min(whole_batches(limit, multiple), max_rows)
        yield list(rows[start : start + count])
        start += count
