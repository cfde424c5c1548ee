"""`LabelStore`: the one way to the labels collected so far, for the job, the server and `retrain`.

Labels come from users' tables, from queues that were typed into, and from the *journal*, to which the
labelling page appends. A *workspace* is the folder that all runs of `distgini nightly` share. A *digest* is a
hash of a row's content, and a label applies only while its row has the digest that it was given for. A *run
index* is a row's position among a stored run's rows.
"""

import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pyarrow as pa

from distgini.core.errors import InputError
from distgini.core.types import UNKNOWN
from distgini.data import id_lookup
from distgini.data.dataset import Dataset
from distgini.data.row_digests import read_digests
from distgini.data.schema.file_schema import NO_CHOICES, ColumnChoices
from distgini.labels import checks, journal, matching, merge, typed
from distgini.labels.files import LabelFile
from distgini.labels.matching import MatchedLabels
from distgini.labels.merge import CollectedLabels, DigestLookup, KeyLookup, Votes
from distgini.labels.records import LabelRecord
from distgini.labels.sources import LabelSources
from distgini.older_releases import labels as older_labels
from distgini.older_releases import sparse_digests
from distgini.older_releases.labels import JournalLine
from distgini.runs.file_names import PreviousFileNames
from distgini.runs.ranked_rows import RankedRows
from distgini.runs.run import Run
from distgini.storage.folder import JOURNAL
from distgini.storage.location import File, Location
from distgini.tasks.base import Task

_SAMPLES = ".samples"  # in a labels/ folder: the record of the pool, which a truth alone brings about


@dataclass(frozen=True)
class NewLabel:
    """A label for a row of a stored run. None takes the label back."""

    run_index: int
    label: int | None
    digest: int
    unsure: bool = False


class LabelStore:
    """Reads and merges the journal of `home`, which is a run folder or a workspace, and the files `paths`.

    It writes only to `home`'s own labels/ folder, and only when `preserve` or `append` is called.
    """

    def __init__(
        self,
        home: Location,
        paths: Sequence[str] = (),
        trust: bool = False,
        choices: ColumnChoices = NO_CHOICES,
    ) -> None:
        self.home = home
        self.journal = home / JOURNAL
        self._sources = LabelSources(home, paths, trust, choices)
        self._own_folder = self._sources.own_folder
        self._queues_seen: set[File] = set()
        self.files = self._sources.files

    @property
    def _own_journals(self) -> list[LabelFile]:
        """The journal of `home` as a list, which is empty until there is one."""
        return [file for file in self.files if self._sources.is_own_journal(file)]

    @cached_property
    def _latest_runs(self) -> list[Run]:
        """The latest run of each folder that labels came from."""
        runs = [Run.latest_in(folder.location.parent) for folder in self._sources.folders]
        return [run for run in runs if run]

    @cached_property
    def file_names(self) -> PreviousFileNames:
        """The names that files had where the labels were made, so that ids mean the same under any --out."""
        return PreviousFileNames(self._latest_runs)

    @property
    def last_nights(self) -> list[Run]:
        """The latest run of each workspace that labels came from, and of `home` if that is one."""
        return [run for run in self._latest_runs if run.is_night]

    def run_to_continue(self, task_name: str) -> Run | None:
        """Return the latest run of this task that is a night, or has labels which must stay usable."""
        for run in self._latest_runs:
            has_labels = set((run.home / JOURNAL).parent.children()) - {_SAMPLES}
            if run.task.name == task_name and (run.is_night or has_labels):
                return run
        return None

    def add_files(self, files: Sequence[LabelFile]) -> None:
        """Take further files of --labels, which are in a format that only their task reads."""
        self.files = [*files, *self.files]

    @property
    def past_classes(self) -> set[str]:
        return {name for run in self._latest_runs for name in run.known_classes}

    @property
    def folders(self) -> list[Location]:
        """Every labels/ folder that the labels came from, and that of `home`."""
        return [folder.location for folder in self._sources.folders]

    def _bound(self, file: LabelFile, pool: Dataset | None) -> LabelFile:
        """Give digests to a file's records that lack them, unless the pool is saved outputs."""
        if not file.records or pool is None or pool.content == "outputs":
            return file
        if not any(record.needs_binding for record in file.records):
            return file
        records = self._sources.folder_of(file).bindings.bind(file.records, pool)
        digests = np.array([record.digest for record in records], np.uint64)
        return replace(file, records=records, digests=digests)

    def match(self, pool: Dataset, task: Task, must_match: bool) -> list[MatchedLabels]:
        """Match every file to a pool's rows, and parse its labels. It needs no model, so errors come early.

        With `must_match`, tables that match no row at all are taken for a mistake.
        """
        checks.check_file_names(self.file_names, pool, self.files)
        past_classes = self.past_classes
        matched = []
        for file in self.files:
            if file.records is None:
                matched.append(matching.match_table(pool, file, task, past_classes))
            else:
                matched.append(matching.match_records(pool, self._bound(file, pool), task, past_classes))
        matched = [_with_renewed_digests(labels, pool) for labels in matched]
        tables = [labels for labels in matched if labels.file.records is None]
        users_tables = [labels for labels in tables if not self._sources.is_own_journal(labels.file)]
        checks.refuse_conflicting_tables(users_tables, pool, task)
        if must_match and not any((labels.rows >= 0).any() for labels in matched):
            checks.refuse_unmatched_tables(tables, pool)
        return matched

    def merge(
        self,
        matched: Sequence[MatchedLabels],
        pool: Dataset,
        task: Task,
        digests_of: DigestLookup | None = None,
        keys_of: KeyLookup | None = None,
    ) -> CollectedLabels | None:
        """Merge what `match` returned, and warn of labels that are not used. Return None without any file.

        `digests_of` saves reading the labelled rows. `keys_of` tells which verdicts have lapsed.
        """
        if not matched:
            return None
        digests_of = digests_of or partial(read_digests, pool)
        collected, conflicts, problems = merge.merge_files(
            matched, (), str(self.journal), len(pool), task, digests_of, keys_of
        )
        overruled = []
        for conflict in conflicts:
            # A table overrules the journal, unless the user has named both, and so vouches for both.
            _, other_source = conflict.sources
            if self._sources.is_journal_named or other_source != str(self.journal):
                raise checks.conflict_error(conflict, pool.id_of(conflict.row), task)
            overruled.append(pool.id_of(conflict.row))
        checks.warn_about_problems(problems, overruled)
        return collected

    def labels_of_run(self, rows: RankedRows, inputs: Dataset | None) -> CollectedLabels:
        """Merge the journal as it is now with the labels that a stored run took from other files.

        `inputs` are the run's rows, if they are at hand. The result goes by run index.
        """
        run = rows.run
        inputs = inputs if run.manifest.inputs else None
        matched = [
            matching.match_records(rows, self._bound(file, inputs), run.task, ())
            for file in self._own_journals
        ]
        matched = [_with_renewed_digests(labels, inputs) for labels in matched]
        matched = [replace(labels, rows=rows.run_indexes(labels.rows)) for labels in matched]

        digests_of = partial(_digests_in_run, rows, inputs)
        stored_votes = _stored_votes(rows, matched)
        collected, conflicts, problems = merge.merge_files(
            matched,
            stored_votes,
            str(self.journal),
            len(rows),
            run.task,
            digests_of,
            rows.predictions.key.take,
        )
        checks.warn_about_problems(problems, [rows.id_of(conflict.row) for conflict in conflicts])
        return collected

    def _note_typed_labels(self) -> list[LabelRecord]:
        """Record the labels that have been typed into the queues of `home` since the last look."""
        records: list[LabelRecord] = []
        for queue in typed.all_queues(self.home):
            if queue not in self._queues_seen and self._own_folder.typed.may_hold_news(queue):
                with suppress(InputError):  # the run that takes it as --labels will report that
                    records += self._own_folder.typed.read(queue).records or ()
            self._queues_seen.add(queue)
        self._own_folder.typed.save()
        return records

    def preserve(self, pool: Dataset | None = None) -> None:
        """Record what only `home`'s present runs can tell about its labels, before they are replaced."""
        records = self._note_typed_labels()
        for file in self._own_journals:
            records += file.records or ()
        bindings = self._own_folder.bindings
        if pool and pool.content != "outputs":
            bindings.bind(records, pool)
        bindings.collect_proofs(records)
        bindings.save()

    def append(self, rows: RankedRows, labels: Sequence[NewLabel], source: str) -> None:
        """Add labels to the journal, and return once they are on the disk. If this raises, none was added."""
        self._note_typed_labels()  # so that they count as earlier, whenever their file is saved again
        ids = [rows.id_of(label.run_index) for label in labels]
        addresses = id_lookup.file_addresses(rows.file_spans, pa.array(ids, pa.string()))
        now = time.time()
        records = [
            LabelRecord(
                id=row_id,
                label=None if new.label is None else rows.task.describe_label(new.label),
                time=now,
                digest=new.digest,
                source=source,
                file=address,
                unsure=new.unsure,
            )
            for new, row_id, address in zip(labels, ids, addresses, strict=True)
        ]
        journal.append_records(self.journal, records)


def _with_renewed_digests(labels: MatchedLabels, pool: Dataset | None) -> MatchedLabels:
    """Bring up to date the digests that a release gave to very wide sparse rows."""
    if pool is None or labels.file.digests is None or not sparse_digests.has_wide_sparse_rows(pool):
        return labels
    rows = np.where(labels.rows < len(pool), labels.rows, -1)  # the pool may have shrunk since a stored run
    digests = sparse_digests.renewed(pool, rows, labels.file.digests)
    return replace(labels, file=replace(labels.file, digests=digests))


def _digests_in_run(rows: RankedRows, inputs: Dataset | None, run_indexes: np.ndarray) -> np.ndarray:
    """Return some rows' digests from the run's shards, or else from its `inputs`. An unknown one is 0."""
    if rows.digests is not None:
        return rows.digests[run_indexes]
    digests = np.zeros(len(run_indexes), np.uint64)
    if inputs:
        input_rows, _ = id_lookup.find_by_id(inputs, rows.ids.take(run_indexes), loosely=False)
        is_found = input_rows >= 0
        digests[is_found] = read_digests(inputs, input_rows[is_found])
    return digests


def first_label_time(home: Location) -> float | None:
    """Return when the first line of a folder's journal was written, or None if it has none."""
    return min((record.time for record in journal.read_records(home / JOURNAL)), default=None)


def _stored_votes(rows: RankedRows, journal_labels: Sequence[MatchedLabels]) -> list[Votes]:
    """Return the labels that a run took from files other than its folder's journal, by run index."""
    table = rows.labelled_table
    if table is None:
        return []
    run_indexes = rows.run_indexes(table["row"].to_numpy())
    if rows.run.records_facts:
        labels, times = table["file_label"].to_numpy(), table["file_label_time"].to_numpy()
        is_vote = labels != UNKNOWN
    else:
        # An older release stored only the merged label, so its origin has to be worked out.
        labels, times = table["label"].to_numpy(), np.full(len(table), rows.run.timestamp)
        lines = [
            JournalLine(row, record.label is not None, record.time)
            for matched in journal_labels
            for row, record in zip(matched.rows, matched.file.records or (), strict=True)
        ]
        is_vote = older_labels.came_from_other_files(run_indexes, rows.run.timestamp, lines)
    return [Votes("the run's --labels", run_indexes[is_vote], labels[is_vote], times[is_vote])]
