"""adaptive: consensus, corrected by the labels collected so far, with random rows mixed into its queue."""

import numpy as np

from distgini.algorithms.logistic import sigmoid
from distgini.core.types import UNKNOWN
from distgini.methods import consensus
from distgini.methods.base import MethodInput, Scores
from distgini.methods.learner import Learner


def _interleave(best_first: np.ndarray, draws: np.ndarray, budget: int) -> np.ndarray:
    """Return the order with the drawn rows spread evenly over its first `budget` positions."""
    positions = (np.arange(1, len(draws) + 1) * budget) // max(len(draws), 1) - 1
    return np.insert(best_first[~np.isin(best_first, draws)], positions - np.arange(len(draws)), draws)


def adaptive(inputs: MethodInput) -> Scores:
    pool, options = inputs.pool, inputs.options
    rows = inputs.shared(consensus.tie_order)
    labels = np.full(len(pool), UNKNOWN) if pool.labels is None else pool.labels[rows]
    labelled = labels != UNKNOWN
    signals = consensus.with_labels(inputs, labels)
    metadata = inputs.read_metadata() if labelled.any() else None
    learned = Learner(inputs.task, signals, metadata[rows] if metadata else None).learn(labels)
    logits = learned.error_logits
    best_first = np.lexsort([-signals.error_probability, -logits, labelled])

    budget = min(options.budget, int(np.sum(~labelled)))
    sample_order = inputs.sampler.accuracy_order(rows, signals)
    outcomes = inputs.task.compare(signals.predictions, labels)
    figures = inputs.sampler.estimate_accuracy(outcomes, sigmoid(logits), options.margin)
    random_share = 1 if options.margin and figures["estimate"]["labels_needed"] else options.random_share
    draws = sample_order[~labelled[sample_order]][: round(random_share * budget)]
    order = _interleave(best_first, draws, budget)
    is_random = np.isin(np.arange(len(pool)), draws)

    # Scores must fall along the order, so a random row takes that of the next row that is not random.
    score, then = np.empty(len(pool)), np.empty(len(pool))
    score[order] = np.maximum.accumulate(np.where(is_random | labelled, 0, sigmoid(logits))[order][::-1])[
        ::-1
    ]
    then[order] = -np.arange(len(pool))
    scores = consensus.scores_with_notes(inputs, signals, score=score, then=then, random=is_random)
    scores.details |= figures
    scores.details["learned"] = {"shares": learned.shares, "held_out_gain": learned.held_out_gain}
    if labelled.any():
        scores.notes = [*scores.notes, learned.explanation(int(labelled.sum()))]
    return scores
