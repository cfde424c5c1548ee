"""Counting what became of a detector's boxes or a tagger's spans, by class and by size.

A *region* is a box or a span. A *group* is some of them: all, those of one class, or those of one size. The
rows are counted on *lines*, so that each random draw can have its own, while a million other rows share one.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from distgini.algorithms.matching import Fate
from distgini.tasks.region_text import BOXES, SPANS
from distgini.tasks.regions import Matches, Regions, RegionTask, in_blocks

# The fates of regions that may be right or wrong, beside those of `Fate`.
OPEN = 5  # it is predicted for a row whose true regions are not known
LEARNT = 6  # it is right, in a row that the model may have learnt
NEARLY = 7  # it is badly placed, but only beside a box that a labeller accepted from another model
_N_FATES = 8
_N_CELLS = 2 * _N_FATES  # of a group: the fates of the predicted regions, and then of the true ones
ERRORS = [Fate.UNMATCHED, Fate.WRONG_CLASS, Fate.BADLY_PLACED]
UNCERTAIN = [OPEN, LEARNT, NEARLY]

ALL = 0  # the first group. The sizes follow, and then the classes
SIZE_NAMES = {
    BOXES: ("small, under 32² pixels", "medium", "large, from 96² pixels"),
    SPANS: ("short, up to 5 characters", "medium", "long, over 15 characters"),
}
_SIZE_LIMITS = {BOXES: (32**2, 96**2), SPANS: (6, 16)}  # for boxes, those of COCO
FIRST_SIZE, FIRST_CLASS = 1, 4


@dataclass(frozen=True)
class Judged:
    """One model's predictions of n rows, with all that judges them. The arrays are (n,)."""

    task: RegionTask
    keys: np.ndarray
    labels: np.ndarray  # full labels, verdicts on these predictions, or UNKNOWN
    may_be_learnt: np.ndarray
    other_keys: np.ndarray | None = None  # of another model, where the label may have been made from them

    @property
    def is_known(self) -> np.ndarray:
        """Which rows have a label that tells their true regions."""
        return (self.labels >= 0) & ~self.task.lack_regions(self.labels)

    def match(self, rows: np.ndarray) -> Matches:
        """Match the regions of a block of rows, and mark those whose fate is uncertain."""
        keys, labels = self.keys[rows], self.task.as_full_labels(self.labels[rows])
        matches = self.task.match(keys, labels)
        sides = (matches.predicted, matches.predicted_fates), (matches.true, matches.true_fates)
        is_borrowed = self._have_borrowed_misplaced(rows, matches)
        for regions, fates in sides:
            of_region = regions.rows
            fates[(labels == keys)[of_region]] = Fate.RIGHT  # as even a box without any area is
            fates[(fates == Fate.RIGHT) & self.may_be_learnt[rows][of_region]] = LEARNT
            fates[(fates == Fate.BADLY_PLACED) & is_borrowed[of_region]] = NEARLY
            fates[(labels < 0)[of_region]] = OPEN
        return matches

    def _have_borrowed_misplaced(self, rows: np.ndarray, matches: Matches) -> np.ndarray:
        """Return the rows in which a box is badly placed beside one that is the other model's very own.

        A labeller accepts a box that is roughly right, so it is a poor yardstick for another that is as good.
        """
        is_borrowed = np.zeros(len(rows), bool)
        if self.other_keys is not None and self.task.form is BOXES:
            misplaced = matches.true.only(matches.true_fates == Fate.BADLY_PLACED)
            others = self.task.regions_of(self.other_keys[rows]).items
            as_bytes = f"V{others.itemsize}"
            is_borrowed[misplaced.rows[np.isin(misplaced.items.view(as_bytes), others.view(as_bytes))]] = True
        return is_borrowed

    def have_sure_errors(self, rows: np.ndarray) -> np.ndarray:
        """Return which of some rows have a region that is false or missed beyond doubt."""
        have_errors = np.zeros(len(rows), bool)
        for block in in_blocks(len(rows)):
            matches = self.match(rows[block])
            have_errors[block][matches.predicted.rows[np.isin(matches.predicted_fates, ERRORS)]] = True
            have_errors[block][matches.true.rows[np.isin(matches.true_fates, ERRORS)]] = True
        return have_errors


def _groupings(task: RegionTask, regions: Regions) -> Iterator[np.ndarray]:
    """Yield the group of each region, for each of the three ways to divide them."""
    starts, ends = np.split(regions.items["place"].astype(np.float64), 2, axis=1)
    sizes = np.searchsorted(_SIZE_LIMITS[task.form], (ends - starts).prod(axis=1), "right")
    yield np.full(len(sizes), ALL)
    yield FIRST_SIZE + sizes
    yield FIRST_CLASS + regions.items["class_index"].astype(np.int64)


@dataclass(frozen=True)
class GroupCounts:
    """The regions of one group, as (lines, fates) counts. A predicted or a true one goes by its own class."""

    predicted: np.ndarray
    true: np.ndarray
    most_missed: int  # in any one row


class RegionCounts:
    """The fates of the regions of some rows. It takes one pass over them, a block at a time."""

    def __init__(self, judged: Judged, rows: np.ndarray, lines: np.ndarray, n_lines: int) -> None:
        """`lines` gives the line on which each of the `rows` is counted."""
        from scipy import sparse

        task = judged.task
        n_groups = FIRST_CLASS + task.classes.count
        shape = n_lines, n_groups * _N_CELLS
        self._counts = sparse.csc_array(shape, dtype=np.int64)
        self._most_missed = np.zeros(n_groups, np.int64)
        in_pool_order = np.argsort(rows)  # in which their regions are stored
        for block in in_blocks(len(rows)):
            matches = judged.match(rows[in_pool_order[block]])
            block_lines = lines[in_pool_order[block]]
            sides = (
                (matches.predicted, matches.predicted_fates),
                (matches.true, matches.true_fates + _N_FATES),
            )
            places = [
                (groups * _N_CELLS + cells) * n_lines + block_lines[regions.rows]
                for regions, cells in sides
                for groups in _groupings(task, regions)
            ]
            distinct, counts = np.unique(np.concatenate(places), return_counts=True)
            columns, on_lines = np.divmod(distinct, n_lines)
            self._counts += sparse.csc_array((counts, (on_lines, columns)), shape)
            self._note_most_missed(task, matches.true.only(np.isin(matches.true_fates, ERRORS)))

    def _note_most_missed(self, task: RegionTask, missed: Regions) -> None:
        n_groups = len(self._most_missed)
        places = [missed.rows * n_groups + groups for groups in _groupings(task, missed)]
        distinct, counts = np.unique(np.concatenate(places), return_counts=True)
        np.maximum.at(self._most_missed, distinct % n_groups, counts)

    def of(self, group: int) -> GroupCounts:
        counts = self._counts[:, group * _N_CELLS : (group + 1) * _N_CELLS].toarray()
        return GroupCounts(counts[:, :_N_FATES], counts[:, _N_FATES:], int(self._most_missed[group]))
