"""Labelled rows that a worker can read for itself, to train or to test on."""

import os
import tempfile
from contextlib import suppress
from dataclasses import dataclass, field
from typing import IO, Self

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


@dataclass(frozen=True)
class LabelledRows:
    """A description of labelled rows that is cheap to send to a worker."""

    parts: tuple[tuple[Chunk, np.ndarray, np.ndarray], ...]  # a chunk, indexes in it, and their labels
    identity: str  # changes with the files, the rows chosen and their labels
    numbers: np.ndarray = field(compare=False)  # of the rows in their data set, in the order of the parts

    @classmethod
    def from_dataset(cls, pool: Dataset, labels: np.ndarray, rows: np.ndarray | None = None) -> Self:
        """Describe those of `rows`, or of all rows, that have a label."""
        rows = np.arange(len(pool)) if rows is None else np.sort(rows)
        rows, labels = rows[labels[rows] != UNKNOWN], labels.astype(np.int32)
        selections = list(pool.selections(rows))
        return cls(
            tuple((chunk, indexes, labels[numbers]) for numbers, chunk, indexes in selections),
            fingerprint(pool.identity, digest(rows, labels[rows])),
            np.concatenate([rows[:0], *(numbers for numbers, _, _ in selections)]),
        )

    def __len__(self) -> int:
        return len(self.numbers)

    def _write(self, file: IO[bytes], shape: Shape, resize: int | None) -> None:
        """Write the rows as a .npy file.

        Pixels stay uint8 if all are, and an unreadable image has no label.
        """
        small = all(chunk.data.dtype in (np.uint8, ENCODED) for chunk, _, _ in self.parts)
        record = None
        for chunk, indexes, labels in self.parts:
            rows, readable = batching.load_rows(chunk, indexes, shape, resize)
            if record is None:
                record = np.dtype(
                    [("label", "i4"), ("row", "u1" if small else "f4", rows.shape[1:])], align=True
                )
                header = {
                    "descr": np.lib.format.dtype_to_descr(record),
                    "fortran_order": False,
                    "shape": (len(self),),
                }
                np.lib.format.write_array_header_1_0(file, header)
            if rows.shape[1:] != record["row"].shape:
                raise InputError(f"{chunk}: these rows differ in size from earlier ones. Pass --resize.")
            records = np.zeros(len(indexes), record)
            records["label"] = UNKNOWN
            records["label"][readable] = labels[readable]
            records["row"][readable] = rows if small else as_float_rows(rows)
            file.write(records.tobytes())
        file.flush()

    def mapped(self, shape: Shape, resize: int | None = None, scratch: Location | None = None) -> MappedRows:
        """Write the rows to a file and map it. Processes share that file if `scratch` is on a disk."""
        if not len(self):
            return MappedRows(np.empty(0, [("label", "i4"), ("row", "u1")]), np.empty(0, int))
        shared = scratch and not scratch.scheme and (scratch / f"{self.identity}.npy").path
        if shared and os.path.exists(shared):
            records = np.load(shared, mmap_mode="r")
        else:
            with tempfile.NamedTemporaryFile(dir=os.path.dirname(shared) if shared else None) as file:
                self._write(file, shape, resize)
                records = np.load(file.name, mmap_mode="r")
                if shared:
                    with suppress(OSError):  # another trial was quicker, or the file system has no links
                        os.link(file.name, shared)
        return MappedRows(np.asarray(records), np.flatnonzero(records["label"] != UNKNOWN))
