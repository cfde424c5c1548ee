"""The decision rule that explains the classes which a model is known to have predicted."""

from typing import NamedTuple

import numpy as np

from distgini.algorithms import threshold_fit
from distgini.tasks.decision_rule import DecisionRule

_ROUNDING = 1e-6  # two probabilities that are closer than this may be in either order


class FittedRule(NamedTuple):
    rule: DecisionRule
    n_unexplained: int  # of the rows that it was fitted to
    n_rows: int
    correlation: float = 1  # of the predictions with the probabilities, where some rows are unexplained


def _count_not_likeliest(p: np.ndarray, predicted: np.ndarray) -> int:
    """Count the rows of (n, classes) probabilities whose predicted class is less likely than another."""
    return int(np.sum(p[np.arange(len(p)), predicted] < p.max(axis=1) - _ROUNDING))


def _correlation(p: np.ndarray, predicted: np.ndarray) -> float:
    """Return the correlation of (n, classes) probabilities with the one-hot predictions, class by class."""
    one_hot = predicted[:, None] == np.arange(p.shape[1])
    centred_p, centred_one_hot = p - p.mean(axis=0), one_hot - one_hot.mean(axis=0)
    scale = np.linalg.norm(centred_p) * np.linalg.norm(centred_one_hot)
    return float(np.sum(centred_p * centred_one_hot) / scale) if scale else 0.0


def fit_rule(p: np.ndarray, predicted: np.ndarray) -> FittedRule:
    """Return the rule that explains (n,) predicted classes best, given the (n, classes) probabilities.

    It has thresholds only if those explain most of the rows whose prediction is not the likeliest class.
    """
    likeliest, n_exceptions = DecisionRule("column"), _count_not_likeliest(p, predicted)
    if not n_exceptions:
        return FittedRule(likeliest, 0, len(p))
    if p.shape[1] == 2:
        threshold = threshold_fit.for_two_classes(p[:, 1], predicted == 1)
        rule = DecisionRule.for_two_classes("column", threshold)
    else:
        thresholds = threshold_fit.for_each_class(p, predicted)
        rule = likeliest if thresholds is None else DecisionRule("column", tuple(thresholds.tolist()))
    n_unexplained = int(np.sum(rule.decide(p) != predicted))
    if 2 * n_unexplained >= n_exceptions:
        rule, n_unexplained = likeliest, n_exceptions
    return FittedRule(rule, n_unexplained, len(p), _correlation(p, predicted))
