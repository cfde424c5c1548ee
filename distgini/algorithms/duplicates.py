"""Filtering out near-duplicates, since one of them is enough to label."""

import numpy as np


class DuplicateFilter:
    """Drops a row a if ‖a − b‖ ≤ distance · max(‖a‖, ‖b‖) for a row b that was kept before it."""

    def __init__(self, distance: float) -> None:
        self._limit = distance**2 + 1e-12  # with room for rounding, so that exact copies always count
        self._kept: list[np.ndarray] = []

    def _near(self, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Return the (len(rows), len(others)) mask of the pairs that are near-duplicates."""
        row_norms = np.einsum("ij,ij->i", rows, rows)[:, None]
        other_norms = np.einsum("ij,ij->i", others, others)
        squared_distances = row_norms + other_norms - 2 * rows @ others.T
        return squared_distances <= self._limit * np.maximum(row_norms, other_norms)

    def add(self, features: np.ndarray) -> None:
        """Count these (n, d) rows as kept, for example because they are labelled already."""
        self._kept.append(features.astype(np.float64))

    def keep(self, features: np.ndarray) -> np.ndarray:
        """Return the mask of the next (n, d) rows to keep, and remember those."""
        rows = features.astype(np.float64)
        kept = np.ones(len(features), bool)
        for kept_block in self._kept:
            kept &= ~self._near(rows, kept_block).any(axis=1)
        near = self._near(rows, rows)
        for row in range(len(rows)):
            if kept[row]:
                kept[row + 1 :] &= ~near[row, row + 1 :]
        self._kept.append(rows[kept])
        return kept
