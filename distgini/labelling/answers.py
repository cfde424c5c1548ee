"""What has been said of each row of a run: a label, "cannot tell", or nothing yet.

All rows go by *run index*, their position among the run's rows. The *journal* is the file to which the page
appends each answer.
"""

from collections import deque
from itertools import repeat

import numpy as np
import pyarrow as pa

from distgini.core import console
from distgini.core.errors import InputError
from distgini.core.types import UNKNOWN
from distgini.data.row_digests import NO_DIGEST
from distgini.labels.journal_watch import PYTHON, JournalWatch
from distgini.labels.merge import FROM_A_TABLE, CollectedLabels
from distgini.labels.store import LabelStore, NewLabel
from distgini.runs.ranked_rows import RankedRows
from distgini.tasks.base import Outcomes, Rows

PAGE, REVIEW = "page", "review"  # the `source` of an answer in the journal
_RECENT_LABELS = 50
_ALL = slice(None)


class Answers:
    """The arrays are (n,), and change in place."""

    def __init__(self, rows: RankedRows, store: LabelStore, collected: CollectedLabels) -> None:
        self._rows, self._store = rows, store
        self._watch = JournalWatch(store.journal)
        self.labels = collected.labels.astype(np.promote_types(np.int32, rows.task.label_type))
        self.is_unsure = np.zeros(len(rows), bool)
        self.is_unsure[collected.unsure_rows] = True
        self.is_unsure &= self.labels == UNKNOWN
        self.recent = deque[int](collected.journal_rows.tolist(), maxlen=_RECENT_LABELS)

        # Answers are numbered from 1 in the order in which they were given. A row has that of its last one.
        self.numbers = np.zeros(len(rows), np.int64)
        self.is_reviewed = np.zeros(len(rows), bool)  # its last answer was given in the list of all labels
        self._last_number = 0
        self._number_the_journal()

        votes = collected.from_other_files
        self._is_in_other_file = np.zeros(len(rows), bool)
        self._is_in_other_file[votes.rows] = True
        self.is_in_table = np.zeros(len(rows), bool)  # of the user's, which overrules the journal
        self.is_in_table[votes.rows[votes.times_for_sorting() == FROM_A_TABLE]] = True
        self.totals = self._count(_ALL)

    def _count(self, run_indexes: Rows) -> dict[str, int]:
        """Count some rows' answers of each kind."""
        return {
            "labelled": int(np.count_nonzero(self.labels[run_indexes] != UNKNOWN)),
            "mistakes": self.outcomes(run_indexes).n_mistakes,
            "unsure": int(np.count_nonzero(self.is_unsure[run_indexes])),
        }

    def _number_the_journal(self) -> None:
        records = [record for file in self._store.files for record in file.records or ()]
        if not records:
            return
        ids = pa.array([record.id for record in records], pa.string())
        run_indexes = self._rows.run_indexes(self._rows.find(ids))
        is_found = run_indexes >= 0
        self._last_number = len(records)
        self.numbers[run_indexes[is_found]] = 1 + np.flatnonzero(is_found)
        is_from_review = np.array([record.source == REVIEW for record in records])
        self.is_reviewed[run_indexes[is_found]] = is_from_review[is_found]

    def is_open(self, row: int) -> bool:
        """Return whether a row has no answer."""
        return bool(self.labels[row] == UNKNOWN and not self.is_unsure[row])

    def labels_to_judge_by(self, run_indexes: Rows = _ALL) -> np.ndarray:
        """Return some rows' labels in a new array, but none where the prediction is that of a copy."""
        labels, is_exact = self.labels[run_indexes], self._rows.is_exact
        return labels.copy() if is_exact is None else np.where(is_exact[run_indexes], labels, UNKNOWN)

    def outcomes(self, run_indexes: Rows) -> Outcomes:
        return self._rows.task.compare(
            self._rows.predictions[run_indexes], self.labels_to_judge_by(run_indexes)
        )

    def check(self, new: NewLabel) -> None:
        """Refuse an answer that another file of labels would overrule as soon as the run is opened again."""
        row = new.run_index
        if self.is_in_table[row] and new.label != self.labels[row]:
            raise InputError(
                f"The label of {self._rows.id_of(row)} is in a table that was passed as --labels, which "
                "overrules this page. Correct it there."
            )
        if self._is_in_other_file[row] and new.label is None:
            raise InputError(
                f"The label of {self._rows.id_of(row)} is in a file that was passed as --labels. "
                "This page can change it, but only that file can take it back."
            )

    def save(self, answers: list[NewLabel], source: str) -> None:
        """Return once the answers are on the disk. If this raises, nothing has changed."""
        self._store.append(self._rows, answers, source)
        self._note(answers, source)

    def catch_up(self) -> int:
        """Take in the labels that `Run.add_labels` has stored meanwhile, and return their number."""
        if not self._watch.has_news():
            return 0
        with console.muted():  # its warnings were given when the page was opened
            labels = LabelStore(self._store.home).labels_of_run(self._rows, inputs=None).labels
        changed = np.flatnonzero(labels != self.labels).tolist()
        if changed:
            answers = [None if labels[row] == UNKNOWN else int(labels[row]) for row in changed]
            self._note(list(map(NewLabel, changed, answers, repeat(NO_DIGEST))), PYTHON)
        return len(changed)

    def _note(self, answers: list[NewLabel], source: str) -> None:
        changed = np.unique([new.run_index for new in answers])
        before = self._count(changed)
        for new in answers:
            row = new.run_index
            self._last_number += 1
            self.labels[row] = UNKNOWN if new.label is None else new.label
            self.is_unsure[row] = new.unsure and new.label is None
            self.numbers[row] = self._last_number
            self.is_reviewed[row] = source == REVIEW
            self._note_recent(row, source)
        for kind, count in self._count(changed).items():
            self.totals[kind] += count - before[kind]

    def _note_recent(self, row: int, source: str) -> None:
        """Keep `recent` to the queue's latest labels. A correction does not make a row recent."""
        is_labelled = self.labels[row] != UNKNOWN
        if row in self.recent and not is_labelled:
            self.recent.remove(row)
        if row not in self.recent and is_labelled and source == PAGE:
            self.recent.append(row)
