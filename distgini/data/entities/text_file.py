"""`TextFile`: all that a file says about its texts, whatever its format.

Any part may be missing. A pool needs texts, a truth needs tags or spans, and predictions need probabilities.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import Any, Self

import numpy as np
import pyarrow as pa

from distgini.core.cells import cell_to_text
from distgini.core.errors import InputError
from distgini.data.arrays import Array, read_text
from distgini.data.entities.probabilities import WordProbabilities
from distgini.data.schema.file_schema import FileSchema
from distgini.storage.location import File

_NO_TAG = {"", "_", "?", "-1"}  # a row that has only these is not labelled yet


@dataclass(frozen=True)
class Tags:
    """A tag for each word of some rows. They have not been checked, so one may be no tag."""

    names: Sequence[str]  # the distinct ones
    indexes: np.ndarray  # into those, for each word
    counts: np.ndarray  # the words of each row
    is_labelled: np.ndarray  # for each row
    lines: np.ndarray | None = None  # of each word, in a file that has one for each

    @classmethod
    def from_cells(cls, cells: Sequence[Sequence[Any] | None], class_names: Sequence[str] = ()) -> Self:
        """Take a list or None for each row. `class_names` are those for which numbers stand, if known."""
        counts = np.array([0 if cell is None else len(cell) for cell in cells], np.int64)
        values = list(chain.from_iterable(cell for cell in cells if cell is not None))
        return cls.from_values(values, counts, np.array([cell is not None for cell in cells]), class_names)

    @classmethod
    def from_values(
        cls,
        values: Sequence[Any],
        counts: np.ndarray,
        is_given: np.ndarray | bool = True,
        class_names: Sequence[str] = (),
        lines: np.ndarray | None = None,
    ) -> Self:
        try:
            index_by_value = {value: index for index, value in enumerate(dict.fromkeys(values))}
        except TypeError:  # a list or an object stands in place of a tag, and is refused with its row later
            return cls.from_values(list(map(cell_to_text, values)), counts, is_given, class_names, lines)
        indexes = np.fromiter(map(index_by_value.__getitem__, values), np.int32, len(values))
        name_by_number = {str(number): name for number, name in enumerate(class_names)}
        names = [name_by_number.get(name, name.strip()) for name in map(cell_to_text, index_by_value)]

        is_tag = np.array([name not in _NO_TAG for name in names], bool)[indexes]
        n_tags_before = np.r_[0, np.cumsum(is_tag, dtype=np.int32)][np.r_[0, np.cumsum(counts)]]
        has_any_tag = np.diff(n_tags_before) > 0
        return cls(names, indexes, counts, is_given & (has_any_tag | (counts == 0)), lines)


@dataclass(eq=False)
class TextFile:
    file: File
    schema: FileSchema
    n_rows: int  # 0 for the probabilities of words that nothing in the file divides into texts
    columns: dict[str, Array] = field(default_factory=dict)  # those with one number or text for each row
    lines: Sequence[int] | None = None  # at which the rows begin
    texts: list[str] | None = None
    is_text_guessed: bool = False  # only its content suggests the column
    words: np.ndarray | None = None  # a ragged array of offsets, as in words.py
    tags: Tags | None = None
    spans: Sequence[Any] | None = None  # for each row a list as the file has it, or None
    probabilities: WordProbabilities | None = None
    output_titles: tuple[str, ...] = ()  # of the columns that those come from
    tag_names: tuple[str, ...] = ()  # in the order of the file's probabilities, or of its numbered tags
    has_frame_index: bool = False  # it holds a caller's data frame

    @property
    def has_labels(self) -> bool:
        return self.tags is not None or self.spans is not None

    def where(self, row: int) -> str:
        return f"{self.file}: row {row}" if self.lines is None else f"{self.file}: line {self.lines[row]}"

    def check_counts(self, counts: np.ndarray, what: str, is_given: np.ndarray | bool = True) -> None:
        """Refuse a row that has more or fewer tags or probabilities than words."""
        assert self.words is not None
        n_words = np.fromiter(map(len, self.words), np.int64, self.n_rows)
        for row in np.flatnonzero((n_words != counts) & is_given)[:1].tolist():
            raise InputError(f"{self.where(row)} has {n_words[row]:,} words, but {what} for {counts[row]:,}.")

    def text_column(self, title: str | None) -> pa.Array | None:
        return read_text(self.columns[title], self.file) if title in self.columns else None
