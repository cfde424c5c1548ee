"""How accurate a model is, by a random sample. Where the sample supports no figure, a sentence says why.

A *batch* is the rows that one run saw first, and an estimate covers the batches that have a labelled draw.
It is the accuracy on rows that the model has not learnt, so a row that it may have learnt, and gets right,
counts as wrong for the interval's low end. A *margin* is the half width that the user wants of the 95%
interval, in percentage points.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from distgini.algorithms.estimate import Quantile, for_one_look
from distgini.core.console import pluralize
from distgini.runs.summary import Estimate, LeftOutBatch
from distgini.sampling import totals
from distgini.sampling.sample import Progress, RandomSample
from distgini.sampling.totals import Total, Values
from distgini.tasks.base import Outcomes

USUAL_MARGIN = 3.0  # points
NEARLY_ALL = 0.9  # with this share labelled, a batch needs no draws: its other rows are few enough to bound
TRAINED_ON_ADVICE = (
    "To narrow the interval, rank with --trained-on: a file of the ids that it has learnt, or none."
)


def doubts(n_skipped: int, n_maybe_learnt: int, is_training_known: bool) -> list[str]:
    """Say what widens an interval that more draws would not narrow."""
    sentences = []
    if n_skipped:
        skipped = pluralize(n_skipped, "skipped draw")
        sentences.append(f"The interval is wider for {skipped}, which may be right or wrong.")
    if n_maybe_learnt:
        rows = pluralize(n_maybe_learnt, "labelled row")
        sentences.append(f"The model may have learnt {rows} that it gets right, so those prove nothing.")
        if not is_training_known:
            sentences.append(TRAINED_ON_ADVICE)
    return sentences


def mistake_values(
    outcomes: Outcomes, may_be_learnt: np.ndarray | None = None, is_stale: np.ndarray | None = None
) -> Values:
    """Return 1 for a mistake and 0 for a right prediction, and leave it open where a label cannot tell.

    It cannot for a row that the model may have learnt, or whose label was given for another row of that id.
    """
    is_mistake, is_right = outcomes.is_mistake, outcomes.is_right
    if may_be_learnt is not None:
        is_right = is_right & ~may_be_learnt
    if is_stale is not None:
        is_mistake, is_right = is_mistake & ~is_stale, is_right & ~is_stale
    return Values(outcomes.is_labelled, least=is_mistake, most=~is_right)


@dataclass(frozen=True)
class Accuracy:
    """The accuracy on the last `window` batches of a sample, or on all."""

    sample: RandomSample
    mistakes: Values
    window: int | None = None
    is_training_known: bool = False  # something says which rows the model has learnt
    is_stale: np.ndarray | None = None  # the rows whose labels prove nothing, whatever the model has learnt

    @cached_property
    def _progress(self) -> Progress:
        return self.sample.progress(self.mistakes.is_labelled)

    @cached_property
    def rows(self) -> np.ndarray:
        return np.flatnonzero(self.sample.in_last_batches(self.window))

    @cached_property
    def _is_unsettled(self) -> np.ndarray:
        """Which rows have a label that does not settle whether they are mistakes."""
        return self.mistakes.is_labelled & (self.mistakes.least != self.mistakes.most)

    def _count_by_batch(self, rows: np.ndarray) -> np.ndarray:
        return np.bincount(self.sample.batch_indexes[rows], minlength=len(self.sample.batches))

    @cached_property
    def _batch_sizes(self) -> np.ndarray:
        return self._count_by_batch(self.rows)

    @cached_property
    def _is_batch_covered(self) -> np.ndarray:
        is_labelled = self.mistakes.is_labelled
        is_nearly_labelled = self._count_by_batch(is_labelled) >= NEARLY_ALL * self._batch_sizes
        is_mostly_settled = self._count_by_batch(self._is_unsettled) <= self._batch_sizes / 2
        is_covered = (self._progress.times > 0) | (is_nearly_labelled & is_mostly_settled)
        return is_covered | (self._batch_sizes == 0)  # as those outside the window have

    @cached_property
    def covered_rows(self) -> np.ndarray:
        return self.rows[self._is_batch_covered[self.sample.batch_indexes[self.rows]]]

    @cached_property
    def n_maybe_learnt(self) -> int:
        is_learnt = self._is_unsettled if self.is_stale is None else self._is_unsettled & ~self.is_stale
        return int(is_learnt[self.rows].sum())

    @property
    def n_skipped(self) -> int:
        """The number of draws without a label, each of which counts as right and as wrong."""
        return int(np.sum((self._progress.is_draw & ~self.mistakes.is_labelled)[self.rows]))

    @property
    def n_lapsed(self) -> int:
        """The number of rows whose verdict has lapsed, and for which the draws cannot speak."""
        return int(np.sum((self._progress.is_counted & ~self.mistakes.is_labelled)[self.rows]))

    def total(self, rows: np.ndarray, quantile: Quantile = for_one_look) -> Total:
        """Estimate the number of mistakes among some rows."""
        return totals.total(self.sample, self._progress, self.mistakes, rows, quantile)

    @cached_property
    def _covered_total(self) -> Total:
        return self.total(self.covered_rows)

    def _doubt_from_learning(self) -> float:
        """Return the part of the interval's width, in rows, that no further label can remove."""
        progress = self._progress
        open_rows = self.rows[self._is_unsettled[self.rows]]
        drawn = open_rows[progress.is_draw[open_rows]]
        has_no_draws = progress.times[self.sample.batch_indexes[open_rows]] == 0
        n_counted = np.sum(progress.is_counted[open_rows] | has_no_draws)
        return float(n_counted + np.sum(1 / self.sample.probabilities(drawn, progress)))

    def labels_needed(self, margin: float, quantile: Quantile = for_one_look) -> int:
        """Forecast how many more draws tell the accuracy of all its rows to ± `margin` points.

        If rows that the model may have learnt take up most of the margin, it is for the other rows alone.
        """
        half_width = margin / 100 * len(self.rows)
        doubt = self._doubt_from_learning()
        if doubt <= half_width:
            half_width -= doubt / 2
        of_all = self.total(self.rows, quantile)
        if of_all.high - of_all.low - doubt <= 2 * half_width + 1e-9:
            return 0
        so_far = self._covered_total
        error_rate = so_far.estimate / max(len(self.covered_rows), 1)
        return totals.labels_needed(
            self.sample, self._progress, self.mistakes, self.rows, so_far, error_rate, half_width, quantile
        )

    def _why_withheld(self) -> str:
        sentences = [self.sample.why_no_draws(self.mistakes.is_labelled, self.window)]
        if not self.mistakes.is_labelled[self.rows].all():
            sentences.append("To get an estimate, label the random rows of the page or of --random-share.")
        sentences += doubts(0, self.n_maybe_learnt, self.is_training_known)
        return " ".join(sentences)

    def _left_out(self) -> list[LeftOutBatch]:
        indexes = np.flatnonzero(~self._is_batch_covered).tolist()
        return [
            {"arrived": self.sample.batches[index].arrived, "rows": int(self._batch_sizes[index])}
            for index in indexes
        ]

    def _estimate(self) -> Estimate:
        """Return the figures. Without any covered batch, they are only what is certain of all rows."""
        is_withheld = not len(self.covered_rows)
        rows = self.rows if is_withheld else self.covered_rows
        mistakes = self.total(rows) if is_withheld else self._covered_total
        n_found, n_estimated = int(self.mistakes.least[rows].sum()), round(mistakes.estimate)
        estimate: Estimate = {
            "sample": mistakes.n_draws,
            "rows": len(rows),
            "accuracy": None if is_withheld else 1 - n_estimated / len(rows),
            "accuracy_interval": [1 - mistakes.high / len(rows), 1 - mistakes.low / len(rows)],
            "mistakes_found": n_found,
            "mistakes_left": None if is_withheld else n_estimated - n_found,
            "mistakes_left_interval": [int(mistakes.low) - n_found, int(mistakes.high) - n_found],
            "batches_left_out": [] if is_withheld else self._left_out(),
            "draws_skipped": self.n_skipped,
            "rows_maybe_learnt": self.n_maybe_learnt,
            "training_is_known": self.is_training_known,
        }
        if self.n_lapsed:
            estimate["rows_lapsed"] = self.n_lapsed
        return estimate

    def figures(self, margin: float | None = None) -> dict[str, Any]:
        """Return the summary's `estimate`, and `estimate_withheld`, which says why there is no accuracy yet.

        With a `margin` there is always an `estimate`, for its `labels_needed`. Without one, a wide interval
        comes with the labels that the usual margin would take.
        """
        withheld = None if len(self.covered_rows) else self._why_withheld()
        if withheld and not margin:
            return {"estimate": None, "estimate_withheld": withheld}
        estimate = self._estimate()
        low, high = estimate["accuracy_interval"]
        if margin:
            estimate["margin"] = margin
            estimate["labels_needed"] = self.labels_needed(margin)
        elif 50 * (high - low) > USUAL_MARGIN and not self.window:
            n_needed = self.labels_needed(USUAL_MARGIN)
            if n_needed:
                estimate["labels_for_3_points"] = n_needed
        return {"estimate": estimate, "estimate_withheld": withheld}
