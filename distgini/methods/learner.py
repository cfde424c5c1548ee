"""Learning from labels which rows are mistakes, for `adaptive` and the labelling server."""

import numpy as np

from distgini.algorithms.logistic import log_odds, posterior
from distgini.algorithms.outputs import probabilities
from distgini.core.types import UNKNOWN
from distgini.methods.signals import Signals

# These were chosen on the pools of the four tuning models in benchmarks/quality.py.
_INTERCEPT_PRIOR, _CLASS_PRIOR = 3.0, 0.5  # standard deviations
_PRIOR_SCALES = (0.1, 0.3, 1.0, 2.0)  # of all weights but the intercept and the first feature's
_MAX_CLASSES = 100


class Learner:
    """A Bayesian logistic regression for "the model is wrong here", whose prior mean is `consensus`."""

    def __init__(self, signals: Signals) -> None:
        self._signals = signals
        # Extreme confidence is compressed, so that a few labels can overrule it.
        self._offset = 3 * np.arcsinh(log_odds(signals.error_probability).astype(np.float64) / 3)

    def error_logits(self, labels: np.ndarray) -> np.ndarray:
        """Return each row's log-odds of being a mistake, given the (n,) labels so far.

        They are offset + intercept + features · slopes + a term for the predicted class. The weights are the
        mean of one fit per prior scale, each weighed by its evidence.
        """
        predicted, features = self._signals.predicted, self._signals.evidence
        if not len(known := np.flatnonzero(labels != UNKNOWN)):
            return self._offset
        counts = np.bincount(predicted[known], minlength=predicted.max() + 1)
        classes = np.argsort(-counts, kind="stable")[: min(np.count_nonzero(counts), _MAX_CLASSES)]
        intercept_column = np.full((len(known), 1), _INTERCEPT_PRIOR)
        design = np.hstack(
            [intercept_column, features[known], _CLASS_PRIOR * (predicted[known, None] == classes)]
        )
        wrong = (labels[known] != predicted[known]).astype(np.float64)
        fits, log_evidences = [], []
        for prior_scale in _PRIOR_SCALES:
            scales = np.r_[1, 1, np.full(design.shape[1] - 2, prior_scale)]
            weights, log_evidence = posterior(design * scales, self._offset[known], wrong)
            fits.append(weights * scales)
            log_evidences.append(log_evidence)
        mean_weights = probabilities(np.array(log_evidences), logits=True) @ np.array(fits)
        intercept, slopes, class_weights = np.split(mean_weights, [1, 1 + features.shape[1]])
        by_class = np.zeros(len(counts))
        by_class[classes] = _CLASS_PRIOR * class_weights
        return (
            self._offset
            + _INTERCEPT_PRIOR * intercept
            + np.einsum("ij,j->i", features, slopes)
            + by_class[predicted]
        )
