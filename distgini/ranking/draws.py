"""Mixing random draws into the *queue*, the first `budget` rows of a ranking.

A method orders rows by how much it suspects them, so their labels say little about the other rows. *Draws*
are the next rows of a fixed random order, and their labels give a fair estimate. Rows are given as indexes
in *shard order*, that of the pool's blocks of rows end to end.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from distgini.algorithms import ties
from distgini.core.types import UNKNOWN, Arrays, concatenate
from distgini.inference.predictions import reduce_shard
from distgini.methods import consensus
from distgini.methods.base import MethodInput, MethodOptions, Scores, per_shard
from distgini.methods.catalogue import Method
from distgini.sampling.accuracy import Accuracy, mistake_values
from distgini.sampling.population import Population
from distgini.sampling.sample import RandomSample

ADAPTIVE, DISAGREEMENT = "adaptive", "disagreement"
USUAL_SHARE = 0.1  # of the queue of `adaptive` or of the labelling page, if the user names none
NO_ROWS = np.empty(0, np.intp)


@dataclass(frozen=True)
class QueueDraws:
    """The draws for one queue."""

    for_accuracy: np.ndarray
    for_comparison: np.ndarray  # rows on which a new model differs from the accepted one

    @property
    def rows(self) -> np.ndarray:
        """Both kinds, spread evenly among each other, so that any start of the queue has both."""
        kinds = (self.for_accuracy, self.for_comparison)
        positions = [(np.arange(len(rows)) + 1) / max(len(rows), 1) for rows in kinds]
        return np.concatenate(kinds)[np.argsort(np.concatenate(positions), kind="stable")]


def draws_for_accuracy(method: Method, options: MethodOptions) -> bool:
    """Return whether a method's queue gets draws for the accuracy, should that method make the queue."""
    return method.name == ADAPTIVE or bool(options.random_share)


def accuracy_margin(method: Method, options: MethodOptions) -> float | None:
    """Return the margin that is wanted of the accuracy. With `disagreement` it is of the difference."""
    return None if method.name == DISAGREEMENT else options.margin


def choose_draws(
    method: Method,
    options: MethodOptions,
    accuracy: Accuracy,
    budget: int,
    can_be_drawn: np.ndarray | None = None,
    disputed: np.ndarray = NO_ROWS,
) -> QueueDraws:
    """Choose a queue's draws. `disputed` are the next draws of a comparison that has no verdict yet.

    The accuracy gets its share of the queue, and the comparison the rest. Until a margin is reached, the
    accuracy gets all of the queue, or half if the comparison wants the other half.
    """
    share = options.random_share
    if share is None:
        share = USUAL_SHARE if method.name == ADAPTIVE else 0
    n_draws = round(share * budget)
    margin = accuracy_margin(method, options)
    if margin and accuracy.labels_needed(margin):
        n_draws = max(n_draws, budget - min(len(disputed), budget // 2))
    for_accuracy = NO_ROWS
    if n_draws:
        for_accuracy = accuracy.sample.next_draws(accuracy.mistakes.is_labelled, can_be_drawn, n_draws)
    for_comparison = disputed[~np.isin(disputed, for_accuracy)][: budget - len(for_accuracy)]
    return QueueDraws(for_accuracy, for_comparison)


def _best_rows(columns: Arrays, is_open: np.ndarray, tie_keys: np.ndarray, count: int) -> np.ndarray:
    """Return the first `count` of the open rows in the order of a ranking, without sorting all."""
    if count < np.count_nonzero(is_open):
        scores = columns["score"][is_open]
        scores.partition(-count)
        is_open = is_open & (columns["score"] >= scores[-count])
    rows = np.flatnonzero(is_open)
    return rows[ties.order({name: values[rows] for name, values in columns.items()}, tie_keys[rows])[:count]]


def _interleave(best_first: np.ndarray, draws: np.ndarray, budget: int) -> np.ndarray:
    """Return the order with the drawn rows spread evenly over its first `budget` positions."""
    final_positions = (np.arange(1, len(draws) + 1) * budget) // max(len(draws), 1) - 1
    # `np.insert` counts positions before any insertion, so the earlier draws are subtracted.
    return np.insert(best_first, final_positions - np.arange(len(draws)), draws)


def _is_labelled(inputs: MethodInput) -> np.ndarray:
    labels = inputs.pool.labels
    return np.zeros(len(inputs.pool), bool) if labels is None else labels != UNKNOWN


def queue_length(inputs: MethodInput) -> int:
    return min(inputs.options.budget, int(np.sum(~_is_labelled(inputs))))


def with_draws(scores: Scores, inputs: MethodInput, draws: np.ndarray) -> Scores:
    """Return a method's scores, changed so that the draws lie in the queue, where `random` marks them."""
    columns = concatenate(scores.shards)
    # `concatenate` has made new arrays, so they may be changed in place.
    keys = {"score": columns["score"].astype(np.float64, copy=False)}
    keys["then"] = columns.get("then", np.zeros(len(inputs.pool))).astype(np.float64, copy=False)
    is_random = np.zeros(len(inputs.pool), bool)
    is_random[draws] = True

    # The head of the ranking is the queue and the row after it, whose score the last draws take.
    budget = queue_length(inputs)
    best = _best_rows(keys, ~_is_labelled(inputs) & ~is_random, inputs.pool.ties, budget - len(draws) + 1)
    head = _interleave(best, draws, budget)
    if len(best):
        head_scores = np.where(is_random[head], keys["score"][best[-1]], keys["score"][head])
        keys["score"][head] = np.maximum.accumulate(head_scores[::-1])[::-1]
    else:
        keys["score"][head] = 0
    keys["then"][head] = keys["then"].max() + np.arange(len(head), 0, -1)
    return replace(scores, shards=per_shard(inputs.pool, **columns | keys, random=is_random))


def guess_errors(inputs: MethodInput) -> np.ndarray:
    """Return each row's probability of being a mistake by the method `consensus`, in shard order."""
    guesses = np.empty(len(inputs.pool))
    guesses[inputs.shared(consensus.tie_order)] = inputs.shared(consensus.compute_signals).error_probability
    return guesses


def score_without_record(method: Method, inputs: MethodInput) -> Scores:
    """Score by a method and mix in its draws, where no folder remembers the earlier ones.

    Those are then recognised among the labels, and the scores' `details` get the estimate that they give.
    """
    if not draws_for_accuracy(method, inputs.options):
        return method.score(inputs)
    pool, task = inputs.pool, inputs.task
    reduced = inputs.runner.map(partial(reduce_shard, task, inputs.logits), pool.shards, cost="light")
    predictions = task.predictions(concatenate(reduced))
    is_by_consensus = method.name == ADAPTIVE and not task.has_regions
    guesses = guess_errors(inputs) if is_by_consensus else 1 - predictions.confidence
    outcomes = task.compare(predictions, pool.labels)
    population = Population(pool.ties, np.zeros(len(pool), np.uint64), predictions.key, guesses)
    sample = RandomSample.without_record(population, outcomes.is_labelled)
    accuracy = Accuracy(sample, mistake_values(outcomes))

    pool.draw_probabilities = sample.draw_probabilities(outcomes.is_labelled)
    draws = choose_draws(method, inputs.options, accuracy, queue_length(inputs))
    scores = with_draws(method.score(inputs), inputs, draws.rows)
    figures: dict[str, Any] = accuracy.figures(accuracy_margin(method, inputs.options))
    return replace(scores, details=scores.details | figures)
