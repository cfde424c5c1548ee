"""dsa and dsc (Kim, Feldt and Yoo, ICSE 2019): surprise by distance, and the coverage of its buckets."""

from functools import partial

import numpy as np

from distgini.algorithms import neighbours
from distgini.algorithms.neighbours import Index
from distgini.core.errors import InputError
from distgini.core.types import Arrays, ShardRef, SharedArrays, SharedRef, concatenate
from distgini.methods import reference, surprise
from distgini.methods.base import MethodInput
from distgini.methods.reference import Reference
from distgini.methods.surprise import Surprise, by_prediction, unseen_class_notes

_MIN_DISTANCE = 1e-12


def _class_indexes(train: Reference) -> Arrays:
    """Build one nearest-neighbour index per class of the training rows."""
    features = train.features
    labels = train.labels
    approximate = train.approximate
    classes, counts = np.unique(labels, return_counts=True)
    if len(classes) < 2:
        raise InputError(
            f"DSA needs training rows of at least two classes, but all are of class {classes[0]}."
        )
    arrays = {"classes": classes, "starts": np.cumsum([0, *counts])}
    for label in classes:
        arrays |= neighbours.pack(features[labels == label], approximate, f"{label}/")
    return arrays


def _nearest_in(
    indexes: SharedArrays, queries: np.ndarray, among: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each query's distance to the nearest training row of the classes `among`, and that row."""
    best = np.full(len(queries), np.inf)
    nearest_rows = np.zeros(len(queries), np.int64)
    for class_index in np.flatnonzero(among):
        squared, positions = Index.cached(indexes, f"{indexes['classes'][class_index]}/").nearest(queries, 1)
        nearer = squared[:, 0] < best
        best[nearer] = squared[nearer, 0]
        nearest_rows[nearer] = indexes["starts"][class_index] + positions[nearer, 0]
    return np.sqrt(best), nearest_rows


def _anchors(stored: SharedRef, logits: bool, shard: ShardRef) -> Arrays:
    """Compute DSA's numerator: the distance to the nearest training row of the predicted class."""
    indexes, size = stored.load(), len(shard.load()["outputs"])
    distance, anchor, unseen_classes = np.empty(size), np.empty(size, np.int32), []
    for label, rows, features in by_prediction(shard, logits):
        among = indexes["classes"] == label
        if not among.any():
            unseen_classes.append(label)
            among = ~among
        distance[rows], anchor[rows] = _nearest_in(indexes, features, among)
    return {"distance": distance, "anchor": anchor, "strays": np.array(unseen_classes, int)}


def _margins(stored: SharedRef, anchors: np.ndarray) -> np.ndarray:
    """Compute DSA's denominator: the distance from each anchor to the nearest row of another class."""
    indexes, margins = stored.load(), np.empty(len(anchors))
    class_indexes = np.searchsorted(indexes["starts"], anchors, side="right") - 1
    for class_index in np.unique(class_indexes):
        label, rows = indexes["classes"][class_index], class_indexes == class_index
        vectors = indexes[f"{label}/vectors"][anchors[rows] - indexes["starts"][class_index]]
        margins[rows] = _nearest_in(indexes, vectors, indexes["classes"] != label)[0]
    return margins


def distances(inputs: MethodInput) -> Surprise:
    """Return the (n,) values of DSA = ‖x − a‖ / ‖a − b‖, with notes.

    a is the training row of the predicted class that is nearest to x, and b is the row of another class
    nearest to a. The denominator depends on a alone, so it is computed once for each a that is used.
    """
    runner = inputs.runner
    indexes = reference.derive(inputs, inputs.training, "dsa", _class_indexes)
    results = concatenate(
        runner.map(partial(_anchors, indexes, inputs.logits), inputs.pool.shards, cost="search")
    )
    used = np.flatnonzero(np.bincount(results["anchor"]))
    shares = np.array_split(used, min(len(used), max(runner.workers, len(used) // 8192)))
    margins = np.zeros(used[-1] + 1)
    margins[used] = np.concatenate(list(runner.map(partial(_margins, indexes), shares, cost="search")))
    notes = unseen_class_notes(results)
    if n_twins := np.count_nonzero(margins[used] < _MIN_DISTANCE):
        notes.append(
            f"{n_twins:,} training rows have a twin in another class; their distance counts as 1e-12."
        )
    return results["distance"] / np.maximum(margins, _MIN_DISTANCE)[results["anchor"]], notes


dsa = surprise.ranked(distances)
dsc = surprise.bucketed(distances)
