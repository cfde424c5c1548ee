"""Converting the boxes and spans that a caller holds as labels to their text, which is JSON.

A row's label is a list of its *regions*, in the form that `Run.next` gives them or in a library's own. It
may also be a *verdict*, which only calls the row's prediction right or wrong.
"""

import json
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from distgini.api.frames import as_pandas
from distgini.api.tables import is_tensor
from distgini.core.errors import InputError
from distgini.data.row_digests import DIGEST_COLUMN
from distgini.labels.typed_verdicts import verdict_in
from distgini.ranking.array_arguments import as_array
from distgini.tasks.tags import split_tag

_TYPE_KEYS = ("class", "label", "entity_group", "type")  # by which libraries name a span's type


def plain(value: Any) -> Any:
    """Convert arrays, tensors and tuples at any depth to the lists and numbers that JSON holds."""
    if is_tensor(value):
        value = as_array(value)
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    return [plain(item) for item in value] if isinstance(value, list | tuple) else value


def is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _is_span_tuple(entry: Any) -> bool:
    """Return whether it is (start, end, type), as spaCy has them."""
    if not is_list(entry) or len(entry) != 3:
        return False
    return isinstance(entry[0], Integral) and isinstance(entry[1], Integral) and isinstance(entry[2], str)


def is_tags(label: Any) -> bool:
    """Return whether a label is a tag such as B-PER or O for each word."""
    return is_list(label) and len(label) > 0 and all(isinstance(tag, str) and split_tag(tag) for tag in label)


def is_boxes(label: Any) -> bool:
    if isinstance(label, Mapping):
        return "boxes" in label or is_boxes(label.get("predicted"))
    return is_list(label) and len(label) > 0 and isinstance(label[0], Mapping) and "box" in label[0]


def is_spans(label: Any) -> bool:
    if isinstance(label, Mapping):
        return is_spans(label.get("predicted"))
    if not is_list(label) or not len(label):
        return False
    first = label[0]
    return _is_span_tuple(first) or (isinstance(first, Mapping) and ("span" in first or "start" in first))


def is_label_object(value: Any) -> bool:
    """Return whether an item of a list is a row's label, and not a path."""
    return is_list(value) or is_tensor(value) or isinstance(value, Mapping | bool)


def _as_entry(entry: Any) -> Any:
    """Convert a span of spaCy's or Hugging Face's to ours. Anything else is left for the task to judge."""
    if _is_span_tuple(entry):
        return {"class": entry[2], "span": entry[:2]}
    if isinstance(entry, dict) and {"start", "end"} <= entry.keys() and "span" not in entry:
        names = [{"class": entry[key]} for key in _TYPE_KEYS if key in entry]
        return names[0] | {"span": [entry["start"], entry["end"]]} if names else entry
    return entry


def _boxes_of_target(where: str, target: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Convert a target of torchvision's: corners as `boxes`, the classes as `labels`, and any `iscrowd`."""
    boxes, classes = plain(target["boxes"]), plain(target.get("labels"))
    crowds = plain(target.get("iscrowd", [0] * len(boxes)))
    if not isinstance(classes, list) or not len(boxes) == len(classes) == len(crowds):
        raise InputError(f"{where} has {len(boxes):,} `boxes`, and must have one of `labels` for each.")
    return [
        {"class": name, "box": box} | ({"crowd": True} if is_crowd else {})
        for box, name, is_crowd in zip(boxes, classes, crowds, strict=True)
    ]


def as_entries(where: str, label: Any) -> Any:
    """Return a row's regions as plain lists and dicts. `where` names the row, for a message."""
    if isinstance(label, Mapping) and "boxes" in label:
        return _boxes_of_target(where, label)
    label = plain(label)
    return list(map(_as_entry, label)) if isinstance(label, list) else label


def as_text(where: str, label: Any, predicted: Any = None) -> str:
    """Return a label's text, which is "" for none. Without the `predicted` regions a verdict is one word."""
    if verdict := verdict_in(label):
        if not is_list(predicted):
            return verdict
        label = {"verdict": verdict, "predicted": predicted}
    if isinstance(label, str):
        return label
    if label is None or label is pd.NA or (isinstance(label, float) and np.isnan(label)):
        return ""
    return json.dumps(as_entries(where, label), ensure_ascii=False, default=repr)


def cells_of(labels: Any, column: str | None = None) -> Sequence[Any]:
    """Return each row's label from a dict, a series, a data frame or a list. Anything else has none."""
    labels = as_pandas(labels)
    if isinstance(labels, pd.DataFrame):
        title = column if column in labels else "label"
        return labels[title].tolist() if title in labels else []
    if isinstance(labels, Mapping):
        return list(labels.values())
    return list(labels) if isinstance(labels, pd.Series) or is_list(labels) else []


def with_text(option: str, labels: Any, column: str | None = None) -> Any:
    """Return such a collection with its text in place of each label. A series becomes a data frame."""
    labels = as_pandas(labels)
    cells = cells_of(labels, column)
    names: Any = range(len(cells))
    predicted = [None] * len(cells)
    if isinstance(labels, pd.DataFrame):
        names = labels.get("id", labels.index)
        predicted = labels["predicted"].tolist() if "predicted" in labels else predicted
    elif isinstance(labels, Mapping | pd.Series):
        names = labels.keys()
    texts = [
        as_text(f"{option}: the row {name!r}", cell, regions)
        for name, cell, regions in zip(names, cells, predicted, strict=False)
    ]
    if isinstance(labels, pd.DataFrame):
        if not cells:
            return labels  # `labels_table` says what it lacks
        # The other columns of `Run.next` and `Run.results` hold objects that no file takes.
        own = labels.filter(["id", "row", "correct", DIGEST_COLUMN]) if "predicted" in labels else labels
        return own.assign(**{str(column) if column in labels else "label": texts})
    if isinstance(labels, pd.Series):
        return pd.DataFrame({"label": texts}, labels.index)
    if isinstance(labels, Mapping):
        return dict(zip(labels, texts, strict=True))
    return np.array(texts, object) if is_list(labels) else labels
