"""Turning stored records back into the data frame that a model was trained on."""

import json
from typing import Any

import numpy as np

from distgini.models.python.held import InputStyle


def _inferred_frame(records: np.ndarray) -> Any:
    """Build a data frame of rows that were read from a file, with the types that pandas infers."""
    import pandas as pd

    columns = {}
    for name in records.dtype.names or ():
        values = records[name]
        columns[name] = pd.Series(list(values)) if values.ndim > 1 else values
    return pd.DataFrame(columns).infer_objects().fillna(np.nan)


def _restored_column(values: np.ndarray, dtype: Any, is_json: bool) -> Any:
    """Undo the way in which a column of this pandas type was stored."""
    import pandas as pd

    if is_json:
        column = pd.Series([json.loads(cell) for cell in values], dtype=object)
    elif isinstance(dtype, pd.CategoricalDtype):  # stored as text
        codes = pd.Index(dtype.categories.map(str)).get_indexer(pd.Index(values, dtype=object))
        column = pd.Series(pd.Categorical.from_codes(codes, dtype=dtype))
    else:
        cells = list(values) if values.ndim > 1 else values
        column = pd.Series(cells, dtype=object if values.dtype == object else None)
        if isinstance(dtype, pd.DatetimeTZDtype):  # stored in UTC
            column = column.dt.tz_localize("UTC")
    return column.astype(dtype)


def as_frame(records: np.ndarray, style: InputStyle) -> Any:
    """Rebuild a data frame, with the titles, types and kinds of missing value that the caller's had."""
    import pandas as pd

    template = style.frame_template
    if template is None:
        return _inferred_frame(records)
    titles = {str(title): title for title in template.columns}  # a title need not be text
    missing_values = dict(style.missing_values)
    columns = {}
    for name in records.dtype.names or ():
        title = titles[name]
        column = _restored_column(records[name], template[title].dtype, name in style.json_columns)
        if name in missing_values:
            column[column.isna()] = missing_values[name]
        columns[title] = column
    return pd.DataFrame(columns)
