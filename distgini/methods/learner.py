"""From signals and labels to odds, random rows and the estimate, for `adaptive` and the labelling server."""

from functools import cached_property
from typing import Any

import numpy as np

from distgini.algorithms import estimate
from distgini.algorithms.logistic import log_odds, posterior, sigmoid
from distgini.algorithms.outputs import probabilities
from distgini.algorithms.ties import scramble
from distgini.core.types import UNKNOWN
from distgini.methods.signals import Signals

# The prior's standard deviations. Its mean is consensus itself.
_INTERCEPT, _CLASS = 3.0, 0.5
# Multiples of all but the first two, weighed by how well each explains the labels.
_FREEDOMS = (0.1, 0.3, 1.0, 2.0)
_MOST_CLASSES = 100
_FOLDS = 3
_LEAST_SUSPICION = 0.06  # so that confident mistakes are drawn too


class Learner:
    """All arrays go in the order of the signals' rows."""

    def __init__(self, signals: Signals, ties: np.ndarray) -> None:
        self.signals, self._ties = signals, ties
        # Extreme confidence is drawn in, so that a few labels can overrule it.
        self._offset = 3 * np.arcsinh(log_odds(signals.doubt).astype(np.float64) / 3)
        self._weights = np.sqrt(signals.doubt.astype(np.float64) + _LEAST_SUSPICION)

    def odds(self, labels: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The log-odds of each of `rows` being a mistake."""
        predicted, evidence = self.signals.predicted, self.signals.evidence
        if not len(known := np.flatnonzero(labels != UNKNOWN)):
            return self._offset[rows]
        counts = np.bincount(predicted[known], minlength=predicted.max() + 1)
        classes = np.argsort(-counts, kind="stable")[: min(np.count_nonzero(counts), _MOST_CLASSES)]
        design = np.hstack(
            [
                np.full((len(known), 1), _INTERCEPT),
                evidence[known],
                _CLASS * (predicted[known, None] == classes),
            ]
        )
        wrong = (labels[known] != predicted[known]).astype(np.float64)
        fits = []
        evidences = []
        for freedom in _FREEDOMS:
            scale = np.r_[1, 1, np.full(design.shape[1] - 2, freedom)]
            weights, fit = posterior(design * scale, self._offset[known], wrong)
            fits.append(weights * scale)
            evidences.append(fit)
        intercept, slopes, own = np.split(
            probabilities(np.array(evidences), logits=True) @ np.array(fits), [1, 1 + evidence.shape[1]]
        )
        by_class = np.zeros(len(counts))
        by_class[classes] = _CLASS * own
        return (
            self._offset[rows]
            + _INTERCEPT * intercept
            + np.einsum("ij,j->i", evidence[rows], slopes)
            + by_class[predicted[rows]]
        )

    @cached_property
    def sample_order(self) -> np.ndarray:
        return estimate.sample_order(self._ties, self._weights)

    @cached_property
    def _uniform_order(self) -> np.ndarray:
        return estimate.sample_order(self._ties)

    @cached_property
    def _folds(self) -> list[np.ndarray]:
        fold = scramble(~self._ties) % np.uint64(_FOLDS)
        return [np.flatnonzero(fold == number) for number in range(_FOLDS)]

    def _chances(self, labels: np.ndarray) -> np.ndarray:
        """Of being a mistake, each from a fit that has not seen that row's own label."""
        chances = np.empty(len(labels))
        for rows in self._folds:
            others = labels.copy()
            others[rows] = UNKNOWN
            chances[rows] = sigmoid(self.odds(others, rows))
        return chances

    def estimate(self, labels: np.ndarray) -> dict[str, Any] | None:
        """None until a random row has a label."""
        labelled = labels != UNKNOWN
        rows = len(labels)
        order = self.sample_order
        weights = self._weights
        # Earlier releases drew a uniform sample. It serves for as long as it is the larger one.
        if estimate.sample_size(labelled[self._uniform_order]) > estimate.sample_size(labelled[order]):
            order, weights = self._uniform_order, np.ones(rows)
        if not estimate.sample_size(labelled[order]) and labelled.mean() < 0.5:
            return None
        wrong = np.where(labelled, labels != self.signals.predicted, np.nan)
        mistakes = estimate.total(wrong[order], self._chances(labels)[order], weights[order])
        found = int(np.nansum(wrong))
        return {
            "sample": mistakes.sample,
            "accuracy": 1 - round(mistakes.estimate) / rows,
            "accuracy_interval": [1 - mistakes.high / rows, 1 - mistakes.low / rows],
            "mistakes_found": found,
            "mistakes_left": round(mistakes.estimate) - found,
            "mistakes_left_interval": [int(mistakes.low) - found, int(mistakes.high) - found],
        }
