"""Parquet and Arrow: columns of numbers, text, tensors, nested lists, or Hugging Face's images."""

import json
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from distgini.core import limits
from distgini.core.errors import InputError, format_shape
from distgini.data.arrays import ENCODED, READER_LOCK, Array, cached_reader
from distgini.storage.location import File

_BATCH_BYTES = 1 << 23


def _parquet(file: File) -> pq.ParquetFile:
    return pq.ParquetFile(file.location.open(), buffer_size=1 << 20, pre_buffer=False)


def _ipc_batches(file: File) -> tuple[pa.Schema, Iterator[pa.RecordBatch]]:
    if file.location.read(6) != b"ARROW1":
        stream = pa.ipc.open_stream(file.location.map())
        return stream.schema, iter(stream)
    reader = pa.ipc.open_file(file.location.map())
    return reader.schema, (reader.get_batch(index) for index in range(reader.num_record_batches))


class _Cursor:
    """Reads a file's batches forward, since one row group can be far larger than a chunk."""

    def __init__(self, file: File, parquet: bool, names: tuple[str, ...]) -> None:
        self._file, self._parquet, self._names = file, parquet, list(names)
        self._held: list[pa.RecordBatch] = []
        self._batches: Iterator[pa.RecordBatch] = iter(())
        self._start = self._stop = self._group_stop = 1 << 62  # rows: the first held, and the first unread

    def _seek(self, row: int) -> None:
        self._held, self._start = [], 0
        if self._parquet:
            reader = _parquet(self._file)
            groups = [reader.metadata.row_group(index) for index in range(reader.num_row_groups)]
            stops = np.cumsum([group.num_rows for group in groups])
            first = int(np.searchsorted(stops, row, side="right"))
            self._start = int(stops[first]) - groups[first].num_rows
            self._group_stop = int(stops[first])
            rows = _BATCH_BYTES * groups[first].num_rows // max(groups[first].total_byte_size, 1)
            self._batches = reader.iter_batches(
                min(max(rows, 1), 1024 if len(self._names) == 1 else 65536),
                range(first, len(groups)),
                self._names,
                False,
            )
        else:
            self._batches = (batch.select(self._names) for batch in _ipc_batches(self._file)[1])
        self._stop = self._start

    def read(self, start: int, stop: int) -> pa.Table:
        if start < self._start or start > max(self._stop, self._group_stop):
            self._seek(start)
        while True:
            while self._held and self._start + len(self._held[0]) <= start:
                self._start += len(self._held.pop(0))
            if self._stop >= stop:
                return pa.Table.from_batches(self._held).slice(start - self._start, stop - start)
            self._held.append(next(self._batches))
            self._held[-1].validate(full=True)
            self._stop += len(self._held[-1])


def _is_list(kind: pa.DataType) -> bool:
    return bool(pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind))


def _is_binary(kind: pa.DataType) -> bool:
    return bool(pa.types.is_binary(kind) or pa.types.is_large_binary(kind) or pa.types.is_binary_view(kind))


@dataclass(frozen=True)
class Column:
    file: File
    parquet: bool
    name: str
    read_with: tuple[str, ...]  # plain columns are read together, by one cursor
    shape: tuple[int, ...]
    dtype: np.dtype
    row_bytes: int = 0  # on average
    class_names: tuple[str, ...] = ()
    struct_field: str = "bytes"  # a Hugging Face image holds a file's bytes, or only its path

    def arrow(self, start: int, stop: int) -> pa.Array:
        cursor = cached_reader(
            (self.file, self.read_with), lambda: _Cursor(self.file, self.parquet, self.read_with)
        )
        with READER_LOCK:
            return cursor.read(start, stop)[self.name].combine_chunks()

    def read_whole(self) -> pa.Array:
        """Read all rows of a column of single values, with names in place of Hugging Face's class numbers."""
        if self.parquet:
            values = _parquet(self.file).read([self.name])[self.name].combine_chunks()
        else:
            values = pa.chunked_array(
                batch[self.name] for batch in _ipc_batches(self.file)[1]
            ).combine_chunks()
        values.validate(full=True)
        if pa.types.is_struct(values.type):
            return pc.struct_field(values, self.struct_field)
        if self.class_names and pa.types.is_integer(values.type):
            return pa.array(self.class_names).take(pc.if_else(pc.less(values, 0), None, values))
        return values

    def read(self, start: int, stop: int) -> np.ndarray:
        return (
            _to_numpy(self, self.arrow(start, stop), start)
            if stop > start
            else np.empty((0, *self.shape[1:]))
        )


def _to_numpy(column: Column, values: pa.Array, start: int) -> np.ndarray:
    """Convert a slice of a column, which begins at row `start`, to an array with the column's row shape."""
    if pa.types.is_struct(values.type):
        values = pc.struct_field(values, column.struct_field)
    if pa.types.is_dictionary(values.type):
        values = values.dictionary_decode()
    kind, rows = values.type, len(values)
    if isinstance(kind, pa.BaseExtensionType):
        values = values.storage
    shape: list[int] = []
    while _is_list(values.type):
        lengths = pc.list_value_length(values).fill_null(-1).to_numpy()
        shape.append(int(lengths[0]))
        if (irregular := (lengths != lengths[0]) | (lengths < 0)).any():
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


def _columns(file: File, parquet: bool, schema: pa.Schema, rows: int, size: int) -> dict[str, Array]:
    """Describe each readable column of a file that has `rows` rows and `size` unpacked bytes."""
    if not rows:
        return {"": Column(file, parquet, "", (), (0, 1), np.dtype(float))}
    features = (
        json.loads((schema.metadata or {}).get(b"huggingface", "{}")).get("info", {}).get("features", {})
    )
    plain = tuple(
        field.name
        for field in schema
        if not (
            pa.types.is_nested(field.type)
            or isinstance(field.type, pa.BaseExtensionType)
            or _is_binary(field.type)
        )
    )
    columns: dict[str, Array] = {}
    for field in schema:
        kind, name = field.type, field.name
        if _is_binary(kind) or (pa.types.is_struct(kind) and kind.get_field_index("bytes") >= 0):
            column = Column(file, parquet, name, (name,), (rows,), ENCODED, size // rows)
            first_cell = column.arrow(0, 1)[0].as_py()
            is_path = isinstance(first_cell, dict) and not first_cell["bytes"] and first_cell.get("path")
            columns[name] = (
                replace(column, dtype=np.dtype(object), struct_field="path") if is_path else column
            )
        elif name in plain or _is_list(kind) or isinstance(kind, pa.BaseExtensionType):
            row_values = (
                kind.list_size if pa.types.is_fixed_size_list(kind) else math.prod(getattr(kind, "shape", ()))
            )
            limits.check(file, row_values, limits.ROW_BYTES, "values in a row")
            read_with = plain if name in plain else (name,)
            first = Column(file, parquet, name, read_with, (rows,), np.dtype(object)).read(0, 1)
            names = tuple(features[name].get("names") or ()) if isinstance(features.get(name), dict) else ()
            columns[name] = Column(
                file, parquet, name, read_with, (rows, *first.shape[1:]), first.dtype, class_names=names
            )
    return columns


def open_parquet(file: File, _trust: bool) -> dict[str, Array]:
    reader = _parquet(file)
    sizes = [reader.metadata.row_group(number).total_byte_size for number in range(reader.num_row_groups)]
    advice = "Write it with smaller row groups."
    limits.check(file, max(sizes, default=0), limits.UNPACKED_BYTES, "unpacked bytes in a row group", advice)
    return _columns(file, True, reader.schema_arrow, reader.metadata.num_rows, sum(sizes))


def open_ipc(file: File, _trust: bool) -> dict[str, Array]:
    schema, batches = _ipc_batches(file)
    return _columns(file, False, schema, sum(map(len, batches)), file.size)
