"""The browser tabs of a labelling session, and the rows that each *holds*, which no other tab gets.

All rows go by *run index*, their position among the run's rows. A *draw* is a row that was chosen at random
for an estimate, whose interval is wider for as long as that row has no label.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from distgini.algorithms.groups import Group
from distgini.report.editor import Content
from distgini.runs.slice_summary import Slice

# A tab that nobody has used for so long loses its rows to others that ask for them.
_LEASE_SECONDS = 180
# It loses its draws sooner: once the other tabs have given so many answers meanwhile.
_ANSWERS_TO_LOSE_DRAWS = 60
# A skipped row returns after so many further answers of its tab, and after twice as many each further time.
_ANSWERS_AFTER_A_SKIP = 20


class Shown(NamedTuple):
    """What a tab knows of a row."""

    digest: int  # the hash of the content that it was shown
    answer_number: int  # of the row's last answer at that time, by which a later one is noticed
    content: Content


@dataclass
class Tab:
    last_used: float = 0
    answers_when_used: int = 0  # of all tabs together
    n_answers: int = 0  # its own, with the skips
    shown: dict[int, Shown] = field(default_factory=dict)  # for every row that it got
    waiting: set[int] = field(default_factory=set)  # the rows that it got and has not answered
    skipped: dict[int, int] = field(default_factory=dict)  # each with the `n_answers` at which it returns
    times_skipped: dict[int, int] = field(default_factory=dict)
    # What it was last shown, and may refer to by index.
    groups: Sequence[Group] = ()
    slices: Sequence[Slice] = ()
    listed: np.ndarray = field(default_factory=lambda: np.empty(0, np.intp))  # the rows of its review
    slice_turns: int = 0  # rows handed out from slices

    def skip(self, row: int) -> None:
        times = self.times_skipped.get(row, 0)
        self.skipped[row] = self.n_answers + _ANSWERS_AFTER_A_SKIP * 2**times
        self.times_skipped[row] = times + 1

    def skipped_rows_due(self) -> list[int]:
        return [row for row, due in self.skipped.items() if due <= self.n_answers]


class Tabs:
    """Tabs go by the names that they give themselves. The caller must hold a lock."""

    def __init__(self) -> None:
        self._tabs: dict[str, Tab] = {}
        self._holders: dict[int, Tab] = {}
        self._n_answers = 0

    def __getitem__(self, name: str) -> Tab:
        return self._tabs.setdefault(name, Tab())

    def note_use(self, tab: Tab) -> None:
        """Renew a tab's hold on the rows that no other has taken."""
        tab.last_used = time.monotonic()
        tab.answers_when_used = self._n_answers

    def is_free(self, row: int, is_draw: bool) -> bool:
        holder = self._holders.get(row)
        if holder is None or time.monotonic() - holder.last_used > _LEASE_SECONDS:
            return True
        return is_draw and self._n_answers - holder.answers_when_used >= _ANSWERS_TO_LOSE_DRAWS

    def is_held_by_another(self, tab: Tab, row: int) -> bool:
        return self._holders.get(row, tab) is not tab

    def holds_any(self, tab: Tab) -> bool:
        return any(self._holders.get(row) is tab for row in tab.waiting)

    def hold(self, tab: Tab, row: int) -> None:
        self._holders[row] = tab
        tab.waiting.add(row)
        tab.skipped.pop(row, None)

    def let_go(self, tab: Tab, row: int) -> None:
        if self._holders.get(row) is tab:
            del self._holders[row]

    def note_answer(self, tab: Tab, row: int) -> None:
        """Note that a tab is done with a row, by a label, by "cannot tell" or by a skip."""
        self.let_go(tab, row)
        tab.waiting.discard(row)
        tab.skipped.pop(row, None)
        tab.n_answers += 1
        self._n_answers += 1
        self.note_use(tab)
