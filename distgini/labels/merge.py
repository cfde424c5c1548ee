"""The one merge of labels, which the job and the labelling server share.

1. A label with a digest applies only to a row that has that content. A verdict, which calls a prediction
   right or wrong, applies only while the row has that prediction.
2. Within a journal, the last line about a row is used. Taking a label back affects that journal alone.
3. Among the journals and the typed queues, the label with the latest recorded time is used.
4. A user's table has no times. Two tables must agree, and a table overrules distgini's own records.

A *digest* is a hash of a row's content. A *journal* is the file to which the labelling page appends, and a
*typed queue* is a run's queue.csv into which people entered labels. Both hold *records*, which have times.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from distgini.core.types import UNKNOWN
from distgini.data.row_digests import NO_DIGEST
from distgini.labels.counts import MatchCounts
from distgini.labels.matching import UNUSABLE, MatchedLabels
from distgini.tasks.base import Task

DigestLookup = Callable[[np.ndarray], np.ndarray]  # from pool indexes to the rows' digests
KeyLookup = Callable[[np.ndarray], np.ndarray]  # from pool indexes to the keys of the rows' predictions
FROM_A_TABLE = np.inf  # in place of a time, so that a table comes after every record


@dataclass(frozen=True)
class Votes:
    """The labels of one source that apply to the pool. All arrays have one entry per label."""

    source: str
    rows: np.ndarray
    labels: np.ndarray
    times: np.ndarray | None  # None if they all come from a table

    def times_for_sorting(self) -> np.ndarray:
        return np.full(len(self.rows), FROM_A_TABLE) if self.times is None else self.times


@dataclass(frozen=True)
class Conflict:
    """A table's label for a row differs from that of another source."""

    row: int
    sources: tuple[str, str]  # the table, and the other
    labels: tuple[int, int]


@dataclass
class Problems:
    """The ids of the labels that are not used, or are used without proof."""

    not_in_pool: list[str] = field(default_factory=list)  # one example for each file
    n_not_in_pool: int = 0
    changed: list[str] = field(default_factory=list)
    lapsed: list[str] = field(default_factory=list)  # verdicts, of rows that have no other label
    lapsed_rows: list[int] = field(default_factory=list)  # the pool indexes of all lapsed verdicts
    retired_class: list[str] = field(default_factory=list)
    unproved: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class CollectedLabels:
    """The result of the merge."""

    labels: np.ndarray  # for each row, with UNKNOWN where it has no label
    from_other_files: Votes  # all but the folder's own journal, which a run keeps for the labelling server
    unsure_rows: np.ndarray
    journal_rows: np.ndarray  # those that the folder's own journal labels, the oldest first
    counts: list[MatchCounts] = field(default_factory=list)
    # Those that any file has a lapsed verdict for, whether or not they have a label now.
    lapsed_rows: np.ndarray = field(default_factory=lambda: np.empty(0, int))


def _last_per_row(rows: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Narrow a mask to the last of its entries for each row."""
    latest_first = np.flatnonzero(mask)[::-1]
    _, first_of_each_row = np.unique(rows[latest_first], return_index=True)
    last = np.zeros(len(rows), bool)
    last[latest_first[first_of_each_row]] = True
    return last


def _has_changed(matched: MatchedLabels, digests_of: DigestLookup) -> np.ndarray:
    """Return which labels were given for another content than their row has now, where both are known."""
    has_changed = np.zeros(len(matched.rows), bool)
    labelled_digests = matched.file.digests
    if labelled_digests is None:
        return has_changed
    to_check = (matched.rows >= 0) & (labelled_digests != NO_DIGEST)
    if to_check.any():
        current_digests = digests_of(matched.rows[to_check])
        has_changed[to_check] = (current_digests != NO_DIGEST) & (
            current_digests != labelled_digests[to_check]
        )
    return has_changed


def _with_current_verdicts(matched: MatchedLabels, task: Task, keys_of: KeyLookup | None) -> np.ndarray:
    """Return a file's labels, with UNKNOWN for each verdict on a prediction that the row no longer has."""
    entries = np.flatnonzero(task.are_verdicts(matched.labels) & (matched.rows >= 0))
    if keys_of is None or not len(entries):
        return matched.labels
    labels = matched.labels.copy()
    labels[entries] = task.verdicts_on(keys_of(matched.rows[entries]), labels[entries])
    return labels


def applicable_labels(
    matched: MatchedLabels,
    task: Task,
    digests_of: DigestLookup,
    keys_of: KeyLookup | None,
    problems: Problems,
) -> tuple[Votes, np.ndarray, MatchCounts]:
    """Apply rules 1 and 2 to one file. Return its votes, the rows marked "cannot tell", and its counts."""
    file, rows, labels = matched.file, matched.rows, _with_current_verdicts(matched, task, keys_of)
    ids = file.index if file.ids is None else file.ids
    assert ids is not None
    is_label = matched.labels != UNKNOWN
    has_lapsed = is_label & (labels == UNKNOWN)
    has_changed = _has_changed(matched, digests_of)
    applies = (rows >= 0) & ~has_changed & ~has_lapsed
    is_superseded = np.zeros(len(rows), bool)
    if file.records is not None:
        is_superseded = applies & ~_last_per_row(rows, applies)
        applies &= ~is_superseded
    is_used = applies & (labels >= 0)

    problems.n_not_in_pool += int(np.sum(is_label & (rows < 0)))
    problems.not_in_pool += ids.filter(is_label & (rows < 0))[:1].to_pylist()
    problems.changed += ids.filter(is_label & has_changed).to_pylist()
    problems.lapsed += ids.filter(has_lapsed & ~has_changed & ~np.isin(rows, rows[applies])).to_pylist()
    problems.lapsed_rows += rows[has_lapsed & ~has_changed].tolist()
    problems.retired_class += ids.filter(applies & (labels == UNUSABLE)).to_pylist()
    records = file.records
    if records is None:  # a user's table
        times = None
        unsure_rows = np.empty(0, int)
        n_blank = int(np.sum(~is_label))
    else:
        times = np.array([record.time for record in records], float)[is_used]
        unsure_rows = rows[applies & np.array([record.unsure for record in records], bool)]
        problems.unproved += [
            records[index].id for index in np.flatnonzero(is_used).tolist() if records[index].is_unproved
        ]
        n_blank = file.n_blank_lines
    counts = MatchCounts(
        file=file.name,
        read=int(np.sum(is_label & ~is_superseded)),
        matched=int(is_used.sum()),
        blank=n_blank,
        how=matched.how,
        reading=str(file.schema),
        changed=int(np.sum(is_label & has_changed)),
    )
    return Votes(file.name, rows[is_used], labels[is_used], times), unsure_rows, counts


def merge_votes(all_votes: Sequence[Votes]) -> tuple[Votes, list[Conflict]]:
    """Apply rules 3 and 4. Return one vote for each labelled row, in the pool's order, and the conflicts."""
    if not all_votes:
        return Votes("", np.empty(0, int), np.empty(0, int), np.empty(0)), []
    rows = np.concatenate([votes.rows for votes in all_votes])
    labels = np.concatenate([votes.labels for votes in all_votes])
    times = np.concatenate([votes.times_for_sorting() for votes in all_votes])
    # Equal times go by the label, so that the order of the files decides nothing.
    order = np.lexsort([labels, times, rows])
    rows, labels, times = rows[order], labels[order], times[order]
    is_same_row = rows[1:] == rows[:-1]
    # Each table's label is compared with the vote before it: another table's, or the latest record.
    differs = np.flatnonzero(is_same_row & (times[1:] == FROM_A_TABLE) & (labels[1:] != labels[:-1]))
    ends = np.cumsum([len(votes.rows) for votes in all_votes])

    def source(index: int) -> str:
        """Return the source of the vote at this index of the sorted arrays."""
        return all_votes[int(np.searchsorted(ends, order[index], "right"))].source

    conflicts = [
        Conflict(
            int(rows[index]),
            (source(index + 1), source(index)),
            (int(labels[index + 1]), int(labels[index])),
        )
        for index in differs.tolist()
    ]
    is_last = np.ones(len(rows), bool)
    is_last[:-1] = ~is_same_row
    return Votes("", rows[is_last], labels[is_last], times[is_last]), conflicts


def merge_files(
    matched: Sequence[MatchedLabels],
    stored_votes: Sequence[Votes],
    own_journal: str,
    n_rows: int,
    task: Task,
    digests_of: DigestLookup,
    keys_of: KeyLookup | None,
) -> tuple[CollectedLabels, list[Conflict], Problems]:
    """Merge the files' labels with `stored_votes`. Also return the conflicts, and the labels not used.

    `own_journal` is the name of the journal of the folder that the labels are for. Without `keys_of`, the
    predictions are not known, and no verdict lapses.
    """
    problems = Problems()
    journal_votes: list[Votes] = []  # the folder's own journal, if it has one
    other_votes = list(stored_votes)
    unsure_rows = [np.empty(0, int)]
    counts = []
    for labels in matched:
        votes, file_unsure_rows, file_counts = applicable_labels(labels, task, digests_of, keys_of, problems)
        if votes.source == own_journal:
            journal_votes.append(votes)
        else:
            other_votes.append(votes)
        unsure_rows.append(file_unsure_rows)
        counts.append(file_counts)
    merged, conflicts = merge_votes([*other_votes, *journal_votes])
    labels_by_row = np.full(n_rows, UNKNOWN, task.label_type)
    labels_by_row[merged.rows] = merged.labels
    collected = CollectedLabels(
        labels=labels_by_row,
        from_other_files=merge_votes(other_votes)[0] if journal_votes else merged,
        unsure_rows=np.concatenate(unsure_rows),
        journal_rows=journal_votes[0].rows if journal_votes else np.empty(0, int),
        counts=counts,
        lapsed_rows=np.unique(np.array(problems.lapsed_rows, int)),
    )
    return collected, conflicts, problems
