"""Labelled rows that a worker can read for itself, to train or to test on."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from distgini.core.shapes import Shape
from distgini.core.types import UNKNOWN
from distgini.data import reshape
from distgini.data.dataset import Chunk, Dataset
from distgini.storage.shards import digest, fingerprint


@dataclass(frozen=True)
class LabelledRows:
    parts: tuple[tuple[Chunk, np.ndarray, np.ndarray], ...]  # a chunk, places in it, and their labels
    identity: str  # changes with the files, the rows chosen and their labels

    @classmethod
    def of(cls, pool: Dataset, labels: np.ndarray, rows: np.ndarray | None = None) -> "LabelledRows":
        """Those of `rows`, or of all rows, that have a label."""
        rows = np.arange(len(pool)) if rows is None else np.sort(rows)
        rows = rows[labels[rows] != UNKNOWN]
        parts = tuple((chunk, places, labels[numbers]) for numbers, chunk, places in pool.selections(rows))
        return cls(parts, fingerprint(pool.identity, digest(rows, labels[rows])))

    def __len__(self) -> int:
        return sum(len(places) for _, places, _ in self.parts)

    def read(self, shape: Shape) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Rows in the model's shape with their labels, a chunk at a time."""
        for chunk, places, labels in self.parts:
            rows, readable = reshape.load_rows(chunk, places, shape)
            if len(rows):
                yield rows, labels[readable]
