"""`KnownModel`: what a folder remembers of a model that it has seen, and how to recognise one again.

The runs of a folder are numbered, and so are its models. A *digest* is a hash of a model's files, which
saved outputs lack, so those are recognised by what they say of the rows that two runs share.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distgini.runs.summary import ModelVerdict
from distgini.tasks.base import Predictions, Task

_ROUNDING = 1e-3  # confidences closer than this differ only by the device or the file's digits
STRAY_SHARE = 0.001  # of the rows, whose outputs another device may change without a new model
BEYOND_ANY_DEVICE = 0.05  # no device moves a confidence by this much
_FEWEST_ROWS_TO_RECOGNISE = 20
_LEAST_RELATION = 0.1  # of Cohen's kappa or of a correlation, for two models of the same rows
_FEWEST_ROWS_TO_JUDGE = 50


@dataclass(frozen=True)
class KnownModel:
    number: int
    first_run: int  # any label that existed by this run may have been learnt
    digest: str | None
    classes: list[str]
    predictions: Predictions  # of the record's rows, with a confidence of NaN for those it has not seen
    n_rows: int  # in its last run
    is_surely_new: bool = False  # its files or its outputs showed that it differs from the model before
    last_run: int = 0
    trained_on: np.ndarray | None = None  # hashes of the ids or contents that it has learnt, if anything says
    verdict: ModelVerdict | None = None  # against the accepted model, once that is in
    decision_rule: dict[str, Any] | None = None  # in its last run, as the summary has it
    is_rough: np.ndarray | None = None  # under --screen, the rows that only its cheap copy has seen
    iou: float | None = None  # by which its boxes or spans were matched in its last run, if it has any

    @property
    def has_seen(self) -> np.ndarray:
        return ~np.isnan(self.predictions.confidence)

    def take(self, indexes: np.ndarray) -> "KnownModel":
        """Keep the predictions of some rows. An index of −1 stands for a row that it has not seen."""
        taken = self.predictions[indexes]
        confidence = np.where(indexes >= 0, taken.confidence, np.float32(np.nan))
        is_rough = None if self.is_rough is None else self.is_rough[indexes]
        return replace(self, predictions=replace(taken, confidence=confidence), is_rough=is_rough)

    def own_task(self, task: Task) -> Task:
        """Return its task, given a later model's. Classes that had only numbers have since been named."""
        had_only_numbers = self.classes == [str(index) for index in range(task.classes.count)]
        return task if had_only_numbers else task.with_classes(self.classes)

    def predictions_for(self, task: Task, rows: np.ndarray | slice) -> Predictions:
        """Return its predictions of some rows in the terms of a later model's task."""
        return task.translate_predictions(self.predictions[rows], self.own_task(task))

    def facts(self) -> dict[str, Any]:
        """Return all but its arrays."""
        arrays = ("predictions", "trained_on", "is_rough")
        return {name: value for name, value in vars(self).items() if name not in arrays}


def outputs_differ(predictions: Predictions, others: Predictions) -> np.ndarray:
    """Return which rows differ in their prediction or their confidence."""
    return predictions.differ_from(others) | (np.abs(predictions.confidence - others.confidence) > _ROUNDING)


def are_of_one_model(predictions: Predictions, others: Predictions, matters: np.ndarray) -> bool:
    """Return whether two runs' predictions of the same rows differ only as two devices' do.

    A few rows may differ, but none of the mask `matters` by more than a device could make it.
    """
    now, before = predictions[matters], others[matters]
    has_moved = np.abs(now.confidence - before.confidence) > BEYOND_ANY_DEVICE
    has_flipped = now.differ_from(before) & (now.confidence > 0.5 + BEYOND_ANY_DEVICE)
    if has_moved.any() or has_flipped.any():
        return False
    return bool(outputs_differ(predictions, others).sum() <= STRAY_SHARE * len(predictions))


def are_enough_to_recognise(n_shared: int, n_rows: int, do_files_differ: bool) -> bool:
    """Return whether equal outputs on so many of the smaller run's rows show that two runs had one model."""
    return n_shared >= (n_rows / 2 if do_files_differ else min(_FEWEST_ROWS_TO_RECOGNISE, n_rows))


def _agree_only_by_chance(groups: np.ndarray, other_groups: np.ndarray) -> bool:
    """Return whether Cohen's kappa of two (m,) lists of classes is near 0, allowing three standard errors."""
    n_groups = int(max(groups.max(), other_groups.max())) + 1
    shares = np.bincount(groups, minlength=n_groups) / len(groups)
    other_shares = np.bincount(other_groups, minlength=n_groups) / len(groups)
    by_chance = float(shares @ other_shares)
    agreement = np.mean(groups == other_groups)
    noise = 3 * np.sqrt(by_chance * (1 - by_chance) / len(groups))
    return bool(abs(agreement - by_chance) <= _LEAST_RELATION * (1 - by_chance) + noise)


def _are_uncorrelated(values: np.ndarray, other_values: np.ndarray) -> bool:
    """Return whether the correlation of two (m,) arrays is near 0, allowing three standard errors."""
    with np.errstate(invalid="ignore", divide="ignore"):  # constant values give NaN, and so False
        correlation = np.corrcoef(values, other_values)[0, 1]
    return bool(abs(correlation) < _LEAST_RELATION + 3 / np.sqrt(len(values)))


def are_of_other_rows(predictions: Predictions, others: Predictions) -> bool:
    """Return whether saved outputs under the same ids belong to other rows, as when ids start again.

    Two models of the same rows agree far more or less often than chance, or are sure of the same rows.
    Unrelated rows do neither.
    """
    if outputs_differ(predictions, others).sum() < max(_FEWEST_ROWS_TO_JUDGE, len(predictions) / 2):
        return False
    return _agree_only_by_chance(predictions.group, others.group) and _are_uncorrelated(
        predictions.confidence, others.confidence
    )
