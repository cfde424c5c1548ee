"""Storing a caller's table as an Arrow table, with what it takes to give a model the same table again.

A row's digest is made from the stored columns, so their encoding must not change. Whatever they lose goes
into hidden columns, or into the `InputStyle`. Throughout, `option` names the argument, for error messages.
"""

import json
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from distgini.core.cells import as_text, cell_to_text
from distgini.core.errors import InputError
from distgini.core.table_rows import EXACT, INDEX
from distgini.data.schema.names import OWN_ID
from distgini.models.python.input_style import ODD, InputStyle, StoredColumn

_JSON_TYPES = {str, int, float, bool, list, dict}


class StoredTable(NamedTuple):
    table: pa.Table
    style: InputStyle


def is_polars(value: Any) -> bool:
    return type(value).__module__.partition(".")[0] == "polars"


def is_columnar(value: Any) -> bool:
    """Return whether it is a table or a column of Polars or Arrow."""
    return is_polars(value) or isinstance(value, pa.Table | pa.RecordBatch | pa.Array | pa.ChunkedArray)


def as_pandas(value: Any) -> Any:
    """Convert a table or a column of Polars or Arrow to pandas, and return anything else as it is."""
    if not is_columnar(value):
        return value
    return (value.collect() if hasattr(value, "collect") else value).to_pandas()


def ids_as_text(ids: Iterable[Any]) -> pa.Array:
    """Convert ids to text. The levels of a MultiIndex are joined with `|`."""
    ids = as_pandas(ids)
    dtype = getattr(ids, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind in "iu":  # plain integers are converted all at once
        return as_text(np.asarray(ids))
    if isinstance(dtype, pd.StringDtype):
        return pa.array(np.asarray(ids), pa.string(), from_pandas=True).fill_null("")
    parts = (value if isinstance(value, tuple) else (value,) for value in ids)
    return pa.array(["|".join(map(cell_to_text, levels)) for levels in parts], pa.string())


def counts_rows(index: pd.Index) -> bool:
    """Return whether an index is 0, 1, 2 and so on, as that of a new data frame is."""
    return index.dtype.kind in "iu" and index.equals(pd.RangeIndex(len(index)))


def _is_unchanged(cell: Any, stored: Any) -> bool:
    with suppress(TypeError, ValueError):  # some objects cannot be compared
        return type(cell) is type(stored) and bool(cell == stored)
    return False


def _encode_objects(column: pd.Series, is_missing: np.ndarray) -> tuple[pa.Array, StoredColumn, np.ndarray]:
    """Return a column of objects in Arrow, how it is encoded, and which cells would not come back as such."""
    cells = column.to_numpy()
    types = set(map(type, cells[~is_missing]))
    if types == {str}:
        return pa.array(cells, from_pandas=True), StoredColumn(column.dtype), is_missing
    with suppress(pa.ArrowException, TypeError, ValueError, OverflowError):
        if types <= _JSON_TYPES:
            texts = [json.dumps(cell) for cell in np.where(is_missing, None, cells)]
            array, stored = pa.array(texts, pa.string()), StoredColumn(column.dtype, "json")
            restored: Iterable[Any] = map(json.loads, texts)
        else:
            array, stored = pa.array(column, from_pandas=True), StoredColumn(column.dtype)
            if pa.types.is_nested(array.type) and is_missing[0]:
                raise ValueError("a file's first row must show the shape of its lists")
            if types == {np.ndarray}:
                return array, StoredColumn(column.dtype, "arrays"), is_missing
            restored = array.to_pylist()
        is_unchanged = np.fromiter(map(_is_unchanged, cells, restored), bool, len(cells))
        return array, stored, is_missing | ~is_unchanged
    # Arrow has no type for these objects. Their text serves for the digests and for people.
    return pa.array(map(str, cells), pa.string()), StoredColumn(column.dtype), np.ones(len(cells), bool)


def _store_objects(title: str, column: pd.Series) -> tuple[dict[str, pa.Array], StoredColumn]:
    is_missing = column.isna().to_numpy()
    array, stored, is_odd = _encode_objects(column, is_missing)
    if not is_odd.any():
        return {title: array}, stored
    odd_cells: list[Any] = []
    indexes_by_key: dict[Any, int] = {}
    indexes = np.zeros(len(column), np.int32)
    for row, cell in zip(np.flatnonzero(is_odd).tolist(), column.to_numpy()[is_odd], strict=True):
        key = type(cell) if is_missing[row] else id(cell)  # one NaN is as good as another
        if key not in indexes_by_key:
            indexes_by_key[key] = len(odd_cells)
            odd_cells.append(cell)
        indexes[row] = indexes_by_key[key]
    arrays = {title: array, ODD + title: pa.array(indexes, mask=~is_odd)}
    return arrays, stored._replace(odd_cells=tuple(odd_cells))


def _store_column(option: str, title: str, column: pd.Series) -> tuple[dict[str, pa.Array], StoredColumn]:
    """Return the Arrow columns for one of pandas by their titles, and how to make it again."""
    dtype = column.dtype
    if pd.api.types.is_object_dtype(dtype):
        return _store_objects(title, column)
    if isinstance(dtype, pd.CategoricalDtype):
        codes = column.cat.codes.to_numpy()
        names = pa.array([str(category) for category in dtype.categories], pa.string())
        array = pa.DictionaryArray.from_arrays(pa.array(codes, mask=codes < 0), names)
    elif isinstance(dtype, np.dtype) and dtype.kind in "iuf":
        values = np.ascontiguousarray(column.to_numpy(), dtype.newbyteorder("="))
        has_nan = dtype.kind == "f" and len(values) > 0 and np.isnan(values.min())
        array = pa.array(values, from_pandas=bool(has_nan))
    else:
        try:
            dense = column.sparse.to_dense() if isinstance(dtype, pd.SparseDtype) else column
            array = pa.array(dense, from_pandas=True)
        except (pa.ArrowException, TypeError):
            raise InputError(
                f"{option}: its column {title!r} has the type {dtype}, which cannot be stored. "
                "Convert it with astype(object), or drop it."
            ) from None
    return {title: array}, StoredColumn(dtype)


def text_titles(option: str, frame: pd.DataFrame) -> list[str]:
    titles = [str(title) for title in frame.columns]
    if len(set(titles)) < len(titles):
        repeated = max(titles, key=titles.count)
        raise InputError(f"{option}: has several columns titled {repeated!r}. Rename them.")
    return titles


def _store_columns(option: str, frame: pd.DataFrame, with_index: bool) -> StoredTable:
    columns = dict(zip(text_titles(option, frame), (column for _, column in frame.items()), strict=True))
    if with_index:
        for level in range(frame.index.nlevels):
            values = frame.index.get_level_values(level)
            columns[f"{INDEX}{level}"] = pd.Series(values, dtype=values.dtype)
    arrays: dict[str, pa.Array] = {}
    stored = {}
    for title, column in columns.items():
        column_arrays, stored[title] = _store_column(option, title, column)
        arrays |= column_arrays
    index_names = () if counts_rows(frame.index) or not with_index else tuple(frame.index.names)
    style = InputStyle("pandas", None, tuple(stored.items()), frame.columns, index_names)
    return StoredTable(pa.table(arrays | {OWN_ID: ids_as_text(frame.index)}), style)


def _is_stored_as_pandas_would(column: pa.ChunkedArray) -> bool:
    """Return whether a column is hashed alike whether or not it has been through pandas."""
    if pa.types.is_floating(column.type):
        return not pc.any(pc.is_nan(column), min_count=0).as_py()
    if pa.types.is_boolean(column.type):
        return not column.null_count
    return bool(pa.types.is_integer(column.type) or column.type in (pa.string(), pa.large_string()))


def _store_columnar(option: str, rows: Any) -> StoredTable:
    """Store a table of Polars or Arrow. Its rows are hashed as those of its `to_pandas()` are."""
    if is_polars(rows):
        table, style = rows.to_arrow(), InputStyle("polars", rows.clear())
    else:
        table = pa.table(rows)
        style = InputStyle("arrow", table.schema.remove_metadata())
    table = table.unify_dictionaries()
    # A table that was made from a data frame may hold its index.
    index_titles = (table.schema.pandas_metadata or {}).get("index_columns", ())
    titles = text_titles(option, pd.DataFrame(columns=table.column_names))
    plain = [
        title for title in titles if title not in index_titles and _is_stored_as_pandas_would(table[title])
    ]
    others = (rows.drop(plain) if is_polars(rows) else table.drop_columns(plain)).to_pandas()
    if len(others) != len(table):  # it has no column
        others = pd.DataFrame(index=range(len(table)))
    stored = _store_columns(option, others, with_index=not counts_rows(others.index)).table

    arrays = {}
    for title in titles:
        if title in plain:
            arrays[title] = table[title]
        elif title in stored.column_names:
            arrays |= {title: stored[title], EXACT + title: table[title]}
    arrays |= {name: stored[name] for name in stored.column_names if name.startswith((INDEX, OWN_ID))}
    return StoredTable(pa.table(arrays), style)


def _store_series(option: str, series: pd.Series, with_index: bool) -> StoredTable:
    holds_texts = series.empty or isinstance(series.iloc[0], str)
    table, style = _store_columns(option, series.to_frame("text" if holds_texts else "x"), with_index)
    return StoredTable(table, replace(style, kind="series", template=pd.Series(name=series.name)))


def store_table(option: str, rows: Any) -> StoredTable | None:
    """Store a table or a column of pandas, Polars or Arrow. Return None for any other object."""
    if isinstance(rows, pd.DataFrame):
        return _store_columns(option, rows, with_index=True)
    if isinstance(rows, pd.Series):
        return _store_series(option, rows, with_index=True)
    if not is_columnar(rows):
        return None
    if hasattr(rows, "collect"):  # a query that Polars has not run yet
        rows = rows.collect()
    if hasattr(rows, "schema"):
        return _store_columnar(option, rows)
    table, style = _store_series(option, rows.to_pandas(), with_index=False)
    return StoredTable(table, replace(style, template=rows.clear()) if is_polars(rows) else style)


def store_cells(option: str, rows: Any) -> StoredTable | None:
    """Store a two-dimensional array, or a list of lists, that holds text or None. Else return None."""
    if isinstance(rows, np.ndarray) and rows.ndim == 2 and rows.dtype.kind in "OU":
        template: Any = np.empty(0, rows.dtype)
    elif isinstance(rows, list) and rows and all(isinstance(row, list) for row in rows):
        has_other_cells = any(cell is None or isinstance(cell, str) for row in rows for cell in row)
        if not has_other_cells or len(set(map(len, rows))) > 1:
            return None
        template = []
    else:
        return None
    table, style = _store_columns(option, pd.DataFrame(rows, dtype=object), with_index=False)
    return StoredTable(table, replace(style, kind="cells", template=template))


def store_dicts(option: str, rows: list[dict[str, Any]]) -> StoredTable:
    """Store a list of dictionaries, which need not have the same keys, as one column."""
    table, style = _store_columns(option, pd.DataFrame({"features": rows}), with_index=False)
    return StoredTable(table, replace(style, kind="dicts"))
