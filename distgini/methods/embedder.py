"""Signals from a pretrained encoder's embeddings, by way of a small classifier on top of them.

Rows come in slices (shards). Each row's *tie key*, in `ties`, is a seeded hash of its id, which serves here
as a random number that does not depend on the rows' order.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import xxhash

from distgini.algorithms import probe
from distgini.algorithms.neighbours import unit
from distgini.algorithms.outputs import probabilities
from distgini.core.types import EMBEDDINGS, FEATURES, UNKNOWN, Arrays, ShardRef, SharedRef, concatenate
from distgini.methods.base import MethodInput, ShardedRows

_MAX_ROWS = 30_000  # that a classifier is fitted to
# The test of whether embeddings are the model's own features looks at this many rows and classes.
_ROWS_TESTED, _CLASSES_TESTED = 8192, 32
_MOST_UNEXPLAINED = 0.03


class _TrainingShard(NamedTuple):
    shard: ShardRef
    is_kept: np.ndarray  # which of its rows to fit
    labels: np.ndarray  # of all its rows


def folds(ties: np.ndarray) -> np.ndarray:
    """Assign each row to a cross-validation fold by its tie key."""
    return (ties % np.uint64(probe.FOLDS)).astype(np.int8)


def are_the_models_features(inputs: MethodInput) -> bool:
    """Return whether saved embeddings are the model's own features, and not another encoder's.

    They are if a linear map of them leaves at most 3% of the variance of the model's logits unexplained.
    """
    n_shards = 1 + _ROWS_TESTED // inputs.pool.sizes[0]
    shards = [shard.load() for shard in inputs.pool.shards[:n_shards]]
    if FEATURES not in shards[0] or not np.array_equal(shards[0][FEATURES], shards[0][EMBEDDINGS]):
        return False
    vectors = np.concatenate([shard[EMBEDDINGS] for shard in shards])[:_ROWS_TESTED]
    outputs = np.concatenate([shard["outputs"] for shard in shards])[:_ROWS_TESTED]
    p = probabilities(outputs, inputs.logits)[:, :_CLASSES_TESTED]

    has_finite_logits = p.min(axis=1) > 1e-30
    design = np.c_[vectors, np.ones(len(p))][has_finite_logits]
    n_rows, n_coefficients = design.shape
    if n_rows < 1.5 * n_coefficients:
        return True  # too few rows to tell
    logits = np.log(p[has_finite_logits])
    logits -= logits.mean(axis=1, keepdims=True)  # a softmax forgets a constant in each row

    coefficients = np.linalg.lstsq(design, logits)[0]
    residual_variance = np.square(design @ coefficients - logits).sum() / (n_rows - n_coefficients)
    return bool(residual_variance <= _MOST_UNEXPLAINED * logits.var(axis=0).sum())


def _training_rows(part: _TrainingShard, logits: bool) -> Arrays:
    """Return the kept rows' unit vectors and labels. The likeliest class stands in for a missing label."""
    arrays = part.shard.load()
    labels = part.labels[part.is_kept]
    is_unlabelled = labels == UNKNOWN
    if is_unlabelled.any():
        likeliest = probabilities(arrays["outputs"][part.is_kept], logits).argmax(axis=1)
        labels = np.where(is_unlabelled, likeliest, labels)
    return {"vectors": unit(arrays[EMBEDDINGS][part.is_kept]), "labels": labels}


def _fit(parts: Sequence[_TrainingShard], ties: np.ndarray, logits: bool, classes: int) -> Arrays:
    """Fit the classifier to the kept rows, sorted by their `ties` so that the files' order has no effect."""
    rows = concatenate(_training_rows(part, logits) for part in parts)
    by_tie = np.argsort(ties)
    return probe.fit(rows["vectors"][by_tie], rows["labels"][by_tie], folds(ties[by_tie]), classes)


def classifier(
    inputs: MethodInput, rows: ShardedRows, labels: np.ndarray | None, only_labelled: bool = False
) -> SharedRef:
    """Fit a classifier to the labelled rows and, unless `only_labelled`, to the predictions for the rest."""
    if labels is None:
        labels = np.full(len(rows), UNKNOWN)
    is_usable = (labels != UNKNOWN) if only_labelled else np.ones(len(rows), bool)
    # Tie keys are hashes, so the rows with the lowest ones are a random sample.
    highest_kept_tie = np.sort(rows.ties[is_usable])[:_MAX_ROWS][-1]
    is_kept = is_usable & (rows.ties <= highest_kept_tie)

    parts = list(map(_TrainingShard, rows.shards, rows.split(is_kept), rows.split(labels)))
    fit = partial(_fit, parts, rows.ties[is_kept], inputs.logits, inputs.classes)
    labels_hash = xxhash.xxh3_128_hexdigest(labels.tobytes())
    key = f"classifier {rows.identity} {labels_hash} {inputs.logits} {only_labelled}"
    return inputs.runner.derive(key, fit)


def opinion(fitted: SharedRef, shard: Arrays, ties: np.ndarray) -> np.ndarray:
    """Return the classifier's (n, classes) probabilities for a shard."""
    return probe.predict(fitted.load(), unit(shard[EMBEDDINGS]), folds(ties))
