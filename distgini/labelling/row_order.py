"""The order in which the page hands out a run's likeliest mistakes, as labels come in.

A *run index* is a row's position among the run's rows. To *thin* is to leave out near-duplicates, as --thin
asks.
"""

import numpy as np

from distgini.algorithms.duplicates import DuplicateFilter
from distgini.core.types import UNKNOWN
from distgini.methods import catalogue
from distgini.methods.learner import Learner
from distgini.runs.ranked_rows import RankedRows

_LABELS_BEFORE_LEARNING = 10
_THINNING_BLOCK = 512
_THINNED_AHEAD = 200  # rows that are kept ready beyond the queue


class RowOrder:
    """All arrays hold run indexes, and `best_first` is replaced whole, so other threads may read it."""

    def __init__(self, rows: RankedRows, labels: np.ndarray, draw_probabilities: np.ndarray) -> None:
        self._rows = rows
        self._learner = Learner(rows.task, rows.signals, rows.metadata.features())
        self._learns = catalogue.parse(rows.run.first_method).entry.learns_on_page
        self._queue, rest = rows.queue_and_rest()
        ranked = np.r_[self._queue, rest]
        # The rows that had a label in the run come last, since that label may since have been taken back.
        self._run_order = np.r_[ranked, np.setdiff1d(np.arange(len(rows)), ranked)]
        self._filter: DuplicateFilter | None = None
        self._is_judged = np.zeros(len(rows), bool)  # by the filter of near-duplicates
        self._is_distinct = np.ones(len(rows), bool)
        if rows.run.thin_distance:
            queued_or_labelled = np.union1d(self._queue, np.flatnonzero(labels != UNKNOWN))
            self._start_thinning(rows.run.thin_distance, queued_or_labelled)
        self.best_first = self.fit(labels, draw_probabilities)

    def _start_thinning(self, distance: float, kept: np.ndarray) -> None:
        """Count the rows `kept` as distinct, and any other only once it is found to differ from them."""
        self._is_distinct[:] = False
        self._is_distinct[kept] = self._is_judged[kept] = True
        features = self._rows.features(kept) if len(kept) else None
        if features is not None:
            self._filter = DuplicateFilter(distance)
            self._filter.add(features)

    def _thin(self, order: np.ndarray) -> None:
        """Judge further rows of the order, until enough distinct ones are waiting."""
        unjudged = order[~self._is_judged[order]]
        for start in range(0, len(unjudged), _THINNING_BLOCK):
            block = unjudged[start : start + _THINNING_BLOCK]
            if self._filter is None or self._is_distinct[order].sum() >= _THINNED_AHEAD:
                return
            features = self._rows.features(block)
            if features is None:
                return
            self._is_distinct[block] = self._filter.keep(features)
            self._is_judged[block] = True

    def fit(self, labels: np.ndarray, draw_probabilities: np.ndarray) -> np.ndarray:
        """Order the unlabelled rows by the (n,) labels so far. Only random draws have a probability."""
        order = self._run_order
        if self._learns and np.sum(labels != UNKNOWN) >= _LABELS_BEFORE_LEARNING:
            order = np.argsort(-self._learner.learn(labels, draw_probabilities).error_logits)
        order = order[labels[order] == UNKNOWN]
        if self._rows.is_exact is not None:  # under --screen, only a copy of the model has seen the others
            order = order[self._rows.is_exact[order]]
        if self._rows.run.thin_distance:
            # The run has thinned its queue already, so those rows come first.
            is_queued = np.isin(order, self._queue)
            order = np.r_[order[is_queued], order[~is_queued]]
            self._thin(order)
            order = order[self._is_distinct[order]]
        return order
