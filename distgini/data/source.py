"""One file of rows: its data, and the ids and labels beside them."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property

import numpy as np
import pyarrow as pa

from distgini.core import console, limits
from distgini.core.errors import InputError, format_list, format_shape, parsing
from distgini.data.arrays import (
    ENCODED,
    Array,
    RecordRows,
    StackedColumns,
    TextRows,
    UnreadableArray,
    as_text,
    is_plain,
)
from distgini.data.discover import InputFile
from distgini.data.formats import open_arrays, table
from distgini.data.formats.table import TextColumn
from distgini.data.formats.table_layout import HeaderHints
from distgini.data.path_tables import listed_files
from distgini.data.schema import names
from distgini.data.schema.column import Column
from distgini.data.schema.file_schema import ColumnChoices, Content, FileSchema, infer_schema
from distgini.storage.location import File
from distgini.storage.shards import fingerprint


@dataclass(frozen=True)
class Source:
    """One file of a pool, or a run of files that are one row each."""

    file: File
    name: str  # what its rows' ids start with
    key: str
    data: Array
    schema: FileSchema
    role_columns: dict[str, Array] = field(default_factory=dict)  # id, labels, attack, source, index
    class_names: tuple[str, ...] = ()
    other_columns: dict[str, Array] = field(default_factory=dict)  # by title: those that may be metadata

    def __len__(self) -> int:
        return self.data.shape[0]

    @cached_property
    def schema_digest(self) -> str:
        """A hash of every decision on how the file is read, for cache keys."""
        return fingerprint(asdict(self.schema))

    @property
    def is_encoded(self) -> bool:
        """Whether each row is the bytes of an image file or of a text."""
        return self.data.dtype == ENCODED

    @property
    def is_table(self) -> bool:
        """Whether its rows are made of columns of single numbers."""
        return isinstance(self.data, StackedColumns)

    def holds_sentences(self) -> bool:
        """Return whether a source of texts has a column named like text, or cells of several words."""
        first_rows = self.data.read(0, min(len(self), 100))
        is_named_text = any(names.role(name) == "text" for name in self.schema.data)
        return is_named_text or sum(b" " in row for row in first_rows) * 2 >= len(first_rows)

    def text(self, role: str, start: int, stop: int) -> pa.Array | None:
        """Return some rows of the column in a role as text, or None if the file has no such column."""
        if (array := self.role_columns.get(role)) is None:
            return None
        with parsing(self.file, f"a file with an {role} column"):
            return as_text(array.read(start, stop))

    def ids(self, start: int, stop: int) -> pa.Array:
        """Return the rows' ids: from the id column, or else as `<file>#<row>`."""
        import pyarrow.compute as pc

        if (stored_ids := self.text("id", start, stop)) is None:
            return pc.binary_join_element_wise(
                self.name, pa.array(np.arange(start, stop)).cast(pa.string()), "#"
            )
        if (blank := pc.index(stored_ids, "").as_py()) >= 0:
            raise InputError(
                f"{self.where(start + blank)} has no id. Give every row one, or pass --id-column none."
            )
        return stored_ids

    def where(self, row: int) -> str:
        return where(self.file, self.data, row)


def where(file: File, array: Array, row: int) -> str:
    """Describe a row's place for an error message, such as "pool.csv: line 7"."""
    array = array.columns[0] if isinstance(array, StackedColumns | TextRows | RecordRows) else array
    return f"{file}: line {array.line(row)}" if isinstance(array, TextColumn) else f"{file}: row {row}"


def _data_array(file: File, arrays: dict[str, Array], schema: FileSchema) -> Array:
    """Combine the columns that the schema names into one array of rows, and check its type and size."""
    columns = [Column(name, arrays[name]) for name in schema.data]
    if schema.content == "text":
        return TextRows(tuple(column.array for column in columns))
    if schema.lists_files:
        return listed_files(file, columns[0].array)
    if schema.content in ("records", "frame"):
        fields = tuple(column.numbers if column.is_numeric else column.array for column in columns)
        return RecordRows(schema.data, fields, keeps_objects=schema.content == "frame")
    if len(columns) > 1 and not all(column.is_plain for column in columns):
        raise InputError(
            f"{file}: {format_list(schema.data)} are not all columns of single numbers. Name one array."
        )
    data = (
        StackedColumns(tuple(column.numbers for column in columns), schema.data)
        if columns[0].is_plain
        else columns[0].numbers
    )
    if isinstance(columns[0].array, TextColumn):
        # What is ambiguous in the file's numbers is refused now, not in a worker.
        data.read(0, min(data.shape[0], 1))
    if isinstance(data, UnreadableArray):
        raise InputError(data.reason)
    if (kind := columns[0].numbers.dtype) != ENCODED and kind.kind not in "biuf":
        raise InputError(f"{file}: holds values of type {kind}, but numbers or images are needed.")
    limits.check(file, math.prod(data.shape[1:]) * data.dtype.itemsize, limits.ROW_BYTES, "bytes in a row")
    if 0 in data.shape[1:]:
        raise InputError(f"{file}: its rows are empty ({format_shape(data.shape)}).")
    return data


def _allowing_missing(arrays: dict[str, Array]) -> dict[str, Array]:
    return {
        name: replace(array, allows_missing=True) if isinstance(array, TextColumn) else array
        for name, array in arrays.items()
    }


def in_column_order(source: Source, titles: Sequence[str]) -> Source:
    """Return a table with its columns in the order of `titles`, if it has just those.

    Else it stays as it is.
    """
    data = source.data
    if not isinstance(data, StackedColumns | RecordRows):
        return source
    present, wanted = ([title.lower() for title in names] for names in (data.names, titles))
    if present == wanted or len(set(present)) < len(present) or len(present) != len(wanted):
        return source
    if set(present) != set(wanted):
        if not any(map(names.is_untitled, [present[0], wanted[0]])) and all(present):
            console.warn(
                f"{source.file}: has other columns than {format_list(titles, 6)}, so they go by position."
            )
        return source
    console.warn(
        f"{source.file}: has its columns in another order. They are read as {format_list(titles, 6)}."
    )
    order = [present.index(title) for title in wanted]
    ordered = tuple(data.names[index] for index in order)
    data = replace(data, names=ordered, columns=tuple(data.columns[index] for index in order))
    return replace(source, data=data, schema=replace(source.schema, data=ordered))


def open_source(input_file: InputFile, content: Content, trust: bool, choices: ColumnChoices) -> Source:
    file = input_file.file
    hints = HeaderHints(choices.titles, holds_text=content == "text")
    as_lines = content == "text" and file.location.suffix == ".txt" and not choices.data
    arrays = table.open_lines(file) if as_lines else open_arrays(file, trust, hints)
    cells = _allowing_missing(arrays) if choices.allows_missing else arrays
    with parsing(file, "data"):
        schema = infer_schema(file, cells, content, input_file.key, choices)
    data = _data_array(file, cells, schema)
    key = schema.data[0] if len(schema.data) == 1 else ""
    limits.check(file, data.shape[0], limits.ROWS, "rows")
    titles = {"id": schema.id, "labels": schema.label, "index": schema.index}
    for name in arrays:
        if names.role(name) in ("attack", "source") and name not in (*schema.data, schema.id, schema.label):
            titles.setdefault(names.role(name), name)
    role_columns = {role: arrays[name] for role, name in titles.items() if name is not None}
    for role, column in role_columns.items():
        if role != "labels" and math.prod(column.shape[1:]) != 1:
            raise InputError(
                f"{file}: {titles[role]!r} has several values a row, so it cannot be the {role}. See "
                "--id-column."
            )
        if column.shape[0] != data.shape[0]:
            raise InputError(
                f"{file}: has {data.shape[0]:,} rows, but {titles[role]!r} has {column.shape[0]:,}."
            )
    classes = (
        schema.class_names if content == "outputs" else getattr(role_columns.get("labels"), "class_names", ())
    )
    claimed = {*schema.data, schema.id, schema.label, schema.index}
    other_columns = {
        name: array
        for name, array in arrays.items()
        if name not in claimed and is_plain(array, data.shape[0])
    }
    return Source(file, input_file.name, key, data, schema, role_columns, classes, other_columns)
