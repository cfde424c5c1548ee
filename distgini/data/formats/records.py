"""JSON Lines, or a JSON list: one object for each row."""

import json
from typing import Any

import numpy as np

from distgini.core import limits, text
from distgini.core.errors import InputError
from distgini.data.arrays import Array, LoadedArray, UnreadableArray, cached_reader
from distgini.storage.location import File


def load(file: File) -> list[Any]:
    """Return the records of a JSON Lines file, or the items of a JSON list."""
    limits.check(file, file.size, limits.UNPACKED_BYTES // 4, "bytes of JSON")
    content = text.decode(file.location.read(), file)
    try:
        document = json.loads(content)
        is_single_record = file.location.suffix != ".json" and not any(
            isinstance(item, dict | list) for item in document
        )
        return document if isinstance(document, list) and not is_single_record else [document]
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise InputError(f"{file}: line {error.lineno} is not JSON ({error.msg}).") from None
    records = []
    for number, line in enumerate(content.split("\n"), 1):
        try:
            records += [json.loads(line)] if line.strip() else []
        except json.JSONDecodeError as error:
            raise InputError(f"{file}: line {number} is not JSON ({error.msg}).") from None
    return records


def _flatten(name: str, value: Any) -> dict[str, Any]:
    """Flatten nested objects to columns: {"p": {"cat": 0.9}} gives p.cat, as does a pipeline's list."""
    if (
        value
        and isinstance(value, list)
        and all(isinstance(item, dict) and item.keys() == {"label", "score"} for item in value)
    ):
        value = {item["label"]: item["score"] for item in sorted(value, key=lambda item: str(item["label"]))}
    if not isinstance(value, dict):
        return {name: value}
    columns: dict[str, Any] = {}
    for key, inner in value.items():
        columns |= _flatten(f"{name}.{key}" if name else str(key), inner)
    return columns


def _column(values: list[Any]) -> np.ndarray | None:
    """Convert a column's values to an array. Return None for lists that are ragged or not numeric."""
    if any(isinstance(value, list) for value in values):
        try:
            array = np.array(values)
        except ValueError:
            return None
        return array if array.dtype.kind in "biuf" else None
    if all(isinstance(value, int | float) for value in values):
        return np.array(values)
    if any(isinstance(value, float) for value in values) and not any(
        isinstance(value, str) for value in values
    ):
        return np.array(values, float)
    return np.array(values, object)


def _columns(file: File) -> tuple[int, dict[str, np.ndarray | None]]:
    records = [_flatten("", record) for record in load(file)]
    titles = dict.fromkeys(title for record in records for title in record)
    limits.check(file, len(titles) * len(records), limits.UNPACKED_BYTES // 8, "cells")
    return len(records), {title: _column([record.get(title) for record in records]) for title in titles}


def _load_column(file: File, name: str) -> Any:
    return cached_reader(file, lambda: _columns(file))[1][name]


def open_records(file: File, _trust: bool) -> dict[str, Array]:
    rows, columns = cached_reader(file, lambda: _columns(file))
    if not rows:
        raise InputError(f"{file}: has no rows.")
    return {
        name: UnreadableArray(
            (rows,), f"{file}: the lists under {name!r} differ in length, or hold no numbers."
        )
        if values is None
        else LoadedArray(values.shape, values.dtype, _load_column, (file, name))
        for name, values in columns.items()
    }
