"""dsa and dsc (Kim, Feldt and Yoo, ICSE 2019): surprise by distance, and the coverage of its buckets."""

from functools import partial

import numpy as np

from distgini.algorithms import neighbours
from distgini.algorithms.neighbours import Index
from distgini.core.errors import InputError
from distgini.core.types import Arrays, ShardRef, SharedArrays, SharedRef, joined
from distgini.methods import reference, surprise
from distgini.methods.base import MethodInput
from distgini.methods.reference import Reference
from distgini.methods.surprise import Surprise, by_prediction, stray_notes

_MIN_DISTANCE = 1e-12


def _class_indexes(train: Reference) -> Arrays:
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
    """The distance to the nearest training row of the classes `among`, and that row's number."""
    best = np.full(len(queries), np.inf)
    numbers = np.zeros(len(queries), np.int64)
    for place in np.flatnonzero(among):
        squared, positions = Index.of(indexes, f"{indexes['classes'][place]}/").nearest(queries, 1)
        nearer = squared[:, 0] < best
        best[nearer] = squared[nearer, 0]
        numbers[nearer] = indexes["starts"][place] + positions[nearer, 0]
    return np.sqrt(best), numbers


def _anchors(stored: SharedRef, logits: bool, shard: ShardRef) -> Arrays:
    """DSA's numerator: the nearest training row of the predicted class."""
    indexes, size = stored.load(), len(shard.load()["outputs"])
    distance, anchor, strays = np.empty(size), np.empty(size, np.int32), []
    for label, rows, features in by_prediction(shard, logits):
        among = indexes["classes"] == label
        if not among.any():
            strays.append(label)
            among = ~among
        distance[rows], anchor[rows] = _nearest_in(indexes, features, among)
    return {"distance": distance, "anchor": anchor, "strays": np.array(strays, int)}


def _margins(stored: SharedRef, anchors: np.ndarray) -> np.ndarray:
    """DSA's denominator: from each of these training rows to the nearest of another class."""
    indexes, margins = stored.load(), np.empty(len(anchors))
    places = np.searchsorted(indexes["starts"], anchors, side="right") - 1
    for place in np.unique(places):
        label, rows = indexes["classes"][place], places == place
        vectors = indexes[f"{label}/vectors"][anchors[rows] - indexes["starts"][place]]
        margins[rows] = _nearest_in(indexes, vectors, indexes["classes"] != label)[0]
    return margins


def distances(inputs: MethodInput) -> Surprise:
    """DSA. The denominator belongs to a training row, so it is computed once for each that is used."""
    runner = inputs.runner
    indexes = reference.derive(inputs, inputs.training, "dsa", _class_indexes)
    found = joined(runner.map(partial(_anchors, indexes, inputs.logits), inputs.pool.shards, cost="search"))
    used = np.flatnonzero(np.bincount(found["anchor"]))
    shares = np.array_split(used, min(len(used), max(runner.workers, len(used) // 8192)))
    margins = np.zeros(used[-1] + 1)
    margins[used] = np.concatenate(list(runner.map(partial(_margins, indexes), shares, cost="search")))
    notes = stray_notes(found)
    if twins := np.count_nonzero(margins[used] < _MIN_DISTANCE):
        notes.append(f"{twins:,} training rows have a twin in another class; their distance counts as 1e-12.")
    return found["distance"] / np.maximum(margins, _MIN_DISTANCE)[found["anchor"]], notes


dsa = surprise.ranked(distances)
dsc = surprise.bucketed(distances)
