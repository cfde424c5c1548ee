"""A Bayesian logistic regression on the signals, which corrects the error logits of `consensus`.

The *signals* are numbers that hint at a mistake, such as how far a row's neighbours disagree with it. The
method `consensus` combines them without labels into the log-odds of a mistake, which is the `offset` here.
"""

from dataclasses import dataclass

import numpy as np

from distgini.algorithms.logistic import posterior
from distgini.algorithms.outputs import probabilities

# These were chosen on the pools of the four tuning models in benchmarks/quality.py.
_INTERCEPT_PRIOR, _CLASS_PRIOR = 3.0, 0.5  # standard deviations
_PRIOR_SCALES = (0.1, 0.3, 1.0, 2.0)  # of all weights but the intercept and the first feature's
_MAX_CLASSES = 100


@dataclass(frozen=True)
class SignalRegression:
    slopes: np.ndarray  # (features,)
    intercepts: np.ndarray  # by predicted class. The last serves every later class

    def corrections(self, features: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        """Return what to add to each row's error logit."""
        intercepts = self.intercepts[np.minimum(predicted, len(self.intercepts) - 1)]
        return intercepts + np.einsum("ij,j->i", features, self.slopes.astype(features.dtype))


def fit(
    features: np.ndarray, predicted: np.ndarray, offset: np.ndarray, is_mistake: np.ndarray
) -> SignalRegression:
    """Fit P(mistake) = sigmoid(offset + intercept of the predicted class + features · slopes).

    `features` is (n, d) and the others are (n,), for labelled rows. The result is the mean of one fit for
    each scale of the prior, weighed by its evidence.
    """
    counts = np.bincount(predicted)
    n_classes = min(np.count_nonzero(counts), _MAX_CLASSES)
    classes = np.argsort(-counts, kind="stable")[:n_classes]  # only the commonest get their own intercept

    # `posterior` gives every weight a N(0, 1) prior, so each column is scaled by its prior's deviation.
    intercept_column = np.full((len(is_mistake), 1), _INTERCEPT_PRIOR)
    class_columns = _CLASS_PRIOR * (predicted[:, None] == classes)
    design = np.hstack([intercept_column, features, class_columns])
    wrong = is_mistake.astype(np.float64)
    fits, log_evidences = [], []
    for prior_scale in _PRIOR_SCALES:
        scales = np.r_[1, 1, np.full(design.shape[1] - 2, prior_scale)]
        weights, log_evidence = posterior(design * scales, offset, wrong)
        fits.append(weights * scales)
        log_evidences.append(log_evidence)
    mean_weights = probabilities(np.array(log_evidences), logits=True) @ np.array(fits)

    intercept, slopes, class_weights = np.split(mean_weights, [1, 1 + features.shape[1]])
    intercepts = np.full(len(counts) + 1, _INTERCEPT_PRIOR * intercept[0])
    intercepts[classes] += _CLASS_PRIOR * class_weights
    return SignalRegression(slopes, intercepts)
