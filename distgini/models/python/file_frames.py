"""Making a data frame of rows that come from a file, with the types that the model was fitted to.

Where the model tells nothing, the frame is what pandas would read from that file.
"""

import json
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from distgini.core.cells import cell_to_text
from distgini.core.column_types import NUMBER, TEXT, comparable_title
from distgini.core.table_rows import HAS_NULLS, TableRows
from distgini.models.python.known_columns import KnownColumn


def _frame_of_records(records: np.ndarray) -> pd.DataFrame:
    columns = {}
    for name in records.dtype.names or ():
        values = records[name]
        columns[name] = pd.Series(list(values)) if values.ndim > 1 else values
    return pd.DataFrame(columns).infer_objects().fillna(np.nan)


def _frame_of_table(rows: TableRows) -> pd.DataFrame:
    table = rows.for_model()
    metadata = table.schema.metadata or {}
    frame = table.to_pandas(use_threads=False)
    # A column that has a missing value in any batch has the same type in all.
    for title in json.loads(metadata.get(HAS_NULLS, "[]")):
        if title in frame and isinstance(frame[title].dtype, np.dtype) and frame[title].dtype.kind in "biu":
            frame[title] = frame[title].astype(object if frame[title].dtype == bool else np.float64)
    return frame


def read_frame(rows: np.ndarray | TableRows, feature_names: Sequence[str]) -> pd.DataFrame:
    """Return rows as pandas would read them, with the model's spelling and order of the titles."""
    frame = _frame_of_table(rows) if isinstance(rows, TableRows) else _frame_of_records(rows)
    if not feature_names or list(frame.columns) == list(feature_names):
        return frame
    wanted = set(map(comparable_title, feature_names))
    in_index = [name for name in frame.index.names if name and comparable_title(str(name)) in wanted]
    frame = frame.reset_index(in_index) if in_index else frame
    present = {comparable_title(str(title)): title for title in frame} | {
        str(title): title for title in frame
    }
    own_titles = {name: present.get(name, present.get(comparable_title(name))) for name in feature_names}
    own_titles = {name: title for name, title in own_titles.items() if title is not None}
    return frame[list(own_titles.values())].set_axis(list(own_titles), axis=1)


def _spelling(value: Any) -> str:
    return unicodedata.normalize("NFC", cell_to_text(value).strip())


def _as_known_values(column: pd.Series, known: np.ndarray) -> pd.Series:
    """Replace each value by the known one that is written alike, such as 7 by "7", or "a" by " a"."""
    if known.dtype.kind in "mM":
        return column if column.dtype.kind in "mM" else column.astype(object).astype(known.dtype)
    present = [value for value in known if not pd.isna(value)]
    codes, distinct = pd.factorize(column)
    by_text = {_spelling(value): value for value in present}
    known_values = set(present)
    old_values = list(distinct)
    new_values = [
        value if value in known_values else by_text.get(_spelling(value), value) for value in old_values
    ]
    # An encoder tells None from NaN, but a file does not.
    missing = next((value for value in known if pd.isna(value)), np.nan)
    has_other_missing = (codes < 0).any() and (column.dtype == object or missing is None)
    if not has_other_missing and all(old is new for old, new in zip(old_values, new_values, strict=True)):
        return column
    if any(isinstance(value, str) for value in present):
        new_values = [value if value in known_values else cell_to_text(value) for value in new_values]
    values = np.fromiter([*new_values, missing], object)[codes]
    return pd.Series(values, column.index, dtype=object)


def _as_category(column: pd.Series, known: np.ndarray) -> pd.Series:
    """Return a column with the model's categories, and after them any that it has not seen."""
    categories = pd.Index(known).infer_objects()
    codes, values = pd.factorize(column)
    distinct = pd.Index(list(values))
    unseen = distinct[~distinct.isin(categories)]
    if len(unseen):
        categories = categories.append(unseen)
    new_codes = np.append(categories.get_indexer(distinct), -1)[codes]  # a missing value has the code −1
    return pd.Series(pd.Categorical.from_codes(new_codes, categories), column.index)


def _with_known_type(column: pd.Series, known: KnownColumn) -> pd.Series:
    if known.is_categorical and isinstance(column.dtype, pd.CategoricalDtype):
        known_categories = pd.Index(known.values).infer_objects()
        if column.dtype.categories.equals(known_categories):
            return column.cat.as_unordered() if column.dtype.ordered else column
    if known.values is not None:
        column = _as_known_values(column, known.values)
        return _as_category(column, known.values) if known.is_categorical else column
    if known.kind == TEXT and column.dtype.kind == "f":  # such as whole numbers that were saved as floats
        return column.map(cell_to_text, na_action="ignore")
    if known.kind == NUMBER and column.dtype == object:  # such as booleans with gaps, or decimals
        with suppress(TypeError, ValueError):
            return column.astype(np.float64)
    return column


def with_known_types(
    frame: pd.DataFrame, feature_names: Sequence[str], known_columns: Sequence[KnownColumn]
) -> pd.DataFrame:
    """Give each column the type and the values that the model knows it by."""
    if not feature_names and len(known_columns) != frame.shape[1]:
        return frame
    dtypes = frame.dtypes.to_dict()
    frame = frame.copy(deep=False)
    for title, known in zip(feature_names or list(frame.columns), known_columns, strict=False):
        if title not in dtypes or not known.is_direct:
            continue
        is_plain_number = known.kind == NUMBER and known.values is None and dtypes[title].kind != "O"
        if not is_plain_number:
            frame[title] = _with_known_type(frame[title], known)
    return frame


def _text_titles(frame: pd.DataFrame) -> list[Any]:
    return [title for title, dtype in frame.dtypes.items() if pd.api.types.is_string_dtype(dtype)]


def with_categories(
    frame: pd.DataFrame, value_lists: Sequence[list[Any]], positions: Sequence[int]
) -> pd.DataFrame | None:
    """Give each list of categories to its column, in order. Return None if it is not clear which those are.

    They are the columns at `positions`, those of text, and those whose values are all in one of the lists.
    """
    titles = []
    for position, (title, column) in enumerate(frame.items()):
        distinct = set(column.dropna())
        is_listed = bool(distinct) and any(distinct <= set(values) for values in value_lists)
        if position in positions or column.dtype.kind == "O" or (is_listed and column.dtype.kind != "b"):
            titles.append(title)
    if len(titles) != len(value_lists):
        return None
    frame = frame.copy(deep=False)
    for title, values in zip(titles, value_lists, strict=True):
        known = np.array(values, object)
        frame[title] = _as_category(_as_known_values(frame[title], known), known)
    return frame


def with_parsed_text(frame: pd.DataFrame, as_dates: bool) -> pd.DataFrame | None:
    """Convert the columns of text that hold only ISO dates, or else only numbers. Without any, give None."""
    parsed = {}
    for title in _text_titles(frame):
        column = frame[title]
        with suppress(TypeError, ValueError, AttributeError):
            if not as_dates:
                parsed[title] = pd.to_numeric(column)
            elif column.dropna().str.match(r"\d{4}-\d\d").all():
                parsed[title] = pd.to_datetime(column, format="ISO8601")
    if not parsed:
        return None
    frame = frame.copy(deep=False)
    for title, column in parsed.items():
        frame[title] = column
    return frame
