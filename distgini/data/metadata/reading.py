"""Collecting a pool's metadata: from its files' other columns, from --metadata, and from where rows lie.

The pool is read by *source*, which is one file of many rows or a run of image or text files. A column's
*role* is what its title suggests, such as "id" or "prediction".
"""

import posixpath
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from distgini.core import console, limits
from distgini.core.errors import InputError, format_list, parsing
from distgini.data import row_matching
from distgini.data.arrays import Array, is_plain
from distgini.data.chunks import RowFiles
from distgini.data.dataset import Dataset
from distgini.data.discover import discover_one
from distgini.data.formats.archive import ArchiveRows
from distgini.data.formats.table_layout import HeaderHints
from distgini.data.metadata import label_leaks
from distgini.data.metadata.columns import from_codes, read_across_files, read_column
from distgini.data.metadata.table import Metadata, is_reserved
from distgini.data.parse_cache import Reading, parse_once
from distgini.data.schema import names
from distgini.data.schema.file_schema import ColumnChoices, FileSchema, infer_key_schema
from distgini.data.source import Source
from distgini.storage.shards import Cache
from distgini.tasks.classes import Classes

_FILE, _FOLDER = "file", "folder"
_PREDICTED = "predicted"  # the slices by the predicted class have this name, so no metadata may
_NOT_PLAIN = "it does not hold one number or text for each row"


def _why_not_metadata(name: str) -> str | None:
    """Return why a column of any table says nothing about its rows, or None if it may."""
    if name.lower() in ("distgini_id", "distgini_digest"):
        return "it is distgini's own"
    if re.fullmatch(r"unnamed: 0|__index_level_\d+__", name.lower()):
        return "it is the index of a data frame"
    return None


def _why_not_metadata_in_pool(name: str, source: Source) -> str | None:
    """Like `_why_not_metadata`, for a column that lies beside the pool's data, which it may only repeat."""
    if name not in source.other_columns:
        return _NOT_PLAIN
    if names.role(name) == "source" and "attack" in source.role_columns:
        return "it names the row that was attacked"
    is_output = names.role(name) == "prediction" or name.lower() == "confidence"
    if is_output:
        return "it is named like a model's output. To use it, pass it in --metadata"
    return _why_not_metadata(name)


def _check_size(subject: object, n_columns: int, n_rows: int) -> None:
    advice = "Keep only the columns to slice by."
    limits.check(subject, n_columns, limits.METADATA_COLUMNS, "columns of metadata", advice)
    limits.check(subject, n_columns * n_rows, limits.METADATA_CELLS, "cells of metadata", advice)


def _check_table_size(file: object, arrays: dict[str, Array], n_pool_rows: int) -> None:
    most_rows = max([n_pool_rows, *(array.shape[0] for array in arrays.values())])
    _check_size(file, len(arrays) - 1, most_rows)  # one column holds the ids


class MetadataFile:
    """A table of ids and further columns, matched to a pool's rows."""

    def __init__(
        self, path: str, pool: Dataset, trust: bool, choices: ColumnChoices, cache: Cache | None = None
    ) -> None:
        self.file = file = discover_one(path).file
        limits.check(file, file.size, limits.METADATA_BYTES, "bytes of metadata", "Keep fewer columns.")

        def infer_schema(arrays: dict[str, Array]) -> FileSchema:
            _check_table_size(file, arrays, len(pool))
            with parsing(file, "metadata"):
                return infer_key_schema(file, arrays, choices)

        hints = HeaderHints(ColumnChoices(choices.id).titles)
        parsed = parse_once(file, trust, Reading(["metadata", choices.id], hints, infer_schema), cache)
        arrays, id_title = dict(parsed.columns), parsed.schema.id
        _check_table_size(file, arrays, len(pool))  # the pool may have grown since the file was cached
        self.held = parsed.held
        self.titles = tuple(arrays)
        lines = row_matching.lines_of_table(file, arrays, parsed.schema)
        if not lines.count:
            raise InputError(f"{file}: has no rows.")
        if lines.ids is None and lines.index is None and lines.count != len(pool):
            raise InputError(
                f"{file}: has no column of ids, and {lines.count:,} lines for the pool's {len(pool):,} rows. "
                f"It has {format_list(arrays)}. Name one `id`, or choose it with --id-column."
            )
        arrays = {
            name: array for name, array in arrays.items() if name not in (id_title, parsed.schema.index)
        }
        reasons = {
            name: _why_not_metadata(name) if is_plain(array, lines.count) else _NOT_PLAIN
            for name, array in arrays.items()
        }
        self.left_out = {name: reason for name, reason in reasons.items() if reason}
        self._arrays = {name: array for name, array in arrays.items() if name not in self.left_out}
        if not self._arrays:
            raise InputError(f"{file}: has no column of metadata beside its ids.")
        self._match(pool, lines, id_title)

    def _match(self, pool: Dataset, file_lines: row_matching.Lines, id_title: str | None) -> None:
        """Find each row's line in this file, and report the lines and rows that have no partner."""
        rows, how = row_matching.match(pool, file_lines, "metadata")
        ids = file_lines.index if file_lines.ids is None else file_lines.ids
        ids = pa.array(np.arange(file_lines.count)) if ids is None else ids
        matched = np.flatnonzero(rows >= 0)
        if not len(matched):
            raise InputError(
                f"{self.file}: none of its ids, such as {ids[0].as_py()!r}, is in the pool, whose first is "
                f"{pool.id_of(0)!r}. Choose the column of ids with --id-column."
            )
        lines = np.full(len(pool), -1)
        lines[rows[matched]] = matched
        # Of two lines for the same row, one has just overwritten the other.
        repeated = matched[lines[rows[matched]] != matched]
        if len(repeated):
            raise InputError(
                f"{self.file}: has the id {ids[int(repeated[0])].as_py()!r} twice. Keep one line."
            )
        self._lines = pa.array(lines, mask=lines < 0)
        n_ignored_lines = len(ids) - len(matched)
        n_rows_without = len(pool) - len(matched)
        self.counts = {
            "file": str(self.file),
            "read": len(ids),
            "matched": len(matched),
            "ignored": n_ignored_lines,
            "rows_without": n_rows_without,
        }
        source = f" (ids from {id_title!r})" if id_title else ""
        console.say(f"--metadata {self.file}{source}: {len(matched):,} rows matched {how}.")
        if n_ignored_lines:
            console.warn(
                f"{self.file}: the pool has no row for {console.pluralize(n_ignored_lines, 'id')}, "
                f"such as {ids[int(rows.argmin())].as_py()!r}."
            )
        if n_rows_without:
            console.warn(
                f"{self.file}: has no line for {console.pluralize(n_rows_without, 'row')} of the pool, "
                f"such as {pool.id_of(int(lines.argmin()))!r}."
            )

    def read(self) -> dict[str, pa.Array]:
        """Return the columns in the pool's order."""
        return {
            name: read_column(array, name, self.file).take(self._lines)
            for name, array in self._arrays.items()
        }


def _unclaimed_titles(source: Source) -> list[str]:
    schema = source.schema
    claimed = {*schema.data, schema.id, schema.label, schema.index}
    return [name for name in dict.fromkeys([*schema.columns, *source.other_columns]) if name not in claimed]


def _other_columns(pool: Dataset) -> tuple[dict[str, pa.Array], dict[str, str]]:
    """Read those columns of the pool's files that have no other role. Also return why any is left out."""
    reasons = [
        (name, _why_not_metadata_in_pool(name, source))
        for source in pool.sources
        for name in _unclaimed_titles(source)
    ]
    wanted = list(dict.fromkeys(name for name, reason in reasons if not reason))
    left_out = {name: reason for name, reason in reasons if reason and name not in wanted}
    try:
        _check_size("The pool's other columns", len(wanted), len(pool))
    except InputError as error:  # the ranking does not need them
        console.warn(f"{error} None is used; pass those as --metadata.")
        return {}, left_out | dict.fromkeys(wanted, "the pool has too many such columns")
    columns = {}
    for name in wanted:
        pieces = [
            (source.other_columns[name], source.file) if name in source.other_columns else len(source)
            for source in pool.sources
        ]
        columns[name] = read_across_files(pieces, name)
    return columns, left_out


def _folder_column(pool: Dataset, classes: Classes, labels: np.ndarray | None) -> pa.Array | None:
    """Return the folder of each image or document, without the levels that all share or that are classes."""
    folders: list[str] = []
    for source in pool.sources:
        if isinstance(source.data, RowFiles):
            folders += [posixpath.dirname(file.location.path) for file in source.data.files]
        elif isinstance(source.data, ArchiveRows):
            folders += map(posixpath.dirname, source.ids(0, len(source)).to_pylist())
        else:
            return None
    encoded = pa.array(folders).dictionary_encode()
    codes = encoded.indices.to_numpy()
    paths = [path.split("/") for path in encoded.dictionary.to_pylist()]
    kept = []  # levels, each with the name that every distinct path has at that depth
    for depth in range(max(map(len, paths))):
        level = [path[depth] if depth < len(path) else "" for path in paths]
        is_classes = label_leaks.are_class_names(sorted(set(level) - {""}), classes)
        if len(set(level)) == 1 or is_classes:
            continue
        if not label_leaks.why_it_gives_labels_away(_FOLDER, from_codes(codes, level), classes, labels):
            kept.append(level)
    titles = ["/".join(filter(None, parts)) for parts in zip(*kept, strict=True)]
    return from_codes(codes, titles) if kept else None


def _origin_columns(pool: Dataset, classes: Classes, labels: np.ndarray | None) -> dict[str, pa.Array]:
    """Return the columns `file` and `folder`, where the rows differ in them."""
    columns = {}
    if len(pool.sources) > 1:
        codes = np.repeat(np.arange(len(pool.sources), dtype=np.int32), np.diff(pool.starts))
        columns[_FILE] = from_codes(codes, [source.name for source in pool.sources])
    folders = _folder_column(pool, classes, labels)
    if folders is not None:
        columns[_FOLDER] = folders
    return columns


@dataclass
class PoolMetadata:
    """A pool's metadata, and an account of how it was put together."""

    metadata: Metadata
    left_out: dict[str, str] = field(default_factory=dict)  # the reason, by column
    files: list[dict[str, Any]] = field(default_factory=list)

    def summary(self) -> dict[str, Any]:
        return {"columns": list(self.metadata.columns), "left_out": self.left_out, "files": self.files}


def without_labels(
    columns: dict[str, pa.Array], classes: Classes, labels: np.ndarray | None
) -> tuple[dict[str, pa.Array], dict[str, str]]:
    """Split columns into those that may be metadata, and the reason why each of the others may not."""
    kept = {}
    reasons = {}
    for name, column in columns.items():
        reason = label_leaks.why_it_gives_labels_away(name, column, classes, labels)
        if reason:
            console.say(f"The column {name!r} is not used as metadata, since {reason}.")
            reasons[name] = reason
        else:
            kept[name] = column
    return kept, reasons


def _unused_name(name: str, columns: dict[str, pa.Array]) -> str:
    while name in columns:
        name = f"metadata_{name}"
    return name


def read_metadata(
    pool: Dataset, files: list[MetadataFile], classes: Classes, labels: np.ndarray | None
) -> PoolMetadata:
    """Collect the metadata. `labels` are the rows' known classes, which serve only to recognise copies."""
    # The line on how the pool's files are read has already named the columns that are not for the model.
    columns, not_metadata = _other_columns(pool)
    for file in files:
        for name, reason in file.left_out.items():
            console.say(f"The column {name!r} of {file.file} is not used as metadata, since {reason}.")
        not_metadata |= file.left_out
        file_columns = file.read()
        if repeated := sorted(columns.keys() & file_columns.keys()):
            console.warn(
                f"{file.file} replaces the earlier metadata of the same name: {format_list(repeated)}."
            )
        columns |= file_columns

    origins = {
        name: column for name, column in _origin_columns(pool, classes, labels).items() if name not in columns
    }
    kept, left_out = without_labels(columns | origins, classes, labels)
    if kept:
        console.say(f"Metadata: {format_list(kept)}.")
    for name in filter(is_reserved, kept):
        console.say(f"The queue and the results have the metadata {name!r} as `metadata_{name}`.")
    if _PREDICTED in kept:
        kept = {_unused_name(name, kept) if name == _PREDICTED else name: kept[name] for name in kept}
    left_out |= {name: reason for name, reason in not_metadata.items() if name not in columns}
    # A row's file, folder or attack may give its class away, so these serve for slices but not for learning.
    unlearned = (*origins, *(name for name in kept if names.role(name) == "attack"))
    return PoolMetadata(Metadata(kept, unlearned), left_out, [file.counts for file in files])
