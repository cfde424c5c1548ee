"""Signals from a pretrained encoder's embeddings, by way of a small classifier on top of them."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import xxhash

from distgini.algorithms import probe
from distgini.algorithms.neighbours import unit
from distgini.algorithms.outputs import probabilities
from distgini.core.types import EMBEDDINGS, FEATURES, UNKNOWN, Arrays, ShardRef, SharedRef, concatenate
from distgini.methods.base import MethodInput, ShardedRows

_MAX_ROWS = 30_000  # that a classifier is fitted to
Item = tuple[ShardRef, np.ndarray, np.ndarray]  # a shard, which of its rows to take, and their labels


def folds(ties: np.ndarray) -> np.ndarray:
    """Assign each row to a cross-validation fold by its tie key."""
    return (ties % np.uint64(probe.FOLDS)).astype(np.int8)


def are_the_models_features(inputs: MethodInput) -> bool:
    """Return whether saved embeddings are the model's own features, and not another encoder's.

    They are if a linear map of them leaves at most 3% of the variance of the model's logits unexplained.
    """
    shards = [shard.load() for shard in inputs.pool.shards[: 1 + 8192 // inputs.pool.sizes[0]]]
    if FEATURES not in shards[0] or not np.array_equal(shards[0][FEATURES], shards[0][EMBEDDINGS]):
        return False
    vectors, outputs = (
        np.concatenate([shard[name] for shard in shards])[:8192] for name in (EMBEDDINGS, "outputs")
    )
    p = probabilities(outputs, inputs.logits)[:, :32]
    usable = p.min(axis=1) > 1e-30
    design, logits = np.c_[vectors, np.ones(len(p))][usable], np.log(p[usable])
    if len(design) < 1.5 * design.shape[1]:
        return True  # too few rows to tell
    logits -= logits.mean(axis=1, keepdims=True)
    residual_variance = np.square(design @ np.linalg.lstsq(design, logits)[0] - logits).sum() / (
        len(design) - design.shape[1]
    )
    return bool(residual_variance <= 0.03 * logits.var(axis=0).sum())


def _fit(items: Sequence[Item], ties: np.ndarray, logits: bool, classes: int) -> Arrays:
    def training_rows(shard: ShardRef, kept: np.ndarray, labels: np.ndarray) -> Arrays:
        arrays, labels = shard.load(), labels[kept]
        if (labels == UNKNOWN).any():
            labels = np.where(
                labels == UNKNOWN, probabilities(arrays["outputs"][kept], logits).argmax(axis=1), labels
            )
        return {"vectors": unit(arrays[EMBEDDINGS][kept]), "labels": labels}

    rows, by_tie = concatenate(training_rows(*item) for item in items), np.argsort(ties)
    return probe.fit(rows["vectors"][by_tie], rows["labels"][by_tie], folds(ties[by_tie]), classes)


def classifier(
    inputs: MethodInput, rows: ShardedRows, labels: np.ndarray | None, only_labelled: bool = False
) -> SharedRef:
    """Fit a classifier to the labelled rows and, unless `only_labelled`, to the predictions for the rest."""
    labels = np.full(len(rows), UNKNOWN) if labels is None else labels
    usable = labels != UNKNOWN if only_labelled else np.ones(len(rows), bool)
    kept = usable & (rows.ties <= np.sort(rows.ties[usable])[:_MAX_ROWS][-1])
    items = list(zip(rows.shards, rows.split(kept), rows.split(labels), strict=True))
    key = (
        f"classifier {rows.identity} {xxhash.xxh3_128_hexdigest(labels.tobytes())} {inputs.logits} "
        f"{only_labelled}"
    )
    return inputs.runner.derive(key, partial(_fit, items, rows.ties[kept], inputs.logits, inputs.classes))


def opinion(fitted: SharedRef, shard: Arrays, ties: np.ndarray) -> np.ndarray:
    """Return the classifier's (n, classes) probabilities for a shard."""
    return probe.predict(fitted.load(), unit(shard[EMBEDDINGS]), folds(ties))
