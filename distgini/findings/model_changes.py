"""Comparing two runs row by row: which rows they share, and on which the predictions differ."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distgini.core import text
from distgini.core.types import UNKNOWN
from distgini.findings.rows import RunRows
from distgini.runs.summary import ModelChanges

NAME = "model-changes.csv"
_ROUNDING = 1e-3  # confidences closer than this differ only by the device or the file's digits
_LEAST_KAPPA = 0.1
_FEWEST_ROWS_TO_JUDGE = 50
_LISTED_IDS = 20


def translate_classes(indexes: np.ndarray, titles: list[str], new_titles: list[str]) -> np.ndarray:
    """Convert class indexes by name. A class that `new_titles` lacks gets an index beyond them."""
    if titles == new_titles:
        return indexes
    by_name = {title: index for index, title in enumerate(new_titles)}
    table = [by_name.get(title, len(new_titles) + index) for index, title in enumerate(titles)]
    return np.array([*table, UNKNOWN])[indexes]


@dataclass
class RowPairs:
    """The rows that two runs share: they have the same id and, where that is known, the same content."""

    before: RunRows
    now: RunRows
    ids_may_be_reused: bool = False  # a file of saved outputs may have been replaced by one of other rows

    def __post_init__(self) -> None:
        positions = pc.index_in(self.now.ids, value_set=self.before.ids).fill_null(-1).to_numpy()
        is_shared = positions >= 0
        self.are_other_rows = False  # saved outputs have reused the ids for unrelated rows
        if self.now.digests is not None and self.before.digests is not None:
            is_shared &= self.now.digests == self.before.digests[positions]
        self._pair(np.flatnonzero(is_shared), positions)
        if self.ids_may_be_reused and self.now.digests is None and self._are_unrelated(self.outputs_differ):
            self.are_other_rows = True
            self._pair(self.indexes[~self.outputs_differ], positions)

    def _pair(self, indexes: np.ndarray, positions: np.ndarray) -> None:
        self.indexes, self.indexes_before = indexes, positions[indexes]
        self.predicted = self.now.predicted[indexes]
        self.predicted_before = translate_classes(
            self.before.predicted[self.indexes_before], self.before.classes.titles, self.now.classes.titles
        )
        confidence_change = self.now.confidence[indexes] - self.before.confidence[self.indexes_before]
        self.outputs_differ = (self.predicted != self.predicted_before) | (
            np.abs(confidence_change) > _ROUNDING
        )

    def _are_unrelated(self, differs: np.ndarray) -> bool:
        """Return whether rows that are known only by their position were replaced by others.

        Two models of the same rows agree far more or less often than chance (Cohen's kappa), or are sure of
        the same rows. Unrelated rows do neither.
        """
        if differs.sum() < max(_FEWEST_ROWS_TO_JUDGE, len(differs) / 2):
            return False
        if not pc.all(pc.match_substring_regex(self.now.ids.take(self.indexes[:100]), r"#\d+$")).as_py():
            return False
        n_classes = int(max(self.predicted.max(), self.predicted_before.max())) + 1
        now, before = (
            np.bincount(c, minlength=n_classes) / len(c) for c in (self.predicted, self.predicted_before)
        )
        by_chance = float(now @ before)
        noise = 3 * np.sqrt(by_chance * (1 - by_chance) / len(differs))
        agreement = np.mean(self.predicted == self.predicted_before)
        confidences = self.now.confidence[self.indexes], self.before.confidence[self.indexes_before]
        with np.errstate(invalid="ignore", divide="ignore"):
            correlation = np.corrcoef(*confidences)[0, 1]
        agrees_by_chance = abs(agreement - by_chance) < _LEAST_KAPPA * (1 - by_chance) + noise
        return bool(agrees_by_chance and abs(correlation) < _LEAST_KAPPA + 3 / np.sqrt(len(differs)))

    @cached_property
    def is_new(self) -> np.ndarray:
        """Which of the later run's rows the earlier one did not have."""
        is_new = np.ones(len(self.now.predicted), bool)
        is_new[self.indexes] = False
        return is_new


class PredictionChanges:
    """What became of the predictions of shared rows. `labels` are those of the later run's rows."""

    def __init__(self, pairs: RowPairs, labels: np.ndarray) -> None:
        self._pairs = pairs
        self.labels = labels[pairs.indexes]
        self.is_labelled = self.labels != UNKNOWN
        self.differs = pairs.predicted != pairs.predicted_before
        self.is_fixed = self.differs & (pairs.predicted == self.labels)
        self.is_broken = self.differs & (pairs.predicted_before == self.labels)

    def ids(self, mask: np.ndarray, limit: int | None = None) -> list[str]:
        ids: pa.Array = self._pairs.now.ids.take(self._pairs.indexes[mask][:limit])
        return list(ids.to_pylist())

    def summary(self) -> ModelChanges:
        return {
            "rows_compared": len(self.labels),
            "predictions_changed": int(self.differs.sum()),
            "rows_labelled": int(self.is_labelled.sum()),
            "fixed": int(self.is_fixed.sum()),
            "broken": int(self.is_broken.sum()),
            "fixed_ids": self.ids(self.is_fixed, _LISTED_IDS),
            "broken_ids": self.ids(self.is_broken, _LISTED_IDS),
        }

    def as_csv(self) -> str:
        """List the labelled rows that were broken, and then those that were fixed."""
        pairs, lines = self._pairs, []
        titles, old_titles = pairs.now.classes.titles, pairs.before.classes.titles
        for change, mask in (("broken", self.is_broken), ("fixed", self.is_fixed)):
            before = pairs.before.predicted[pairs.indexes_before[mask]]
            for row_id, label, old, new in zip(
                self.ids(mask), self.labels[mask], before, pairs.predicted[mask], strict=True
            ):
                lines.append((row_id, change, titles[label], old_titles[old], titles[new]))
        return text.csv_text(("id", "change", "label", "predicted_before", "predicted"), lines)
