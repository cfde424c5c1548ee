"""The rows of a table for a model of data frames, read as Arrow tables so that no type is lost.

A row's digest must not depend on the model, nor change between releases. So a column of a CSV file is hashed
as numbers or as text by its cells alone. Where the model gets it otherwise, that is a further, hidden column.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distgini.core import text
from distgini.core.column_types import BOOLEAN, INTEGER, MISSING_CELLS, NUMBER, ColumnType
from distgini.core.table_rows import EXACT, HIDDEN, TableRows
from distgini.data.arrays import Array, ColumnsByTitle, RecordRows
from distgini.data.formats import arrow, arrow_tables
from distgini.data.formats.table import TextColumn
from distgini.data.schema.column import Column
from distgini.data.schema.column_types import TRUE_CELLS
from distgini.data.schema.file_schema import FileSchema

_LARGEST_EXACT_FLOAT = 2**53


def _without_missing(cells: pa.ChunkedArray, missing: frozenset[str]) -> pa.ChunkedArray:
    return pc.if_else(pc.is_in(cells, pa.array(sorted(missing), pa.string())), None, cells)


def _read_cells(column: TextColumn, start: int, stop: int) -> pa.ChunkedArray:
    """Return cells as text, without the apostrophes that keep a spreadsheet from running them."""
    cells = column.table.columns[column.name][start:stop]
    if not pc.any(pc.starts_with(cells, "'")).as_py():
        return cells
    return pa.chunked_array([[text.unguard(cell) for cell in cells.to_pylist()]], pa.string())


def _read_text_column(
    column: TextColumn, column_type: ColumnType, start: int, stop: int
) -> tuple[pa.Array, pa.Array | None]:
    """Return some rows of a column as they are hashed, and as the model gets them if that differs."""
    numbers = column.numbers().read(start, stop) if column_type.is_hashed_as_numbers else None
    if column_type.kind == NUMBER:
        return pa.array(numbers), None
    if column_type.kind == INTEGER and numbers is not None and column.name in column.table.numbers:
        return pa.array(numbers), pa.array(numbers.astype(np.int64))

    cells = _read_cells(column, start, stop)
    values = _without_missing(cells, MISSING_CELLS)
    hashed = values if numbers is None else pa.array(numbers)
    if column_type.kind == INTEGER:
        return hashed, cells.cast(pa.int64())
    if column_type.kind == BOOLEAN:
        return hashed, pc.if_else(values.is_null(), None, pc.is_in(values, pa.array(TRUE_CELLS)))
    if numbers is None and not (column_type.values_like_missing or column_type.keeps_blanks):
        return hashed, None
    exact = _without_missing(cells, MISSING_CELLS.difference(column_type.values_like_missing))
    if column_type.keeps_blanks:
        exact = pc.if_else(exact.is_null(), None, column.table.untrimmed[column.name][start:stop])
    return hashed, exact


def _fits_floats(column: TextColumn, column_type: ColumnType) -> bool:
    """Return whether floats hold all that the model gets of a column, so that its text can be dropped."""
    if column_type.kind != INTEGER:
        return column_type.kind == NUMBER
    extremes = pc.min_max(column.table.columns[column.name].cast(pa.int64())).as_py()
    return bool(max(-extremes["min"], extremes["max"]) < _LARGEST_EXACT_FLOAT)


@dataclass(frozen=True)
class TextFrameRows(ColumnsByTitle):
    """The columns of a CSV file or a spreadsheet."""

    types: Mapping[str, ColumnType]

    def read(self, start: int, stop: int) -> Any:
        columns = {}
        for title, column in zip(self.names, self.columns, strict=True):
            assert isinstance(column, TextColumn)
            columns[title], exact = _read_text_column(column, self.types[title], start, stop)
            if exact is not None:
                columns[EXACT + title] = exact
        return TableRows(pa.table(columns), self.names)


@dataclass(frozen=True)
class ArrowFrameRows(ColumnsByTitle):
    """The columns of a Parquet or Arrow file."""

    reader: arrow_tables.TableReader  # of these columns and the hidden ones

    def read(self, start: int, stop: int) -> Any:
        table = self.reader.read(start, stop)
        # The names may have been put in the order of another file's columns.
        hidden = [name for name in table.column_names if name not in self.names]
        return TableRows(table.select([*self.names, *hidden]), self.names)


def _hidden_columns(arrays: Mapping[str, arrow.Column], titles: tuple[str, ...]) -> dict[str, arrow.Column]:
    """Return the hidden columns that go with these titles, and the index that pandas has stored."""
    hidden = {}
    for name, array in arrays.items():
        is_for_another_column = name.startswith(EXACT) and name.removeprefix(EXACT) not in titles
        if name.startswith(HIDDEN) and not is_for_another_column:
            hidden[name] = array
    for name in arrow_tables.index_titles(arrays[titles[0]]):
        if name in arrays and name not in titles:
            hidden[EXACT + name] = arrays[name]
    return hidden


def _has_plain_cells(arrays: Mapping[str, Array], schema: FileSchema) -> bool:
    """Return whether the data are columns of a CSV file or a spreadsheet, of which none holds lists."""
    return bool(schema.types) and all(type(arrays[title]) is TextColumn for title in schema.data)


def titles_of_numbers(arrays: Mapping[str, Array], schema: FileSchema) -> list[str]:
    """Return the columns that `frame_rows` reads as numbers alone, so that a cache needs no text of them."""
    if not _has_plain_cells(arrays, schema):
        return [title for title in schema.data if Column(title, arrays[title]).is_numeric]
    titles = []
    for title, column_type in zip(schema.data, schema.types, strict=True):
        column = arrays[title]
        assert isinstance(column, TextColumn)
        if _fits_floats(column, column_type) and title not in (schema.id, schema.label):
            titles.append(title)
    return titles


def frame_rows(arrays: Mapping[str, Array], schema: FileSchema) -> Array:
    """Return the columns that the schema names as the rows of a data frame."""
    titles = schema.data
    columns = tuple(arrays[title] for title in titles)
    arrow_columns = {name: array for name, array in arrays.items() if isinstance(array, arrow.Column)}
    if arrow_columns:
        wanted = {title: arrow_columns[title] for title in titles} | _hidden_columns(arrow_columns, titles)
        return ArrowFrameRows(titles, columns, arrow_tables.TableReader(wanted))
    if _has_plain_cells(arrays, schema):
        return TextFrameRows(titles, columns, dict(zip(titles, schema.types, strict=True)))
    described = [Column(title, arrays[title]) for title in titles]
    fields = tuple(column.numbers if column.is_numeric else column.array for column in described)
    return RecordRows(titles, fields, keeps_objects=True)
