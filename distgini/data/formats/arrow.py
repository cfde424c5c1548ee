"""Parquet and Arrow: columns of numbers, text, tensors, nested lists, or Hugging Face's images."""

import json
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from distgini.core import limits
from distgini.core.column_types import BOOLEAN, INTEGER, NUMBER, TEXT
from distgini.core.errors import InputError, format_shape
from distgini.core.table_rows import HIDDEN
from distgini.data.arrays import ENCODED, Array
from distgini.data.formats import sparse
from distgini.data.streams import READER_LOCK, cached_reader
from distgini.storage.location import File

_BATCH_BYTES = 1 << 23
_PAST_ANY_END = 1 << 62


def parquet_reader(file: File) -> pq.ParquetFile:
    return pq.ParquetFile(file.location.open(), buffer_size=1 << 20, pre_buffer=False)


def ipc_batches(file: File) -> tuple[pa.Schema, Iterator[pa.RecordBatch]]:
    if file.location.read(6) != b"ARROW1":
        stream = pa.ipc.open_stream(file.location.map())
        return stream.schema, iter(stream)
    reader = pa.ipc.open_file(file.location.map())
    return reader.schema, (reader.get_batch(index) for index in range(reader.num_record_batches))


class _Cursor:
    """Reads a file's batches forward, since one row group can be far larger than a chunk."""

    def __init__(self, file: File, parquet: bool, names: tuple[str, ...]) -> None:
        self._file = file
        self._parquet = parquet
        self._names = list(names)
        self._unread: Iterator[pa.RecordBatch] = iter(())
        self._held: list[pa.RecordBatch] = []
        # Positions in rows. They begin past the end, so that the first read has to seek.
        self._start = _PAST_ANY_END  # of the held batches
        self._stop = _PAST_ANY_END  # of the held batches, where the unread ones start
        self._group_stop = _PAST_ANY_END  # of the row group that was last sought

    def _seek(self, row: int) -> None:
        """Start again as near before a row as the format allows: at its row group, or at the file's start."""
        self._held = []
        if self._parquet:
            self._seek_row_group(row)
        else:
            _, batches = ipc_batches(self._file)
            self._unread = (batch.select(self._names) for batch in batches)
            self._start = 0
        self._stop = self._start

    def _seek_row_group(self, row: int) -> None:
        """Start reading a Parquet file at the row group of a row, in batches of about `_BATCH_BYTES`."""
        reader = parquet_reader(self._file)
        groups = [reader.metadata.row_group(index) for index in range(reader.num_row_groups)]
        stops = np.cumsum([group.num_rows for group in groups])
        index = int(np.searchsorted(stops, row, side="right"))
        group = groups[index]
        self._group_stop = int(stops[index])
        self._start = self._group_stop - group.num_rows

        # A column that is read alone holds images or tensors, whose rows may be far larger than average.
        most_rows = 1024 if len(self._names) == 1 else 65536
        fitting_rows = _BATCH_BYTES * group.num_rows // max(group.total_byte_size, 1)
        self._unread = reader.iter_batches(
            batch_size=min(max(fitting_rows, 1), most_rows),
            row_groups=range(index, len(groups)),
            columns=self._names,
            use_threads=False,
        )

    def read(self, start: int, stop: int) -> pa.Table:
        if start < self._start or start > max(self._stop, self._group_stop):
            self._seek(start)
        self._drop_before(start)
        while self._stop < stop:
            batch = next(self._unread)
            self._held.append(batch)
            batch.validate(full=True)
            self._stop += len(batch)
            self._drop_before(start)
        return pa.Table.from_batches(self._held).slice(start - self._start, stop - start)

    def _drop_before(self, row: int) -> None:
        """Let go of the held batches that end before a row."""
        while self._held and self._start + len(self._held[0]) <= row:
            self._start += len(self._held.pop(0))


def is_list(kind: pa.DataType) -> bool:
    return bool(pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind))


def _is_binary(kind: pa.DataType) -> bool:
    return bool(pa.types.is_binary(kind) or pa.types.is_large_binary(kind) or pa.types.is_binary_view(kind))


@dataclass(frozen=True)
class Column:
    """One column of a Parquet or Arrow file, as an `Array`."""

    file: File
    parquet: bool
    name: str
    read_with: tuple[str, ...]  # plain columns are read together, by one cursor
    shape: tuple[int, ...]
    dtype: np.dtype
    row_bytes: int = 0  # on average
    class_names: tuple[str, ...] = ()
    struct_field: str = "bytes"  # a Hugging Face image holds a file's bytes, or only its path
    type_name: str = ""  # for people
    holds_lists: bool = False  # whose type allows any length

    def alone(self) -> "Column":
        """Return the same column with a cursor of its own, for reading it without the others."""
        return replace(self, read_with=(self.name,))

    def read_with_others(self, start: int, stop: int) -> pa.Table:
        cursor = cached_reader(
            (self.file, self.read_with), lambda: _Cursor(self.file, self.parquet, self.read_with)
        )
        with READER_LOCK:
            return cursor.read(start, stop)

    def arrow(self, start: int, stop: int) -> pa.Array:
        return self.read_with_others(start, stop)[self.name].combine_chunks()

    def stored_values(self) -> pa.ChunkedArray:
        """Read the whole column as it is stored."""
        if self.parquet:
            return parquet_reader(self.file).read([self.name])[self.name]
        _, batches = ipc_batches(self.file)
        return pa.chunked_array(batch[self.name] for batch in batches)

    def read_whole(self) -> pa.Array:
        """Read all rows of a column of single values, with names in place of Hugging Face's class numbers."""
        values = self.stored_values().combine_chunks()
        values.validate(full=True)
        if pa.types.is_struct(values.type):
            return pc.struct_field(values, self.struct_field)
        if self.class_names and pa.types.is_integer(values.type):
            return pa.array(self.class_names).take(pc.if_else(pc.less(values, 0), None, values))
        return values

    def read(self, start: int, stop: int) -> np.ndarray:
        if stop <= start:
            return np.empty((0, *self.shape[1:]))
        return _to_numpy(self, self.arrow(start, stop), start)

    def read_text(self, start: int, stop: int) -> pa.Array | None:
        """Return a column of strings with "" for a null, or None for any other column."""
        if stop <= start or self.dtype != object:
            return None
        values = self.arrow(start, stop)
        if pa.types.is_dictionary(values.type):
            values = values.dictionary_decode()
        is_text = pa.types.is_string(values.type) or pa.types.is_large_string(values.type)
        return values.cast(pa.string()).fill_null("") if is_text else None


def _to_numpy(column: Column, values: pa.Array, start: int) -> np.ndarray:
    """Convert a slice of a column, which begins at row `start`, to an array with the column's row shape."""
    if pa.types.is_struct(values.type):
        values = pc.struct_field(values, column.struct_field)
    if pa.types.is_dictionary(values.type):
        values = values.dictionary_decode()
    kind, rows = values.type, len(values)
    if isinstance(kind, pa.BaseExtensionType):
        values = values.storage
    # Each level of nested lists becomes an axis, so the lists of one level must be equally long.
    shape: list[int] = []
    while is_list(values.type):
        lengths = pc.list_value_length(values).fill_null(-1).to_numpy()
        shape.append(int(lengths[0]))
        irregular = (lengths != lengths[0]) | (lengths < 0)
        if irregular.any():
            row = start + int(irregular.argmax()) * rows // len(lengths)
            raise InputError(
                f"{column.file}: row {row} of {column.name!r} is empty or shaped unlike the others."
            )
        values = values.flatten()
    array = values.to_numpy(zero_copy_only=False)
    if isinstance(kind, pa.FixedShapeTensorType):
        axes = kind.permutation or range(len(kind.shape))
        return array.reshape(rows, *kind.shape).transpose(0, *(axis + 1 for axis in axes))
    if len(column.shape) > 1 and tuple(shape) != column.shape[1:]:
        raise InputError(
            f"{column.file}: row {start} of {column.name!r} is {format_shape(shape)}, but row 0 is "
            f"{format_shape(column.shape[1:])}. Give every row the same shape."
        )
    return array.reshape(rows, *shape)


def _is_plain(kind: pa.DataType) -> bool:
    """Return whether a type is a single number, text or the like."""
    return not (pa.types.is_nested(kind) or isinstance(kind, pa.BaseExtensionType) or _is_binary(kind))


def _holds_files(kind: pa.DataType) -> bool:
    """Return whether a type is the bytes of a file, alone or as Hugging Face stores an image."""
    return _is_binary(kind) or (pa.types.is_struct(kind) and kind.get_field_index("bytes") >= 0)


def _values_per_row(kind: pa.DataType) -> int:
    """Return the size that a list or tensor type declares, and 1 for any other type."""
    if pa.types.is_fixed_size_list(kind):
        return int(kind.list_size)
    return int(math.prod(getattr(kind, "shape", ())))


def hugging_face_class_names(schema: pa.Schema) -> dict[str, tuple[str, ...]]:
    """Return the class names that a Hugging Face data set has stored for its columns."""
    stored = json.loads((schema.metadata or {}).get(b"huggingface", "{}"))
    features = stored.get("info", {}).get("features", {})
    class_names = {}
    for name, feature in features.items():
        if isinstance(feature, list) and feature:  # a list of classes, as older versions describe it
            feature = feature[0]
        if isinstance(feature, dict):
            entry = feature["feature"] if isinstance(feature.get("feature"), dict) else feature
            class_names[name] = tuple(entry.get("names") or ())
    return class_names


def _type_name(kind: pa.DataType) -> str:
    if pa.types.is_dictionary(kind):
        return "category"
    if pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_string_view(kind):
        return TEXT
    if pa.types.is_floating(kind):
        return NUMBER
    if pa.types.is_integer(kind):
        return INTEGER
    return BOOLEAN if pa.types.is_boolean(kind) else str(getattr(kind, "extension_name", kind))


def _sparse_column(file: File, parquet: bool, field: pa.Field, rows: int, size: int) -> Array:
    entries = Column(file, parquet, field.name, (field.name,), (rows,), np.dtype(object))
    width = int(field.metadata[sparse.WIDTH])
    dtype = np.dtype(field.type.value_type["value"].type.to_pandas_dtype())
    return sparse.SparseArray(
        (rows, width), dtype, partial(sparse.from_arrow, entries.arrow, width), size // rows
    )


def _first_row(column: Column, kind: pa.DataType) -> np.ndarray:
    """Return an array with a column's row shape and type. That of a single value is known without reading."""
    if _is_plain(kind):
        return _to_numpy(column, pa.array([], kind), 0)
    is_gap = is_list(kind) and not column.arrow(0, 1)[0].is_valid  # such as a row without a label
    return np.empty((0, 0), object) if is_gap else column.read(0, 1)


def describe_columns(file: File, parquet: bool, schema: pa.Schema, rows: int, size: int) -> dict[str, Array]:
    """Describe each readable column of a file that has `rows` rows and `size` unpacked bytes."""
    if not rows:
        return {"": Column(file, parquet, name="", read_with=(), shape=(0, 1), dtype=np.dtype(float))}
    class_names = hugging_face_class_names(schema)
    plain = tuple(field.name for field in schema if _is_plain(field.type))
    columns: dict[str, Array] = {}
    for field in schema:
        kind, name = field.type, field.name
        if name.startswith(HIDDEN):
            read_with = plain if name in plain else (name,)
            columns[name] = Column(file, parquet, name, read_with, (rows,), np.dtype(object))
        elif sparse.WIDTH in (field.metadata or {}):
            columns[name] = _sparse_column(file, parquet, field, rows, size)
        elif _holds_files(kind):
            column = Column(file, parquet, name, (name,), (rows,), ENCODED, row_bytes=size // rows)
            first_cell = column.arrow(0, 1)[0].as_py()
            if isinstance(first_cell, dict) and not first_cell["bytes"] and first_cell.get("path"):
                column = replace(column, dtype=np.dtype(object), struct_field="path")
            columns[name] = column
        elif name in plain or is_list(kind) or isinstance(kind, pa.BaseExtensionType):
            limits.check(file, _values_per_row(kind), limits.ROW_BYTES, "values in a row")
            read_with = plain if name in plain else (name,)
            column = Column(file, parquet, name, read_with, (rows,), np.dtype(object))
            first_row = _first_row(column, kind)
            columns[name] = replace(
                column,
                shape=(rows, *first_row.shape[1:]),
                dtype=first_row.dtype,
                class_names=class_names.get(name, ()),
                type_name=_type_name(kind),
                holds_lists=pa.types.is_list(kind) or pa.types.is_large_list(kind),
            )
    return columns


def open_parquet(file: File, _trust: bool) -> dict[str, Array]:
    reader = parquet_reader(file)
    sizes = [reader.metadata.row_group(number).total_byte_size for number in range(reader.num_row_groups)]
    advice = "Write it with smaller row groups."
    limits.check(file, max(sizes, default=0), limits.UNPACKED_BYTES, "unpacked bytes in a row group", advice)
    return describe_columns(file, True, reader.schema_arrow, reader.metadata.num_rows, sum(sizes))


def open_ipc(file: File, _trust: bool) -> dict[str, Array]:
    schema, batches = ipc_batches(file)
    return describe_columns(file, False, schema, sum(map(len, batches)), file.size)
