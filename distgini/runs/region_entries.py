"""Boxes and spans as people get them in tables and data frames: a list with an *entry* for each.

An entry is what a label lists, such as `{"class": "dog", "box": [10, 20, 110, 220]}`. So a prediction can be
copied, corrected and handed back. A span also has its `text`, which is ignored when it comes back.
"""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from distgini.tasks.regions import RegionTask

Entries = list[dict[str, Any]]


def entries_of(task: RegionTask, keys: np.ndarray, texts: Sequence[str] = ()) -> list[Entries]:
    """Return the regions of (n,) predictions or full labels. `texts` are those of the rows, if any."""
    titles = task.classes.titles
    by_row = [task.form.as_entries(regions, titles) for regions in task.regions_of(keys).by_row()]
    for entries, text in zip(by_row, texts, strict=False):
        for entry in entries:
            if text and "span" in entry:
                entry["text"] = text[slice(*entry["span"])]
    return by_row


def as_cells(task: RegionTask, keys: np.ndarray, texts: Sequence[str] = ()) -> list[str]:
    """Return the same as JSON."""
    return [json.dumps(entries, ensure_ascii=False) for entries in entries_of(task, keys, texts)]


def with_regions(results: pa.Table, task: RegionTask, keys: np.ndarray, labels: np.ndarray) -> pa.Table:
    """Give a table of labelled rows each prediction's regions, and a few words on it and on the label."""
    texts = results["text"].to_pylist() if "text" in results.column_names else ()
    columns = {name: results[name] for name in results.column_names}
    own_columns = {
        "id": columns.pop("id"),
        "predicted_name": columns.pop("predicted"),
        "label_name": pa.array(task.summarize_labels(labels), pa.string()),
        "correct": columns.pop("correct"),
        "confidence": columns.pop("confidence"),
        "predicted": pa.array(as_cells(task, keys, texts), pa.string()),
    }
    return pa.table(own_columns | columns)
