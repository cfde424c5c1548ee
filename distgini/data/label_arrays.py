"""The columns of a file that hold its labels, as one array that a task can parse.

For a model with several classes a row that is a matrix of 0 and 1, or else a text for each row's list.
"""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distgini.core.cells import cell_to_text
from distgini.core.errors import InputError
from distgini.core.types import UNKNOWN
from distgini.data.arrays import Array, ColumnsByTitle, LoadedArray, StackedColumns, text_of_rows
from distgini.data.formats import arrow, records
from distgini.data.formats.suffixes import RECORD_SUFFIXES
from distgini.data.formats.table import ListColumn, TextColumn
from distgini.data.schema.column import Column
from distgini.data.schema.multi_label_columns import as_flag
from distgini.storage.location import File
from distgini.tasks.classes import MISSING, normalize_name


@dataclass(frozen=True)
class FlagColumns(ColumnsByTitle):
    """A column of 0 and 1 for each class. A blank is read as UNKNOWN."""

    file: File

    @property
    def shape(self) -> tuple[int, ...]:
        return self.columns[0].shape[0], len(self.columns)

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.int8)

    def _read_column(self, title: str, column: Array, start: int, stop: int) -> np.ndarray:
        if column.dtype.kind in "biuf":
            values = column.read(start, stop)
            if values.dtype.kind in "biuf" and ((values == 0) | (values == 1)).all():
                return values
        cells = text_of_rows(column, start, stop).dictionary_encode()
        codes = cells.indices.to_numpy()
        flags = []
        for code, word in enumerate(cells.dictionary.to_pylist()):
            flag = UNKNOWN if normalize_name(word) in MISSING else as_flag(word)
            if flag is None:
                row = start + int(np.argmax(codes == code))
                place = f"line {column.line(row)}" if isinstance(column, TextColumn) else f"row {row}"
                raise InputError(
                    f"{self.file}: {place} has {word[:40]!r} under {title!r}, where 0 or 1 belongs."
                )
            flags.append(flag)
        return np.array(flags, np.int8)[codes]

    def read(self, start: int, stop: int) -> np.ndarray:
        by_class = np.empty((len(self.columns), stop - start), np.int8)
        for index, (title, column) in enumerate(zip(self.names, self.columns, strict=True)):
            by_class[index] = self._read_column(title, column, start, stop)
        return np.ascontiguousarray(by_class.T)


def _list_as_text(cell: Any, class_names: Sequence[str] = ()) -> str:
    if not isinstance(cell, list):
        return cell_to_text(cell)
    are_numbered = all(isinstance(entry, int) and 0 <= entry < len(class_names) for entry in cell)
    entries = [class_names[entry] for entry in cell] if are_numbered else cell
    return json.dumps(list(map(cell_to_text, entries)), ensure_ascii=False)


@dataclass(frozen=True)
class ArrowLists:
    """A column of Parquet or Arrow that lists each row's classes, as the text of each list."""

    column: arrow.Column
    dtype: np.dtype = np.dtype(object)  # noqa: RUF009

    @property
    def shape(self) -> tuple[int, ...]:
        return self.column.shape[:1]

    @property
    def class_names(self) -> tuple[str, ...]:
        """Those that a Hugging Face data set has stored for the numbers in its lists."""
        return self.column.class_names

    def read(self, start: int, stop: int, by_name: bool = False) -> np.ndarray:
        cells = self.column.arrow(start, stop).to_pylist()
        return np.array([_list_as_text(cell, self.class_names if by_name else ()) for cell in cells], object)


def _is_matrix_of_flags(lists: pa.ChunkedArray) -> bool:
    """Return whether lists hold a 0 or 1 for every class. Two of those may also be a list of two classes."""
    lengths = pc.list_value_length(lists).fill_null(-1).unique().to_pylist()
    if len(lengths) > 1 or lengths[0] <= 2 or pa.types.is_nested(lists.type.value_type):
        return False
    return set(pc.list_flatten(lists).unique().to_pylist()) <= {0, 1}


def _json_lists(file: File, title: str) -> np.ndarray:
    return np.array([_list_as_text(cell) for cell in records.cells(file, title)], object)


def _lists_of_classes(file: File, column: Column) -> Array:
    """Return a column whose cells may be lists of any length as text, and any other as it is."""
    array = column.array
    if isinstance(array, ListColumn):
        return TextColumn(array.file, array.get_table, array.name, array.shape[:1])
    if isinstance(array, arrow.Column) and array.holds_lists:
        return array if _is_matrix_of_flags(array.stored_values()) else ArrowLists(array)
    if file.location.suffix in RECORD_SUFFIXES and not column.is_plain:
        return LoadedArray(array.shape[:1], np.dtype(object), _json_lists, (file, column.name))
    return array


def label_array(file: File, columns: Sequence[Column], is_multi_label: bool) -> Array:
    """Combine the columns that hold a file's labels."""
    if len(columns) == 1:
        return _lists_of_classes(file, columns[0]) if is_multi_label else columns[0].array
    if is_multi_label:
        return FlagColumns(
            tuple(column.name for column in columns), tuple(column.array for column in columns), file
        )
    return StackedColumns(tuple(column.numbers for column in columns))
