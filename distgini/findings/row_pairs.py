"""Finding the rows that two runs share, so that their predictions can be compared row by row."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow.compute as pc

from distgini.runs.rows import RunRows
from distgini.tasks.base import Predictions

_ROUNDING = 1e-3  # confidences closer than this differ only by the device or the file's digits
_LEAST_RELATION = 0.1  # of Cohen's kappa or of a correlation, for two models of the same rows
_FEWEST_ROWS_TO_JUDGE = 50
_POSITIONAL_ID = r"#\d+$"  # such as outputs.npy#17


@dataclass(frozen=True)
class RowPairs:
    """The m rows that two runs share. The indexes are (m,), into the rows of each run."""

    before: RunRows
    now: RunRows
    indexes_before: np.ndarray
    indexes: np.ndarray

    def __len__(self) -> int:
        return len(self.indexes)

    def only(self, mask: np.ndarray) -> "RowPairs":
        return RowPairs(self.before, self.now, self.indexes_before[mask], self.indexes[mask])

    @cached_property
    def predictions(self) -> Predictions:
        return self.now.predictions[self.indexes]

    @cached_property
    def predictions_before(self) -> Predictions:
        """The earlier run's predictions, in the terms of the later run's task."""
        predictions = self.before.predictions[self.indexes_before]
        return self.now.task.translate_predictions(predictions, self.before.task)

    @cached_property
    def outputs_differ(self) -> np.ndarray:
        """Which pairs differ in their prediction or their confidence."""
        confidence_change = np.abs(self.predictions.confidence - self.predictions_before.confidence)
        return self.predictions.differ_from(self.predictions_before) | (confidence_change > _ROUNDING)

    @cached_property
    def is_new(self) -> np.ndarray:
        """Which of all the later run's rows the earlier one did not have."""
        is_new = np.ones(len(self.now), bool)
        is_new[self.indexes] = False
        return is_new


def pair_rows(before: RunRows, now: RunRows) -> RowPairs:
    """Pair the rows that have the same id and, where both runs know it, the same content."""
    indexes_before = pc.index_in(now.ids, value_set=before.ids).fill_null(-1).to_numpy()
    is_shared = indexes_before >= 0
    if now.digests is not None and before.digests is not None:
        is_shared &= now.digests == before.digests[indexes_before]
    return RowPairs(before, now, indexes_before[is_shared], np.flatnonzero(is_shared))


def _agree_only_by_chance(groups: np.ndarray, other_groups: np.ndarray) -> bool:
    """Return whether Cohen's kappa of two (m,) lists of classes is near 0, allowing three standard errors."""
    n_groups = int(max(groups.max(), other_groups.max())) + 1
    shares = np.bincount(groups, minlength=n_groups) / len(groups)
    other_shares = np.bincount(other_groups, minlength=n_groups) / len(groups)
    by_chance = float(shares @ other_shares)
    agreement = np.mean(groups == other_groups)
    noise = 3 * np.sqrt(by_chance * (1 - by_chance) / len(groups))
    return bool(abs(agreement - by_chance) < _LEAST_RELATION * (1 - by_chance) + noise)


def _are_uncorrelated(values: np.ndarray, other_values: np.ndarray) -> bool:
    """Return whether the correlation of two (m,) arrays is near 0, allowing three standard errors."""
    with np.errstate(invalid="ignore", divide="ignore"):  # constant values give NaN, and so False
        correlation = np.corrcoef(values, other_values)[0, 1]
    return bool(abs(correlation) < _LEAST_RELATION + 3 / np.sqrt(len(values)))


def are_other_rows(pairs: RowPairs) -> bool:
    """Return whether saved outputs whose ids are only positions were replaced by those of other rows.

    Two models of the same rows agree far more or less often than chance, or are sure of the same rows.
    Unrelated rows do neither.
    """
    if pairs.now.digests is not None:  # the rows were paired by their content
        return False
    if pairs.outputs_differ.sum() < max(_FEWEST_ROWS_TO_JUDGE, len(pairs) / 2):
        return False
    first_ids = pairs.now.ids.take(pairs.indexes[:100])
    if not pc.all(pc.match_substring_regex(first_ids, _POSITIONAL_ID)).as_py():
        return False
    now, before = pairs.predictions, pairs.predictions_before
    return _agree_only_by_chance(now.group, before.group) and _are_uncorrelated(
        now.confidence, before.confidence
    )
