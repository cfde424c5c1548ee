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
_READERS = 32  # requests to an object store at a time
CHUNK_BYTES = 1 << 26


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
        with ThreadPoolExecutor(_READERS) as threads:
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


def file_groups(
    files: Sequence[File] | Mapping[int, File], rows: Sequence[int], max_rows: int
) -> Iterator[list[int]]:
    """Split `rows` into groups for one worker each. Decoding is slow, so they are shorter than chunks."""
    group: list[int] = []
    size = 0
    for row in rows:
        if group and (len(group) >= min(max_rows, 512) or size + files[row].size > CHUNK_BYTES):
            yield group
            group, size = [], 0
        group.append(row)
        size += files[row].size
    if group:
        yield group
