"""Recalibrating a multi-label model to labels, with an intercept and a slope for each class (Platt, 1999).

Few labels say little about one class. So a calibration that all classes share is fitted first, and each
class then departs from it as far as its own labels demand. The shared part also learns whether a class gets
likelier when the row's other classes are, as findings in an X-ray do, or less likely, as emotions do.

A row keeps only its most doubtful decisions, so that the cost does not grow with the number of classes. One
more entry stands for all others, as if it were a class that the row has if any of them is wrong.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from distgini.algorithms.logistic import posterior, sigmoid
from distgini.core.types import Arrays

_MOST_DECISIONS = 16
_LEAST_PROBABILITY = 1e-7
_COMPRESSION = 8.0  # log-odds beyond this count for less, since such extremes are seldom calibrated
# The standard deviations of the priors. benchmarks/multi_label.py chooses those of a class's own intercept
# and slope with each data set left out.
_SHARED_PRIORS = (1.0, 0.5, 0.5)  # the intercept, the slope, and the weight of the other classes
_OWN_PRIORS = (0.5, 0.2)
_BLOCK_ROWS = 1 << 15
_NAMES = ("decision classes", "decision logits", "decision is said")


@dataclass(frozen=True)
class Decisions:
    """Each row's most doubtful decisions, as (n, k) arrays. The class after the last stands for the rest."""

    classes: np.ndarray
    logits: np.ndarray  # the log-odds that the row has the class
    is_said: np.ndarray

    def __getitem__(self, rows: np.ndarray | slice) -> "Decisions":
        return Decisions(self.classes[rows], self.logits[rows], self.is_said[rows])

    def as_arrays(self) -> Arrays:
        return dict(zip(_NAMES, (self.classes, self.logits, self.is_said), strict=True))

    @classmethod
    def from_arrays(cls, arrays: Arrays, rows: np.ndarray | slice) -> Self | None:
        """Take some rows of what `as_arrays` gave, or return None if that is not among the arrays."""
        return cls(*(arrays[name][rows] for name in _NAMES)) if _NAMES[0] in arrays else None

    def were_present(self, is_wrong: np.ndarray) -> np.ndarray:
        """Return the (n, k) truth of each entry, from which of the (n, classes) decisions were wrong."""
        is_rest = self.classes == is_wrong.shape[1]
        is_entry_wrong = np.take_along_axis(is_wrong, np.where(is_rest, 0, self.classes), axis=1) & ~is_rest
        is_rest_wrong = is_wrong.sum(axis=1) > is_entry_wrong.sum(axis=1)
        return self.is_said ^ (is_entry_wrong | (is_rest & is_rest_wrong[:, None]))


def decisions_of(p: np.ndarray, is_said: np.ndarray) -> Decisions:
    """Reduce (n, classes) probabilities, and which classes are said, to each row's decisions."""
    n_rows, n_classes = p.shape
    classes = np.broadcast_to(np.arange(n_classes), p.shape)
    if n_classes > _MOST_DECISIONS:
        doubts = np.abs(p - is_said)
        classes = np.argpartition(-doubts, _MOST_DECISIONS - 2, axis=1)[:, : _MOST_DECISIONS - 1]
        np.put_along_axis(doubts, classes, 0, axis=1)
        p = np.c_[np.take_along_axis(p, classes, axis=1), 1 - (1 - doubts).prod(axis=1)]
        is_said = np.c_[np.take_along_axis(is_said, classes, axis=1), np.zeros(n_rows, bool)]
        classes = np.c_[classes, np.full(n_rows, n_classes)]
    p = p.astype(np.float64).clip(_LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY)
    logits = np.log(p / (1 - p)).astype(np.float32)
    return Decisions(classes.astype(np.min_scalar_type(n_classes)), logits, is_said)


def _features(decisions: Decisions) -> tuple[np.ndarray, np.ndarray]:
    """Return each entry's compressed log-odds, and the log of how many other classes its row may have."""
    p = sigmoid(decisions.logits)
    others = (p.sum(axis=1, keepdims=True) - p).clip(min=0)
    return _COMPRESSION * np.arcsinh(decisions.logits / _COMPRESSION), np.log(others + 0.1)


@dataclass(frozen=True)
class ClassCalibration:
    intercepts: np.ndarray  # of each class
    slopes: np.ndarray
    weight_of_others: float

    def _block_error_logits(self, decisions: Decisions) -> np.ndarray:
        logits, others = _features(decisions)
        classes = decisions.classes
        logits = self.intercepts[classes] + self.slopes[classes] * logits + self.weight_of_others * others
        log_all_right = -np.logaddexp(0, np.where(decisions.is_said, -logits, logits)).sum(axis=1)
        return np.log(-np.expm1(log_all_right) + 1e-300) - log_all_right

    def error_logits(self, decisions: Decisions) -> np.ndarray:
        """Return the (n,) log-odds that any of a row's decisions is wrong."""
        starts = range(0, max(len(decisions.classes), 1), _BLOCK_ROWS)
        return np.concatenate([self._block_error_logits(decisions[i : i + _BLOCK_ROWS]) for i in starts])


def _fit_corrections(
    features: np.ndarray, priors: tuple[float, ...], offset: np.ndarray, is_present: np.ndarray
) -> np.ndarray:
    """Return what to add to the intercept, and to the weight of each of the (m, d) features.

    The features are centred on the uncertain entries, so that a new slope turns the curve around those.
    """
    p = sigmoid(offset)
    centre = np.average(features, axis=0, weights=p * (1 - p) + 1e-12)
    design = np.c_[np.ones(len(features)), features - centre] * priors
    weights = posterior(design, offset, is_present)[0] * priors
    return np.r_[weights[0] - weights[1:] @ centre, weights[1:]]


def fit(decisions: Decisions, is_wrong: np.ndarray) -> ClassCalibration:
    """Fit labelled rows, of whose (n, classes) decisions `is_wrong` marks the false and the missed."""
    is_present = decisions.were_present(is_wrong).ravel().astype(np.float64)
    logits, others = (values.ravel().astype(np.float64) for values in _features(decisions))
    intercept, slope, weight = _fit_corrections(np.c_[logits, others], _SHARED_PRIORS, logits, is_present)
    shared = intercept + (1 + slope) * logits + weight * others

    classes = decisions.classes.ravel()
    own = np.zeros((is_wrong.shape[1] + 1, 2))
    for index in np.unique(classes):
        entries = np.flatnonzero(classes == index)
        own[index] = _fit_corrections(
            logits[entries, None], _OWN_PRIORS, shared[entries], is_present[entries]
        )
    return ClassCalibration(intercept + own[:, 0], 1 + slope + own[:, 1], float(weight))
