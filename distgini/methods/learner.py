"""Learning from labels which rows are mistakes, for `adaptive` and the labelling server.

Up to three models are fitted to the labels: a recalibration of the classes, trees on the metadata, and a
regression on the signals. Each is mixed into `consensus` only as far as it predicts held-out labels better.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import product

import numpy as np

from distgini.algorithms import class_model
from distgini.algorithms.logistic import log_odds, posterior
from distgini.algorithms.outputs import probabilities
from distgini.core.types import UNKNOWN
from distgini.methods import metadata_trees, signal_regression
from distgini.methods.signals import MetadataFeatures, Signals
from distgini.tasks.base import Task

CLASSES, METADATA, SIGNALS = "classes", "metadata", "signals"
_PRIOR_ON_CONSENSUS = 0.25  # chosen with each pool left out in benchmarks/learning.py
# Held-out labels cannot confirm the first few confident mistakes that the regression finds, so it starts this
# far ahead, in log-likelihood. Both were set by hand, and benchmarks/learning.py and quality.py show their
# cost.
_HEAD_START_ON_OUTPUTS = 2.0
_HEAD_START_WITH_INPUTS = 12.0
# The trees fit noise easily, so any share for them starts this far behind. See benchmarks/metadata.py.
_METADATA_HANDICAP = 6.0
_SHARES = (0, 0.25, 0.5, 0.75, 1)
_LEAST_SHARE = 0.01
_FOLDS = 3
_FEWEST_LABELS = 10
_MOST_CLASS_LABELS = 2000  # more would slow a refit, and add little to so small a model
_INTERCEPT_PRIOR, _SLOPE_PRIOR = 3.0, 0.5  # standard deviations
_LEAST_SLOPE = 0.1

Rows = np.ndarray | slice
Predict = Callable[[Rows], np.ndarray]  # gives the error logits of some rows


@dataclass(frozen=True)
class Learned:
    error_logits: np.ndarray  # (n,) log-odds of being a mistake
    shares: dict[str, float] = field(default_factory=dict)  # of each fitted model; the rest is `consensus`
    held_out_gain: float = 0  # in log-likelihood, of the best mixture over `consensus`

    def explanation(self, n_labels: int) -> str:
        """Say how far the labels have moved the order, and why."""
        if (moved := sum(self.shares.values())) < 0.1:
            return f"The {n_labels:,} labels show no better order than that of consensus, so it is kept."
        names = {
            CLASSES: "a recalibration of the classes",
            METADATA: "trees on the metadata",
            SIGNALS: "new weights for the signals",
        }
        parts = " and ".join(f"{share:.0%} to {names[name]}" for name, share in self.shares.items() if share)
        reason = f"On held-out labels that gains up to {self.held_out_gain:.1f} in log-likelihood."
        if self.held_out_gain < 1:
            reason = "Held-out labels neither confirm that yet, nor speak clearly against it."
        return f"The labels moved the order {moved:.0%} of the way from consensus: {parts}. {reason}"


def _compress(logits: np.ndarray) -> np.ndarray:
    """Compress extreme confidence, so that a few labels can overrule it."""
    return 3 * np.arcsinh(logits / 3)


def _calibrate(logits: np.ndarray, wrong: np.ndarray) -> tuple[float, float, float]:
    """Fit intercept + slope · logits to the labels, and return both with the log evidence.

    The slope stays positive: what holds among the least sure rows must not turn the order of all upside down.
    """
    centred = logits - logits.mean()
    intercept_column = np.full((len(logits), 1), _INTERCEPT_PRIOR)
    weights, log_evidence = posterior(np.c_[intercept_column, _SLOPE_PRIOR * centred], centred, wrong)
    if (slope := 1 + _SLOPE_PRIOR * weights[1]) < _LEAST_SLOPE:
        slope = _LEAST_SLOPE
        weights, log_evidence = posterior(intercept_column, slope * centred, wrong)
        log_evidence -= ((1 - slope) / _SLOPE_PRIOR) ** 2 / 2
    return float(_INTERCEPT_PRIOR * weights[0] - slope * logits.mean()), float(slope), log_evidence


class Learner:
    def __init__(self, task: Task, signals: Signals, metadata: MetadataFeatures | None = None) -> None:
        self._task = task
        self._signals = signals
        self._metadata = metadata
        self._consensus = _compress(log_odds(signals.error_probability).astype(np.float64))
        self._fitters: dict[str, Callable[[np.ndarray, np.ndarray], Predict]] = {}
        if signals.candidates:
            self._fitters[CLASSES] = self._fit_classes
        if metadata:
            self._fitters[METADATA] = self._fit_metadata
        self._fitters[SIGNALS] = self._fit_signals
        self._head_start = (
            _HEAD_START_WITH_INPUTS if signals.has_more_than_outputs else _HEAD_START_ON_OUTPUTS
        )

    def _are_mistakes(self, known: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """Return whether each of the rows `known` is a mistake, by the (n,) labels."""
        return self._task.compare(self._signals.predictions[known], labels[known]).is_mistake

    def _fit_classes(self, known: np.ndarray, labels: np.ndarray) -> Predict:
        candidates = self._signals.candidates
        assert candidates
        known = known[:: 1 + len(known) // _MOST_CLASS_LABELS]
        model = class_model.fit(candidates[known], labels[known], self._signals.classifier_weights)
        return lambda rows: _compress(model.error_logits(candidates[rows]))

    def _fit_metadata(self, known: np.ndarray, labels: np.ndarray) -> Predict:
        metadata, predicted, logits = self._metadata, self._signals.predictions.group, self._consensus
        assert metadata
        is_mistake = self._are_mistakes(known, labels)
        true_classes = labels[known] if self._task.has_one_class_a_row else None
        predict = metadata_trees.fit(
            metadata[known], predicted[known], logits[known], is_mistake, true_classes
        )
        return lambda rows: predict(metadata[rows], predicted[rows], logits[rows])

    def _fit_signals(self, known: np.ndarray, labels: np.ndarray) -> Predict:
        features, predicted, offset = self._signals.evidence, self._signals.predictions.group, self._consensus
        is_mistake = self._are_mistakes(known, labels)
        model = signal_regression.fit(features[known], predicted[known], offset[known], is_mistake)
        return lambda rows: offset[rows] + model.corrections(features[rows], predicted[rows])

    def _held_out_logits(self, known: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """Return the (labels, 1 + models) logits of `consensus`, and of each model fitted without them."""
        logits = np.repeat(self._consensus[known, None], 1 + len(self._fitters), axis=1)
        folds = np.arange(len(known)) % _FOLDS
        for (column, fit), fold in product(enumerate(self._fitters.values(), 1), range(_FOLDS)):
            logits[folds == fold, column] = fit(known[folds != fold], labels)(known[folds == fold])
        return logits

    def learn(self, labels: np.ndarray) -> Learned:
        """Learn from the (n,) labels so far. The shares are their mean, weighed by held-out evidence."""
        known = np.flatnonzero(labels != UNKNOWN)
        if len(known) < _FEWEST_LABELS:
            return Learned(self._consensus)
        known = known[
            np.lexsort([labels[known], self._consensus[known]])
        ]  # so that the rows' order is no matter
        wrong = self._are_mistakes(known, labels).astype(np.float64)
        held_out = self._held_out_logits(known, labels)

        grid = [shares for shares in product(_SHARES, repeat=len(self._fitters)) if sum(shares) <= 1]
        mixtures = np.array([(1 - sum(shares), *shares) for shares in grid])  # the first is `consensus` alone
        log_evidences = np.array([_calibrate(held_out @ mixture, wrong)[2] for mixture in mixtures])
        priors = np.r_[
            _PRIOR_ON_CONSENSUS, np.full(len(grid) - 1, (1 - _PRIOR_ON_CONSENSUS) / (len(grid) - 1))
        ]
        head_starts = self._head_start * mixtures[:, -1]
        if METADATA in self._fitters:
            head_starts -= _METADATA_HANDICAP * (mixtures[:, 1 + list(self._fitters).index(METADATA)] > 0)
        shares = probabilities(log_evidences + np.log(priors) + head_starts, logits=True) @ mixtures[:, 1:]
        shares[shares < _LEAST_SHARE] = 0

        intercept, slope, _ = _calibrate(held_out @ np.r_[1 - shares.sum(), shares], wrong)
        logits = intercept + slope * (1 - shares.sum()) * self._consensus
        for share, fit in zip(shares.tolist(), self._fitters.values(), strict=True):
            if share:
                logits += slope * share * fit(known, labels)(slice(None))
        gain = float(log_evidences.max() - log_evidences[0])
        return Learned(logits, dict(zip(self._fitters, shares.tolist(), strict=True)), gain)
