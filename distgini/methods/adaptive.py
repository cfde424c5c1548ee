"""adaptive: consensus, corrected by the labels collected so far.

`consensus` is the method that combines several signals, without labels, into each row's probability of being
a mistake. Some of the labels are *draws*, rows that were chosen at random, which `ranking/draws.py` mixes
into the start of this method's ranking.
"""

import numpy as np

from distgini.algorithms.logistic import sigmoid
from distgini.core.types import UNKNOWN
from distgini.methods import consensus
from distgini.methods.base import MethodInput, Scores
from distgini.methods.learner import Learner


def adaptive(inputs: MethodInput) -> Scores:
    """Rank by the learned probability of a mistake."""
    pool = inputs.pool
    rows = inputs.shared(consensus.tie_order)  # by the ids' hashes; all arrays below are in this order
    labels = np.full(len(pool), UNKNOWN) if pool.labels is None else pool.labels[rows]
    draw_probabilities = None if pool.draw_probabilities is None else pool.draw_probabilities[rows]
    is_labelled = labels != UNKNOWN
    n_labelled = int(is_labelled.sum())

    signals = consensus.with_labels(inputs, labels)
    metadata = inputs.read_metadata() if n_labelled else None
    learner = Learner(inputs.task, signals, metadata[rows] if metadata else None)
    learned = learner.learn(labels, draw_probabilities)

    # Probabilities that round to the same score are ordered by the logit, and then by consensus.
    best_first = np.lexsort([-signals.error_probability, -learned.error_logits])
    then = np.empty(len(pool))
    then[best_first] = -np.arange(len(pool))
    score = np.where(is_labelled, 0, sigmoid(learned.error_logits))

    scores = consensus.scores_with_notes(inputs, signals, score=score, then=then)
    scores.details["learned"] = {"shares": learned.shares, "held_out_gain": learned.held_out_gain}
    if n_labelled:
        scores.notes.append(learned.explanation(n_labelled))
    return scores
