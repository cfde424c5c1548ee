"""The true classes of a whole data set: from a file that covers it, or from its own files and folders."""

from contextlib import suppress
from functools import partial
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from distgini.core import console
from distgini.core.errors import InputError, format_list, parsing
from distgini.core.types import UNKNOWN
from distgini.data import id_lookup, row_matching
from distgini.data.chunks import RowFiles
from distgini.data.dataset import Dataset
from distgini.data.formats.archive import ArchiveRows
from distgini.data.label_arrays import ArrowLists
from distgini.data.row_digests import NO_DIGEST, read_digests
from distgini.data.schema.file_schema import NONE
from distgini.data.source import Source
from distgini.labels.checks import conflict_error
from distgini.labels.counts import MatchCounts
from distgini.labels.date_folders import without_dates
from distgini.labels.files import LabelFile
from distgini.labels.matching import lines_of
from distgini.labels.merge import Votes, merge_votes
from distgini.tasks.base import Task
from distgini.tasks.classes import Classes, normalize_name

_BLOCK_ROWS = 1 << 18


def _rows_of_export(pool: Dataset, file: LabelFile) -> np.ndarray:
    """Return the row of each line that `distgini export` wrote, or −1 where it has left the pool or changed.

    A change shows in the digest, the hash of the row's content.
    """
    rows = id_lookup.find_by_id(pool, file.ids, loosely=False)[0]
    if file.digests is not None:
        lines = np.flatnonzero((rows >= 0) & (file.digests != NO_DIGEST))
        digests = read_digests(pool, rows[lines])
        rows[lines[(digests != NO_DIGEST) & (digests != file.digests[lines])]] = -1
    if (rows < 0).all():
        raise InputError(f"{file.name}: none of its rows is in the pool as it was when it was labelled.")
    return rows


def labels_from_file(pool: Dataset, file: LabelFile, task: Task) -> tuple[np.ndarray, MatchCounts]:
    """Return a label for every row, from a file that must cover the pool."""
    if file.match:
        rows, how = file.match
    elif file.is_export and file.ids is not None:
        rows, how = _rows_of_export(pool, file), "by id"
    else:
        rows, how = row_matching.match(pool, lines_of(file), "truth")
    labels = file.parse(task, is_truth=True)
    is_label = labels != UNKNOWN
    if np.array_equal(rows, np.arange(len(pool))):
        by_row, is_matched = labels, is_label
    else:
        is_matched = is_label & (rows >= 0)
        merged, conflicts = merge_votes([Votes(file.name, rows[is_matched], labels[is_matched], None)])
        if conflicts:
            raise conflict_error(conflicts[0], pool.id_of(conflicts[0].row), task)
        by_row = np.full(len(pool), UNKNOWN, task.label_type)
        by_row[merged.rows] = merged.labels
    n_read, n_matched = int(is_label.sum()), int(is_matched.sum())
    return by_row, MatchCounts(file.name, n_read, n_matched, len(labels) - n_read, how, str(file.schema))


def _folder_levels(ids: list[str], classes: Classes) -> list[np.ndarray]:
    """Return each row's folder at every depth, the outermost first, and then its innermost folder.

    A row that lies less deep has "" there. A level that is empty, or repeats another, is left out.
    """
    paths = without_dates([name.split("/")[:-1] for name in ids], classes.names)
    levels = [list(level) for level in zip_longest(*paths, fillvalue="")]
    levels.append([path[-1] if path else "" for path in paths])
    return [
        np.array(level, object)
        for index, level in enumerate(levels)
        if any(level) and level not in levels[:index]
    ]


def _folder_names(level: np.ndarray) -> list[str]:
    return sorted(set(level) - {""})


class _Reading(NamedTuple):
    """One level of folders, read as classes."""

    folder_names: list[str]
    labels: np.ndarray


def _best_reading(readings: list[_Reading]) -> np.ndarray:
    """Take the level that labels the most rows, and then has the most folders. Warn if another differs."""
    best = max(readings, key=lambda reading: (np.sum(reading.labels != UNKNOWN), len(reading.folder_names)))
    if any(((other.labels != best.labels) & (other.labels != UNKNOWN)).any() for other in readings):
        console.warn(
            f"Two levels of subfolders could be the classes; that of {format_list(best.folder_names, 4)} "
            "is taken. If it is the other, pass --truth."
        )
    return best.labels


def _labels_from_folders(ids: list[str], classes: Classes) -> np.ndarray | None:
    """Return classes from the rows' subfolders, if one level of those can be read as classes."""
    levels = _folder_levels(ids, classes)
    readings = []
    for level in levels:
        with suppress(InputError):
            readings.append(_Reading(_folder_names(level), classes.indexes(level, str)))
    if readings:
        return _best_reading(readings)

    # A model that does not name its classes may have one for each folder, in alphabetical order.
    for level in levels:
        names = _folder_names(level)
        if not classes.names and len(names) == classes.count:
            console.warn(
                f"The subfolders {format_list(names, 4)} are taken as classes in that order. "
                "If not, pass --classes."
            )
            return Classes(classes.count, tuple(names)).indexes(level, str)
    if levels:
        console.warn(
            f"The subfolders {format_list(_folder_names(levels[-1]), 4)} are not taken as classes. "
            "If they are, pass --classes."
        )
    return None


def _where_in_block(source: Source, block_start: int, index: int) -> str:
    return source.where(block_start + index)


def _labels_from_column(source: Source, task: Task) -> np.ndarray:
    array = source.role_columns["labels"]
    names = getattr(array, "class_names", ())
    # Hugging Face numbers its classes itself. Where the model has the same names, they decide.
    by_name = set(map(normalize_name, names)) & set(map(normalize_name, task.classes.names))
    blocks = []
    for start in range(0, len(source), _BLOCK_ROWS):
        with parsing(source.file, "a file with labels"):
            stop = min(start + _BLOCK_ROWS, len(source))
            if isinstance(array, ArrowLists):
                values = array.read(start, stop, by_name=bool(by_name))
            else:
                values = array.read(start, stop)
        if by_name and task.has_one_class_a_row and values.dtype.kind == "i" and values.max() < len(names):
            values = np.array([*names, ""], object)[values.clip(-1)]  # its −1 becomes a blank
        blocks.append(task.parse_truth(values, partial(_where_in_block, source, start)))
    return np.concatenate(blocks)


def labels_in_dataset(pool: Dataset, task: Task) -> np.ndarray | None:
    """Return the labels that a pool's own files or subfolders hold, or None if they hold none."""
    labels = None
    for start, source in zip(pool.starts, pool.sources, strict=False):
        is_file_for_each_row = (
            isinstance(source.data, RowFiles | ArchiveRows) and not source.schema.lists_files
        )
        source_labels = None
        if "labels" in source.role_columns:
            source_labels = _labels_from_column(source, task)
        elif is_file_for_each_row and pool.choices.label != NONE and task.has_one_class_a_row:
            source_labels = _labels_from_folders(source.ids(0, len(source)).to_pylist(), task.classes)
        if source_labels is not None and (source_labels != UNKNOWN).any():
            if labels is None:
                labels = np.full(len(pool), UNKNOWN, task.label_type)
            labels[start : start + len(source)] = source_labels
    return labels


def read_truth(
    pool: Dataset, file: LabelFile | None, task: Task
) -> tuple[np.ndarray | None, list[MatchCounts]]:
    """Return the labels from `file` with its counts, or without a file those in the pool itself."""
    if file is None:
        return labels_in_dataset(pool, task), []
    labels, counts = labels_from_file(pool, file, task)
    return labels, [counts]
