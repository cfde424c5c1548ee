"""fast (Chen et al., ASE 2024): Gini of the output without the predicted class's least useful features.

The *head* is the model's last dense layer, whose input is the features. So the output without some features
follows from it, and the model need not run again.
"""

from functools import partial

import numpy as np

from distgini.algorithms.outputs import probabilities
from distgini.core.types import Arrays, ShardRef, SharedRef
from distgini.methods import reference
from distgini.methods.base import MethodInput, Scores
from distgini.methods.reference import Reference
from distgini.tasks.single_label import SingleLabel

_SURE = 0.9  # only training rows with more confidence than this judge the features
_PRUNED_SHARE = 0.05


def _least_useful(features: np.ndarray, logits: np.ndarray, kernel: np.ndarray, label: int) -> np.ndarray:
    """Return the indexes of the 5% of the features whose zeroing least lowers a class's mean probability.

    `features` is (n, d), `logits` is (n, classes), and `kernel` is the last layer's (d, classes) weights.
    """
    n_features = len(kernel)
    probability_without = np.empty(n_features)
    for feature in range(n_features):
        logits_without = logits - np.outer(features[:, feature], kernel[feature])
        probability_without[feature] = probabilities(logits_without, logits=True)[:, label].mean()
    n_pruned = int(_PRUNED_SHARE * n_features)
    return np.argsort(-probability_without, kind="stable")[:n_pruned]


def _masks(stored_head: SharedRef, train: Reference) -> Arrays:
    """Return the (classes, features) mask of the features to keep for each predicted class.

    A class's features are judged on the training rows of that class on which the model is sure of it.
    """
    head = stored_head.load()
    kernel = head["kernel"].astype(np.float64)
    logits = train.features @ kernel + head["bias"]
    p = probabilities(logits, logits=True)
    keep = np.ones((p.shape[1], len(kernel)), bool)
    for label in range(p.shape[1]):
        rows = (train.labels == label) & (p[:, label] > _SURE)
        if rows.any():
            pruned = _least_useful(train.features[rows], logits[rows], kernel, label)
            keep[label, pruned] = False
    return {"keep": keep}


def _fast(
    masks: SharedRef, stored_head: SharedRef, task: SingleLabel, logits: bool, stored: ShardRef
) -> Arrays:
    """Score a shard by the Gini impurity of the last layer's output for the pruned features."""
    shard, head = stored.load(), stored_head.load()
    p = probabilities(shard["outputs"], logits)
    predicted = task.predicted_classes(shard, logits, p)
    is_kept = masks.load()["keep"][predicted]
    pruned = shard["features"] * is_kept
    pruned_logits = np.einsum("ij,jk->ik", pruned, head["kernel"], dtype=np.float64) + head["bias"]
    pruned_p = probabilities(pruned_logits, logits=True)
    return {"score": task.doubt(pruned_p, predicted), "then": task.doubt(p, predicted)}


def fast(inputs: MethodInput) -> Scores:
    assert inputs.head is not None, "a method whose inputs are missing is refused before it runs"
    masks = reference.derive(inputs, inputs.training, "fast", partial(_masks, inputs.head))
    score = partial(_fast, masks, inputs.head, inputs.single_label, inputs.logits)
    return Scores(inputs.runner.map(score, inputs.pool.shards))
