"""Labelled rows that a worker can read for itself, to train or to test on."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from distgini.inputs import fitting
from distgini.inputs.pool import Piece, Pool
from distgini.methods.evidence import UNKNOWN
from distgini.shapes import Shape
from distgini.store.shards import digest, fingerprint


@dataclass(frozen=True)
class Examples:
    parts: tuple[tuple[Piece, np.ndarray, np.ndarray], ...]  # a piece, places in it, and their labels
    identity: str  # changes with the files, the rows chosen and their labels

    @classmethod
    def of(cls, pool: Pool, labels: np.ndarray, rows: np.ndarray | None = None) -> "Examples":
        """Those of `rows`, or of all rows, that have a label."""
        rows = np.arange(len(pool)) if rows is None else np.sort(rows)
        rows = rows[labels[rows] != UNKNOWN]
        parts = tuple((piece, places, labels[numbers]) for numbers, piece, places in pool.selections(rows))
        return cls(parts, fingerprint(pool.identity, digest(rows, labels[rows])))

    def __len__(self) -> int:
        return sum(len(places) for _, places, _ in self.parts)

    def read(self, shape: Shape) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Rows in the model's shape with their labels, a piece at a time."""
        for piece, places, labels in self.parts:
            rows, readable = fitting.load_rows(piece, places, shape)
            if len(rows):
                yield rows, labels[readable]
