"""adaptive: consensus, corrected by a Bayesian logistic regression on the labels collected so far."""

import numpy as np

from distgini.algorithms.logistic import sigmoid
from distgini.core.types import UNKNOWN
from distgini.methods import consensus
from distgini.methods.base import MethodInput, Scores
from distgini.methods.learner import Learner


def _mixed(best_first: np.ndarray, sample: np.ndarray, budget: int) -> np.ndarray:
    """The order with the sample's rows spread evenly over its first `budget` places."""
    places = (np.arange(1, len(sample) + 1) * budget) // max(len(sample), 1) - 1
    return np.insert(best_first[~np.isin(best_first, sample)], places - np.arange(len(sample)), sample)


def adaptive(inputs: MethodInput) -> Scores:
    pool = inputs.pool
    options = inputs.options
    rows = inputs.shared(consensus.tie_order)
    labels = np.full(len(pool), UNKNOWN) if pool.labels is None else pool.labels[rows]
    signals = consensus.with_labels(inputs, labels)
    labelled = labels != UNKNOWN
    learner = Learner(signals, pool.ties[rows])
    odds, sample_order = learner.odds(labels), learner.sample_order

    best_first = np.lexsort([-signals.doubt, -odds, labelled])
    budget = min(options.budget, int(np.sum(~labelled)))
    sample = sample_order[~labelled[sample_order]][: round(options.random_share * budget)]
    order = _mixed(best_first, sample, budget)
    random = np.isin(np.arange(len(pool)), sample)
    # Scores must fall along the order, so a random row takes that of the next row that is not random.
    score, then = np.empty(len(pool)), np.empty(len(pool))
    score[order] = np.maximum.accumulate(np.where(random | labelled, 0, sigmoid(odds))[order][::-1])[::-1]
    then[order] = -np.arange(len(pool))
    scores = consensus.scores_of(inputs, signals, score=score, then=then, random=random)
    scores.details["estimate"] = learner.estimate(labels)
    return scores
