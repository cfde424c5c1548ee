"""Labelled rows that a worker can read for itself, to train or to test on."""

import os
import tempfile
from contextlib import suppress
from dataclasses import dataclass, field
from typing import IO, NamedTuple, Self

import numpy as np

from distgini.core.errors import InputError
from distgini.core.shapes import Shape
from distgini.core.types import UNKNOWN
from distgini.data.arrays import ENCODED
from distgini.data.chunks import Chunk
from distgini.data.dataset import Dataset
from distgini.inference import batching
from distgini.models.base import as_float_rows
from distgini.storage.location import Location
from distgini.storage.shards import digest, fingerprint


@dataclass(frozen=True)
class MappedRows:
    """Some records of a memory-mapped file. Each has a `row` in the model's shape and its `label`."""

    records: np.ndarray
    indexes: np.ndarray

    def __len__(self) -> int:
        return len(self.indexes)

    @property
    def labels(self) -> np.ndarray:
        return self.records["label"][self.indexes]

    def only(self, chosen: np.ndarray | slice) -> "MappedRows":
        return MappedRows(self.records, self.indexes[chosen])

    def rows(self) -> np.ndarray:
        return self.records["row"][self.indexes]

    def blocks(self, size: int = 4096) -> list["MappedRows"]:
        return [self.only(slice(start, start + size)) for start in range(0, len(self), size)]


class LabelledChunk(NamedTuple):
    """A range of rows that is read at a time, and which of them have labels."""

    chunk: Chunk
    indexes: np.ndarray  # of the labelled rows within the chunk
    labels: np.ndarray


def _write_header(file: IO[bytes], record: np.dtype, n_rows: int) -> None:
    """Start a .npy file, so that its records can follow chunk by chunk."""
    header = {"descr": np.lib.format.dtype_to_descr(record), "fortran_order": False, "shape": (n_rows,)}
    np.lib.format.write_array_header_1_0(file, header)


@dataclass(frozen=True)
class LabelledRows:
    """A description of labelled rows that is cheap to send to a worker."""

    parts: tuple[LabelledChunk, ...]
    identity: str  # changes with the files, the rows chosen and their labels
    numbers: np.ndarray = field(compare=False)  # of the rows in their data set, in the order of the parts

    @classmethod
    def from_dataset(cls, pool: Dataset, labels: np.ndarray, rows: np.ndarray | None = None) -> Self:
        """Describe those of `rows`, or of all rows, that have a label."""
        rows = np.arange(len(pool)) if rows is None else np.sort(rows)
        rows = rows[labels[rows] != UNKNOWN]
        labels = labels.astype(np.int32)
        parts = []
        numbers = [np.empty(0, rows.dtype)]  # so that there is something to concatenate without rows
        for chunk_rows, chunk, indexes in pool.selections(rows):
            parts.append(LabelledChunk(chunk, indexes, labels[chunk_rows]))
            numbers.append(chunk_rows)
        identity = fingerprint(pool.identity, digest(rows, labels[rows]))
        return cls(tuple(parts), identity, np.concatenate(numbers))

    def __len__(self) -> int:
        return len(self.numbers)

    def _write(self, file: IO[bytes], shape: Shape, resize: int | None) -> None:
        """Write the rows as a .npy file.

        Pixels stay uint8 if all are, and an unreadable image has no label.
        """
        are_bytes = all(part.chunk.data.dtype in (np.uint8, ENCODED) for part in self.parts)
        row_type = "u1" if are_bytes else "f4"
        record = None  # the rows' shape is known only once the first are loaded
        for chunk, indexes, labels in self.parts:
            rows, readable = batching.load_rows(chunk, indexes, shape, resize)
            if record is None:
                record = np.dtype([("label", "i4"), ("row", row_type, rows.shape[1:])], align=True)
                _write_header(file, record, len(self))
            if rows.shape[1:] != record["row"].shape:
                raise InputError(f"{chunk}: these rows differ in size from earlier ones. Pass --resize.")
            records = np.zeros(len(indexes), record)
            records["label"] = UNKNOWN
            records["label"][readable] = labels[readable]
            records["row"][readable] = rows if are_bytes else as_float_rows(rows)
            file.write(records.tobytes())
        file.flush()

    def _map_shared(self, path: str, shape: Shape, resize: int | None) -> np.ndarray:
        """Map the file at `path`. If it is missing, write it first, and let it appear only when whole."""
        if os.path.exists(path):
            return np.load(path, mmap_mode="r")
        with tempfile.NamedTemporaryFile(dir=os.path.dirname(path)) as file:
            self._write(file, shape, resize)
            with suppress(OSError):  # another trial was quicker, or the file system has no links
                os.link(file.name, path)
            return np.load(file.name, mmap_mode="r")

    def mapped(self, shape: Shape, resize: int | None = None, scratch: Location | None = None) -> MappedRows:
        """Write the rows to a file and map it. Processes share that file if `scratch` is on a disk."""
        if not len(self):
            return MappedRows(np.empty(0, [("label", "i4"), ("row", "u1")]), np.empty(0, int))
        if scratch and not scratch.scheme:
            records = self._map_shared((scratch / f"{self.identity}.npy").path, shape, resize)
        else:
            with tempfile.NamedTemporaryFile() as file:
                self._write(file, shape, resize)
                records = np.load(file.name, mmap_mode="r")  # the mapping outlives the file's name
        return MappedRows(np.asarray(records), np.flatnonzero(records["label"] != UNKNOWN))
