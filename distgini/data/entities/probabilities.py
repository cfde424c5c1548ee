"""A tagger's saved outputs, with a number for each word and tag."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from distgini.core import ragged
from distgini.core.errors import parsing
from distgini.data.arrays import Array

_TEXTS_AT_A_TIME = 1 << 10


@dataclass(frozen=True)
class MemoryArray:
    """An array that has been read already. It is for the driver, since pickling would copy it."""

    values: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    def read(self, start: int, stop: int) -> np.ndarray:
        return self.values[start:stop]


@dataclass(frozen=True)
class WordProbabilities:
    """Probabilities or logits: (words, tags) for one text after the other, or padded (texts, words, tags)."""

    file: object
    values: Array
    counts: np.ndarray | None = None  # the words of each text, if the file tells
    mask: np.ndarray | None = None  # which places of a padded array are words, if not simply the first

    @property
    def n_tags(self) -> int:
        return self.values.shape[-1]

    @property
    def is_padded(self) -> bool:
        return len(self.values.shape) == 3

    def with_counts(self, counts: np.ndarray) -> Self:
        return replace(self, counts=counts)

    @cached_property
    def _starts(self) -> np.ndarray:
        assert self.counts is not None
        return np.r_[0, np.cumsum(self.counts)]

    def _read(self, first: int, stop: int) -> np.ndarray:
        """Return the ragged array of some consecutive texts."""
        assert self.counts is not None
        counts = self.counts[first:stop]
        with parsing(self.file, "probabilities"):
            if not self.is_padded:
                words = self.values.read(int(self._starts[first]), int(self._starts[stop]))
                return ragged.from_flat(words, counts)
            padded = self.values.read(first, stop)
        is_word = np.arange(padded.shape[1]) < counts[:, None] if self.mask is None else self.mask[first:stop]
        return ragged.from_flat(padded[is_word], counts)

    def _read_in_blocks(self, first: int, stop: int) -> np.ndarray:
        starts = range(first, stop, _TEXTS_AT_A_TIME)  # since padding may be most of the array
        return np.concatenate([self._read(start, min(start + _TEXTS_AT_A_TIME, stop)) for start in starts])

    @cached_property
    def _all_texts(self) -> np.ndarray:
        return self._read_in_blocks(0, len(self._starts) - 1)

    def take(self, texts: np.ndarray) -> np.ndarray:
        """Return the ragged array of these texts. If they lie far apart, the whole file is kept in memory."""
        first, stop = int(texts.min()), int(texts.max()) + 1
        if stop - first > 2 * len(texts) + _TEXTS_AT_A_TIME:
            return self._all_texts[texts]
        return self._read_in_blocks(first, stop)[texts - first]
