"""adaptive: consensus, corrected by the labels collected so far, with random rows mixed into its queue.

`consensus` is the method that combines several signals, without labels, into each row's probability of being
a mistake. The *queue* is the first `budget` rows of the ranking. *Draws* are rows chosen at random, whose
labels give a fair estimate of the accuracy.
"""

import numpy as np

from distgini.algorithms.logistic import sigmoid
from distgini.core.types import UNKNOWN
from distgini.methods import consensus
from distgini.methods.base import MethodInput, Scores
from distgini.methods.learner import Learner


def _interleave(best_first: np.ndarray, draws: np.ndarray, budget: int) -> np.ndarray:
    """Return the order with the drawn rows spread evenly over its first `budget` positions."""
    not_drawn = best_first[~np.isin(best_first, draws)]
    final_positions = (np.arange(1, len(draws) + 1) * budget) // max(len(draws), 1) - 1
    # `np.insert` counts positions before any insertion, so the earlier draws are subtracted.
    return np.insert(not_drawn, final_positions - np.arange(len(draws)), draws)


def _scores_for_order(order: np.ndarray, row_scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the (n,) columns `score` and `then`, sorting by which gives `order`.

    Scores must fall along the order, so each row gets the highest of the `row_scores` from its position on.
    `then` orders the rows whose scores are equal.
    """
    last_to_first = order[::-1]
    score = np.empty(len(order))
    score[last_to_first] = np.maximum.accumulate(row_scores[last_to_first])
    then = np.empty(len(order))
    then[order] = -np.arange(len(order))
    return score, then


def adaptive(inputs: MethodInput) -> Scores:
    """Rank by the learned probability of a mistake, and mix in random draws to estimate the accuracy."""
    pool, options = inputs.pool, inputs.options
    rows = inputs.shared(consensus.tie_order)  # by the ids' hashes; all arrays below are in this order
    labels = np.full(len(pool), UNKNOWN) if pool.labels is None else pool.labels[rows]
    is_labelled = labels != UNKNOWN
    n_labelled = int(is_labelled.sum())

    # Learn from the labels, and sort: unlabelled rows first, by the learned logit, and then by consensus.
    signals = consensus.with_labels(inputs, labels)
    metadata = inputs.read_metadata() if n_labelled else None
    learned = Learner(inputs.task, signals, metadata[rows] if metadata else None).learn(labels)
    error_probability = sigmoid(learned.error_logits)
    best_first = np.lexsort([-signals.error_probability, -learned.error_logits, is_labelled])

    # Estimate the accuracy from the random draws that have been labelled.
    sample_order = inputs.sampler.accuracy_order(rows, signals)
    outcomes = inputs.task.compare(signals.predictions, labels)
    figures = inputs.sampler.estimate_accuracy(outcomes, error_probability, options.margin)

    # Mix the next draws into the queue. Until a stated margin is reached, they fill all of it.
    budget = min(options.budget, len(pool) - n_labelled)
    n_draws = round(options.random_share * budget)
    if options.margin and figures["estimate"]["labels_needed"]:
        n_draws = budget
    draws = sample_order[~is_labelled[sample_order]][:n_draws]
    order = _interleave(best_first, draws, budget)
    is_random = np.isin(np.arange(len(pool)), draws)

    # A random row counts as 0 here, so that it takes the score of the next row that is not random.
    score, then = _scores_for_order(order, np.where(is_random | is_labelled, 0, error_probability))
    scores = consensus.scores_with_notes(inputs, signals, score=score, then=then, random=is_random)
    scores.details |= figures
    scores.details["learned"] = {"shares": learned.shares, "held_out_gain": learned.held_out_gain}
    if n_labelled:
        scores.notes.append(learned.explanation(n_labelled))
    return scores
