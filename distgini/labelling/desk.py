"""Hands rows to tabs, never one row to two, stores their labels, and reorders the queue as it learns."""

import threading
import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pydantic import BaseModel, NonNegativeInt

from distgini.algorithms.groups import Group
from distgini.core.errors import InputError
from distgini.core.types import UNKNOWN
from distgini.data import journal
from distgini.labelling.run import StoredRun
from distgini.methods.learner import Learner
from distgini.pipeline.mistakes import MOST_ROWS
from distgini.storage.location import Location

LARGE_SIDE = 640
_LEASE_SECONDS = 180  # a browser wakes a hidden tab only once a minute
_LABELS_PER_FIT = 5
_IDLE_SECONDS = 1.0
_RECENT = 50
_READ_AHEAD = 32


class Change(BaseModel):
    """With neither a label nor a flag, it takes a label back."""

    row: NonNegativeInt
    label: NonNegativeInt | None = None
    unsure: bool = False
    skip: bool = False


@dataclass
class _Tab:
    seen: float = 0
    rows: set[int] = field(default_factory=set)  # all that it was given, labelled or not
    skipped: set[int] = field(default_factory=set)
    groups: Sequence[Group] = ()


class Desk:
    def __init__(self, run: StoredRun, journal_file: Location, random_share: float) -> None:
        self.run = run
        self._journal = journal_file
        self._random_share = random_share
        self._lock = threading.Lock()
        self._changed = threading.Event()
        self._closed = False
        self._labels = run.labels.copy()
        self._is_open = (run.labels == UNKNOWN) & run.can_be_shown
        self._tabs = dict[str, _Tab]()
        self._holders = dict[int, str]()
        self._recent = deque[int](maxlen=_RECENT)
        self._learner, self._order = Learner(run.signals, run.ties), run.order
        self._estimate: dict[str, Any] | None = None
        self._unfitted, self._owed = 0, 0.0  # changes since the last fit; random rows
        self._restore()
        self._sample = self._learner.sample_order
        self._fit()
        self._thread = threading.Thread(target=self._keep_learning, daemon=True)
        self._thread.start()

    def _restore(self) -> None:
        entries, run = list(journal.entries(self._journal).values()), self.run
        places = (
            pc.index_in(pa.array([str(one["id"]) for one in entries], pa.string()), value_set=run.ids)
            .fill_null(-1)
            .to_numpy()
        )
        words = np.array([one.get("label") for one in entries], object)
        labels = run.classes.indexes(words, lambda number: f"{self._journal}: {entries[number]['id']!r}")
        for place, label, entry in zip(places.tolist(), labels.tolist(), entries, strict=True):
            if place >= 0:
                self._set(place, label, bool(entry.get("unsure")))

    def _set(self, place: int, label: int, unsure: bool) -> None:
        self._labels[place] = label
        self._is_open[place] = label == UNKNOWN and not unsure and self.run.can_be_shown[place]
        if place in self._recent:
            self._recent.remove(place)
        if label != UNKNOWN:
            self._recent.append(place)

    def close(self) -> None:
        self._closed = True
        self._changed.set()
        self._thread.join()

    def _fit(self) -> None:
        with self._lock:
            labels, self._unfitted = self._labels.copy(), 0
        order = self.run.order  # the run's own method leads until there is something to learn from
        if np.sum(labels != UNKNOWN) >= 2 * _LABELS_PER_FIT:
            order = np.argsort(-self._learner.odds(labels))
        order, sample = order[labels[order] == UNKNOWN], self._learner.sample_order
        self._order, self._sample = order, sample[labels[sample] == UNKNOWN]
        self._estimate = self._learner.estimate(labels)

    def _keep_learning(self) -> None:
        while not self._closed:
            with suppress(InputError, OSError):  # the request for such a row will report it
                self.run.previews(
                    np.r_[self._order[:_READ_AHEAD], self._sample[: _READ_AHEAD // 4]], LARGE_SIDE
                )
            while not self._closed and not (self._changed.wait(_IDLE_SECONDS) or self._unfitted):
                pass
            self._changed.clear()
            self._fit()

    def _tab(self, name: str) -> _Tab:
        """Any request renews a tab's hold on its rows."""
        tab = self._tabs.setdefault(name, _Tab())
        tab.seen = time.monotonic()
        return tab

    def _is_free(self, place: int) -> bool:
        holder = self._holders.get(place)
        return holder is None or time.monotonic() - self._tabs[holder].seen > _LEASE_SECONDS

    def take(self, name: str, count: int, like: int | None) -> tuple[list[tuple[int, bool]], bool]:
        """Places, each with whether it was drawn at random; and whether the group has lookalikes left."""
        with self._lock:
            tab, taken = self._tab(name), list[tuple[int, bool]]()

            def free(places: np.ndarray) -> Iterator[int]:
                return (
                    int(one)
                    for one in places
                    if self._is_open[one] and self._is_free(one) and one not in tab.skipped
                )

            alike = free(
                tab.groups[like].lookalikes
                if like is not None and like < len(tab.groups)
                else np.empty(0, int)
            )
            best, drawn, has_alike = free(self._order), free(self._sample), False
            while len(taken) < count:
                place, is_random = next(alike, None), False
                if not (has_alike := place is not None):
                    self._owed += self._random_share
                    is_random = self._owed >= 1 - 1e-9
                    self._owed -= is_random
                    place = next(chain(drawn, best) if is_random else chain(best, drawn), None)
                if place is None:
                    break
                self._holders[place] = name
                tab.rows.add(place)
                taken.append((place, is_random))
        return taken, has_alike

    def release(self, name: str) -> None:
        """Its unlabelled rows go back to the queue."""
        with self._lock:
            tab = self._tab(name)
            for place in [one for one in tab.rows if self._is_open[one] and self._holders.get(one) == name]:
                del self._holders[place]

    def _entry(self, change: Change) -> dict[str, Any]:
        label = None if change.label is None else self.run.classes.titles[change.label]
        when = datetime.now(UTC).isoformat(timespec="seconds")
        return {"id": self.run.id_of(change.row), "label": label, "time": when} | (
            {"unsure": True} if change.unsure else {}
        )

    def store(self, name: str, changes: Sequence[Change]) -> None:
        """Returns once they are on the disk. If it raises, nothing has changed."""
        with self._lock:
            tab = self._tab(name)
            for change in changes:
                if change.row not in tab.rows or (change.label or 0) >= self.run.classes.count:
                    raise InputError("That is no row or class of this page. Reload it.")
                if self._holders.get(change.row, name) != name:
                    raise InputError("Somebody else has this row now.")
            if written := [one for one in changes if not (one.skip and self._is_open[one.row])]:
                journal.append(self._journal, [self._entry(one) for one in written])
            for change in changes:
                self._set(change.row, UNKNOWN if change.label is None else change.label, change.unsure)
                self._holders[change.row] = name
                tab.skipped.discard(change.row)
                if change.skip:
                    tab.skipped.add(change.row)
                    del self._holders[change.row]
            self._unfitted += len(written)
            if self._unfitted >= _LABELS_PER_FIT:
                self._changed.set()

    def groups(self, name: str) -> Sequence[Group]:
        """Lookalikes are sought among the most suspect rows."""
        order = self._order[: 2 * MOST_ROWS]
        found = self.run.groups(self._labels.copy(), order[self._is_open[order]][:MOST_ROWS])
        with self._lock:
            self._tab(name).groups = found
        return found

    def status(self, name: str) -> dict[str, Any]:
        with self._lock:
            tab = self._tab(name)
            known = np.flatnonzero(self._labels != UNKNOWN)
            recent = list(self._recent)
            hits = self._labels[recent] != self.run.predicted[recent]
            return {
                "labelled": len(known),
                "mistakes": int(np.sum(self._labels[known] != self.run.predicted[known])),
                "recent": {"rate": float(hits.mean()), "of": len(recent)} if recent else None,
                "estimate": self._estimate,
                "lost": [place for place in tab.rows if self._holders.get(place, name) != name],
            }
