"""Converting the truth, labels, metadata and learnt rows that a caller holds to Arrow tables.

Each table keeps whatever names its rows, a column of ids and an index. Which of those counts is decided by
data/row_matching.py, as for files. Throughout, `option` is the name of the argument, for error messages.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from distgini.api import frames
from distgini.api.frames import as_pandas, ids_as_text
from distgini.api.tables import is_tensor
from distgini.core.cells import cell_to_text
from distgini.core.errors import InputError, format_list, format_shape
from distgini.data.schema import names
from distgini.data.schema.names import FRAME_INDEX, OWN_ID, SERIES_INDEX
from distgini.ranking.array_arguments import as_array
from distgini.tasks.classes import SEVERAL_LABELS

_LABELS_TRIED = 1000


@dataclass(frozen=True)
class PoolFacts:
    """What the caller's pool and options tell about the columns of the tables beside it."""

    id_column: str | None = None  # as the caller has named them
    label_column: str | None = None
    has_id_column: bool = False  # it is a table with a column `id`, which does not give the run's ids
    has_text_id_column: bool = False
    is_numbered: bool = True  # it is an object whose rows have numbers for ids


def _refuse_several_labels(option: str, matrix: np.ndarray) -> None:
    are_flags = matrix.dtype.kind in "biuf" and np.isin(matrix, (0, 1)).all()
    if matrix.ndim == 2 and are_flags and (matrix.sum(axis=1) > 1).any():
        raise InputError(f"{option}: has 1 in several columns of a row. {SEVERAL_LABELS}")


def _one_label(label: Any) -> str:
    if type(label) is str:
        return label
    if isinstance(label, list | tuple | set):
        [label] = label
    label = label.item() if hasattr(label, "item") else label
    return "" if pd.isna(label) else cell_to_text(label)


def label_text(values: Any, option: str = "labels") -> pa.Array:
    """Convert classes to text, with "" for a missing one."""
    values = as_array(values) if is_tensor(values) else as_pandas(values)
    if isinstance(values, np.ndarray) and values.shape[1:] not in ((), (1,)):
        _refuse_several_labels(option, values)
        raise InputError(f"{option}: expected one class for each row, but got {format_shape(values.shape)}.")
    if isinstance(values, np.ndarray | pd.Series) and not pd.api.types.is_object_dtype(
        values
    ):  # each class is converted once
        codes, classes = pd.factorize(
            values.reshape(-1) if isinstance(values, np.ndarray) else values, use_na_sentinel=False
        )
        return pa.array(map(_one_label, classes), pa.string()).take(codes)
    labels = list(values)
    for label in islice(labels, _LABELS_TRIED):
        n_labels = label.size if isinstance(label, np.ndarray) else 1
        if n_labels != 1 or (isinstance(label, list | tuple | set) and len(label) != 1):
            raise InputError(f"{option}: its rows are lists of labels. {SEVERAL_LABELS}")
    try:
        return pa.array(map(_one_label, labels), pa.string())
    except ValueError:
        raise InputError(f"{option}: some of its rows are lists of labels. {SEVERAL_LABELS}") from None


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


def _label_title(option: str, frame: pd.DataFrame, pool: PoolFacts) -> Any:
    """Return the title of a data frame's labels: the named one, `label`, one like it, or the only one."""
    others = [title for title in frame if title != _id_title(frame, pool)]
    named_like_labels = [title for title in others if names.role(str(title)) == "labels"]
    for title in (pool.label_column, "label", *sorted(named_like_labels, key=names.precedence)):
        if title in frame:
            return title
    if len(others) == 1:
        return others[0]
    _refuse_several_labels(option, frame[others].to_numpy())
    raise InputError(
        f"{option}: has no column `label`. Name one as label_column. It has {format_list(frame.columns)}."
    )


def _is_results(frame: pd.DataFrame) -> bool:
    return {"id", "label", "correct"} <= set(frame)


def labels_table(option: str, labels: Any, pool: PoolFacts) -> pa.Table:
    """Convert the truth, or some rows' labels, with whatever names their rows."""
    value = as_pandas(labels)
    if isinstance(value, pd.DataFrame) and _is_results(value):  # `Run.results`, with its digests
        return pa.Table.from_pandas(value, preserve_index=False)
    if isinstance(value, pd.DataFrame):
        title = _label_title(option, value, pool)
        columns = _key_columns(value, _has_index(labels, value), pool)
        values = label_text(value[title], option)
        if columns or option != "labels":
            return pa.table(columns | {title if title == pool.label_column else "label": values})
    elif isinstance(labels, pd.Series):
        holds_ids = labels.index.name is not None and labels.index.name in (pool.id_column, "id")
        return pa.table(
            {
                FRAME_INDEX if holds_ids else SERIES_INDEX: ids_as_text(labels.index),
                "label": label_text(labels, option),
            }
        )
    elif isinstance(value, Mapping):
        ids = {OWN_ID if pool.has_id_column else "id": ids_as_text(value)}
        return pa.table(ids | {"label": label_text(list(value.values()), option)})
    elif option != "labels" and isinstance(value, Iterable):
        return pa.table({"label": label_text(value, option)})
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
    return pa.table({"id": table[id_title].cast(pa.string()), "label": table["label"]})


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
