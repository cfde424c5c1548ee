"""`ClassSets`: one integer for each set of classes, which is how a multi-label row's label is held.

A set has the same integer in every process and run. With up to 53 classes, the integer's bits are the classes
themselves, the first class in the lowest bit. With more it is a hash, which points into a table of the sets
that have been seen. Either is below 2⁵³, so that JSON and JavaScript keep it exactly.
"""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa

from distgini.algorithms.ties import scramble

_BITS = 53
LoadTable = Callable[[], pa.Table | None]


def pack(has_class: np.ndarray) -> np.ndarray:
    """Convert (n, classes) truth values to (n, words) integers of 64 bits each."""
    packed = np.packbits(has_class, axis=1, bitorder="little")
    padded = np.zeros((len(packed), -(-packed.shape[1] // 8) * 8), np.uint8)
    padded[:, : packed.shape[1]] = packed
    return padded.view("<u8")


class ClassSets:
    """The sets of `n_classes` classes. `load` returns what `as_table` gave in a stored run."""

    def __init__(self, n_classes: int, load: LoadTable | None = None) -> None:
        self._n_classes = n_classes
        self._load = load
        self._lock = threading.Lock()
        self._codes = np.zeros(1, np.int64)  # ascending, and at first only that of the empty set
        self._words = pack(np.zeros((1, n_classes), bool))
        self._unsorted: list[tuple[np.ndarray, np.ndarray]] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._n_classes,)  # a worker only computes integers, which needs no table

    @property
    def needs_table(self) -> bool:
        return self._n_classes > _BITS

    def codes_of(self, words: np.ndarray) -> np.ndarray:
        """Return the (n,) integers of packed sets, without remembering the sets. The empty one has 0."""
        if not self.needs_table:
            return words[:, 0].astype(np.int64)
        hashes = np.zeros(len(words), np.uint64)
        for column in words.T:
            hashes = scramble(hashes ^ column)
        return np.where(words.any(axis=1), hashes >> np.uint64(64 - _BITS), 0).astype(np.int64)

    def remember(self, codes: np.ndarray, words: np.ndarray) -> None:
        if self.needs_table:
            with self._lock:
                self._unsorted.append((codes, words))

    def encode(self, has_class: np.ndarray) -> np.ndarray:
        """Return the (n,) integers of (n, classes) truth values."""
        words = pack(has_class)
        codes = self.codes_of(words)
        self.remember(codes, words)
        return codes

    def _table(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the ascending integers of all sets seen so far, and the packed sets."""
        with self._lock:
            if self._load and (stored := self._load()):
                code_column, *word_columns = (column.to_numpy() for column in stored.columns)
                self._unsorted.append((code_column, np.stack(word_columns, axis=1)))
            self._load = None
            if self._unsorted:
                codes, words = map(np.concatenate, zip(*self._unsorted, strict=True))
                codes, first = np.unique(codes, return_index=True)
                places = np.searchsorted(self._codes, codes)
                is_new = self._codes.take(places, mode="clip") != codes
                if is_new.any():
                    self._codes = np.insert(self._codes, places[is_new], codes[is_new])
                    self._words = np.insert(self._words, places[is_new], words[first[is_new]], axis=0)
                self._unsorted = []
            return self._codes, self._words

    def look_up(self, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the packed sets of (n,) integers, and which integers stand for one. The others are empty."""
        codes = codes.astype(np.int64, copy=False)
        if not self.needs_table:
            is_known = (codes >= 0) & (codes < 1 << self._n_classes)
            return (codes * is_known).astype("<u8")[:, None], is_known
        known_codes, words = self._table()
        places = np.searchsorted(known_codes, codes)
        is_known = known_codes.take(places, mode="clip") == codes
        return words.take(places * is_known, axis=0), is_known

    def decode(self, codes: np.ndarray) -> np.ndarray:
        """Return the (n, classes) truth values of (n,) integers. One that stands for no set has no class."""
        words, _ = self.look_up(codes)
        return np.unpackbits(words.view(np.uint8), axis=1, count=self._n_classes, bitorder="little").view(
            bool
        )

    def include(self, other: "ClassSets") -> None:
        """Remember the sets that another model of the same classes has seen."""
        if other is not self and self.needs_table:
            self.remember(*other._table())

    def as_table(self) -> pa.Table | None:
        """Return what a run must store so that its integers can be read again, if it must store anything."""
        if not self.needs_table:
            return None
        codes, words = self._table()
        return pa.table({"label": codes} | {f"bits {64 * i}": column for i, column in enumerate(words.T)})
