"""A run's tables as data frames, without the numbers that only its task can interpret."""

import json
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from distgini.api import drawn_regions
from distgini.api.notebook import RowsFrame
from distgini.runs.region_entries import entries_of
from distgini.tasks.base import Task
from distgini.tasks.regions import RegionTask


def _objects(frame: pd.DataFrame, cells: Iterable[Any]) -> pd.Series:
    """Return a column for a frame in which each list stays one cell."""
    return pd.Series(np.fromiter(cells, object, len(frame)), frame.index)


def with_predicted_names(table: pa.Table, task: Task) -> pd.DataFrame:
    """Convert a ranking or a queue, and add each prediction in words."""
    predictions = task.predictions_in(table)
    names = pa.array(task.describe_predictions(predictions), pa.string())
    frame = table.add_column(table.column_names.index("predicted") + 1, "predicted_name", names).to_pandas()
    if task.has_one_class_a_row:
        return frame
    groups = np.array(task.group_names, object)[predictions.group]
    return frame.assign(predicted=frame["predicted_name"], predicted_group=groups)


def with_predictions(frame: pd.DataFrame, task: Task, keys: np.ndarray) -> pd.DataFrame:
    """Make `predicted` what `Run.add_labels` takes as the label of a row that is right."""
    if isinstance(task, RegionTask):
        texts = frame["text"].tolist() if "text" in frame and task.form.noun == "span" else ()
        return frame.assign(predicted=_objects(frame, entries_of(task, keys, texts)))
    return frame if task.has_one_class_a_row else frame.assign(predicted=frame["predicted_name"])


def to_show(frame: pd.DataFrame, task: Task) -> RowsFrame:
    rows = RowsFrame(frame)
    if task.has_regions:
        rows.attrs[drawn_regions.CLASSES] = task.classes.titles
    return rows


def of_results(table: pa.Table, task: Task) -> pd.DataFrame:
    """Convert a table of labelled rows. Boxes, spans, words and tags become lists."""
    frame = table.to_pandas()
    if not task.has_regions:
        return frame
    for title in ("predicted", "label"):
        frame[title] = _objects(frame, map(json.loads, frame[title]))
    for field in table.schema:
        if pa.types.is_list(field.type):
            frame[field.name] = _objects(frame, table[field.name].to_pylist())
    return frame
