"""The files of a tagger's truth and labels, matched to the rows of its pool."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import pyarrow as pa

from distgini.core import console
from distgini.core.errors import InputError, format_list, parsing
from distgini.data.arrays import read_text
from distgini.data.discover import TABLES, TRAINED_ON, InputFile, discover
from distgini.data.entities import conll, titles
from distgini.data.entities.probabilities import MemoryArray
from distgini.data.entities.reading import read_file
from distgini.data.entities.text_file import TextFile
from distgini.data.formats import records
from distgini.data.pool_texts import Entries, Offsets, PoolTexts
from distgini.data.row_digests import DIGEST_COLUMN
from distgini.data.row_matching import Match, Use
from distgini.data.schema import names
from distgini.data.schema.file_schema import ColumnChoices, FileSchema
from distgini.labels import json_lines, label_studio, label_studio_regions, typed
from distgini.labels.files import LabelFile, parse_digests
from distgini.labels.spans import SpanReader, are_labelled
from distgini.storage.location import File
from distgini.tasks.base import Task
from distgini.tasks.region_text import SPANS

SUFFIXES = (*TABLES, *conll.SUFFIXES)
_SHOWN_CHARACTERS = 60


def find_files(path: str) -> list[InputFile]:
    """Return the files of labels that a path stands for, without the list that an export puts beside them."""
    found = discover([path], SUFFIXES, queues=True)
    return [one for one in found if not one.file.location.name.endswith(TRAINED_ON)] or found


def holds_only_users_files(path: str) -> bool:
    """Return whether a value of --labels has files, and no journal or queue among them."""
    with suppress(InputError):
        files = [one.file for one in find_files(path)]
        if not any(json_lines.has_header(file) or typed.is_queue_of_a_run(file.location) for file in files):
            return True
        for file in (file for file in files if file.location.suffix in conll.SUFFIXES):
            console.warn(f"{file} lies among a run's own labels, and is not read. Pass it as --labels too.")
    return False


def _from_label_studio(file: File, tasks: list[object], choices: ColumnChoices) -> TextFile:
    rows = label_studio_regions.annotated_rows(file, tasks, SPANS, choices.label)
    texts = [row.text for row in rows if row.text is not None]
    has_texts = len(texts) == len(rows)
    cells: dict[str, list[str]] = {}
    if not has_texts or all(row.id != row.text for row in rows):
        cells["id"] = [row.id for row in rows]
    if all(row.is_from_distgini for row in rows):
        cells[DIGEST_COLUMN] = [row.digest or "" for row in rows]
    return TextFile(
        file=file,
        schema=FileSchema("labels", (), id="id" if "id" in cells else None),
        n_rows=len(rows),
        columns={title: MemoryArray(np.array(values, object)) for title, values in cells.items()},
        texts=texts if has_texts else None,
        spans=[row.entries for row in rows],
    )


def read_labels(input_file: InputFile, trust: bool, choices: ColumnChoices) -> TextFile | None:
    """Read a file of tags or spans. Return None for a table that is read as those of any other task are."""
    file = input_file.file
    if json_lines.has_header(file):
        return None
    if file.location.suffix == ".json":
        with parsing(file, "JSON"):
            tasks = records.load(file)
            if label_studio.is_export(tasks):
                return _from_label_studio(file, tasks, choices)
    read = read_file(file, input_file.key, trust, choices)
    is_from_a_run = {"predicted", "label"} <= set(read.schema.columns)
    is_from_python = bool({names.FRAME_INDEX, names.SERIES_INDEX} & set(read.schema.columns))
    if not read.n_rows or is_from_a_run or (is_from_python and read.tags is None):
        return None
    if read.has_labels:
        return read
    for title in titles.among(read.columns, titles.LABELS):
        if set(read_text(read.columns[title], file).unique().to_pylist()) <= {""}:  # nothing is labelled yet
            return replace(read, spans=[None] * read.n_rows)
    if read.words is None and len(read.schema.columns) <= 3:
        return None  # such as ids and labels without a header
    raise InputError(
        f"{file}: has no tags such as B-PER, and no spans. Name their column with --label-column. It holds "
        f"{format_list(read.schema.columns)}."
    )


@dataclass(frozen=True)
class MatchedEntries:
    """Some entries of files with labels, each with its row of the pool or −1."""

    entries: Entries
    lines: np.ndarray
    match: Match

    @classmethod
    def find(cls, name: str, files: Sequence[TextFile], texts: PoolTexts, use: Use) -> "MatchedEntries":
        entries = Entries(name, [texts.fit(file) for file in files])
        lines = entries.lines
        if use == "some rows" and entries.texts is None and lines.ids is None and lines.index is None:
            raise InputError(f"{name}: has no ids and no texts, so nothing tells which rows it labels.")
        if entries.texts is not None and texts.is_stand_in.any() and not lines.has_run_ids:
            raise InputError(f"{name}: has texts, but the predictions come without theirs. Pass --inputs.")
        matched_lines, (rows, how) = texts.match(entries, use)
        is_kept = (rows >= 0) | np.concatenate(list(map(are_labelled, entries.files)))[matched_lines]
        return cls(entries, matched_lines[is_kept], Match(rows[is_kept], how))

    def words(self, texts: PoolTexts) -> list[Offsets]:
        """Return by row of the pool the words that the files have."""
        by_row: list[Offsets] = [None] * len(texts.pool)
        is_in_pool = self.match.rows >= 0
        for file, places, lines in self.entries.by_file(self.lines[is_in_pool]):
            rows = self.match.rows[is_in_pool][places]
            if file.words is not None:
                for row, offsets in zip(rows.tolist(), texts.words_of(file, lines, rows), strict=True):
                    by_row[row] = offsets
        return by_row

    def _labels(self, reader: SpanReader) -> np.ndarray:
        labels = np.empty(len(self.lines), np.int64)
        for file, places, lines in self.entries.by_file(self.lines):
            labels[places] = reader.labels(file, lines, self.match.rows[places])
        return labels

    def _names(self) -> pa.Array | None:
        """Return what each line is called in a message: its id, or else the start of its text."""
        own = self.entries.lines
        if self.entries.texts is None or (own.ids is not None and self.match.how != "by text"):
            keys = own.index if own.ids is None else own.ids
            return None if keys is None else keys.take(self.lines)
        starts = (self.entries.texts[line][:_SHOWN_CHARACTERS] for line in self.lines.tolist())
        return pa.array([start.encode(errors="replace") for start in starts], pa.string())

    def as_label_file(self, reader: SpanReader) -> LabelFile:
        def describe_row(index: int) -> str:
            return self.entries.where(int(self.lines[index]))

        labels = cache(partial(self._labels, reader))

        def encode(task: Task) -> np.ndarray:
            by_reader = labels()
            task.include_annotations(reader.task)
            return by_reader

        first = self.entries.files[0]
        digests = first.text_column(DIGEST_COLUMN) if self.match.how != "by text" else None
        if digests is not None and len(self.entries.files) == 1:
            parsed = parse_digests(digests.take(self.lines).to_pylist(), describe_row)
        else:
            parsed = None
        schema = first.schema
        return LabelFile(
            name=self.entries.name,
            ids=self._names(),
            values=np.zeros(len(self.lines), bool),
            describe_row=describe_row,
            schema=FileSchema(
                "labels", (schema.label,) if schema.label else (), schema.id, columns=schema.columns
            ),
            digests=parsed,
            encode=encode,
            match=self.match,
        )
