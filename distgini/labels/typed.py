"""Labels that people type into a run's queue.csv.

A spreadsheet records no time and no class names. So each label gets its record when distgini first sees it,
and keeps that record however its file is later copied or touched.

The *live* queue is a run's present queue.csv. Before a later run replaces an edited one, it is *kept* as
queue.edited-….csv. A record's `source` holds the text as it was typed, which shows whether a cell has
changed, and its `run_time` tells which run's queue it was typed into.
"""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from distgini.core.cells import cell_to_text
from distgini.core.errors import InputError
from distgini.core.types import UNKNOWN
from distgini.data import id_lookup
from distgini.data.discover import InputFile
from distgini.data.row_digests import NO_DIGEST
from distgini.data.schema.file_schema import ColumnChoices
from distgini.labels import files, journal
from distgini.labels.files import LabelFile
from distgini.labels.records import LabelRecord
from distgini.runs.file_names import PreviousFileNames
from distgini.runs.run import QUEUE_CSV, Run, home_folder, night_folders
from distgini.storage.folder import LEDGER, Folder
from distgini.storage.location import File, Location
from distgini.tasks.base import Task
from distgini.tasks.classes import MISSING, normalize_name

_QUEUE_NAME = re.compile(r"queue(\.edited-\w+)?\.csv")
_LOG = ".typed.jsonl"


def is_queue_of_a_run(location: Location) -> bool:
    """Return whether a file has a queue's name and belongs to a folder of results, which has a `LEDGER`."""
    return bool(_QUEUE_NAME.fullmatch(location.name)) and (home_folder(location.parent) / LEDGER).exists()


def all_queues(home: Location) -> list[File]:
    """Return the queue.csv of the run in `home` or of each nightly run there, and the kept edited ones."""
    folders = [home, *night_folders(home)]
    queues = [
        (folder / name).file()
        for folder in folders
        for name in folder.children()
        if _QUEUE_NAME.fullmatch(name)
    ]
    return [file for file in queues if file]


def _spelled_out(typed: str, task: Task | None) -> str | None:
    """Return a typed label as its task spells it, or None for a blank.

    A text that is no label is kept as it is, and so is any text of a run whose task is no longer known.
    """
    if task is None:
        return None if normalize_name(typed) in MISSING else typed
    label = task.parse_label(typed)
    if label is None:
        return typed
    return None if label == UNKNOWN else task.describe_label(label)


class TypedLabels:
    """The records of the labels that were typed into the queues of one folder."""

    def __init__(self, label_folder: Location) -> None:
        self._log = label_folder / _LOG
        self._unsaved: list[LabelRecord] = []
        self._by_id: dict[str, list[LabelRecord]] = {}
        for record in journal.read_records(self._log):
            self._by_id.setdefault(record.id, []).append(record)

    def _record_in_live_queue(self, new: LabelRecord) -> LabelRecord:
        """Return the row's record in this run's queue, which is a new one unless its label is as before."""
        history = self._by_id.setdefault(new.id, [])
        in_this_queue = [record for record in history if record.run_time == new.run_time]
        if not in_this_queue or in_this_queue[-1].source != new.source:
            history.append(new)
            self._unsaved.append(new)
            return new
        return in_this_queue[-1]

    def _record_erasures(self, run_time: float, labelled_ids: set[str], time: float) -> None:
        """Note the labels that have gone from a run's queue, so that typing one again gives it a new time."""
        for row_id, history in self._by_id.items():
            if row_id not in labelled_ids and any(record.run_time == run_time for record in history):
                self._record_in_live_queue(
                    LabelRecord(row_id, None, time, source="erased", run_time=run_time)
                )

    def _record_in_kept_copy(self, new: LabelRecord) -> LabelRecord:
        """Return the record that the label got while its queue was live, if it got one."""
        for record in reversed(self._by_id.get(new.id, [])):
            if record.source == new.source and new.digest in (NO_DIGEST, record.digest):
                return record
        self._by_id.setdefault(new.id, []).append(new)
        self._unsaved.append(new)
        return new

    def may_hold_news(self, queue: File) -> bool:
        """Return whether a queue was edited, or labels were typed before that may since have been erased."""
        run_folder = Folder(queue.location.parent, "prioritize")
        return bool(self._by_id) or run_folder.was_edited(queue.location.name)

    def read(self, file: File) -> LabelFile:
        """Read a queue.csv or a kept copy of one, with the record of each label."""
        table = files.read_label_file(InputFile(file.location.name, file), False, ColumnChoices())
        if table.ids is None or table.records is not None:
            return table
        is_live = file.location.name == QUEUE_CSV
        run = Run.read(file.location.parent)
        if run and not is_live and run.location == run.home:
            run = None  # the run that wrote this queue has been replaced
        task = run.task if run else None
        texts = [cell_to_text(value) for value in table.values.tolist()]
        names = {text: _spelled_out(text, task) for text in set(texts)}
        filled = [index for index, text in enumerate(texts) if names[text] is not None]
        ids = table.ids.take(np.array(filled, int))
        addresses = id_lookup.file_addresses(PreviousFileNames([run]).spans if run and filled else [], ids)
        records = [
            LabelRecord(
                id=row_id,
                label=names[texts[index]],
                time=file.modified / 1e9,
                digest=NO_DIGEST if table.digests is None else int(table.digests[index]),
                source=f"typed as {texts[index]}",
                file=address,
                run_time=run.timestamp if run else 0.0,
            )
            for index, row_id, address in zip(filled, ids.to_pylist(), addresses, strict=True)
        ]
        _refuse_contradictions(table, filled, records)
        if is_live and run:
            self._record_erasures(run.timestamp, {record.id for record in records}, file.modified / 1e9)
        if is_live:
            records = [self._record_in_live_queue(record) for record in records]
        else:
            records = [self._record_in_kept_copy(record) for record in records]
        return replace(
            files.from_records(table.name, records),
            describe_row=lambda index: table.describe_row(filled[index]),
            schema=table.schema,
            n_blank_lines=len(texts) - len(filled),
        )

    def save(self) -> None:
        if self._unsaved:
            journal.append_records(self._log, self._unsaved)
            self._unsaved = []


def _refuse_contradictions(table: LabelFile, filled: Sequence[int], records: Sequence[LabelRecord]) -> None:
    labels: dict[str, str | None] = {}
    for index, record in zip(filled, records, strict=True):
        if labels.setdefault(record.id, record.label) != record.label:
            raise InputError(
                f"{table.describe_row(index)} labels {record.id!r} as {record.label!r}, but an earlier line "
                f"has {labels[record.id]!r}. Keep one."
            )
