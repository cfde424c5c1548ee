"""Recognising a detector or a tagger by what it says of the rows that two runs share.

Another device rounds every coordinate differently, so the keys of the same predictions differ. And a row's
confidence is a product that is mostly near 0, so confidences are compared by their logarithms.
"""

import numpy as np

from distgini.algorithms.matching import Fate
from distgini.sampling.models import BEYOND_ANY_DEVICE, STRAY_SHARE
from distgini.tasks.base import Predictions
from distgini.tasks.region_text import BOXES
from distgini.tasks.regions import RegionTask

_SMALLEST_CONFIDENCE = 1e-30  # near which float32 loses its digits
_ROUNDING_OF_MANY = 0.005  # of a logarithm, which grows with the number of scores that it sums
_TIPPED_SHARE = 0.01  # of the rows, in which another device may tip a decision that hangs in the balance
_ROWS_TO_JUDGE = 2000


def _log_confidence(predictions: Predictions) -> np.ndarray:
    return np.log(predictions.confidence.astype(np.float64).clip(min=_SMALLEST_CONFIDENCE))


def _may_have_tipped(task: RegionTask, now: Predictions, before: Predictions) -> np.ndarray:
    """Return which different predictions one decision at its very threshold would explain.

    The chance that such a decision is right goes from t to 1 − t, and nothing else moves.
    """
    thresholds = np.unique(task.thresholds or [0.5]).clip(1e-6, 1 - 1e-6)
    jumps = np.abs(np.log(thresholds / (1 - thresholds)))
    gaps = np.abs(_log_confidence(now) - _log_confidence(before))
    has_tipped = (np.abs(gaps[:, None] - jumps) <= BEYOND_ANY_DEVICE).any(axis=1)
    has_tipped &= np.minimum(now.confidence, before.confidence) <= 0.5 + BEYOND_ANY_DEVICE
    if task.form is BOXES:
        has_tipped &= np.abs(task.regions_of(now.key).counts - task.regions_of(before.key).counts) == 1
    return np.asarray(has_tipped)


def are_of_one_model(task: RegionTask, now: Predictions, before: Predictions, matters: np.ndarray) -> bool:
    """Return whether two runs' predictions of the same rows differ only as two devices' do.

    A few rows may differ further, but none of the mask `matters`.
    """
    most_tipped, most_stray = 1 + _TIPPED_SHARE * len(now), STRAY_SHARE * len(now)
    logs, logs_before = _log_confidence(now), _log_confidence(before)
    is_stray = np.abs(logs - logs_before) > BEYOND_ANY_DEVICE - _ROUNDING_OF_MANY * logs
    if is_stray.sum() > most_tipped + most_stray:  # which spares a new model the reading of all its regions
        return False
    differing = np.flatnonzero(~task.are_alike(now.key, before.key))
    if len(differing) > most_tipped + most_stray:
        return False
    is_stray[differing] = ~_may_have_tipped(task, now[differing], before[differing])
    return bool(is_stray.sum() <= most_stray and not is_stray[matters].any())


def overlap_only_by_chance(task: RegionTask, now: Predictions, before: Predictions) -> bool:
    """Return whether two runs' regions meet hardly more often in the same rows than in unrelated ones."""
    keys, keys_before = now.key[:_ROWS_TO_JUDGE], before.key[:_ROWS_TO_JUDGE]

    def count_meetings(others: np.ndarray) -> int:
        matches = task.match(keys, others)
        has_met = np.isin(matches.predicted_fates, [Fate.RIGHT, Fate.WRONG_CLASS])
        return len(np.unique(matches.predicted.rows[has_met]))

    by_chance = count_meetings(np.roll(keys_before, len(keys) // 2))
    has_regions = keys.any() and keys_before.any()
    return bool(has_regions and count_meetings(keys_before) <= by_chance + 3 * np.sqrt(2 * by_chance + 1))
