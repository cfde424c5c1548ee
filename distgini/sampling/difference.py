"""Which of two models is more accurate, by a random sample of the rows on which they disagree.

Two models differ only where their predictions do. Such a row *scores* 1 if only the first is right, 0 if
only the other is, and otherwise ½. With m such rows among n, the difference in accuracy is
(2 · Σ scores − m) / n. A *margin* is a half width of its interval, in percentage points.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from distgini.algorithms.estimate import Quantile, for_every_look
from distgini.sampling import totals
from distgini.sampling.sample import Progress, RandomSample
from distgini.sampling.totals import Total, Values

# Until the draws show more, the labels that a verdict takes are forecast for a gap of this many points.
_ASSUMED_POINTS = 3.0
DRAWS_TO_FORECAST_FROM = 30


@dataclass(frozen=True)
class Difference:
    """The accuracy of one model minus that of another, on `n_rows` rows that both have seen.

    Both models' mistakes cover the sample's rows, of which `disputed` indexes those that they disagree on.
    By default, the interval holds however often it is computed while labels come in.
    """

    sample: RandomSample
    mistakes: Values
    other_mistakes: Values
    disputed: np.ndarray
    n_rows: int
    quantile: Quantile = for_every_look
    n_hidden: int = 0  # rows on which the two may agree only because the first has learnt them

    @cached_property
    def _scores(self) -> Values:
        own, other = self.mistakes, self.other_mistakes
        least = (1.0 + other.least - own.most) / 2
        most = (1.0 + other.most - own.least) / 2
        return Values(own.is_labelled, least, most)

    @cached_property
    def _progress(self) -> Progress:
        return self.sample.progress(self.mistakes.is_labelled)

    @cached_property
    def _total(self) -> Total:
        return totals.total(self.sample, self._progress, self._scores, self.disputed, self.quantile)

    def _as_difference(self, sum_of_scores: float) -> float:
        return (2 * sum_of_scores - len(self.disputed)) / self.n_rows

    @property
    def n_draws(self) -> int:
        """The number of labelled draws among the disputed rows."""
        return self._total.n_draws

    @property
    def n_skipped(self) -> int:
        """The number of draws among the disputed rows that have no label."""
        return int(np.sum((self._progress.is_draw & ~self.mistakes.is_labelled)[self.disputed]))

    @property
    def n_unlabelled(self) -> int:
        return int(np.sum(~self.mistakes.is_labelled[self.disputed]))

    @property
    def n_maybe_learnt(self) -> int:
        """The number of labelled rows that prove nothing, since one of the models may have learnt them."""
        scores = self._scores
        is_unsettled = scores.is_labelled & (scores.least != scores.most)
        return int(is_unsettled[self.disputed].sum()) + self.n_hidden

    @cached_property
    def estimate(self) -> float | None:
        """The difference as a share, or None while there is neither a draw nor anything certain."""
        if not self.n_draws and self.n_unlabelled and not self.verdict:
            return None
        # Neither model gets any credit for a row that it may have learnt.
        scores = self._scores
        uncredited = (1.0 + self.other_mistakes.most - self.mistakes.most) / 2
        least, most = (np.where(scores.is_labelled, uncredited, end) for end in (scores.least, scores.most))
        values = Values(scores.is_labelled, least, most)
        total = totals.total(self.sample, self._progress, values, self.disputed, self.quantile)
        return self._as_difference(total.estimate)

    @property
    def interval(self) -> list[float]:
        low = self._as_difference(self._total.low) - self.n_hidden / self.n_rows
        return [low, self._as_difference(self._total.high)]

    @property
    def verdict(self) -> Literal["better", "worse"] | None:
        low, high = self.interval
        if low > 0:
            return "better"
        return "worse" if high < 0 else None

    def _labels_for(self, half_width: float) -> int:
        """Forecast how many more draws tell the sum of the scores to ± `half_width`."""
        so_far, rows = self._total, self.disputed
        mean = so_far.estimate / max(len(rows), 1)
        return totals.labels_needed(
            self.sample, self._progress, self._scores, rows, so_far, mean, half_width, self.quantile
        )

    def labels_for_margin(self, margin: float) -> int:
        """Forecast how many more draws tell the difference to ± `margin` points."""
        half_width = margin / 200 * self.n_rows
        return 0 if self._total.high - self._total.low <= 2 * half_width else self._labels_for(half_width)

    def labels_to_tell_from(self, threshold: float) -> int:
        """Forecast how many more draws tell on which side of a threshold the difference lies."""
        gap = _ASSUMED_POINTS / 100
        if self.estimate is not None and self.n_draws >= DRAWS_TO_FORECAST_FROM:
            gap = abs(self.estimate - threshold)
        # Rows that may have been learnt leave a doubt that no label removes.
        half_width = (gap * self.n_rows - self.n_maybe_learnt / 2) / 2  # of the sum of scores
        if half_width <= 0:
            return self.n_unlabelled
        # The estimate is noisy, and so is this forecast. It never promises that a few more will do.
        at_least = max(self.n_draws // 3, DRAWS_TO_FORECAST_FROM)
        return min(max(self._labels_for(half_width), at_least), self.n_unlabelled)
