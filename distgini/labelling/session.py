"""A labelling session: it hands rows to browser tabs, never one row to two, and stores their labels.

A row goes by its *run index*, its position among the run's rows. Most rows are handed out likeliest mistake
first, but some are *draws*: the next rows of a fixed random order, from which estimates are made. A
*slice* is the rows that share a predicted class or a value of the metadata. A label is stored with the
*digest*, or hash, of the content that was shown.
"""

import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from typing import Any

import numpy as np
import pyarrow as pa
from pydantic import BaseModel, NonNegativeInt

from distgini.algorithms.groups import Group
from distgini.core.errors import InputError
from distgini.core.types import UNKNOWN
from distgini.data.previews import Preview
from distgini.data.row_digests import NO_DIGEST
from distgini.findings.results import results_table
from distgini.findings.slices import Slicer
from distgini.labelling.answers import PAGE, REVIEW, Answers
from distgini.labelling.read_ahead import ReadAhead
from distgini.labelling.review import Query, Review
from distgini.labelling.row_queue import NOT_DRAWN, RowQueue, available
from distgini.labelling.tabs import Shown, Tab, Tabs
from distgini.labels.store import LabelStore, NewLabel
from distgini.report.editor import Content, Value
from distgini.report.editors import editor_for
from distgini.runs.mistakes import MAX_CANDIDATES
from distgini.runs.ranked_rows import RankedRows
from distgini.runs.run_inputs import RunInputs
from distgini.runs.slice_summary import Slice
from distgini.sampling.sample import FOR_SLICE

_LABELS_PER_FIT = 5
_IDLE_SECONDS = 1.0
_FEWEST_READ_AHEAD, _MOST_READ_AHEAD = 48, 400  # rows of each order


class Change(BaseModel):
    """What a tab says about a row, by its run index. Without a label or a flag, it takes a label back."""

    row: NonNegativeInt
    label: Value | None = None  # as the task's editor writes it
    unsure: bool = False
    skip: bool = False


@dataclass(frozen=True)
class Focus:
    """What a tab wants more of: one of the groups of mistakes, or of the slices, that it was last shown."""

    group_index: int | None = None
    slice_index: int | None = None


@dataclass(frozen=True)
class Card:
    run_index: int
    is_random: bool
    preview: Preview | None
    label: int = UNKNOWN
    is_unsure: bool = False


class LabellingSession:
    """Rows go by run index, and tabs by name. A thread refits the order after every few labels."""

    def __init__(
        self,
        rows: RankedRows,
        inputs: RunInputs,
        store: LabelStore,
        random_share: float,
        margin: float | None,
    ) -> None:
        self.rows = rows
        self.inputs = inputs
        self.editor = editor_for(rows.task)
        self._slicer = Slicer(rows, rows.signals if rows.run.manifest.signals else None)
        self._lock = threading.Lock()
        self._wake_learner = threading.Event()
        self._is_closed = False
        self._read_ahead = ReadAhead(inputs, self.editor.sides.large)
        self._tabs = Tabs()
        self._drawn_for: dict[int, int] = {}  # the purpose of each row that was handed out as a draw
        self._changes_since_fit = 0
        self._is_fitting = False

        self.answers = Answers(rows, store, store.labels_of_run(rows, inputs.dataset))
        self.review = Review(rows, inputs, self.answers, self._slicer)
        self._queue = RowQueue(rows, self.answers.labels, self.answers.is_unsure, random_share, margin)
        self._draws, self._order = self._queue.draws, self._queue.order
        # Record what the labels were given for, before a later run replaces this one.
        store.preserve(inputs.dataset if rows.run.manifest.inputs else None)
        self._thread = threading.Thread(target=self._keep_learning, daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._is_closed = True
        self._wake_learner.set()
        self._thread.join()

    # Learning.

    def _wait_for_labels(self) -> None:
        """Return once several labels have come in, or any has and the labeller pauses, or on closing."""
        while not self._is_closed:
            was_woken = self._wake_learner.wait(_IDLE_SECONDS)
            if was_woken or self._changes_since_fit:
                break
        self._wake_learner.clear()

    def _read_next_rows(self, best_first: np.ndarray) -> None:
        """Read enough rows to last through the next fit, which takes seconds once there are many labels."""
        count = min(_FEWEST_READ_AHEAD + 2 * self._changes_since_fit, _MOST_READ_AHEAD)
        orders = (best_first, self._draws.for_accuracy, self._draws.for_comparison)
        upcoming = [row for order in orders for row in islice(available(order, self.answers.is_open), count)]
        self._read_ahead.read(np.array(upcoming, int))

    def _keep_learning(self) -> None:
        """Read the next rows ahead, and refit the order as labels come in, until the session is closed."""
        self._read_next_rows(self._order.best_first)
        self._wait_for_labels()
        while not self._is_closed:
            self.review.prepare_search()
            with self._lock:
                labels, is_unsure = self.answers.labels.copy(), self.answers.is_unsure.copy()
                self._is_fitting = self._changes_since_fit > 0
                self._changes_since_fit = 0
            if self._is_fitting:
                self._queue.refit(labels, is_unsure, self._read_next_rows)
                self._is_fitting = False
            self._wait_for_labels()

    def _catch_up(self) -> None:
        """Take in the labels that have come from Python. The caller holds the lock."""
        if n_changed := self.answers.catch_up():
            self._changes_since_fit += n_changed
            self._wake_learner.set()

    # Handing out rows.

    def note_use(self, name: str) -> None:
        """Note that somebody is using a tab, which renews its hold on its rows."""
        with self._lock:
            self._tabs.note_use(self._tabs[name])

    def _is_draw(self, row: int) -> bool:
        return self._drawn_for.get(row, NOT_DRAWN) != NOT_DRAWN

    def _is_unclaimed(self, row: int) -> bool:
        """Return whether a row needs an answer, can be shown, and is held by no tab."""
        is_wanted = self.answers.is_open(row) and self.inputs.can_be_shown[row]
        return is_wanted and self._tabs.is_free(row, self._is_draw(row))

    def _is_available(self, tab: Tab, row: int) -> bool:
        return row not in tab.skipped and self._is_unclaimed(row)

    def _rows_in_focus(self, tab: Tab, focus: Focus) -> Iterator[tuple[int, int]]:
        """Yield a group's lookalikes or a slice's rows, each with what it is drawn for.

        A slice gives in turn its likeliest mistake and its next random row, which narrows its interval.
        """
        is_available = partial(self._is_available, tab)
        if focus.group_index is not None and focus.group_index < len(tab.groups):
            for lookalike in available(tab.groups[focus.group_index].lookalikes, is_available):
                yield lookalike, NOT_DRAWN
        elif focus.slice_index is not None and focus.slice_index < len(tab.slices):
            entry = tab.slices[focus.slice_index]
            mask = self._slicer.mask(entry["column"], entry["value"])
            best_first, in_draw_order = self._order.best_first, self._draws.for_accuracy
            best = available(best_first[mask[best_first]], is_available)
            draws = available(in_draw_order[mask[in_draw_order]], is_available)
            while True:
                is_random = tab.slice_turns % 2 == 1
                candidates = chain(draws, best) if is_random else chain(best, draws)
                row = next(candidates, None)
                if row is None:
                    return
                tab.slice_turns += 1
                yield row, FOR_SLICE if is_random else NOT_DRAWN

    def _rows_of_queue(self, tab: Tab) -> Iterator[tuple[int, int]]:
        """Yield the queue's rows, each with what it is drawn for.

        The rows that the tab has skipped return when their time has come, or when it has nothing else to do.
        """
        for row in filter(self._is_unclaimed, tab.skipped_rows_due()):
            yield row, NOT_DRAWN
        yield from self._queue.take(partial(self._is_available, tab))
        if not self._tabs.holds_any(tab):
            for row in filter(self._is_unclaimed, list(tab.skipped)):
                yield row, NOT_DRAWN

    def _reserve(self, tab: Tab, count: int, focus: Focus) -> tuple[list[int], bool]:
        """Reserve rows for a tab. Also return whether its focus has more."""
        self._catch_up()
        self._tabs.note_use(tab)
        reserved: list[int] = []

        def reserve_from(entries: Iterator[tuple[int, int]]) -> None:
            for row, purpose in islice(entries, count - len(reserved)):
                self._tabs.hold(tab, row)
                self._drawn_for[row] = self._drawn_for.get(row, NOT_DRAWN) | purpose
                reserved.append(row)

        reserve_from(self._rows_in_focus(tab, focus))
        has_more = len(reserved) == count
        reserve_from(self._rows_of_queue(tab))
        return reserved, has_more

    def _cards(self, tab: Tab, rows: list[int], previews: dict[int, Preview]) -> list[Card]:
        """Make the cards of some rows, and note what the tab is shown of each."""
        has_content = bool(self.rows.run.manifest.inputs)  # saved outputs go by id, whatever is shown
        answers, cards = self.answers, []
        with self._lock:
            for row in rows:
                preview = previews.get(row)
                digest = preview.digest if preview and has_content else NO_DIGEST
                tab.shown[row] = Shown(digest, int(answers.numbers[row]), Content.of(preview))
                label, is_unsure = int(answers.labels[row]), bool(answers.is_unsure[row])
                cards.append(Card(row, self._is_draw(row), preview, label, is_unsure))
        return cards

    def hand_out(self, name: str, count: int, focus: Focus, max_side: int) -> tuple[list[Card], bool]:
        """Give a tab its next rows, first those in its focus. Also return whether that has more."""
        shown: list[int] = []
        previews: dict[int, Preview] = {}
        while True:
            with self._lock:
                tab = self._tabs[name]
                reserved, has_more = self._reserve(tab, count - len(shown), focus)
            try:
                previews |= self._read_ahead.previews(reserved, max_side)
            except (InputError, OSError):
                self._let_go(tab, [*reserved, *shown])
                raise
            # A row that has changed since the run has no preview, and the next one takes its place.
            changed = [row for row in reserved if row not in previews and self.inputs.dataset is not None]
            shown += [row for row in reserved if row not in changed]
            if not changed:
                return self._cards(tab, shown, previews), has_more
            self._let_go(tab, changed)

    def preview_again(self, name: str, row: int, max_side: int) -> Preview:
        """Return a row that a tab was shown at another size."""
        with self._lock:
            was_shown = row in self._tabs[name].shown
        previews = self.inputs.previews(np.array([row]), max_side) if was_shown else {}
        if row not in previews:
            raise InputError("This page was not given that row, or it has changed since.")
        return previews[row]

    def _let_go(self, tab: Tab, rows: Sequence[int]) -> None:
        with self._lock:
            for row in rows:
                self._tabs.let_go(tab, row)

    def release(self, name: str) -> None:
        """Put a tab's unlabelled rows back in the queue."""
        with self._lock:
            tab = self._tabs[name]
            waiting = list(tab.waiting)
        self._let_go(tab, waiting)

    def list_answers(
        self, name: str, query: Query | None, start: int, count: int, max_side: int
    ) -> tuple[list[Card], int]:
        """Return a part of the list of answers, and the list's length.

        Without a query it is the list that the tab last asked for, so no correction shifts its pages.
        """
        with self._lock:
            tab = self._tabs[name]
        if query:
            tab.listed = self.review.find(query)
        rows = tab.listed[start : start + count]
        cards = self._cards(tab, rows.tolist(), self.inputs.previews(rows, max_side))
        self._wake_learner.set()  # to prepare the search
        return cards, len(tab.listed)

    # Storing answers.

    def _has_passed_to_another(self, tab: Tab, row: int) -> bool:
        """Return whether another tab holds a row, or has answered it since this one was shown it."""
        is_outdated = row in tab.shown and tab.shown[row].answer_number != self.answers.numbers[row]
        return is_outdated or self._tabs.is_held_by_another(tab, row)

    def _new_label(self, tab: Tab, change: Change) -> NewLabel:
        """Return what a change is stored as, or refuse it."""
        label = None if change.label is None else self.editor.from_page(change.label)
        is_valid = label is not None or change.label is None
        if change.row not in tab.shown or not is_valid:
            raise InputError("This page was not given that row or class. Reload it.")
        if self._has_passed_to_another(tab, change.row):
            raise InputError("Somebody else has this row now, or has answered it since it was shown here.")
        digest = tab.shown[change.row].digest
        if digest == NO_DIGEST and not self.inputs.can_be_shown[change.row]:
            raise InputError("This row has changed or gone since the run. Rank the pool again to label it.")
        key = int(self.rows.predictions.key[change.row])
        if label is not None and (why := self.editor.why_refused(label, key, tab.shown[change.row].content)):
            raise InputError(why)
        new = NewLabel(change.row, label, digest, change.unsure)
        self.answers.check(new)
        return new

    def store(self, name: str, changes: Sequence[Change], is_review: bool = False) -> None:
        """Save a tab's labels, and return once they are on the disk. If this raises, nothing has changed."""
        with self._lock:
            self._catch_up()
            tab = self._tabs[name]
            labels = []
            for change in changes:
                new = self._new_label(tab, change)
                is_only_skipped = change.skip and change.label is None and self.answers.is_open(change.row)
                if not is_only_skipped:
                    labels.append(new)
            if labels:
                drawn = [label.run_index for label in labels if self._is_draw(label.run_index)]
                self._draws.record({row: self._drawn_for[row] for row in drawn})
                self.answers.save(labels, REVIEW if is_review else PAGE)
            for change in changes:
                self._note_change(tab, change)
            self._changes_since_fit += len(labels)
            if self._changes_since_fit >= _LABELS_PER_FIT:
                self._wake_learner.set()

    def _note_change(self, tab: Tab, change: Change) -> None:
        row = change.row
        tab.shown[row] = tab.shown[row]._replace(answer_number=int(self.answers.numbers[row]))
        if self.answers.is_open(row) and not change.skip:  # its answer was taken back
            self._tabs.hold(tab, row)
            return
        self._tabs.note_answer(tab, row)
        if change.skip:
            tab.skip(row)

    # What the labels say.

    def mistake_groups(self, name: str) -> Sequence[Group]:
        """Group the mistakes so far, with lookalikes from among the most suspect rows."""
        labels = self.answers.labels_to_judge_by()
        order = self._order.best_first[: 2 * MAX_CANDIDATES]
        is_open = (labels[order] == UNKNOWN) & ~self.answers.is_unsure[order]
        candidates = order[is_open & self.inputs.can_be_shown[order]][:MAX_CANDIDATES]
        groups = self.rows.mistake_groups(labels, candidates)
        with self._lock:
            self._tabs[name].groups = groups
        return groups

    def slices(self, name: str) -> tuple[Sequence[Slice], list[str]]:
        """Estimate the slices from the labels so far, worst first. Also return the notes on them."""
        slices = self._slicer.worst_first(
            self.answers.labels_to_judge_by(), self._draws.evidence, self._draws.figures["estimate"]
        )
        with self._lock:
            self._tabs[name].slices = slices
        return slices, self._slicer.notes

    def results(self, only_mistakes: bool) -> pa.Table:
        return results_table(self.rows, self.answers.labels.copy(), self.inputs, only_mistakes)

    def status(self, name: str) -> dict[str, Any]:
        """Return the figures that the page shows, and the tab's rows that have passed to another."""
        with self._lock:
            self._catch_up()
            tab = self._tabs[name]
            recent = self.answers.outcomes(np.array(self.answers.recent, int))
            return (
                self._draws.figures
                | self.answers.totals
                | {
                    "recent": {"rate": recent.n_mistakes / len(recent), "of": len(recent)}
                    if len(recent)
                    else None,
                    "is_learning": self._is_fitting or self._changes_since_fit > 0,
                    "lost": [row for row in tab.waiting if self._has_passed_to_another(tab, row)],
                    "needs_exact_rows": self._queue.needs_exact_rows(self.answers.is_open),
                    "changed": len(self.rows) - int(np.count_nonzero(self.inputs.can_be_shown)),
                }
            )
