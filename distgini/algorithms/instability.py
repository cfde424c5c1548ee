"""How much of a model's confidence in an image is lost when the image changes a little.

An attack leaves the model as sure of a wrong class as it is of a clean row. But the attack is fitted to the
exact pixels, so that confidence does not survive a shift or a blur. The *views* are the model's outputs for
such copies of an image, in the order of `models/views.py`.
"""

import numpy as np

from distgini.algorithms.outputs import probabilities

_GENTLE_VIEWS = 2  # the shifted and the blurred one; a mirrored digit is no digit
_DAMPING = 10.0  # for rows that the model is unsure of; chosen on MNIST, Fashion-MNIST and CIFAR-10
_TINY = 1e-30


def _log_odds_of(p: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """Return the log odds of one class a row, from (n, …, classes) probabilities.

    The other classes are summed, since 1 − p would round every confident row to 0.
    """
    rows = np.arange(len(p))
    others = p.copy()
    others[rows, ..., classes] = 0
    return np.asarray(np.log(p[rows, ..., classes] + _TINY) - np.log(others.sum(axis=-1) + _TINY))


def instability(outputs: np.ndarray, views: np.ndarray, are_logits: bool) -> np.ndarray:
    """Return (z − z′) / (|z| + 10) for (n, width) outputs and (n, views, width) views, as (n,) float32.

    z is the log odds of the likeliest class, and z′ their mean over the shifted and the blurred view. The
    result is near 0 for a row that keeps its confidence, and grows with the share of it that is lost.
    """
    p = probabilities(outputs, are_logits)
    likeliest = p.argmax(axis=1)
    in_original = _log_odds_of(p, likeliest)
    in_views = _log_odds_of(probabilities(views[:, :_GENTLE_VIEWS], are_logits), likeliest)
    return np.asarray((in_original - in_views.mean(axis=1)) / (np.abs(in_original) + _DAMPING), np.float32)
