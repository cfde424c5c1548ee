"""`ClassSets`: one integer for each set of classes, which is how a multi-label row's label is held.

The integer depends only on the positions of the set's classes, so it is the same in every process and run.
For a set among the first 52 classes, its bits are the classes themselves, the first class in the lowest bit.
For any other set it is a hash, which points into a table of the sets that have been seen. Either is below
2⁵³, so that JSON and JavaScript keep it exactly.

A *packed* set is a row of 64-bit *words*, with a bit for each class.
"""

import threading
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from distgini.algorithms.ties import scramble
from distgini.tasks.base import OpenFile

_PLAIN_BITS = 52
_FIRST_HASH = 1 << _PLAIN_BITS


def pack(has_class: np.ndarray) -> np.ndarray:
    """Convert (n, classes) truth values to (n, words) packed sets."""
    packed = np.packbits(has_class, axis=1, bitorder="little")
    padded = np.zeros((len(packed), -(-packed.shape[1] // 8) * 8), np.uint8)
    padded[:, : packed.shape[1]] = packed
    return padded.view("<u8")


def unpack(words: np.ndarray, n_classes: int) -> np.ndarray:
    """Convert packed sets to (n, classes) truth values."""
    return np.unpackbits(words.view(np.uint8), axis=1, count=n_classes, bitorder="little").view(bool)


def codes_of(words: np.ndarray) -> np.ndarray:
    """Return the (n,) integers of packed sets. The empty set has 0."""
    codes = words[:, 0].copy()
    is_hashed = codes >= _FIRST_HASH
    for column in words.T[1:]:
        is_hashed |= column != 0
    hashes = np.zeros(np.count_nonzero(is_hashed), np.uint64)
    for position, column in enumerate(words[is_hashed].T):
        # An empty word adds nothing, so that further classes leave a set its integer.
        hashes ^= scramble(scramble(column) ^ np.uint64(position)) * (column != 0)
    codes[is_hashed] = hashes >> np.uint64(64 - _PLAIN_BITS) | np.uint64(_FIRST_HASH)
    return codes.astype(np.int64)


def _widened(words: np.ndarray, width: int) -> np.ndarray:
    return words if words.shape[1] == width else np.pad(words, ((0, 0), (0, width - words.shape[1])))


class ClassSets:
    """The table of the hashed sets that have been seen. `open_file` opens what `write` left in a run."""

    def __init__(self, open_file: OpenFile | None = None) -> None:
        self._open_file = open_file
        self._lock = threading.Lock()
        self._codes = np.zeros(1, np.int64)  # ascending, and at first only that of the empty set
        self._words = np.zeros((1, 1), "<u8")
        self._unsorted: list[tuple[np.ndarray, np.ndarray]] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()  # a worker only computes integers, which needs no table

    def remember(self, codes: np.ndarray, words: np.ndarray) -> None:
        """Add (n,) integers and their packed sets to the table, as far as they are hashes."""
        is_hashed = codes >= _FIRST_HASH
        if is_hashed.any():
            with self._lock:
                self._unsorted.append((codes[is_hashed], words[is_hashed]))

    def include(self, other: "ClassSets") -> None:
        if other is not self:
            self.remember(*other._table())

    def _sort_in(self) -> None:
        width = max(self._words.shape[1], *(words.shape[1] for _, words in self._unsorted))
        words = np.concatenate([_widened(words, width) for _, words in self._unsorted])
        codes, first = np.unique(np.concatenate([codes for codes, _ in self._unsorted]), return_index=True)
        places = np.searchsorted(self._codes, codes)
        is_new = self._codes.take(places, mode="clip") != codes
        if is_new.any():
            self._codes = np.insert(self._codes, places[is_new], codes[is_new])
            self._words = np.insert(
                _widened(self._words, width), places[is_new], words[first[is_new]], axis=0
            )
        self._unsorted = []

    def _table(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the ascending integers in the table, and their packed sets."""
        with self._lock:
            if self._open_file and (stream := self._open_file()):
                with stream:  # without threads, for the reason that `Run.read_table` gives
                    stored = pq.ParquetFile(stream, pre_buffer=False).read(use_threads=False)
                code_column, *word_columns = (column.to_numpy() for column in stored.columns)
                self._unsorted.append((code_column, np.stack(word_columns, axis=1)))
            self._open_file = None
            if self._unsorted:
                self._sort_in()
            return self._codes, self._words

    def _latest_with(self, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """Return what was remembered last, in ascending order, if that has all these integers.

        Each shard is counted as it arrives, and sorting it into the whole table each time would take long.
        """
        with self._lock:
            latest = self._unsorted[-1] if self._unsorted else None
        if latest is None or len(codes) > len(latest[0]):
            return None
        order = np.argsort(latest[0])
        ascending = latest[0][order]
        has_all = np.array_equal(ascending.take(np.searchsorted(ascending, codes), mode="clip"), codes)
        return (ascending, latest[1][order]) if has_all else None

    def look_up(self, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the packed sets of (n,) integers, and which of those stand for one. The others are empty."""
        codes = codes.astype(np.int64, copy=False)
        is_known = (codes >= 0) & (codes < _FIRST_HASH)
        words = (codes * is_known).astype("<u8")[:, None]
        hashed = np.flatnonzero(codes >= _FIRST_HASH)
        if not len(hashed):
            return words, is_known
        known_codes, known_words = self._latest_with(codes[hashed]) or self._table()
        places = np.searchsorted(known_codes, codes[hashed])
        is_known[hashed] = known_codes.take(places, mode="clip") == codes[hashed]
        words = _widened(words, known_words.shape[1])
        words[hashed] = known_words.take(places * is_known[hashed], axis=0)
        return words, is_known

    def write(self, path: Path) -> None:
        """Store what a run needs so that its integers can be read again, if it needs anything."""
        codes, words = self._table()
        columns = {"label": codes} | {f"word {index}": column for index, column in enumerate(words.T)}
        if len(codes) > 1:
            pq.write_table(pa.table(columns), path, use_dictionary=False)
