"""Telling from the start of a file whether it is for a tagger. A classifier's files must never seem so."""

import json
import re
from collections.abc import Sequence
from typing import Any

import pyarrow as pa

from distgini.data.entities import conll, fields, saved_arrays, titles
from distgini.data.formats import open_arrays
from distgini.data.formats.suffixes import RECORD_SUFFIXES, TABLE_SUFFIXES
from distgini.data.schema.names import role
from distgini.storage.location import File
from distgini.tasks.tags import OUTSIDE, split_tag

_START_BYTES = 1 << 20
_RECORDS_LOOKED_AT = 50
_OWN_SPAN = re.compile(rb'"span"+: ?\[')  # in a label as distgini writes it, also within a CSV cell


def are_tags(names: Sequence[Any]) -> bool:
    """Return whether names are O and tags such as B-PER."""
    others = [str(name) for name in names if name != OUTSIDE]
    return 0 < len(others) < len(names) and all(len(name) > 2 and split_tag(name) for name in others)


def _first_records(file: File) -> list[dict[str, Any]]:
    content = file.location.read(_START_BYTES).decode("utf-8-sig", errors="replace").lstrip()
    position = int(file.location.suffix == ".json" and content.startswith("["))
    found: list[Any] = []
    try:
        while len(found) < _RECORDS_LOOKED_AT:
            position = re.compile(r"[\s,]*").match(content, position).end()  # type: ignore[union-attr]
            record, position = json.JSONDecoder().raw_decode(content, position)
            found.append(fields.as_object(record))
    except (ValueError, RecursionError):  # the start ends somewhere inside a record
        pass
    return [record for record in found if record]


def _is_matrix(cell: Any) -> bool:
    """Return whether a cell has several fractions for each of several words."""
    if not isinstance(cell, list) or len(cell) < 2:
        return False
    if isinstance(cell[0], dict):
        return are_tags(list(cell[0]))
    return (
        isinstance(cell[0], list)
        and len(cell[0]) > 1
        and all(isinstance(one, int | float) for one in cell[0])
    )


def holds_probabilities(file: File, given_classes: Sequence[str]) -> bool:
    """Return whether a file has probabilities for each word of several texts."""
    if file.location.suffix in RECORD_SUFFIXES:
        records = _first_records(file)
        return any(
            _is_matrix(one[title]) for one in records for title in titles.among(one, titles.PROBABILITIES)
        )
    if file.location.suffix in TABLE_SUFFIXES:
        return False  # a table with a line for each word is also a classifier's outputs for those words
    if schema := fields.arrow_schema(file):
        found = titles.among(schema.names, titles.PROBABILITIES)
        return any(fields.holds_matrices(schema.field(title).type) for title in found)
    if file.location.suffix not in (".npz", ".npy", ".h5", ".hdf5", ".safetensors"):
        return False
    arrays = open_arrays(file, False)
    title = saved_arrays.outputs_title(arrays)
    if title is None:
        return False
    shape = arrays[title].shape
    lengths = {name: arrays[name].shape for name in titles.among(arrays, titles.LENGTHS)}
    if len(shape) == 2:
        if lengths.get("counts") == shape[1:]:  # a classifier's, with the number of rows of each class
            return False
        return any(len(own_shape) == 1 and own_shape[0] < shape[0] for own_shape in lengths.values())
    beside = titles.among(arrays, (*titles.MASKS, *titles.LENGTHS, *titles.TAG_NAMES, "label_ids"))
    fits = any(arrays[name].shape in (shape[:2], shape[2:]) for name in beside)
    return fits or bool(lengths) or are_tags(given_classes)


def _is_label(title: str, cell: Any) -> bool:
    if not isinstance(cell, list) or not cell:
        return False
    if isinstance(cell[0], dict):
        return bool({"start", "start_offset", "span"} & cell[0].keys())
    if isinstance(cell[0], list):
        return [type(item) for item in cell[0][:3]] == [int, int, str]
    return title.startswith("ner") or are_tags(cell)


def _is_class(cell: Any) -> bool:
    return isinstance(cell, str | int) and cell != ""


def _names_classes(plain_titles: Sequence[str], label_column: str | None) -> bool:
    """Return whether a classifier would find its labels in one of these columns of single values."""
    if label_column:
        return titles.named(plain_titles, label_column) is not None
    return any(role(title) == "labels" for title in plain_titles)


def holds_labels(file: File, label_column: str | None) -> bool:
    """Return whether a file has the tags or spans of some texts, and no class for each of them.

    Data sets of intents and of tweets often list each text's entities beside its class.
    """
    if file.location.suffix in RECORD_SUFFIXES:
        records = _first_records(file)
        plain_titles = [title for record in records for title, cell in record.items() if _is_class(cell)]
        if _names_classes(plain_titles, label_column):
            return False
        return any(
            _is_label(title, one[title]) for one in records for title in titles.among(one, titles.LABELS)
        )
    if conll.has_tags(file):
        return True
    if file.location.suffix in TABLE_SUFFIXES:
        return bool(_OWN_SPAN.search(file.location.read(_START_BYTES)))
    schema = fields.arrow_schema(file)
    if schema is None or not titles.among(schema.names, ("ner_tags",)):
        return False
    return not _names_classes(
        [field.name for field in schema if not pa.types.is_nested(field.type)], label_column
    )
