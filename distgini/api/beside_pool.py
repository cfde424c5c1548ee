"""Converting the truth, labels, metadata and learnt rows that a caller holds to Arrow tables.

Each table keeps whatever names its rows, a column of ids and an index. Which of those counts is decided by
data/row_matching.py, as for files. Throughout, `option` is the name of the argument, for error messages.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from distgini.api import frames
from distgini.api.frames import as_pandas, ids_as_text
from distgini.api.tables import is_sparse, is_tensor, tensor_column
from distgini.core.cells import cell_to_text
from distgini.core.errors import InputError, format_list
from distgini.data.schema import names
from distgini.data.schema.names import FRAME_INDEX, OWN_ID, SERIES_INDEX
from distgini.ranking.array_arguments import as_array
from distgini.tasks import class_lists


@dataclass(frozen=True)
class PoolFacts:
    """What the caller's pool and options tell about the columns of the tables beside it."""

    id_column: str | None = None  # as the caller has named them
    label_column: str | None = None
    has_id_column: bool = False  # it is a table with a column `id`, which does not give the run's ids
    has_text_id_column: bool = False
    is_numbered: bool = True  # it is an object whose rows have numbers for ids


def _one_label(label: Any) -> str:
    """Convert a row's class to text, or the list of its classes to JSON."""
    if type(label) is str:
        return label
    if is_tensor(label):
        label = as_array(label)
    if isinstance(label, np.ndarray) and label.ndim:
        label = label.tolist()
    if isinstance(label, list | tuple | set | frozenset):
        entries = sorted(label, key=str) if isinstance(label, set | frozenset) else list(label)
        texts = list(map(_one_label, entries))
        return texts[0] if len(texts) == 1 else class_lists.cell_as_text(texts)
    label = label.item() if hasattr(label, "item") else label
    return "" if pd.isna(label) else cell_to_text(label)


def _as_matrix(values: Any) -> np.ndarray | None:
    """Convert an array, a tensor or a sparse matrix of several numbers a row. Else return None."""
    if len(getattr(values, "shape", ())) < 2 or values.shape[1:] == (1,) or is_table(values):
        return None
    if is_sparse(values):
        matrix = values.tocsr()
        return (matrix.astype(np.int8) if np.isin(matrix.data, (0, 1)).all() else matrix).toarray()
    matrix = as_array(values)
    return matrix if matrix.dtype.kind in "biuf" else None


def label_text(values: Any) -> pa.Array:
    """Convert each row's label to text, with "" for a missing one."""
    matrix = _as_matrix(values)
    if matrix is not None:
        # Of two classes, [0, 1] could also be the list of both. Their indexes leave no doubt.
        is_pairs_of_flags = matrix.shape[1:] == (2,) and np.isin(matrix, (0, 1)).all()
        values = list(map(np.flatnonzero, matrix) if is_pairs_of_flags else matrix)
    values = as_array(values) if is_tensor(values) else as_pandas(values)
    if isinstance(values, np.ndarray) and values.shape[1:] == (1,):
        values = values[:, 0]
    has_one_type = isinstance(values, np.ndarray | pd.Series) and not pd.api.types.is_object_dtype(values)
    if has_one_type and values.ndim == 1:  # each class is converted once
        codes, classes = pd.factorize(values, use_na_sentinel=False)
        return pa.array(map(_one_label, classes), pa.string()).take(codes)
    return pa.array(map(_one_label, values), pa.string())


def _label_column(values: Any) -> pa.Array:
    """Convert labels to text, except that a matrix stays one."""
    matrix = _as_matrix(values)
    if matrix is None:
        return label_text(values)
    are_flags = np.count_nonzero(matrix == 1) == np.count_nonzero(matrix)
    return tensor_column(matrix.astype(np.int8) if are_flags else matrix)


def _holds_text(column: Any) -> bool:
    return isinstance(next(iter(column), None), str)


def _id_title(frame: pd.DataFrame, pool: PoolFacts) -> Any:
    """Return the title of a data frame's column of ids, or None if it has none."""
    for title in (pool.id_column, "id"):
        if title in frame:
            return title
    # A title such as `filename` counts as it would in a file, unless there is an index to go by.
    if frames.counts_rows(frame.index) and not pool.is_numbered:
        named_like_ids = [
            title for title in frame if names.role(str(title)) == "id" and _holds_text(frame[title])
        ]
        return min(named_like_ids, key=names.precedence, default=None)
    return None


def _key_columns(frame: pd.DataFrame, has_index: bool, pool: PoolFacts) -> dict[str, pa.Array]:
    """Return the columns that name a data frame's rows."""
    columns = {}
    title = _id_title(frame, pool)
    if title is not None:
        # A run's ids are text. The ids in a table that was cut from the pool have the type of the pool's.
        is_from_run = "row" in frame or (_holds_text(frame[title]) and not pool.has_text_id_column)
        are_run_ids = pool.has_id_column and title != pool.id_column and is_from_run
        columns[OWN_ID if are_run_ids else str(title)] = ids_as_text(frame[title])
    if has_index:
        columns[FRAME_INDEX] = ids_as_text(frame.index)
    return columns


def _has_index(value: Any, as_frame: pd.DataFrame | pd.Series) -> bool:
    """Return whether an object has an index. A table of Arrow may have kept one from pandas."""
    return isinstance(value, pd.DataFrame | pd.Series) or not frames.counts_rows(as_frame.index)


def _is_flag(column: pd.Series) -> bool:
    return column.dtype.kind in "biuf" and bool(column.dropna().isin([0, 1]).all()) and column.count() > 0


def _label_titles(option: str, frame: pd.DataFrame, pool: PoolFacts) -> list[Any]:
    """Return the titles of a data frame's labels: one column, or one of 0 and 1 for each class."""
    if pool.label_column in frame:
        return [pool.label_column]
    id_title = _id_title(frame, pool)
    others = [title for title in frame if title != id_title]
    named = sorted((title for title in others if names.role(str(title)) == "labels"), key=names.precedence)
    if "label" in frame or len(others) == 1:
        return ["label"] if "label" in frame else others
    flags = [title for title in others if _is_flag(frame[title])]
    if len(flags) > 1 and set(named) <= set(flags) and (len(flags) == len(others) or not named):
        return flags
    if named:
        return named[:1]
    raise InputError(
        f"{option}: has no column `label`. Name one as label_column. It has {format_list(frame.columns)}."
    )


def _label_columns(option: str, frame: pd.DataFrame, pool: PoolFacts) -> dict[str, pa.Array]:
    titles = _label_titles(option, frame, pool)
    if len(titles) == 1:
        return {titles[0] if titles[0] == pool.label_column else "label": label_text(frame[titles[0]])}
    if frames.counts_rows(pd.Index(titles)):  # they name no classes
        return {"label": _label_column(frame[titles].to_numpy(np.float32, na_value=np.nan))}
    return {str(title): pa.array(frame[title].astype("Int8")) for title in titles}


def _is_results(frame: pd.DataFrame) -> bool:
    return {"id", "label", "correct"} <= set(frame)


def labels_table(option: str, labels: Any, pool: PoolFacts) -> pa.Table:
    """Convert the truth, or some rows' labels, with whatever names their rows."""
    value = as_pandas(labels)
    if isinstance(value, pd.DataFrame) and _is_results(value):  # `Run.results`, with its digests
        return pa.Table.from_pandas(value, preserve_index=False)
    if isinstance(value, pd.DataFrame):
        label_columns = _label_columns(option, value, pool)
        columns = _key_columns(value, _has_index(labels, value), pool)
        if columns or option != "labels":
            return pa.table(columns | label_columns)
    elif isinstance(labels, pd.Series):
        holds_ids = labels.index.name is not None and labels.index.name in (pool.id_column, "id")
        return pa.table(
            {
                FRAME_INDEX if holds_ids else SERIES_INDEX: ids_as_text(labels.index),
                "label": label_text(labels),
            }
        )
    elif isinstance(value, Mapping):
        ids = {OWN_ID if pool.has_id_column else "id": ids_as_text(value)}
        return pa.table(ids | {"label": label_text(list(value.values()))})
    elif option != "labels" and isinstance(value, Iterable):
        return pa.table({"label": _label_column(value)})
    elif option != "labels":
        raise InputError(f"{option}: expected a class for each row, but got {type(labels).__name__}.")
    raise InputError(
        f"{option}: expected a dict or a series from ids to classes, or a data frame with `id` and `label`, "
        f"but got {type(labels).__name__} without ids."
    )


def labels_by_run_id(labels: Any) -> pa.Table:
    """Return the `id` and `label` of labels for a finished run, which knows its rows by its own ids alone."""
    table = labels_table("labels", labels, PoolFacts())
    id_title = next(title for title in ("id", FRAME_INDEX, SERIES_INDEX) if title in table.column_names)
    ids = table[id_title].cast(pa.string())
    if "label" in table.column_names:
        column = table["label"].combine_chunks()
        is_matrix = isinstance(column, pa.FixedShapeTensorArray)
        return pa.table({"id": ids, "label": label_text(column.to_numpy_ndarray()) if is_matrix else column})
    # It has a column of 0 and 1 for each class.
    flags = table.drop_columns([title for title in table.column_names if title in ("id", FRAME_INDEX)])
    lists = []
    for row in flags.to_pylist():
        if None in row.values() and any(flag is not None for flag in row.values()):
            raise InputError(
                "labels: a row has 0 or 1 for only some classes. Fill it, or leave it all blank."
            )
        lists.append(None if None in row.values() else [title for title, flag in row.items() if flag])
    return pa.table({"id": ids, "label": label_text(lists)})


def _metadata_column(column: pd.Series) -> pa.Array:
    """Convert a column as Arrow would. Objects of mixed types, lists and the like become their text."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        # Each category is a group of its own, also if it is a number.
        codes = column.cat.codes.to_numpy()
        return pa.array(map(str, column.cat.categories), pa.string()).take(pa.array(codes, mask=codes < 0))
    try:
        array = pa.array(column, from_pandas=True)
        if not pa.types.is_nested(getattr(array.type, "storage_type", array.type)):
            return array
    except (pa.ArrowException, TypeError, OverflowError):
        pass
    return pa.array(list(map(str, column)), pa.string(), mask=column.isna().to_numpy())


def is_table(value: Any) -> bool:
    return isinstance(value, pd.DataFrame | pd.Series) or frames.is_columnar(value)


def metadata_table(metadata: Any, pool: PoolFacts) -> pa.Table:
    frame = pd.DataFrame(as_pandas(metadata))
    frames.text_titles("metadata", frame)  # which refuses a title that repeats
    id_title = _id_title(frame, pool)
    # An empty index says that there is none, so that no column is guessed to hold the ids.
    keys = _key_columns(frame, _has_index(metadata, frame), pool) or {FRAME_INDEX: pa.repeat("", len(frame))}
    columns = {str(title): _metadata_column(column) for title, column in frame.items() if title != id_title}
    return pa.table(keys | columns)


def learnt_rows_table(rows: Any, pool: PoolFacts) -> pa.Table:
    """Convert the rows that a model was trained on: a data frame of them, or their ids."""
    value = as_pandas(rows)
    if isinstance(value, pd.Series) and value.name is not None and value.name in (pool.id_column, "id"):
        value = value.to_frame()
    if isinstance(value, pd.DataFrame):
        columns = _key_columns(value, _has_index(rows, value), pool)
        if not columns:
            raise InputError(f"trained_on: has no column `id`. It has {format_list(value.columns)}.")
        return pa.table(columns)
    if not isinstance(value, Iterable):
        raise InputError(
            f"trained_on: expected a path, 'none' or the rows' ids, but got {type(rows).__name__}."
        )
    listed = list(value)
    if listed and isinstance(listed[0], bool | np.bool_):
        raise InputError(
            "trained_on: expected the ids of the rows that the model has learnt, but got a mask."
        )
    return pa.table({OWN_ID if pool.has_id_column else "id": ids_as_text(listed)})
