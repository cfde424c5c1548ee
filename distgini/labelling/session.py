"""A labelling session: it hands rows to browser tabs, never one row to two, and stores their labels.

A row goes by its *run index*, its position among the run's rows. Most rows are handed out likeliest mistake
first, but some are *draws*: the next rows of a fixed random order, from which estimates are made. A
*slice* is the rows that share a predicted class or a value of the metadata. A label is stored with the
*digest*, or hash, of the content that was shown.
"""

import threading
import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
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
from distgini.labelling.row_queue import NOT_DRAWN, RowQueue, available
from distgini.labels.store import LabelStore, NewLabel
from distgini.runs.mistakes import MAX_CANDIDATES
from distgini.runs.ranked_rows import RankedRows
from distgini.runs.run_inputs import RunInputs
from distgini.runs.slice_summary import Slice
from distgini.sampling.sample import FOR_SLICE
from distgini.tasks.base import Outcomes, Rows

LARGE_SIDE = 640
# A tab that is silent for so long loses its rows to others.
_LEASE_SECONDS = 180  # a browser wakes a hidden tab only once a minute
_LABELS_PER_FIT = 5
_IDLE_SECONDS = 1.0
_RECENT_LABELS = 50
_READ_AHEAD = 32


class Change(BaseModel):
    """What a tab says about a row, by its run index. Without a label or a flag, it takes a label back."""

    row: NonNegativeInt
    label: NonNegativeInt | None = None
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


@dataclass
class _Tab:
    last_seen: float = 0
    digests: dict[int, int] = field(default_factory=dict)  # of what it was shown, for every row that it got
    skipped: set[int] = field(default_factory=set)
    groups: Sequence[Group] = ()
    slices: Sequence[Slice] = ()
    slice_turns: int = 0  # rows handed out from slices


class LabellingSession:
    """Rows go by run index. A thread refits the order after every few labels."""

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
        self._store = store
        self._slicer = Slicer(rows, rows.signals if rows.run.manifest.signals else None)
        self._lock = threading.Lock()
        self._wake_learner = threading.Event()
        self._is_closed = False
        self._tabs: dict[str, _Tab] = {}
        self._holders: dict[int, str] = {}  # the tab that has each row
        self._drawn_for: dict[int, int] = {}  # the purpose of each row that was handed out as a draw
        self._changes_since_fit = 0

        collected = store.labels_of_run(rows, inputs.dataset)
        self._labels = collected.labels.astype(np.int32)
        self._is_open = self._labels == UNKNOWN  # neither labelled nor marked as "cannot tell"
        self._is_open[collected.unsure_rows] = False
        self._recent = deque[int](collected.journal_rows.tolist(), maxlen=_RECENT_LABELS)
        is_unsure = ~self._is_open & (self._labels == UNKNOWN)
        self._queue = RowQueue(rows, self._labels, is_unsure, random_share, margin)
        self._draws, self._order = self._queue.draws, self._queue.order
        # Record what the labels were given for, before a later run replaces this one.
        store.preserve(inputs.dataset if rows.run.manifest.inputs else None)
        self._thread = threading.Thread(target=self._keep_learning, daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._is_closed = True
        self._wake_learner.set()
        self._thread.join()

    def _wait_for_labels(self) -> None:
        """Return once several labels have come in, or any has and the labeller pauses, or on closing."""
        while not self._is_closed:
            was_woken = self._wake_learner.wait(_IDLE_SECONDS)
            if was_woken or self._changes_since_fit:
                break
        self._wake_learner.clear()

    def _keep_learning(self) -> None:
        """Read the next rows ahead, and refit the order as labels come in, until the session is closed."""
        while not self._is_closed:
            with suppress(InputError, OSError):  # the request for such a row will report it
                orders = (self._order.best_first, self._draws.for_accuracy, self._draws.for_comparison)
                upcoming = np.concatenate([order[:_READ_AHEAD] for order in orders])
                self.inputs.previews(upcoming, LARGE_SIDE)
            self._wait_for_labels()
            with self._lock:
                labels = self._labels.copy()
                self._changes_since_fit = 0
            self._queue.refit(labels)

    def _tab(self, name: str) -> _Tab:
        """Return a tab's state. Any request renews its hold on its rows."""
        tab = self._tabs.setdefault(name, _Tab())
        tab.last_seen = time.monotonic()
        return tab

    def _is_available(self, tab: _Tab, row: int) -> bool:
        """Return whether a row may be handed to a tab now."""
        holder = self._holders.get(row)
        is_free = holder is None or time.monotonic() - self._tabs[holder].last_seen > _LEASE_SECONDS
        return is_free and self._is_open[row] and self.inputs.can_be_shown[row] and row not in tab.skipped

    def _available(self, tab: _Tab, run_indexes: np.ndarray) -> Iterator[int]:
        return available(run_indexes, partial(self._is_available, tab))

    def _rows_in_focus(self, tab: _Tab, focus: Focus) -> Iterator[tuple[int, int]]:
        """Yield a group's lookalikes or a slice's rows, each with what it is drawn for.

        A slice gives in turn its likeliest mistake and its next random row, which narrows its interval.
        """
        if focus.group_index is not None and focus.group_index < len(tab.groups):
            for lookalike in self._available(tab, tab.groups[focus.group_index].lookalikes):
                yield lookalike, NOT_DRAWN
        elif focus.slice_index is not None and focus.slice_index < len(tab.slices):
            entry = tab.slices[focus.slice_index]
            mask = self._slicer.mask(entry["column"], entry["value"])
            best_first, in_draw_order = self._order.best_first, self._draws.for_accuracy
            best = self._available(tab, best_first[mask[best_first]])
            draws = self._available(tab, in_draw_order[mask[in_draw_order]])
            while True:
                is_random = tab.slice_turns % 2 == 1
                candidates = chain(draws, best) if is_random else chain(best, draws)
                row = next(candidates, None)
                if row is None:
                    return
                tab.slice_turns += 1
                yield row, FOR_SLICE if is_random else NOT_DRAWN

    def _reserve(self, name: str, count: int, focus: Focus) -> tuple[list[tuple[int, bool]], bool]:
        """Reserve rows, each with whether it is a random draw. Also return whether the focus has more."""
        tab = self._tab(name)
        in_focus, in_queue = (
            self._rows_in_focus(tab, focus),
            self._queue.take(partial(self._is_available, tab)),
        )
        reserved: list[tuple[int, bool]] = []
        has_more = False
        while len(reserved) < count:
            entry = next(in_focus, None)
            has_more = entry is not None
            entry = entry or next(in_queue, None)
            if entry is None:
                break
            row, purpose = entry
            self._holders[row] = name
            self._drawn_for[row] = self._drawn_for.get(row, NOT_DRAWN) | purpose
            reserved.append((row, purpose != NOT_DRAWN))
        return reserved, has_more

    def hand_out(self, name: str, count: int, focus: Focus, max_side: int) -> tuple[list[Card], bool]:
        """Give a tab its next rows, first those in its focus. Also return whether that has more."""
        cards: list[Card] = []
        while True:
            with self._lock:
                reserved, has_more = self._reserve(name, count - len(cards), focus)
            try:
                previews = self.inputs.previews(np.array([row for row, _ in reserved], int), max_side)
            except (InputError, OSError):
                with self._lock:
                    for row in [*(row for row, _ in reserved), *(card.run_index for card in cards)]:
                        self._holders.pop(row, None)
                raise
            # A row that has changed since the run has no preview, and the next one takes its place.
            shows_only_ids = self.inputs.dataset is None
            shown = [(row, is_random) for row, is_random in reserved if row in previews or shows_only_ids]
            cards += [Card(row, is_random, previews.get(row)) for row, is_random in shown]
            if len(shown) == len(reserved):
                break
        has_content = bool(self.rows.run.manifest.inputs)  # saved outputs go by id, whatever is shown
        with self._lock:
            for card in cards:
                digest = card.preview.digest if card.preview and has_content else NO_DIGEST
                self._tab(name).digests[card.run_index] = digest
        return cards, has_more

    def release(self, name: str) -> None:
        """Put a tab's unlabelled rows back in the queue."""
        with self._lock:
            for row in self._tab(name).digests:
                if self._is_open[row] and self._holders.get(row) == name:
                    del self._holders[row]

    def _apply(self, name: str, tab: _Tab, change: Change) -> None:
        row = change.row
        self._labels[row] = UNKNOWN if change.label is None else change.label
        self._is_open[row] = change.label is None and not change.unsure
        if row in self._recent:
            self._recent.remove(row)
        if change.label is not None:
            self._recent.append(row)
        self._holders[row] = name
        tab.skipped.discard(row)
        if change.skip:
            tab.skipped.add(row)
            del self._holders[row]

    def store(self, name: str, changes: Sequence[Change]) -> None:
        """Save a tab's labels, and return once they are on the disk. If this raises, nothing has changed."""
        with self._lock:
            tab = self._tab(name)
            for change in changes:
                is_valid = change.label is None or self.rows.task.is_label(change.label)
                if change.row not in tab.digests or not is_valid:
                    raise InputError("This page was not given that row or class. Reload it.")
                if self._holders.get(change.row, name) != name:
                    raise InputError("Somebody else has this row now.")
            labels = []
            for change in changes:
                is_only_skipped = change.skip and change.label is None and self._is_open[change.row]
                if not is_only_skipped:
                    labels.append(NewLabel(change.row, change.label, tab.digests[change.row], change.unsure))
            if labels:
                drawn = [label.run_index for label in labels if self._drawn_for.get(label.run_index)]
                self._draws.record({row: self._drawn_for[row] for row in drawn})
                self._store.append(self.rows, labels, source="page")
            for change in changes:
                self._apply(name, tab, change)
            self._changes_since_fit += len(labels)
            if self._changes_since_fit >= _LABELS_PER_FIT:
                self._wake_learner.set()

    def mistake_groups(self, name: str) -> Sequence[Group]:
        """Group the mistakes so far, with lookalikes from among the most suspect rows."""
        order = self._order.best_first[: 2 * MAX_CANDIDATES]
        candidates = order[self._is_open[order] & self.inputs.can_be_shown[order]][:MAX_CANDIDATES]
        groups = self.rows.mistake_groups(self._labels.copy(), candidates)
        with self._lock:
            self._tab(name).groups = groups
        return groups

    def slices(self, name: str) -> tuple[Sequence[Slice], list[str]]:
        """Estimate the slices from the labels so far, worst first. Also return the notes on them."""
        slices = self._slicer.worst_first(
            self._labels.copy(), self._draws.evidence, self._draws.figures["estimate"]
        )
        with self._lock:
            self._tab(name).slices = slices
        return slices, self._slicer.notes

    def results(self, only_mistakes: bool) -> pa.Table:
        return results_table(self.rows, self._labels.copy(), self.inputs, only_mistakes)

    def _outcomes_of(self, run_indexes: Rows) -> Outcomes:
        return self.rows.task.compare(self.rows.predictions[run_indexes], self._labels[run_indexes])

    def status(self, name: str) -> dict[str, Any]:
        """Return the figures that the page shows, and the tab's rows that have passed to another."""
        with self._lock:
            tab = self._tab(name)
            so_far = self._outcomes_of(np.flatnonzero(self._labels != UNKNOWN))
            recent = self._outcomes_of(list(self._recent))
            return self._draws.figures | {
                "labelled": len(so_far),
                "mistakes": so_far.n_mistakes,
                "recent": {"rate": recent.n_mistakes / len(recent), "of": len(recent)}
                if len(recent)
                else None,
                "lost": [row for row in tab.digests if self._holders.get(row, name) != name],
                "changed": int(np.sum(~self.inputs.can_be_shown)),
            }
