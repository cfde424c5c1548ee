"""What a new model has changed: the rows that it predicts otherwise, has fixed, and has broken."""

import numpy as np

from distgini.core import text
from distgini.findings.row_pairs import RowPairs
from distgini.runs.summary import ModelChanges

NAME = "model-changes.csv"
_LISTED_IDS = 20


class PredictionChanges:
    """Masks over the m rows that two runs share, whose (m,) `labels` are in the later run's terms."""

    def __init__(self, pairs: RowPairs, labels: np.ndarray) -> None:
        self._pairs = pairs
        self._labels = labels
        now = pairs.now.task.compare(pairs.predictions, labels)
        before = pairs.now.task.compare(pairs.predictions_before, labels)
        self.is_labelled = now.is_labelled
        self.differs = pairs.predictions.differ_from(pairs.predictions_before)
        self.is_fixed = before.is_mistake & now.is_right
        self.is_broken = before.is_right & now.is_mistake

    def _ids(self, mask: np.ndarray, limit: int | None = None) -> list[str]:
        indexes = self._pairs.indexes[mask][:limit]
        return list(self._pairs.now.ids.take(indexes).to_pylist())

    def summary(self) -> ModelChanges:
        return {
            "rows_compared": len(self._pairs),
            "predictions_changed": int(self.differs.sum()),
            "rows_labelled": int(self.is_labelled.sum()),
            "fixed": int(self.is_fixed.sum()),
            "broken": int(self.is_broken.sum()),
            "fixed_ids": self._ids(self.is_fixed, _LISTED_IDS),
            "broken_ids": self._ids(self.is_broken, _LISTED_IDS),
        }

    def _lines(self, change: str, mask: np.ndarray) -> list[tuple[str, ...]]:
        now, before = self._pairs.now, self._pairs.before
        ids = self._ids(mask)
        labels = now.task.describe_labels(self._labels[mask])
        # The earlier task describes its own predictions, whose classes the later model may have dropped.
        predicted_before = before.task.describe_predictions(
            before.predictions[self._pairs.indexes_before[mask]]
        )
        predicted = now.task.describe_predictions(self._pairs.predictions[mask])
        return list(zip(ids, [change] * len(ids), labels, predicted_before, predicted, strict=True))

    def as_csv(self) -> str:
        """List the labelled rows that were broken, and then those that were fixed."""
        lines = self._lines("broken", self.is_broken) + self._lines("fixed", self.is_fixed)
        return text.csv_text(("id", "change", "label", "predicted_before", "predicted"), lines)
