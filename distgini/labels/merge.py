"""The one merge of labels, which the job and the labelling server share.

1. A label with a digest applies only to a row that has that content.
2. Within a journal, the last line about a row is used. Taking a label back affects that journal alone.
3. Among the journals and the typed queues, the label with the latest recorded time is used.
4. A user's table has no times. Two tables must agree, and a table overrules distgini's own records.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from distgini.core.types import UNKNOWN
from distgini.data.row_digests import NO_DIGEST
from distgini.labels.counts import MatchCounts
from distgini.labels.matching import UNUSABLE, MatchedLabels

DigestLookup = Callable[[np.ndarray], np.ndarray]  # from pool indexes to the rows' digests
FROM_A_TABLE = np.inf  # in place of a time


@dataclass(frozen=True)
class Votes:
    """The labels of one source that apply to the pool. All arrays have one entry per label."""

    source: str
    rows: np.ndarray
    labels: np.ndarray
    times: np.ndarray | None  # None if they all come from a table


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
    retired_class: list[str] = field(default_factory=list)
    unproved: list[str] = field(default_factory=list)


def _last_per_row(rows: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Narrow a mask to the last of its entries for each row."""
    entries = np.flatnonzero(mask)[::-1]
    last = np.zeros(len(rows), bool)
    last[entries[np.unique(rows[entries], return_index=True)[1]]] = True
    return last


def applicable_labels(
    matched: MatchedLabels, digests_of: DigestLookup, problems: Problems
) -> tuple[Votes, np.ndarray, MatchCounts]:
    """Apply rules 1 and 2 to one file. Return its votes, the rows marked "cannot tell", and its counts."""
    file, rows, labels = matched.file, matched.rows, matched.labels
    ids = file.index if file.ids is None else file.ids
    assert ids is not None
    is_label = labels != UNKNOWN
    has_changed = np.zeros(len(rows), bool)
    if file.digests is not None and (to_check := (rows >= 0) & (file.digests != NO_DIGEST)).any():
        current = digests_of(rows[to_check])
        has_changed[to_check] = (current != NO_DIGEST) & (current != file.digests[to_check])
    applies = (rows >= 0) & ~has_changed
    is_superseded = np.zeros(len(rows), bool)
    if file.records is not None:
        is_superseded = applies & ~_last_per_row(rows, applies)
        applies &= ~is_superseded
    is_used = applies & (labels >= 0)

    problems.n_not_in_pool += int(np.sum(is_label & (rows < 0)))
    problems.not_in_pool += ids.filter(is_label & (rows < 0))[:1].to_pylist()
    problems.changed += ids.filter(is_label & has_changed).to_pylist()
    problems.retired_class += ids.filter(applies & (labels == UNUSABLE)).to_pylist()
    times, unsure_rows, n_blank = None, rows[:0], int(np.sum(~is_label))
    if (records := file.records) is not None:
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
    times = np.concatenate(
        [
            np.full(len(votes.rows), FROM_A_TABLE) if votes.times is None else votes.times
            for votes in all_votes
        ]
    )
    # Equal times go by the label, so that the order of the files decides nothing.
    order = np.lexsort([labels, times, rows])
    rows, labels, times = rows[order], labels[order], times[order]
    is_same_row = rows[1:] == rows[:-1]
    # Each table's label is compared with the vote before it: another table's, or the latest record.
    differs = np.flatnonzero(is_same_row & (times[1:] == FROM_A_TABLE) & (labels[1:] != labels[:-1]))
    ends = np.cumsum([len(votes.rows) for votes in all_votes])

    def source(index: int) -> str:
        return all_votes[int(np.searchsorted(ends, order[index], "right"))].source

    conflicts = [
        Conflict(
            int(rows[index]),
            (source(index + 1), source(index)),
            (int(labels[index + 1]), int(labels[index])),
        )
        for index in differs.tolist()
    ]
    is_last = np.r_[~is_same_row, True][: len(rows)]
    return Votes("", rows[is_last], labels[is_last], times[is_last]), conflicts
