"""The precision and recall of one class, as far as a random sample tells them.

A class is *said* of the rows for which the model predicts it. It is *false* where it is said and the label
lacks it, and *missed* where it is the other way round. Which rows it is said of is known, so only two sums
are estimated, from different rows: the false ones among those, and the missed ones among the others. A
*draw* is a row that was labelled in the random sample's order.
benchmarks/class_rates.py measures how often the intervals hold.
"""

from typing import NamedTuple

import numpy as np

from distgini.algorithms.estimate import for_one_look
from distgini.sampling import totals
from distgini.sampling.accuracy import NEARLY_ALL
from distgini.sampling.evidence import Evidence
from distgini.tasks.base import Outcomes

FEWEST_DRAWS = 10  # of which a class is said, for its precision, or which have it, for its recall
_FEW_DRAWS = 20  # below which `totals.total` leans on its guesses
_HALF_A_ROW = 0.5  # keeps the logarithm of a sum of 0 finite


class Rate(NamedTuple):
    """A share, or a number of rows, with its 95% interval."""

    value: float
    low: float
    high: float


def _share_at(part: float, part_end: float, rest: float, rest_end: float) -> float:
    """Return part / (part + rest) after both sums have moved toward one end of their intervals.

    They seldom both lie at their ends. So each moves by the same share of its way, such that on the scale of
    log(rest / part) their distances add in squares: the method of variance estimates recovery (Zou and
    Donner, 2008).
    """
    sums = np.array([part, rest]) + _HALF_A_ROW
    distances = np.log((np.array([part_end, rest_end]) + _HALF_A_ROW) / sums)
    share_of_way = np.hypot(*distances) / np.abs(distances).sum() if distances.any() else 1
    moved = sums * np.exp(share_of_way * distances) - _HALF_A_ROW
    # The true sums are whole numbers, so each goes on to the next. The slack is for rounding.
    part, rest = np.where(distances > 0, np.ceil(moved - 1e-6), np.floor(moved + 1e-6)).tolist()
    return part / max(part + rest, 1)


def share_of_sum(part: Rate, rest: Rate) -> Rate:
    """Return part / (part + rest), for two independent sums with their intervals."""
    return Rate(
        value=part.value / max(part.value + rest.value, 1),
        low=_share_at(part.value, part.low, rest.value, rest.high),
        high=_share_at(part.value, part.high, rest.value, rest.low),
    )


class ClassRates:
    """Estimates for the rows that the accuracy's estimate covers. All masks are (n,)."""

    def __init__(self, evidence: Evidence, outcomes: Outcomes) -> None:
        self._evidence, self._is_labelled = evidence, outcomes.is_labelled
        self._progress = evidence.sample.progress(outcomes.is_labelled)
        self._rows = evidence.accuracy(outcomes).covered_rows
        # The rows that a figure rests on. If nearly all have a label, the others are few enough to bound.
        labelled = self._rows[outcomes.is_labelled[self._rows]]
        is_nearly_all = len(labelled) >= NEARLY_ALL * len(self._rows)
        self.witnesses = labelled if is_nearly_all else labelled[self._progress.is_draw[labelled]]

    def _errors(self, is_error: np.ndarray, rows: np.ndarray) -> Rate:
        """Estimate how many of some rows have an error, with the interval."""
        sample, progress = self._evidence.sample, self._progress
        values = self._evidence.mistakes(Outcomes(self._is_labelled, is_error, loss=is_error))
        total = totals.total(sample, progress, values, rows, for_one_look)
        if not 0 < total.n_draws < _FEW_DRAWS:
            return Rate(total.estimate, total.low, total.high)
        # That estimate leans on each row's chance of any error, which is more than its chance of this one.
        drawn = rows[progress.is_draw[rows] & self._is_labelled[rows]]
        rate = np.average(is_error[drawn], weights=1 / sample.probabilities(drawn, progress))
        estimate = np.count_nonzero(is_error[rows]) + rate * np.count_nonzero(~self._is_labelled[rows])
        return Rate(float(np.clip(estimate, total.low, total.high)), total.low, total.high)

    def precision_and_recall(
        self, is_said: np.ndarray, is_true: np.ndarray
    ) -> tuple[Rate | None, Rate | None]:
        """Return both, or None for one that too few draws bear on. `is_true` is False without a label."""
        is_error = self._is_labelled & (is_said != is_true)
        said = self._rows[is_said[self._rows]]
        false = self._errors(is_error, said)
        right = Rate(len(said) - false.value, len(said) - false.high, len(said) - false.low)

        precision = recall = None
        if np.count_nonzero(is_said[self.witnesses]) >= FEWEST_DRAWS:
            precision = Rate(*(count / len(said) for count in right))
        if np.count_nonzero(is_true[self.witnesses]) >= FEWEST_DRAWS:
            missed = self._errors(is_error, self._rows[~is_said[self._rows]])
            recall = share_of_sum(right, missed)
        return precision, recall
