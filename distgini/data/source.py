"""One file of rows: its data, and the ids and labels beside them.

The *schema* says which of the file's columns are the data, and which have a *role*, such as "id" or "labels".
Rows that an attack made also have the roles "attack", its name, and "source", the id of the original row.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distgini.algorithms.ties import tie_keys
from distgini.core import console, limits
from distgini.core.column_types import TEXT
from distgini.core.errors import InputError, format_list, format_shape, parsing
from distgini.core.table_rows import HIDDEN, INDEX
from distgini.core.types import Arrays
from distgini.data import frames
from distgini.data.arrays import (
    ENCODED,
    Array,
    ColumnsByTitle,
    RecordRows,
    StackedColumns,
    TextRows,
    UnreadableArray,
    is_plain,
    text_of_rows,
)
from distgini.data.discover import InputFile
from distgini.data.formats import arrow, table
from distgini.data.formats.sparse import SparseArray
from distgini.data.formats.table import TextColumn
from distgini.data.formats.table_layout import HeaderHints
from distgini.data.label_arrays import label_array
from distgini.data.parse_cache import ParsedFile, Reading, WhatToStore, parse_once
from distgini.data.path_tables import listed_files
from distgini.data.saved_answers import open_answers
from distgini.data.schema import names
from distgini.data.schema.column import Column
from distgini.data.schema.file_schema import ColumnChoices, Content, FileSchema, infer_schema
from distgini.storage.held_file import HeldFile
from distgini.storage.location import File
from distgini.storage.shards import Cache, fingerprint

ID_BLOCK = 1 << 17  # so many ids are made or read at a time
SECOND_KEY = "second key"  # the role of what else names the rows of a caller's table: see row_matching.py
_ID_HASHES = "id hashes"  # the name of an array in a cached file


@dataclass(frozen=True)
class Source:
    """One file of a pool, or a run of files that are one row each."""

    file: File
    name: str  # what its rows' ids start with
    key: str  # the name of the array that holds the data, if that is a single one
    data: Array
    schema: FileSchema
    role_columns: dict[str, Array] = field(default_factory=dict)  # id, labels, attack, source, index
    class_names: tuple[str, ...] = ()
    other_columns: dict[str, Array] = field(default_factory=dict)  # by title: those that may be metadata
    held: HeldFile | None = None  # the cached file of a parsed text file's columns
    content_digest: str | None = None  # of a file that has one of those
    has_frame_index: bool = False  # it holds a caller's data frame
    # Only if it holds a language model's answers: why a row has none, by its index in the file.
    failures: dict[int, str] | None = None

    def __len__(self) -> int:
        return self.data.shape[0]

    @cached_property
    def schema_digest(self) -> str:
        """A hash of every decision on how the file is read, for cache keys."""
        return fingerprint(vars(self.schema))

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
        array = self.role_columns.get(role)
        if array is None:
            return None
        with parsing(self.file, f"a file with an {role} column"):
            return text_of_rows(array, start, stop)

    def ids(self, start: int, stop: int) -> pa.Array:
        """Return the rows' ids: from the id column, or else as `<file>#<row>`."""
        stored_ids = self.text("id", start, stop)
        if stored_ids is None:
            return positional_ids(self.name, np.arange(start, stop))
        has_known_ids = self._stored_id_hashes is not None  # which were checked when they were stored
        first_blank = -1 if has_known_ids else pc.index(stored_ids, "").as_py()
        if first_blank >= 0:
            raise InputError(
                f"{self.where(start + first_blank)} has no id. Give every row one, or pass --id-column none."
            )
        return stored_ids

    @property
    def _stored_id_hashes(self) -> np.ndarray | None:
        return self.held.arrays.get(_ID_HASHES) if self.held else None

    def tie_keys(self, start: int, stop: int, seed: int) -> np.ndarray:
        """Return the seeded hashes of the rows' ids. A cached file has those of the seed 0 ready."""
        stored = self._stored_id_hashes if seed == 0 else None
        return tie_keys(self.ids(start, stop), seed) if stored is None else stored[start:stop]

    def where(self, row: int) -> str:
        return where(self.file, self.data, row)


def positional_ids(file_names: str | pa.Array, rows: np.ndarray) -> pa.Array:
    """Return ids of the form `<file>#<row>`, given one file name for all rows or one for each."""
    return pc.binary_join_element_wise(file_names, pa.array(rows).cast(pa.string()), "#")


def where(file: File, array: Array, row: int) -> str:
    """Describe a row's place for an error message, such as "pool.csv: line 7"."""
    if isinstance(array, StackedColumns | TextRows | ColumnsByTitle):
        array = array.columns[0]
    if isinstance(array, TextColumn):
        return f"{file}: line {array.line(row)}"
    if hasattr(array, "where"):  # its rows may take several lines each
        return str(array.where(row))
    return f"{file}: row {row}"


def _data_array(file: File, arrays: dict[str, Array], schema: FileSchema, takes_sparse: bool) -> Array:
    """Combine the columns that the schema names into one array of rows, and check its type and size."""
    columns = [Column(name, arrays[name]) for name in schema.data]
    if schema.content == "text":
        return TextRows(tuple(column.array for column in columns))
    if schema.lists_files:
        return listed_files(file, columns[0].array)
    if schema.content == "frame":
        return frames.frame_rows(arrays, schema)
    if schema.content == "records":
        fields = tuple(column.numbers if column.is_numeric else column.array for column in columns)
        return RecordRows(schema.data, fields)
    if takes_sparse and isinstance(columns[0].array, SparseArray):
        return replace(columns[0].array, stays_sparse=True)
    if len(columns) > 1 and not all(column.is_plain for column in columns):
        raise InputError(
            f"{file}: {format_list(schema.data)} are not all columns of single numbers. Name one array."
        )
    data = columns[0].numbers
    if columns[0].is_plain:
        data = StackedColumns(tuple(column.numbers for column in columns), schema.data)
    if isinstance(columns[0].array, TextColumn):
        # What is ambiguous in the file's numbers is refused now, not in a worker.
        data.read(0, min(data.shape[0], 1))
    if isinstance(data, UnreadableArray):
        raise InputError(data.reason)
    dtype = columns[0].numbers.dtype
    if dtype != ENCODED and dtype.kind not in "biuf":
        raise InputError(f"{file}: holds values of type {dtype}, but numbers or images are needed.")
    limits.check(file, math.prod(data.shape[1:]) * data.dtype.itemsize, limits.ROW_BYTES, "bytes in a row")
    if 0 in data.shape[1:]:
        raise InputError(f"{file}: its rows are empty ({format_shape(data.shape)}).")
    return data


def _allowing_missing(arrays: dict[str, Array]) -> dict[str, Array]:
    """Make the columns of a text table read empty cells, NA and the like as missing values."""
    return {
        name: replace(array, allows_missing=True) if isinstance(array, TextColumn) else array
        for name, array in arrays.items()
    }


def in_column_order(source: Source, titles: Sequence[str]) -> Source:
    """Put a table's columns in the order of `titles`. One with other columns is returned as it is."""
    data = source.data
    if not isinstance(data, StackedColumns | ColumnsByTitle):
        return source
    present = [title.lower() for title in data.names]
    wanted = [title.lower() for title in titles]
    has_repeats = len(set(present)) < len(present)
    if present == wanted or has_repeats or len(present) != len(wanted):
        return source
    if set(present) != set(wanted):
        lacks_titles = names.is_untitled(present[0]) or names.is_untitled(wanted[0]) or not all(present)
        if not lacks_titles:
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
    types = tuple(source.schema.types[index] for index in order) if source.schema.types else ()
    return replace(source, data=data, schema=replace(source.schema, data=ordered, types=types))


def _role_columns(file: File, arrays: dict[str, Array], schema: FileSchema, n_rows: int) -> dict[str, Array]:
    """Return the columns of ids, labels and so on by role, and check that each has an entry for each row."""
    titles = {"id": schema.id, "labels": schema.label, "index": schema.index}
    for name in arrays:
        if names.role(name) in ("attack", "source") and name not in (*schema.data, schema.id, schema.label):
            titles.setdefault(names.role(name), name)
    if names.OWN_ID in arrays and schema.id is not None:
        second_key = "id" if schema.id == names.OWN_ID else names.OWN_ID
        if second_key in arrays and is_plain(arrays[second_key], n_rows):
            titles[SECOND_KEY] = second_key
    columns = {}
    for role, title in titles.items():
        if title is None:
            continue
        column = arrays[title]
        if role != "labels" and math.prod(column.shape[1:]) != 1:  # labels may be one-hot
            raise InputError(
                f"{file}: {title!r} has several values a row, so it cannot be the {role}. See --id-column."
            )
        if column.shape[0] != n_rows:
            raise InputError(f"{file}: has {n_rows:,} rows, but {title!r} has {column.shape[0]:,}.")
        columns[role] = column.alone() if isinstance(column, arrow.Column) else column
    return columns


def _data_columns(arrays: dict[str, Array], choices: ColumnChoices) -> dict[str, Array]:
    # Only the data may have missing values. An id or a label such as "NA" stays as it is written.
    return _allowing_missing(arrays) if choices.allows_missing else arrays


def _infer_schema(
    input_file: InputFile, content: Content, choices: ColumnChoices, arrays: dict[str, Array]
) -> FileSchema:
    visible = {name: array for name, array in arrays.items() if not name.startswith(HIDDEN)}
    with parsing(input_file.file, "data"):
        return infer_schema(
            input_file.file, _data_columns(visible, choices), content, input_file.key, choices
        )


def _id_hashes(name: str, arrays: dict[str, Array], schema: FileSchema) -> Arrays:
    """Return the hashes of a file's ids by the name of their array, or nothing if an id is missing."""
    n_rows = arrays[schema.data[0]].shape[0]
    hashes = np.empty(n_rows, np.uint64)
    for start in range(0, n_rows, ID_BLOCK):
        stop = min(start + ID_BLOCK, n_rows)
        if schema.id is None:
            ids = positional_ids(name, np.arange(start, stop))
        else:
            ids = text_of_rows(arrays[schema.id], start, stop)
        if len(ids) != stop - start or pc.index(ids, "").as_py() >= 0:
            return {}
        hashes[start:stop] = tie_keys(ids, 0)
    return {_ID_HASHES: hashes}


def _what_to_store(
    name: str, choices: ColumnChoices, arrays: dict[str, Array], schema: FileSchema
) -> WhatToStore:
    """Choose the columns to cache as numbers, which are those that `_data_array` reads so."""
    data_arrays = _data_columns(arrays, choices)
    if schema.content == "text" or schema.lists_files:
        as_numbers = []
    elif schema.content == "frame":
        as_numbers = frames.titles_of_numbers(data_arrays, schema)
    elif schema.content == "records":
        as_numbers = [title for title in schema.data if Column(title, data_arrays[title]).is_numeric]
    else:
        as_numbers = list(schema.data)
    columns = arrays | {title: data_arrays[title] for title in as_numbers}
    return WhatToStore(columns, set(as_numbers), _id_hashes(name, arrays, schema))


def _header_hints(input_file: InputFile, content: Content, choices: ColumnChoices) -> HeaderHints:
    hints = HeaderHints(choices.titles, holds_text=content == "text", only_start=choices.only_start)
    text_titles = [hint.title for hint in choices.hints if hint.kind == TEXT]
    if content != "frame" or input_file.key or "" in text_titles:  # a hint without a title goes by position
        return hints
    text_titles += filter(None, (choices.id, choices.label))
    return replace(hints, holds_features=True, feature_titles=choices.data, text_titles=tuple(text_titles))


def _parse(
    input_file: InputFile, content: Content, trust: bool, choices: ColumnChoices, cache: Cache | None
) -> ParsedFile:
    file = input_file.file
    infer = partial(_infer_schema, input_file, content, choices)
    if content == "text" and file.location.suffix == ".txt" and not choices.data:
        lines = table.open_lines(file)
        return ParsedFile(lines, infer(lines))
    reading = Reading(
        options=[content, input_file.name, input_file.key, vars(replace(choices, classes=()))],
        hints=_header_hints(input_file, content, choices),
        infer_schema=infer,
        what_to_store=partial(_what_to_store, input_file.name, choices),
    )
    return parse_once(file, trust, reading, cache)


def open_source(
    input_file: InputFile, content: Content, trust: bool, choices: ColumnChoices, cache: Cache | None = None
) -> Source:
    """Open one file of a pool, and decide what each of its columns is. `cache` may have it parsed."""
    file = input_file.file
    may_be_answers = content == "outputs" and not (choices.data or input_file.key)
    answers = open_answers(file, choices) if may_be_answers else None
    if answers:
        parsed = ParsedFile(answers.columns, answers.schema)
    else:
        parsed = _parse(input_file, content, trust, choices, cache)
    arrays, schema = parsed.columns, parsed.schema
    data = _data_array(file, _data_columns(arrays, choices), schema, choices.takes_sparse)
    n_rows = data.shape[0]
    limits.check(file, n_rows, limits.ROWS, "rows")

    role_columns = _role_columns(file, arrays, schema, n_rows)
    label_titles = schema.label_flags or ([schema.label] if schema.label else [])
    if choices.is_multi_label and label_titles:
        role_columns["labels"] = label_array(
            file, [Column(name, arrays[name]) for name in label_titles], True
        )
    if content == "outputs":
        class_names = schema.class_names
    else:  # a Hugging Face data set keeps them with its column of labels
        class_names = getattr(role_columns.get("labels"), "class_names", ())
    claimed = {*schema.data, *schema.label_flags, schema.id, schema.label, schema.index}
    other_columns = {
        name: array
        for name, array in arrays.items()
        if name not in claimed and is_plain(array, n_rows) and not name.startswith(HIDDEN)
    }
    return Source(
        file=file,
        name=input_file.name,
        key=schema.data[0] if len(schema.data) == 1 else "",
        data=data,
        schema=schema,
        role_columns=role_columns,
        class_names=class_names,
        other_columns=other_columns,
        held=parsed.held,
        content_digest=parsed.content_digest,
        has_frame_index=f"{INDEX}0" in arrays,
        failures=answers.failures if answers else None,
    )
