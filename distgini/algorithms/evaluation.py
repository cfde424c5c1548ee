"""Figures of a ranking: how early it finds the misclassified rows, and how its scores are spread."""

import numpy as np

_CURVE_POINTS = 200
_BINS = 40


class DetectionCurve:
    """The mistakes found against the rows labelled, accumulated along a ranking in constant memory."""

    def __init__(self, rows: int) -> None:
        self.rows = rows
        self.mistakes = 0
        # The curve's points are dense at the head, where the budget is, and even over the rest.
        dense = np.geomspace(1, max(rows, 1), _CURVE_POINTS // 4)
        even = np.linspace(0, rows, _CURVE_POINTS + 1)
        self.labelled = np.unique(np.r_[dense, even].round().astype(np.int64).clip(0, rows))
        self.found = np.zeros_like(self.labelled)  # mistakes within the first `labelled` rows
        self._seen = 0
        self._position_sum = 0

    def add(self, wrong: np.ndarray) -> None:
        """Add the next rows of the ranking, as a mask of those that are misclassified."""
        positions = self._seen + 1 + np.flatnonzero(wrong)
        self.found += np.searchsorted(positions, self.labelled, side="right")
        self.mistakes += len(positions)
        self._position_sum += int(positions.sum())
        self._seen += len(wrong)

    def found_within(self, share: float) -> int:
        """Return the number of mistakes in the first `share` of the rows, which is a multiple of 0.5%."""
        nearest_point = np.abs(self.labelled - share * self.rows).argmin()
        return int(self.found[nearest_point])

    def apfd(self, normalize: bool = False) -> float | None:
        """Return the average percentage of faults detected (Rothermel et al., 2001), or None if undefined.

        For k mistakes at 1-based positions o among n rows, it is 1 − Σo / (k·n) + 1 / (2n). `normalize`
        rescales it so that the worst order gives 0 and the best gives 1.
        """
        n, k = self.rows, self.mistakes
        if k == 0 or (normalize and k == n):
            return None
        if normalize:
            return 1 - (self._position_sum - k * (k + 1) // 2) / (k * (n - k))
        return 1 - self._position_sum / (k * n) + 1 / (2 * n)

    def undefined_reason(self) -> str | None:
        if self.mistakes == 0:
            return "APFD is undefined because no ranked row is misclassified."
        if self.mistakes == self.rows:
            return "Rescaled APFD is undefined because every row is misclassified, so no order beats another."
        return None


class Histogram:
    """A histogram of scores in two passes: `observe` finds their range, and `add` takes them sorted."""

    def __init__(self, rows: int) -> None:
        self.rows = rows
        self.counts = np.zeros(_BINS, np.int64)
        self.median: float | None = None
        self._low, self._high = np.inf, -np.inf
        self._sum = 0.0
        self._seen = 0

    def observe(self, scores: np.ndarray) -> None:
        self._low = scores.min(initial=self._low)
        self._high = scores.max(initial=self._high)

    @property
    def edges(self) -> np.ndarray:
        high = self._high if self._high > self._low else self._low + 1  # equal scores still need a range
        return np.linspace(self._low, high, _BINS + 1)

    def add(self, scores: np.ndarray) -> None:
        self.counts += np.histogram(scores, self.edges)[0]
        middle = self.rows // 2 - self._seen  # the median's position within these scores
        if 0 <= middle < len(scores):
            self.median = float(scores[middle])
        self._sum += float(scores.sum())
        self._seen += len(scores)

    @property
    def mean(self) -> float | None:
        return self._sum / self.rows if self.rows else None
