"""mc-dropout, ensemble and disagreement: what several outputs for one row say together.

The outputs come from passes with dropout, or from *second opinions*: other classifiers, whose
probabilities lie in the columns `opinions` of each shard (slice of rows). Rows are ranked by `score`,
and equal scores by `then`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from distgini.algorithms import impurity
from distgini.algorithms.outputs import probabilities
from distgini.core.types import DROPOUT, Arrays, ShardRef, concatenate
from distgini.methods.base import MethodInput, Scores, per_shard
from distgini.tasks.base import Predictions
from distgini.tasks.single_label import SingleLabel


def _variation_ratio(task: SingleLabel, logits: bool, shard: ShardRef) -> Arrays:
    """Score a shard by its (n, passes, classes) dropout outputs. A pass votes for the class it predicts."""
    samples = probabilities(shard.load()[DROPOUT], logits)
    votes = task.decide(samples)
    passes_agree = votes[:, :, None] == votes[:, None]  # (n, passes, passes)
    plurality = passes_agree.mean(axis=2).max(axis=1)  # the share of the commonest vote
    mean = samples.mean(axis=1)
    return {"score": 1 - plurality, "then": task.doubt(mean, task.decide(mean))}


def mc_dropout(inputs: MethodInput) -> Scores:
    """Score by the share of dropout passes that vote against the majority (Gal and Ghahramani, ICML 2016)."""
    score = partial(_variation_ratio, inputs.single_label, inputs.logits)
    return Scores(inputs.runner.map(score, inputs.pool.shards, cost="light"))


def _member_probabilities(opinions: Sequence[str], logits: bool, arrays: Arrays) -> np.ndarray:
    """Return the (models, n, classes) probabilities of the model and its second opinions."""
    return np.stack([probabilities(arrays["outputs"], logits), *(arrays[name] for name in opinions)])


def _mean_softmax(task: SingleLabel, opinions: Sequence[str], logits: bool, shard: ShardRef) -> Arrays:
    arrays = shard.load()
    members = _member_probabilities(opinions, logits, arrays)
    # Under a threshold, what counts is how little the models together believe the model's own decision.
    predicted = task.predicted_classes(arrays, logits, members[0]) if task.has_unequal_thresholds else None
    return {"score": impurity.least_confidence(members.mean(axis=0), predicted)}


def ensemble(inputs: MethodInput) -> Scores:
    """Score by 1 − the largest mean probability of the models (Lakshminarayanan et al., NeurIPS 2017)."""
    score = partial(_mean_softmax, inputs.single_label, inputs.opinions, inputs.logits)
    return Scores(inputs.runner.map(score, inputs.pool.shards, cost="light"))


def _votes(task: SingleLabel, opinions: Sequence[str], logits: bool, shard: ShardRef) -> Arrays:
    """Return the (n, models) predicted classes and their probabilities, and the (n,) Gini of the mean."""
    arrays = shard.load()
    members = _member_probabilities(opinions, logits, arrays)
    own_votes = task.predicted_classes(arrays, logits, members[0])
    votes = np.stack([own_votes, *(task.predicted_by_opinion(arrays, name) for name in opinions)])
    confidences = np.take_along_axis(members, votes[..., None], axis=2)[..., 0]
    return {
        "votes": votes.T.astype(np.int32),
        "confidences": confidences.T.astype(np.float32),
        "gini": task.doubt(members.mean(axis=0), own_votes),
    }


@dataclass(frozen=True)
class DisputedRows:
    """The m rows for which a second opinion predicts another class than the model."""

    rows: np.ndarray  # (m,) indexes in shard order
    predictions: list[Predictions]  # of those rows, by the model and then by each second opinion
    sample_order: np.ndarray  # (m,) indexes into `rows`
    gini: np.ndarray  # (n,) of the models' mean probabilities, for all rows


def disputed_rows(inputs: MethodInput) -> DisputedRows:
    """Find the rows on which the models differ, and the random order in which to label them."""
    vote = partial(_votes, inputs.single_label, inputs.opinions, inputs.logits)
    arrays = concatenate(inputs.runner.map(vote, inputs.pool.shards, cost="light"))
    differs_from_model = arrays["votes"] != arrays["votes"][:, :1]
    rows = np.flatnonzero(differs_from_model.any(axis=1))
    votes, confidences = arrays["votes"][rows], arrays["confidences"][rows]
    predictions = [
        inputs.task.predictions({"predicted": votes[:, model], "confidence": confidences[:, model]})
        for model in range(votes.shape[1])
    ]
    return DisputedRows(rows, predictions, inputs.sampler.comparison_order(rows, votes), arrays["gini"])


def disagreement(inputs: MethodInput) -> Scores:
    """Put the disputed rows first, in random order, so that any start of them is a fair sample."""
    disputed = inputs.shared(disputed_rows)
    score = np.zeros(len(inputs.pool))
    score[disputed.rows] = 1
    then = disputed.gini.copy()  # which orders the rows that are not disputed
    then[disputed.rows[disputed.sample_order]] = -np.arange(len(disputed.rows))
    return Scores(per_shard(inputs.pool, score=score, then=then))
