"""Making the data frame that a caller passed again, from the Arrow table in which it was stored."""

import json
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from distgini.core.table_rows import INDEX, as_numpy
from distgini.models.python.input_style import ODD, InputStyle, StoredColumn


def _restore_objects(
    column: pa.ChunkedArray, stored: StoredColumn, odd: pa.ChunkedArray | None
) -> np.ndarray:
    if stored.encoding == "json":
        cells = np.fromiter(map(json.loads, column.to_pylist()), object, len(column))
    elif stored.encoding == "arrays" or pa.types.is_string(column.type):
        cells = np.array(column.to_numpy())
    else:
        cells = np.fromiter(column.to_pylist(), object, len(column))
    if odd is not None:
        odd_cells = np.fromiter(stored.odd_cells, object, len(stored.odd_cells))
        cells[odd.is_valid().to_numpy()] = odd_cells[odd.drop_null().to_numpy()]
    return cells


def _restore_column(table: pa.Table, title: str, stored: StoredColumn) -> Any:
    column, dtype = table[title], stored.dtype
    if pd.api.types.is_object_dtype(dtype):
        odd = table[ODD + title] if stored.odd_cells else None
        return pd.Series(_restore_objects(column, stored, odd), dtype=object)
    if isinstance(dtype, np.dtype):
        return as_numpy(column).astype(dtype, copy=False)
    if isinstance(dtype, pd.CategoricalDtype):
        codes = column.combine_chunks().indices.fill_null(-1).to_numpy(zero_copy_only=False, writable=True)
        return pd.Categorical.from_codes(codes, dtype=dtype)
    if hasattr(dtype, "__from_arrow__"):
        return dtype.__from_arrow__(column)
    return column.to_pandas().astype(dtype)


def pandas_frame(table: pa.Table, titles: tuple[str, ...], style: InputStyle) -> pd.DataFrame:
    """Return these columns with the titles, types, missing values and index that the caller's had.

    An index that only counted the rows counts those of the batch, as code that joins new frames to it needs.
    """
    stored = dict(style.columns)
    frame = pd.DataFrame({title: _restore_column(table, title, stored[title]) for title in titles})
    positions = {title: position for position, title in enumerate(stored)}
    frame.columns = style.titles[[positions[title] for title in titles]]
    levels = []
    for level, name in enumerate(style.index_names):
        title = f"{INDEX}{level}"
        values = _restore_column(table, title, stored[title])
        levels.append(pd.Index(values, dtype=stored[title].dtype, name=name, tupleize_cols=False))
    if levels:
        frame.index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    return frame


def polars_frame(table: pa.Table, titles: tuple[str, ...], style: InputStyle | None = None) -> Any:
    """Return these columns as a data frame of Polars, with the types of the caller's if there was one."""
    import polars

    frame: Any = polars.from_arrow(table.select(titles))
    return frame.cast(dict(style.template.select(titles).schema)) if style else frame
