"""Finding the thresholds that turn a classifier's probabilities into the classes that it has predicted."""

import math

import numpy as np

_MOST_CLASSES = 100  # the search takes time in the cube of their number
_LEAST_PROBABILITY = 1e-12
_WIDEST_LOG_RATIO = 30.0  # of two thresholds; it is beyond that of any two probabilities


def _roundest_between(low: float, high: float) -> float:
    """Return the number with the fewest decimals that is above `low`, at most `high`, and not 1."""
    for decimals in range(1, 16):
        middle = round((low + high) / 2, decimals)
        highest = math.floor(high * 10**decimals) / 10**decimals
        for number in (middle, highest):
            if low < number <= high and number < 1:
                return number
    return high


def for_two_classes(p: np.ndarray, is_predicted: np.ndarray) -> float:
    """Return the t for which `p >= t` differs from the mask `is_predicted` in the fewest of (n,) rows."""
    values, indexes = np.unique(p, return_inverse=True)
    n_predicted = np.bincount(indexes, is_predicted)
    n_others = np.bincount(indexes) - n_predicted
    # The cut k lies just below values[k]. It misses the predicted rows under it, and the others above it.
    predicted_below = np.r_[0, np.cumsum(n_predicted)]
    others_above = n_others.sum() - np.r_[0, np.cumsum(n_others)]
    cut = int(np.argmin(predicted_below + others_above))
    edges = np.r_[0.0, values, 1.0]
    return _roundest_between(float(edges[cut]), float(edges[cut + 1]))


def for_each_class(p: np.ndarray, predicted: np.ndarray) -> np.ndarray | None:
    """Return (classes,) thresholds t for which argmax(p / t) is about `predicted`, if there can be any.

    A row of class c needs ln t[c] − ln t[k] ≤ ln p[c] − ln p[k] for every class k. Shortest paths solve such
    difference constraints (Cormen et al., Introduction to Algorithms, 24.4). If rounding or exceptions leave
    no solution, the result only comes near, so the caller must check how many rows it explains.
    """
    n_classes = p.shape[1]
    if n_classes > _MOST_CLASSES:
        return None
    log_p = np.log(p.clip(min=_LEAST_PROBABILITY))
    bounds = np.full((n_classes, n_classes), _WIDEST_LOG_RATIO)  # on ln t[c] − ln t[k]
    for index in np.unique(predicted):
        rows = log_p[predicted == index]
        bounds[index] = (rows[:, [index]] - rows).min(axis=0)
    np.fill_diagonal(bounds, 0)
    for via in range(n_classes):  # Floyd and Warshall's algorithm
        bounds = np.minimum(bounds, bounds[:, [via]] + bounds[[via], :])

    # Each column of the bounds is a solution, and so is each negated row. Their mean lies between them.
    log_thresholds = (bounds.mean(axis=1) - bounds.mean(axis=0)) / 2
    thresholds = np.exp((log_thresholds - log_thresholds.max()).clip(min=-_WIDEST_LOG_RATIO))
    return np.asarray(thresholds / thresholds.sum())
