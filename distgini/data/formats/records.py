"""JSON Lines, or a JSON list: one object for each row."""

import json
from typing import Any

import numpy as np

from distgini.core import limits, text
from distgini.core.errors import InputError
from distgini.data.arrays import Array, LoadedArray, UnreadableArray
from distgini.data.streams import cached_reader
from distgini.storage.location import File


def _parse_lines(file: File, content: str) -> list[Any]:
    records = []
    for number, line in enumerate(content.split("\n"), 1):
        if not line.strip():
            continue
        try:
            records.append(json.loads(line))
        except json.JSONDecodeError as error:
            raise InputError(f"{file}: line {number} is not JSON ({error.msg}).") from None
    return records


def load(file: File) -> list[Any]:
    """Return the records of a JSON Lines file, or the items of a JSON list."""
    limits.check(file, file.size, limits.UNPACKED_BYTES // 4, "bytes of JSON")
    content = text.decode(file.location.read(), file)
    try:
        document = json.loads(content)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise InputError(f"{file}: line {error.lineno} is not JSON ({error.msg}).") from None
    else:
        if not isinstance(document, list):
            return [document]
        # In a JSON Lines file of one line, a flat list such as [0.1, 0.9] is one record and not two.
        is_one_record = file.location.suffix != ".json" and not _has_nested_items(document)
        return [document] if is_one_record else document
    return _parse_lines(file, content)


def _has_nested_items(document: list[Any]) -> bool:
    return any(isinstance(item, dict | list) for item in document)


def _is_pipeline_result(value: Any) -> bool:
    """Return whether a value is what a Transformers pipeline gives: a list of labels with their scores."""
    if not isinstance(value, list) or not value:
        return False
    return all(isinstance(item, dict) and item.keys() == {"label", "score"} for item in value)


def _flatten(name: str, value: Any) -> dict[str, Any]:
    """Flatten nested objects to columns: {"p": {"cat": 0.9}} gives p.cat, as does a pipeline's list."""
    if _is_pipeline_result(value):
        by_label = sorted(value, key=lambda item: str(item["label"]))
        value = {item["label"]: item["score"] for item in by_label}
    if not isinstance(value, dict):
        return {name: value}
    columns: dict[str, Any] = {}
    for key, inner in value.items():
        columns |= _flatten(f"{name}.{key}" if name else str(key), inner)
    return columns


def _column(values: list[Any]) -> np.ndarray | None:
    """Convert a column's values to an array. Return None for lists that are ragged or not numeric."""
    types = set(map(type, values))
    if list in types:
        try:
            array = np.array(values)
        except ValueError:
            return None
        return array if array.dtype.kind in "biuf" else None
    if types <= {bool, int, float}:
        return np.array(values)
    if float in types and str not in types:  # numbers with nulls, which become NaN
        return np.array(values, float)
    return np.array(values, object)


def columns_of(file: File, nested_records: list[Any]) -> dict[str, np.ndarray | None]:
    """Return the values of a file's records by column, with None for a column that is no array."""
    records = [_flatten("", record) for record in nested_records]
    titles = dict.fromkeys(title for record in records for title in record)
    limits.check(file, len(titles) * len(records), limits.UNPACKED_BYTES // 8, "cells")
    return {title: _column([record.get(title) for record in records]) for title in titles}


def _columns(file: File) -> tuple[int, dict[str, np.ndarray | None]]:
    """Return the number of records, and their values by column."""
    records = load(file)
    return len(records), columns_of(file, records)


def _load_column(file: File, name: str) -> Any:
    _, columns = cached_reader(file, lambda: _columns(file))
    return columns[name]


def cells(file: File, name: str) -> list[Any]:
    """Return a column's values as JSON has them, also if they are lists of different lengths."""
    return [_flatten("", record).get(name) for record in load(file)]


def unreadable_column(file: File, name: str, n_rows: int) -> UnreadableArray:
    return UnreadableArray(
        (n_rows,), f"{file}: the lists under {name!r} differ in length, or hold no numbers."
    )


def open_records(file: File, _trust: bool) -> dict[str, Array]:
    n_rows, columns = cached_reader(file, lambda: _columns(file))
    if not n_rows:
        raise InputError(f"{file}: has no rows.")
    arrays: dict[str, Array] = {}
    for name, values in columns.items():
        if values is None:
            arrays[name] = unreadable_column(file, name, n_rows)
        else:
            arrays[name] = LoadedArray(values.shape, values.dtype, _load_column, (file, name))
    return arrays
