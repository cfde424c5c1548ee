"""Testing on the random draws whether a model makes more confident mistakes than its confidence allows.

Most labels are of the rows that look least sure, and say nothing about the sure ones. *Draws* are rows that
were chosen at random from the whole pool, so they are the first to meet a confident mistake. An *error logit*
is the log-odds that a row is a mistake, as judged without labels.
"""

import numpy as np

from distgini.algorithms.logistic import posterior, sigmoid

_FOOLED_SHARES = np.array([0.05, 0.1, 0.2, 0.4])  # the alternatives that are tested, all equally likely
_SLOPE_PRIOR = 0.5  # a standard deviation


def _calibrated_slope(logits: np.ndarray, is_mistake: np.ndarray) -> float:
    """Fit P(mistake) = sigmoid(slope · logits) to (n,) rows, with a prior around slope 1.

    There is no intercept, since many mistakes among the least sure rows must not excuse any among the surest.
    """
    weights, _ = posterior(_SLOPE_PRIOR * logits[:, None], logits, is_mistake.astype(np.float64))
    return 1 + _SLOPE_PRIOR * float(weights[0])


def log_evidence(logits: np.ndarray, is_mistake: np.ndarray, is_draw: np.ndarray) -> float:
    """Return the log Bayes factor for confident mistakes, from the (n,) arrays of the labelled rows.

    The logits are calibrated on the rows that are not draws, which gives each draw a probability p of being a
    mistake. The alternative is that a share f of all rows is wrong however sure it looks, which makes that
    f + (1 − f)·p. The factor is the draws' likelihood ratio, averaged over f. It is 1 without draws.
    """
    if not is_draw.any():
        return 0.0
    slope = _calibrated_slope(logits[~is_draw], is_mistake[~is_draw])
    p = sigmoid(slope * logits[is_draw])
    fooled = _FOOLED_SHARES[:, None]
    ratios = np.where(is_mistake[is_draw], (fooled + (1 - fooled) * p) / p, 1 - fooled)  # (shares, draws)
    log_ratios = np.log(ratios).sum(axis=1)
    return float(np.logaddexp.reduce(log_ratios) - np.log(len(log_ratios)))
