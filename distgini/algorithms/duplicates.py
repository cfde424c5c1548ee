"""Near-duplicates, of which one is enough to label."""

import numpy as np


class DuplicateFilter:
    """Follows a ranking. A row is dropped if ‖a − b‖ ≤ distance · max(‖a‖, ‖b‖) for a kept row before it."""

    def __init__(self, distance: float) -> None:
        self._limit = distance**2
        self._kept: list[np.ndarray] = []

    def _near(self, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        own = np.einsum("ij,ij->i", rows, rows)[:, None]
        theirs = np.einsum("ij,ij->i", others, others)
        return own + theirs - 2 * rows @ others.T <= (self._limit + 1e-12) * np.maximum(own, theirs)

    def add(self, features: np.ndarray) -> None:
        """Rows that count as kept, such as those labelled already."""
        self._kept.append(features.astype(np.float64))

    def keep(self, features: np.ndarray) -> np.ndarray:
        """Which of the next rows stay."""
        rows, kept = features.astype(np.float64), np.ones(len(features), bool)
        for earlier in self._kept:
            kept &= ~self._near(rows, earlier).any(axis=1)
        near = self._near(rows, rows)
        for row in range(len(rows)):
            if kept[row]:
                kept[row + 1 :] &= ~near[row, row + 1 :]
        self._kept.append(rows[kept])
        return kept
