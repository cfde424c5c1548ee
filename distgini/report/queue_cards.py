"""The cards of report.html's queue, which are as many as a file of a sensible size can show whole."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from distgini.data.metadata.table import Metadata
from distgini.data.previews import Preview
from distgini.inference.columns import Part, gather
from distgini.report.editors import editor_for
from distgini.report.region_editors import RegionEditor
from distgini.tasks.base import Task

_MOST_CHARACTERS = 2_000_000  # of all texts in which spans are labelled, since no such text may be cut


def _first_that_fit(entries: list[dict[str, Any]]) -> list[dict[str, Any]]:
    lengths = [len(entry["preview"].text) if entry["preview"] else 0 for entry in entries]
    n_fitting = int(np.sum(np.cumsum(lengths) <= _MOST_CHARACTERS))
    return entries[: max(n_fitting, 1)]


def card_entries(
    queue: pa.Table, task: Task, previews: Mapping[int, Preview], metadata: Metadata, parts: Sequence[Part]
) -> list[dict[str, Any]]:
    """Return the queue's first rows as the macro `card` takes them. `parts` hold the model's outputs."""
    editor = editor_for(task)
    entries: list[dict[str, Any]] = queue.slice(0, editor.most_cards).to_pylist()
    for entry in entries:
        entry |= {
            "preview": previews.get(entry["row"]),
            "metadata": metadata.texts(entry["row"]),
            "choices": task.choices(entry),
            "predicted_value": editor.prediction_on_card(entry["predicted"]),
            "wrong_by_truth": _in_words(task, entry["truth"]) if entry["is_mistake"] else None,
        }
    if not entries or not isinstance(editor, RegionEditor):
        return entries
    entries = _first_that_fit(entries)
    rows = np.array([entry["row"] for entry in entries])
    for entry, of_row in zip(entries, gather(parts, "outputs", rows), strict=True):
        entry["regions"] = editor.card_data(entry["preview"], entry["predicted"], of_row, entry["truth"])
    return entries


def _in_words(task: Task, label: int) -> str:
    return task.summarize_labels(np.array([label]))[0]
