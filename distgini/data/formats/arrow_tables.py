"""Reading some rows of a Parquet or Arrow file with the types that they have when the whole file is read.

Each row group may list other categories. And pandas turns integers into floats only if one is missing, which
would differ from batch to batch.
"""

import json
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from distgini.core.table_rows import HAS_NULLS
from distgini.data.formats.arrow import Column, ipc_batches, parquet_reader
from distgini.data.streams import cached_reader, open_for_arrow
from distgini.storage.location import File

_MOST_KEPT_BYTES = 1 << 30


def _changes_with_nulls(kind: pa.DataType) -> bool:
    return bool(pa.types.is_integer(kind) or pa.types.is_boolean(kind))


def _parquet_columns_with_nulls(file: File, titles: set[str]) -> set[str]:
    """Return which of these columns have a null. The file's statistics tell, if it has them."""
    reader = parquet_reader(file)
    with_nulls = set()
    for group_index in range(reader.num_row_groups):
        group = reader.metadata.row_group(group_index)
        for column in map(group.column, range(group.num_columns)):
            title, statistics = column.path_in_schema, column.statistics
            if title not in titles or title in with_nulls:
                continue
            if statistics and statistics.has_null_count:
                n_nulls = statistics.null_count
            else:
                n_nulls = reader.read_row_group(group_index, [title])[title].null_count
            if n_nulls:
                with_nulls.add(title)
    return with_nulls


class _WholeFile:
    """What the rows of a file must have in common."""

    def __init__(self, file: File, is_parquet: bool) -> None:
        self._file = file
        self._is_parquet = is_parquet
        self._schema = parquet_reader(file).schema_arrow if is_parquet else ipc_batches(file)[0]
        self._pandas_metadata = self._schema.pandas_metadata or {}
        # An index that is a range has no column, and its description fits no part of the file.
        stored_index = self._pandas_metadata.get("index_columns", ())
        self.index_titles = [entry for entry in stored_index if isinstance(entry, str)]
        self._categories: dict[str, pa.Array] = {}

    def _columns_with_nulls(self) -> set[str]:
        titles = {field.name for field in self._schema if _changes_with_nulls(field.type)}
        if self._is_parquet:
            return _parquet_columns_with_nulls(self._file, titles)
        _, batches = ipc_batches(self._file)
        return {title for batch in batches for title in titles if batch[title].null_count}

    @cached_property
    def metadata(self) -> dict[bytes, str]:
        """That which each table of its rows gets."""
        metadata = {HAS_NULLS: json.dumps(sorted(self._columns_with_nulls()))}
        if self._pandas_metadata:
            metadata[b"pandas"] = json.dumps(self._pandas_metadata | {"index_columns": self.index_titles})
        return metadata

    def categories(self, column: Column) -> pa.Array:
        """Return a column's categories in all row groups, in the order in which they are first listed."""
        if column.name not in self._categories:
            dictionaries = [chunk.dictionary for chunk in column.stored_values().chunks]
            self._categories[column.name] = pa.concat_arrays(dictionaries).unique()
        return self._categories[column.name]


def _whole_file(column: Column) -> _WholeFile:
    return cached_reader((column.file, _WholeFile), lambda: _WholeFile(column.file, column.parquet))


def index_titles(column: Column) -> list[str]:
    """Return the columns of this column's file in which pandas has stored an index."""
    return _whole_file(column).index_titles


def _with_all_categories(values: pa.ChunkedArray, categories: pa.Array) -> pa.ChunkedArray:
    chunks = []
    for chunk in values.chunks:
        codes = pc.index_in(chunk.dictionary, value_set=categories).take(chunk.indices)
        chunks.append(pa.DictionaryArray.from_arrays(codes, categories, ordered=values.type.ordered))
    return pa.chunked_array(chunks)


class TableReader:
    """Reads some columns of one file, and gives them the titles that are their keys.

    A few scattered rows of a Parquet file take as long to decode as all of them, and a run asks for such rows
    several times. So the process that has opened the file keeps it decoded, unless it is large. A worker gets
    a copy of the reader, which does not.
    """

    def __init__(self, columns: Mapping[str, Column], may_keep: bool = True) -> None:
        self._columns = columns
        self._first = next(iter(columns.values()))
        self._may_keep = may_keep and self._first.parquet

    def __reduce__(self) -> tuple[Any, ...]:
        return TableReader, (self._columns, False)

    @cached_property
    def _kept(self) -> pa.Table | None:
        if not self._may_keep:
            return None
        with pq.ParquetFile(open_for_arrow(self._first.file)) as reader:
            groups = map(reader.metadata.row_group, range(reader.num_row_groups))
            unpacked_bytes = sum(group.total_byte_size for group in groups)
            n_cells = reader.metadata.num_rows * len(self._columns)
            if max(unpacked_bytes, 8 * n_cells) > _MOST_KEPT_BYTES:
                return None
            table = reader.read([column.name for column in self._columns.values()])
        table.validate(full=True)
        return table

    def _stored_values(self, start: int, stop: int) -> Iterator[pa.ChunkedArray]:
        if self._kept is not None:
            rows = self._kept[start:stop]
            yield from (rows[column.name] for column in self._columns.values())
            return
        tables: dict[int, pa.Table] = {}  # plain columns share one tuple of names, and are read together
        for column in self._columns.values():
            if id(column.read_with) not in tables:
                tables[id(column.read_with)] = column.read_with_others(start, stop)
            yield tables[id(column.read_with)][column.name]

    def read(self, start: int, stop: int) -> pa.Table:
        whole_file = _whole_file(self._first)
        values_by_title = {}
        for (title, column), values in zip(
            self._columns.items(), self._stored_values(start, stop), strict=True
        ):
            if column.parquet and pa.types.is_dictionary(values.type):  # an Arrow file has one dictionary
                values = _with_all_categories(values, whole_file.categories(column))
            values_by_title[title] = values
        return pa.table(values_by_title, metadata=whole_file.metadata)
