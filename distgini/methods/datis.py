"""datis (Li et al., ISSTA 2024, first stage): how strongly the nearest training rows back another class."""

from functools import partial

import numpy as np

from distgini.algorithms import neighbours
from distgini.algorithms.neighbours import Index, unit
from distgini.algorithms.outputs import probabilities
from distgini.core.types import Arrays, ShardRef, SharedRef
from distgini.methods import reference
from distgini.methods.base import MethodInput, Scores
from distgini.methods.reference import Reference
from distgini.tasks.single_label import SingleLabel

_TRAIN_NEIGHBOURS = 100
_TEMPERATURE = 0.1


def _train_index(train: Reference) -> Arrays:
    return neighbours.pack(unit(train.features), train.approximate) | {"labels": train.labels}


def train_index(inputs: MethodInput, approximate: bool | None = None) -> SharedRef:
    """Return the index of the training rows' unit features, with their labels."""
    return reference.derive(inputs, inputs.training, "training neighbours", _train_index, approximate)


def train_opinion(index: SharedRef, features: np.ndarray, classes: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the (n, classes) votes of the nearest training rows, and the (n,) least squared distance.

    Each of the 100 nearest rows votes for its class with the weight exp(−d² / 0.1), where d is the distance
    between features scaled to length 1. Both constants are those of the paper.
    """
    train = index.load()
    squared, positions = Index.cached(train).nearest(unit(features), _TRAIN_NEIGHBOURS)
    weights = np.exp(-squared / _TEMPERATURE)
    # Sum the weights by row and class, in a table that is flattened for `bincount`.
    cells = np.arange(len(features))[:, None] * classes + train["labels"][positions]
    votes = np.bincount(cells.ravel(), weights.ravel(), len(features) * classes).reshape(-1, classes)
    return votes / votes.sum(axis=1, keepdims=True), squared[:, 0]


def _datis(index: SharedRef, task: SingleLabel, logits: bool, stored: ShardRef) -> Arrays:
    """Score a shard by the strongest vote for another class, over the vote for the predicted class.

    A shard is a slice of the pool's rows. `then` orders those whose scores are equal.
    """
    shard = stored.load()
    p = probabilities(shard["outputs"], logits)
    votes, _ = train_opinion(index, shard["features"], p.shape[1])
    rows = np.arange(len(p))
    predicted = task.predicted_classes(shard, logits, p)
    support = votes[rows, predicted]
    votes[rows, predicted] = 0
    return {"score": votes.max(axis=1) / (support + 1e-15), "then": task.doubt(p, predicted)}


def datis(inputs: MethodInput) -> Scores:
    score = partial(_datis, train_index(inputs), inputs.single_label, inputs.logits)
    return Scores(inputs.runner.map(score, inputs.pool.shards, cost="search"))
