"""A file's column or array, with what its first rows show about it.

A column's `role` is what its title suggests, such as "id" or "labels", or "" for an unknown title.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from distgini.core.cells import cell_to_text
from distgini.data.arrays import ENCODED, Array, UnreadableArray, read_all
from distgini.data.formats.suffixes import IMAGE_SUFFIXES
from distgini.data.formats.table import NumberColumn, TextColumn
from distgini.data.schema import names

# Only the first rows are looked at: at most this many, with about this many values in all.
_ROWS = 1000
_VALUES = 1 << 20


@dataclass(frozen=True)
class Column:
    name: str
    array: Array

    @property
    def role(self) -> str:
        return names.role(self.name)

    @cached_property
    def is_numeric(self) -> bool:
        if isinstance(self.array, TextColumn):
            return self.array.is_numeric()
        return self.array.dtype.kind in "biuf"

    @property
    def is_tensor(self) -> bool:
        """Whether each entry is a whole row of a model's inputs or outputs."""
        opaque = self.array.dtype == ENCODED or isinstance(self.array, UnreadableArray)
        return opaque or (len(self.array.shape) > 1 and self.is_numeric)

    @property
    def is_plain(self) -> bool:
        """Whether each entry is a single number or text."""
        return len(self.array.shape) == 1 and not self.is_tensor

    @property
    def numbers(self) -> Array:
        """The same array, but with the cells of a text table parsed as numbers."""
        return self.array.numbers() if isinstance(self.array, TextColumn) else self.array

    @cached_property
    def values(self) -> np.ndarray:
        """The first rows as floats, with NaN for a cell that is not a number."""
        n_rows, *row_shape = self.array.shape
        values_per_row = max(int(np.prod(row_shape)), 1)
        stop = min(n_rows, _ROWS, _VALUES // values_per_row + 1)
        numbers = self.numbers
        if isinstance(numbers, NumberColumn):
            return numbers.read(0, stop, strict=False).astype(np.float64)
        return numbers.read(0, stop).astype(np.float64)

    @cached_property
    def words(self) -> list[str]:
        """The first rows as text."""
        return [cell_to_text(value) for value in self.array.read(0, min(self.array.shape[0], _ROWS)).tolist()]

    @property
    def holds_image_paths(self) -> bool:
        if not self.is_plain or self.is_numeric:
            return False
        return 2 * sum(word.lower().endswith(IMAGE_SUFFIXES) for word in self.words) > len(self.words)

    @cached_property
    def is_fractional(self) -> bool:
        """Whether any of the first values is not a whole number."""
        if not self.is_numeric:
            return False
        finite = self.values[np.isfinite(self.values)]
        return bool((finite != finite.round()).any())

    @property
    def is_within_unit(self) -> bool:
        """Whether nearly all values lie between 0 and 1. A stray one is refused later, with its row."""
        return self.is_numeric and bool(np.mean((self.values < -1e-3) | (self.values > 1.001)) < 0.02)

    @property
    def distinct_share(self) -> float:
        """The number of different values among the first rows, as a share of those rows."""
        return len(set(self.words)) / max(len(self.words), 1)

    @cached_property
    def is_count(self) -> bool:
        """Whether it rises by one from row to row, and so says nothing that the order does not."""
        if not self.is_numeric or not (np.diff(self.values) == 1).all():
            return False
        return bool((np.diff(read_all(self.numbers, self.name).astype(np.int64)) == 1).all())
