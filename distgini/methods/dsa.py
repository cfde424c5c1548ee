"""dsa and dsc (Kim, Feldt and Yoo, ICSE 2019): surprise by distance, and the coverage of its buckets.

A row is surprising if its features lie far from its *anchor*, the nearest training row of its predicted
class, compared with the anchor's *margin*, its distance to the nearest training row of another class.
"""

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
from distgini.tasks.single_label import SingleLabel

_MIN_DISTANCE = 1e-12
_ANCHORS_PER_TASK = 8192


def _class_indexes(train: Reference) -> Arrays:
    """Build one nearest-neighbour index per class of the training rows.

    The training rows are numbered class by class, and `starts` holds the first number of each class.
    """
    classes, counts = np.unique(train.labels, return_counts=True)
    if len(classes) < 2:
        raise InputError(
            f"DSA needs training rows of at least two classes, but all are of class {classes[0]}."
        )
    arrays = {"classes": classes, "starts": np.cumsum([0, *counts])}
    for label in classes:
        arrays |= neighbours.pack(train.features[train.labels == label], train.approximate, f"{label}/")
    return arrays


def _nearest_in(
    indexes: SharedArrays, queries: np.ndarray, among: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each query's distance to the nearest training row, and that row's number.

    `among` is a mask over the training classes, which says where to search.
    """
    best = np.full(len(queries), np.inf)
    nearest_rows = np.zeros(len(queries), np.int64)
    for class_index in np.flatnonzero(among):
        label = indexes["classes"][class_index]
        squared, positions = Index.cached(indexes, f"{label}/").nearest(queries, 1)
        nearer = squared[:, 0] < best
        best[nearer] = squared[nearer, 0]
        nearest_rows[nearer] = indexes["starts"][class_index] + positions[nearer, 0]
    return np.sqrt(best), nearest_rows


def _anchors(stored: SharedRef, task: SingleLabel, logits: bool, shard: ShardRef) -> Arrays:
    """Compute DSA's numerator: the distance to the nearest training row of the predicted class."""
    indexes = stored.load()
    n_rows = len(shard.load()["outputs"])
    distance = np.empty(n_rows)
    anchor = np.empty(n_rows, np.int32)  # the number of that nearest row
    unseen_classes = []
    for label, rows, features in by_prediction(shard, task, logits):
        among = indexes["classes"] == label
        if not among.any():
            unseen_classes.append(label)
            among = np.ones_like(among)  # so all classes are searched
        distance[rows], anchor[rows] = _nearest_in(indexes, features, among)
    return {"distance": distance, "anchor": anchor, "strays": np.array(unseen_classes, int)}


def _margins(stored: SharedRef, anchors: np.ndarray) -> np.ndarray:
    """Compute DSA's denominator: the distance from each anchor to the nearest row of another class."""
    indexes = stored.load()
    margins = np.empty(len(anchors))
    class_indexes = np.searchsorted(indexes["starts"], anchors, side="right") - 1
    for class_index in np.unique(class_indexes):
        label = indexes["classes"][class_index]
        rows = class_indexes == class_index
        positions = anchors[rows] - indexes["starts"][class_index]
        vectors = indexes[f"{label}/vectors"][positions]
        margins[rows], _ = _nearest_in(indexes, vectors, among=indexes["classes"] != label)
    return margins


def distances(inputs: MethodInput) -> Surprise:
    """Return the (n,) values of DSA = ‖x − a‖ / ‖a − b‖, with notes.

    a is the training row of the predicted class that is nearest to x, and b is the row of another class
    nearest to a. The denominator depends on a alone, so it is computed once for each a that is used.
    """
    runner = inputs.runner
    indexes = reference.derive(inputs, inputs.training, "dsa", _class_indexes)
    find_anchors = partial(_anchors, indexes, inputs.single_label, inputs.logits)
    results = concatenate(runner.map(find_anchors, inputs.pool.shards, cost="search"))

    used_anchors = np.flatnonzero(np.bincount(results["anchor"]))
    n_tasks = max(runner.workers, len(used_anchors) // _ANCHORS_PER_TASK)
    batches = np.array_split(used_anchors, min(n_tasks, len(used_anchors)))
    batch_margins = runner.map(partial(_margins, indexes), batches, cost="search")
    margins = np.zeros(used_anchors[-1] + 1)  # by the anchor's number
    margins[used_anchors] = np.concatenate(list(batch_margins))

    notes = unseen_class_notes(results)
    n_twins = np.count_nonzero(margins[used_anchors] < _MIN_DISTANCE)
    if n_twins:
        notes.append(
            f"{n_twins:,} training rows have a twin in another class; their distance counts as 1e-12."
        )
    denominators = np.maximum(margins, _MIN_DISTANCE)[results["anchor"]]
    return Surprise(results["distance"] / denominators, notes)


dsa = surprise.ranked(distances)
dsc = surprise.bucketed(distances)
