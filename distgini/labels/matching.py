"""Matching a file's labels to the rows of a pool and the classes of a model.

A file is a user's table, or holds *records*: labels that distgini collected on its page (the journal) or from
a queue.csv. A row without an id of its own is named `FILE#ROW`, and its record also has the file's *address*,
its full URI. A *pool index* is a row's position among all inputs.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import pyarrow as pa

from distgini.core.types import UNKNOWN
from distgini.data import id_lookup, row_matching
from distgini.data.dataset import Dataset, FileSpan
from distgini.data.schema.names import SERIES_INDEX
from distgini.labels.files import LabelFile
from distgini.labels.records import LabelRecord
from distgini.tasks.base import Task
from distgini.tasks.classes import distinct_labels, normalize_name

UNUSABLE = -2  # in place of a label: there is one, but its row or its class has left


class PoolIds(Protocol):
    """The ids of a `Dataset`, or of the rows of a stored run."""

    @property
    def has_id_column(self) -> bool: ...

    @property
    def file_spans(self) -> list[FileSpan]: ...

    def find(self, ids: pa.Array) -> np.ndarray: ...


@dataclass(frozen=True)
class MatchedLabels:
    """One file's labels with their rows. All arrays have one entry per label."""

    file: LabelFile
    rows: np.ndarray  # pool indexes; −1 for a row that is not in the pool
    labels: np.ndarray  # UNKNOWN for a blank or a label taken back, or UNUSABLE
    how: str = "by id"


def find_recorded_rows(pool: PoolIds, records: Sequence[LabelRecord]) -> np.ndarray:
    """Return the pool index, or −1, of each record's row. These ids are distgini's, so none is respelled."""
    ids = pa.array([record.id for record in records], pa.string())
    by_id_column = pool.find(ids) if pool.has_id_column and records else np.full(len(ids), -1)
    rows = np.where(by_id_column >= 0, by_id_column, id_lookup.find_by_position(pool.file_spans, ids))
    # Where the labelled file is still in the pool, its address decides: another may have taken its name.
    addresses = [record.file for record in records]
    present = {span.address for span in pool.file_spans}
    by_address = id_lookup.find_by_address(pool.file_spans, ids, pa.array(addresses, pa.string()))
    return np.where([address in present for address in addresses], by_address, rows).astype(np.int64)


def lines_of(file: LabelFile) -> row_matching.Lines:
    """Return what names the rows of a user's table."""
    is_series = file.schema.index == SERIES_INDEX
    return row_matching.Lines(
        file.name, len(file.values), file.ids, file.index, file.has_exact_ids, is_series
    )


def _with_first_line(pool: Dataset, file: LabelFile) -> LabelFile:
    """Restore a first line that was taken for the header, if it begins with an id of the pool."""
    schema, ids = file.schema, file.ids
    if ids is None or file.first_line_id is None or file.match:
        return file
    first_id = pa.array([file.first_line_id])
    [row], _ = id_lookup.find_by_id(pool, first_id, loosely=False)
    if row < 0:
        return file

    def describe_row(row: int) -> str:
        return file.describe_row(row) if row < len(ids) else f"{file.name}: the first line"

    values = np.append(file.values, schema.data[0])
    return replace(file, ids=pa.concat_arrays([ids, first_id]), values=values, describe_row=describe_row)


def _names_a_retired_class(text: str, task: Task, past_names: Collection[str] | None) -> bool:
    """Return whether a label means nothing to this model, but did to an earlier one."""
    if task.parse_label(text) is not None:
        return False
    return past_names is None or normalize_name(text) in past_names


def _parse_labels(
    file: LabelFile, rows: np.ndarray, task: Task, past_classes: Collection[str] | None
) -> np.ndarray:
    """Parse a file's labels. Only a row of the pool with a class that never existed is an error.

    `past_classes` are those of earlier runs. None says that every label is some model's class.
    """
    labels = np.full(len(rows), UNUSABLE, np.result_type(task.label_type, np.int32))
    to_parse = rows >= 0
    has_one_cell_each = file.values.size == len(file.values) and file.encode is None
    if has_one_cell_each and len(rows):
        texts, codes = distinct_labels(file.values)
        past_names = None if past_classes is None else set(map(normalize_name, past_classes))
        are_retired = np.array([_names_a_retired_class(text, task, past_names) for text in texts])
        are_blank = np.array([task.parse_label(text) == UNKNOWN for text in texts])
        labels[are_blank[codes]] = UNKNOWN
        to_parse &= ~are_retired[codes]
    entries = np.flatnonzero(to_parse)
    if len(entries):
        labels[entries] = file.parse(task, entries)
    return labels


def match_records(pool: PoolIds, file: LabelFile, task: Task, past_classes: Collection[str]) -> MatchedLabels:
    """Match a journal, or the labels typed into a queue, in which a typing error is still refused."""
    assert file.records is not None
    rows = find_recorded_rows(pool, file.records)
    is_typed = bool(file.schema.columns)
    if is_typed and isinstance(pool, Dataset) and (rows < 0).any():  # a spreadsheet may respell an id
        rows = np.where(rows >= 0, rows, id_lookup.find_by_id(pool, file.ids, loosely=False)[0])
    return MatchedLabels(file, rows, _parse_labels(file, rows, task, past_classes if is_typed else None))


def match_table(pool: Dataset, file: LabelFile, task: Task, past_classes: Collection[str]) -> MatchedLabels:
    """Match a table of the user's by the rule of data/row_matching.py."""
    file = _with_first_line(pool, file)
    rows, how = file.match or row_matching.match(pool, lines_of(file), "some rows")
    return MatchedLabels(file, rows, _parse_labels(file, rows, task, past_classes), how)
