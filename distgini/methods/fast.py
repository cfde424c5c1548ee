"""fast (Chen et al., ASE 2024): Gini of the output without the predicted class's least useful features."""

from functools import partial

import numpy as np

from distgini.algorithms.impurity import gini
from distgini.algorithms.outputs import probabilities
from distgini.core.types import Arrays, ShardRef, SharedRef
from distgini.methods import reference
from distgini.methods.base import MethodInput, Scores
from distgini.methods.reference import Reference

_SURE = 0.9
_PRUNED_SHARE = 0.05


def _masks(stored_head: SharedRef, train: Reference) -> Arrays:
    """Return the (classes, features) mask of the features to keep for each predicted class.

    It drops the 5% whose zeroing least lowers the class's mean probability, on the training rows that the
    model gets right with a confidence above 0.9.
    """
    head, features, labels = stored_head.load(), train.features, train.labels
    kernel = head["kernel"].astype(np.float64)
    logits = features @ kernel + head["bias"]
    p = probabilities(logits, logits=True)
    sure = (p.argmax(axis=1) == labels) & (p.max(axis=1) > _SURE)
    keep = np.ones((p.shape[1], len(kernel)), bool)
    for label in np.unique(labels[sure]):
        rows = sure & (labels == label)
        class_features, class_logits = features[rows], logits[rows]
        probability_without = [
            probabilities(class_logits - np.outer(class_features[:, j], kernel[j]), logits=True)[
                :, label
            ].mean()
            for j in range(len(kernel))
        ]
        keep[
            label,
            np.argsort(-np.array(probability_without), kind="stable")[: int(_PRUNED_SHARE * len(kernel))],
        ] = False
    return {"keep": keep}


def _fast(masks: SharedRef, stored_head: SharedRef, logits: bool, stored: ShardRef) -> Arrays:
    shard, head = stored.load(), stored_head.load()
    p = probabilities(shard["outputs"], logits)
    pruned = shard["features"] * masks.load()["keep"][p.argmax(axis=1)]
    pruned_logits = np.einsum("ij,jk->ik", pruned, head["kernel"], dtype=np.float64) + head["bias"]
    return {"score": gini(probabilities(pruned_logits, logits=True)), "then": gini(p)}


def fast(inputs: MethodInput) -> Scores:
    assert inputs.head is not None
    masks = reference.derive(inputs, inputs.training, "fast", partial(_masks, inputs.head))
    score = partial(_fast, masks, inputs.head, inputs.logits)
    return Scores(inputs.runner.map(score, inputs.pool.shards))
